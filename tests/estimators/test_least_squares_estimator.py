"""KaczmarzRegressor's penalties for each target, its warnings and ``solver_``."""

import numpy as np
import pandas as pd
import pytest
import sparse_designs as designs
from helpers import noisy_problem, relative_error, standard_form
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import nnls
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.preprocessing import SplineTransformer

from skkaczmarz import KaczmarzRegressor, SparseKaczmarzRegressor

ALPHAS = [10.0, 0.5, 10.0]


def fit(X, y, weights=None, **options):
    return KaczmarzRegressor(random_state=0, **options).fit(X, y, weights)


class TestAlphaForEachTarget:
    @pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
    @pytest.mark.parametrize("shape", [(80, 6), (20, 50)])
    def test_gives_ridge(self, rng, shape, container):
        X, Y = rng.standard_normal(shape), rng.standard_normal((shape[0], 3))
        weights = rng.uniform(1, 9, len(X))
        ridge = Ridge(np.array(ALPHAS), solver="svd").fit(X, Y, weights)
        model = fit(container(X), Y, weights, alpha=ALPHAS, warm_start=True)
        for _ in range(2):
            assert_allclose(model.coef_, ridge.coef_, atol=1e-8)
            assert_allclose(model.intercept_, ridge.intercept_, atol=1e-8)
            assert model.converged_ and model.solver_ == "rows"
            model.fit(container(X), Y, weights)

    def test_with_a_sign_constraint_and_a_constant_target(self, rng):
        X, Y = rng.standard_normal((40, 6)), rng.standard_normal((40, 3)) * [1, 1, 0]
        model = fit(X, Y, alpha=(0, 5, 1), positive=True)
        for coef, y, alpha in zip(model.coef_, Y.T, model.alpha, strict=True):
            expected = nnls(*standard_form(X, y, alpha=alpha)[:2])[0]
            assert_allclose(coef, expected, atol=1e-9)

    @pytest.mark.parametrize(
        "alpha", [[2], np.array(2.0), np.full(3, 2), pd.Series([2])]
    )
    def test_one_value_works_as_a_number(self, rng, alpha):
        X, Y = rng.standard_normal((2, 40, 3))
        streamed = KaczmarzRegressor(alpha=alpha).partial_fit(X[:20], Y[:20])
        for model in fit(X, Y, alpha=alpha), streamed.partial_fit(X[20:], Y[20:]):
            assert_allclose(model.coef_, Ridge(2).fit(X, Y).coef_, atol=1e-9)

    @pytest.mark.parametrize(
        "alpha", [[1, 2], [], [[1, 2, 3]], [1, -1, 1], [1, np.nan, 1], ["1", "2", "3"]]
    )
    def test_bad_values_are_refused(self, rng, alpha):
        with pytest.raises((ValueError, TypeError), match="alpha"):
            fit(*rng.standard_normal((2, 40, 3)), alpha=alpha)

    def test_what_cannot_honour_it_says_so(self, rng):
        X, Y = rng.standard_normal((2, 40, 3))
        with pytest.raises(ValueError, match="one alpha for all targets"):
            KaczmarzRegressor(alpha=ALPHAS).partial_fit(X, Y)
        with pytest.raises(ValueError, match="different alpha for each"):
            fit(X, Y, alpha=ALPHAS).set_params(alpha=10).partial_fit(X, Y)
        with pytest.raises(ValueError, match="cannot honour alpha"):
            fit(X, Y, alpha=[0, 0, 1], solver="plain")
        with pytest.raises(TypeError, match="alpha must be a finite number"):
            SparseKaczmarzRegressor(2, alpha=ALPHAS).fit(X, Y)

    def test_a_callback_sees_all_targets_and_can_stop(self, rng):
        callback, seen = pytest.importorskip("sklearn.callback"), []

        class StopAtOnce(callback.FitCallback):
            def setup(self, estimator, context): ...
            def teardown(self, estimator, context): ...
            def on_fit_task_begin(self, estimator, context): ...
            def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
                seen.append(fitted_estimator.coef_)
                return True

        model = KaczmarzRegressor(alpha=ALPHAS).set_callbacks(StopAtOnce())
        assert not model.fit(*rng.standard_normal((2, 40, 3))).converged_
        assert seen[0].any(axis=1).tolist() == [False, True, False]


def test_every_kind_of_fit_names_its_solver():
    X, y = noisy_problem(60, 5)
    assert fit(X, y).solver_ == fit(X, 0 * y).solver_ == "rows"
    assert fit(X, X[:, 0], solver="plain").solver_ == "plain"
    assert KaczmarzRegressor().partial_fit(X, y).solver_ == "rows"
    assert KaczmarzRegressor(positive=True).partial_fit(X, y).solver_ == "blocks"
    assert fit(X, y, positive=True).partial_fit(X, y).solver_ == "blocks"


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_splines_on_tied_quantiles_beside_one_hot_codes(rng, container):
    """The means of tied values must not round so badly that they hide a dependency."""
    counts, amounts = rng.poisson(1.5, 20_000), rng.lognormal(0, 2, 20_000)
    numbers = np.column_stack([counts, amounts * (rng.random(20_000) < 0.4)])
    splines = SplineTransformer(knots="quantile").fit_transform(numbers)
    X = np.hstack([designs.one_hot(counts).toarray(), splines])
    y = X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(len(X))
    A, b, *_ = standard_form(X, y)
    expected = np.linalg.lstsq(A, b, rcond=1e-10)[0]
    assert relative_error(fit(container(X), y).coef_, expected) < 1e-7


@pytest.mark.parametrize(("as_frame", "listed"), [(False, "1, 3"), (True, "'b', 'd'")])
def test_the_warning_names_nearly_dependent_columns(rng, as_frame, listed):
    X, y = noisy_problem(2000, 5)
    X[:, 3] = X[:, 1] + 1e-12 * rng.standard_normal(2000)
    X = pd.DataFrame(X, columns=list("abcde")) if as_frame else X
    with pytest.warns(ConvergenceWarning, match=rf"nearly dependent: {listed}\.$"):
        fit(X, y)
