"""Thinly connected sparse X is solved exactly, by block projections with a factor."""

import numpy as np
import pytest
import sparse_designs as designs
from helpers import reference_fit, relative_error, with_peak_bytes
from least_squares_cases import fit, fit_error, scaled_target
from scipy import sparse
from scipy.sparse.linalg import spsolve
from sklearn.exceptions import ConvergenceWarning

from skkaczmarz._solvers.lstsq.extended import gram

THIN = [
    designs.smoother,
    designs.ring_of_firms,
    designs.grid_bends,
    designs.square_bands,
]


def assert_solved_by_blocks(model, X, y, weights=None):
    options = {"alpha": model.alpha, "fit_intercept": model.fit_intercept}
    coef, _ = reference_fit(X, y, weights, least_norm=True, **options)
    assert model.solver_ == "blocks" and model.converged_
    assert relative_error(model.coef_, coef) < 1e-7
    assert np.all(fit_error(model, X, y, coef) < 1e-8)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("design", THIN)
def test_designs(rng, design, fit_intercept):
    X = design(rng)
    y = scaled_target(X, rng)
    assert_solved_by_blocks(fit(X, y, fit_intercept=fit_intercept), X, y)


@pytest.mark.parametrize("alpha", [0, 1e-8, 1e-3])
def test_weights_penalties_and_targets(rng, alpha):
    X = designs.ring_of_firms(rng)
    Y = np.column_stack([scaled_target(X, rng) for _ in range(3)])
    weights = rng.lognormal(size=len(Y)) * (rng.random(len(Y)) > 0.02)
    assert_solved_by_blocks(fit(X, Y, weights, alpha=alpha), X, Y, weights)


def test_full_columns_in_other_units_beside_the_factors(rng):
    X = designs.ring_of_firms(rng)
    X = sparse.hstack(
        [X, rng.standard_normal((X.shape[0], 2)) * [1e3, 1e-2] + 5], "csr"
    )
    y = scaled_target(X, rng)
    assert_solved_by_blocks(fit(X, y), X, y)


def test_a_warm_start_in_the_null_space_is_undone(rng):
    X = designs.grid_bends(rng)
    y = scaled_target(X, rng)
    model = fit(X, y, warm_start=True)
    model.coef_ += rng.standard_normal(X.shape[1]) * 1e-3
    assert_solved_by_blocks(model.fit(X, y), X, y)


def test_a_long_chain_takes_little_memory(rng):
    n = 20_000
    bends = sparse.diags_array([300.0, -600, 300], offsets=[0, 1, 2], shape=(n - 2, n))
    X = sparse.vstack([sparse.eye_array(n, format="csr")[::10], bends], "csr")
    y = np.append(rng.standard_normal(n // 10), np.zeros(n - 2))
    model, peak = with_peak_bytes(fit, X, y, fit_intercept=False)
    assert relative_error(model.coef_, spsolve((X.T @ X).tocsc(), X.T @ y)) < 1e-7
    assert peak < 20 * (X.data.nbytes + X.indices.nbytes)


def test_a_factor_that_would_be_too_large_is_not_built(rng, monkeypatch):
    monkeypatch.setattr(gram, "SMALL_FACTOR", 0)
    monkeypatch.setattr(gram, "MAX_FILL", 1)
    X = designs.grid_bends(rng)
    y = scaled_target(X, rng)
    model = fit(X, y)
    assert model.solver_ != "blocks"
    assert relative_error(model.coef_, reference_fit(X, y, least_norm=True)[0]) < 1e-7


def test_a_chain_too_stiff_for_its_factor_warns(rng):
    n = 3000
    bends = sparse.diags_array([1e8, -2e8, 1e8], offsets=[0, 1, 2], shape=(n - 2, n))
    X = sparse.vstack([sparse.eye_array(n, format="csr")[::10], bends], "csr")
    y = np.append(np.sin(np.arange(n // 10) / 50), np.zeros(n - 2))
    with pytest.warns(ConvergenceWarning, match="ill-conditioned"):
        assert fit(X, y, fit_intercept=False).solver_ == "blocks"


def test_a_chain_in_many_pieces_and_units(rng):
    links = designs.differences(600)[np.arange(599) % 20 > 0]
    X = sparse.csr_array(sparse.vstack([links, links]) * 10 ** rng.uniform(-2, 2, 600))
    y = scaled_target(X, rng)
    assert_solved_by_blocks(fit(X, y), X, y)


@pytest.mark.parametrize("max_iter", [4, 5])
def test_too_few_rounds_are_not_blamed_on_x(rng, capsys, max_iter):
    X = sparse.vstack(2 * [designs.differences(550)], "csr")
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = fit(X, rng.standard_normal(1098), max_iter=max_iter, verbose=1)
    assert f"round {model.n_iter_}," in capsys.readouterr().out


@pytest.mark.parametrize("spread", [10, 0])
def test_a_panel_with_two_columns_far_from_zero(rng, spread):
    """Centring these columns once left the indices of X unsorted."""
    person = np.arange(18_000) % 6000
    numbers = np.column_stack(
        [rng.integers(2000, 2020, 18_000), rng.normal(170, spread, 18_000)]
    )
    X = sparse.hstack([designs.one_hot(person, person // 3), numbers], "csr")
    y = rng.standard_normal(6000)[person] + numbers @ [0.1, 0.01]
    y += 0.1 * rng.standard_normal(18_000)
    # Frisch, Waugh and Lovell: the slopes are those of the deviations within persons.
    both = np.column_stack([numbers, y]).reshape(3, 6000, 3)
    within = (both - both.mean(axis=0)).reshape(-1, 3)
    slopes = np.linalg.lstsq(within[:, :2], within[:, 2], rcond=None)[0]
    model = fit(X, y)
    assert model.score(X, y) > 0.99
    assert relative_error(model.coef_[-2:], slopes) < 1e-7
