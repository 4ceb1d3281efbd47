"""Non-negative fits of many targets, which share a Gram matrix where it suffices."""

import numpy as np
import pytest
from helpers import column_norms, conditioned, standard_form
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import nnls
from sklearn.exceptions import ConvergenceWarning

from skkaczmarz import KaczmarzRegressor


def fit(X, Y, weights=None, **options):
    return KaczmarzRegressor(positive=True, random_state=0, **options).fit(
        X, Y, weights
    )


def mixtures(rng, noise=0.01):
    band = np.linspace(0, 1, 60)[:, np.newaxis]
    X = np.exp(-(((band - np.linspace(0, 1, 20)) / 0.1) ** 2))
    mixes = rng.random((20, 30)) * (rng.random((20, 30)) < 0.3)
    return X, X @ mixes + noise * rng.standard_normal((60, 30))


def assert_as_good_as_nnls(model, X, Y, weights=None):
    options = {"alpha": model.alpha, "fit_intercept": model.fit_intercept}
    A, B, *_ = standard_form(X, Y, weights, **options)
    assert model.converged_ and model.coef_.min() >= 0
    for coef, b in zip(model.coef_, B.T, strict=True):
        best = nnls(A / column_norms(A), b, maxiter=10**4)[1] ** 2
        assert np.sum((b - A @ coef) ** 2) <= best * (1 + 1e-8) + 1e-19 * (b @ b)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"alpha": 0.1}])
def test_no_target_is_fitted_alone(rng, options, noise, container):
    (X, Y), weights = mixtures(rng, noise), rng.integers(1, 4, 60)
    model = fit(container(X), Y, weights, **options)
    assert_as_good_as_nnls(model, X, Y, weights)
    assert model.solver_ == "blocks" and model.n_steps_ > 0


def test_tied_columns_still_split_equally(rng):
    X, Y = mixtures(rng)
    model = fit(X[:, [*range(20), 3]], Y[:, :6])
    assert model.coef_[:, 3].any()
    assert_allclose(
        model.coef_[:, [3, 20]].T, [fit(X, Y[:, :6]).coef_[:, 3] / 2] * 2, atol=1e-7
    )


@pytest.mark.parametrize("condition", [1e4, 1e6, 1e8])
def test_ill_conditioned_columns(rng, condition):
    X = conditioned(rng, 50, 8, condition)
    Y = X @ rng.uniform(-0.1, 1, (8, 4))
    assert_as_good_as_nnls(fit(X, Y), X, Y)


def test_one_round_is_not_enough_to_know(rng):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        assert fit(*mixtures(rng), max_iter=1).n_iter_ == 1


@pytest.mark.parametrize("noise", [0, 0.01, 10])
@pytest.mark.parametrize("seed", range(3))
def test_narrow_bands_in_mixed_units(seed, noise):
    rng = np.random.default_rng(seed)
    row, column = np.indices((195, 280))
    X = rng.random(row.shape) * (abs(row * 280 / 195 - column) < 3)
    y = X @ (rng.random(280) * rng.integers(2, size=280))
    y += noise * rng.standard_normal(195)
    X *= 10 ** rng.uniform(-3, 3, 280)
    model = fit(X, y[:, np.newaxis], fit_intercept=False)
    assert_as_good_as_nnls(model, X, y[:, np.newaxis])


def test_wide_x_gives_each_target_its_shortest_fit(rng):
    X, Y = rng.standard_normal((20, 60)), rng.standard_normal((20, 12))
    model = fit(X, Y, fit_intercept=False)
    assert model.solver_ == "blocks"
    for coef, y in zip(model.coef_, Y.T, strict=True):
        # A ridge this small moves the answer by about its own size.
        expected = nnls(*standard_form(X, y, alpha=1e-9, fit_intercept=False)[:2])[0]
        assert_allclose(coef, expected, atol=1e-7)


@pytest.mark.parametrize("alpha", [1e-10, 1e-9])
def test_a_penalty_too_weak_for_the_gram_matrix_still_decides(rng, alpha):
    X = rng.poisson(0.1, (40, 200)).astype(float)
    y = X @ rng.random(200)
    A, b, *_ = standard_form(X, y, alpha=alpha, fit_intercept=False)
    model = fit(X, y, alpha=alpha, fit_intercept=False)
    assert_allclose(model.coef_, nnls(A, b, maxiter=10**4)[0], atol=1e-6)
