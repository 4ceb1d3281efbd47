"""A stream of up to 512 varying columns is the fit of all its rows."""

import numpy as np
import pytest
from helpers import (
    NIST_SETS,
    TALL_SETS,
    conditioned,
    load_arrays,
    load_real,
    reference_fit,
    relative_error,
)
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from sklearn.base import clone
from sklearn.metrics import r2_score
from stream_cases import (
    DENSE,
    SELECTOR,
    WIDE,
    assert_near_in_norm,
    both_estimators,
    problem,
    streamed,
)


@pytest.mark.parametrize("name", TALL_SETS)
def test_one_pass_over_a_sorted_real_table_gives_least_squares(name):
    X, y = load_real(name)
    rows = np.argsort(y)
    coef, _ = reference_fit(X, y, least_norm=True)
    assert relative_error(streamed(DENSE, X[rows], y[rows], 1000).coef_, coef) < 1e-8


@both_estimators
@pytest.mark.parametrize(
    "parameters",
    [{}, {"alpha": 50.0}, {"fit_intercept": False}, {"positive": True, "alpha": 1.0}],
)
@pytest.mark.parametrize("size", [1, 11])
def test_few_columns_give_the_fit_of_all_rows(model, parameters, size, rng):
    X, y = problem(rng, 24)
    weights = rng.integers(1, 4, 24) * np.geomspace(1, 30, 24)
    weights[[5, 20]], X[5] = 0, 1e30
    expected = clone(model).set_params(**parameters).fit(X, y, weights)
    assert_near_in_norm(streamed(model, X, y, size, weights, **parameters), expected)


@both_estimators
def test_awkward_columns_in_sorted_chunks_of_any_format(model, rng):
    X, y = problem(rng, 400)
    X[:, 1] = 1.7e9 + 100 * X[:, 1]  # timestamps
    X[:250, 3] = 0.1  # constant at first
    X[:, 5] = np.arange(400) == 399  # a category seen once
    X[300, 0] *= 1e4
    X = np.column_stack([X, np.full(400, 0.1), np.zeros(400)])
    mixed = clone(model)
    formats = [
        sparse.csr_array,
        np.asfortranarray,
        sparse.coo_matrix,
        np.ndarray.tolist,
    ]
    for rows, convert in zip(np.split(np.arange(400), 4), formats, strict=True):
        mixed.partial_fit(convert(X[rows]), y[rows])
    assert_near_in_norm(mixed, clone(model).fit(X, y), 1e-6)
    assert not mixed.coef_[-2:].any()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_dependent_columns_get_the_coefficients_of_least_norm(dtype, rng):
    X, y = problem(rng, 3000)
    X = np.column_stack([X, np.eye(3)[rng.integers(3, size=3000)], X[:, 1] + X[:, 3]])
    model = streamed(DENSE, X.astype(dtype), y)
    assert model.coef_.dtype == dtype
    assert relative_error(model.coef_, reference_fit(X, y, least_norm=True)[0]) < 1e-6


@pytest.mark.parametrize("basis", ["powers", "bumps"])
def test_columns_that_start_tiny_leave_no_huge_coefficients(basis, rng):
    time = np.linspace(0, 1, 1000)[:, np.newaxis]
    X = {
        "powers": time ** np.arange(1, 13),
        "bumps": np.exp(-100 * (time - np.linspace(0, 1, 12)) ** 2),
    }[basis]
    y = np.sin(time * [6, 3]) + 0.1 * rng.standard_normal((1000, 2))
    coef, intercept = reference_fit(X, y)
    best = r2_score(y, X @ coef.T + intercept)
    assert streamed(DENSE, X, y, 50).score(X, y) == pytest.approx(best, abs=1e-8)


@both_estimators
@pytest.mark.parametrize("size", [3, 100])
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_powers_of_a_year(model, size, convert, rng):
    t = np.linspace(2015, 2025, 300)
    X = t[:, np.newaxis] ** [1, 2, 3]
    y = ((t - 2020) / 3) ** 3 + 0.05 * rng.standard_normal(len(t))
    best = np.polynomial.Polynomial.fit(t, y, 3)(t)
    assert_allclose(streamed(model, convert(X), y, size).predict(X), best, atol=1e-5)


@pytest.mark.parametrize("name", NIST_SETS)
@pytest.mark.parametrize("size", [1, 10])
def test_certified_digits_of_a_stream(name, size):
    data = load_arrays(name)
    fit_intercept = bool(data["fit_intercept"])
    model = streamed(DENSE, data["X"], data["y"], size, fit_intercept=fit_intercept)
    rtol = {"nist_filip": 1e-6, "nist_wampler5": 1e-5}.get(name, 1e-7)
    assert_allclose(model.coef_, data["coef_certified"], rtol=rtol)
    assert_allclose(model.intercept_, data["intercept_certified"], rtol=rtol)


@pytest.mark.parametrize("size", [1, 7])
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_a_huge_offset_costs_no_digits(size, convert, rng):
    counts = rng.integers(50, size=(40, 3)).astype(float)
    counts = np.column_stack([counts, counts.sum(axis=1)])
    y, weights = rng.integers(100, size=40).astype(float), rng.random(40)
    coef, _ = reference_fit(counts, y, weights, least_norm=True)
    model = streamed(DENSE, convert(counts + 1e13), y + 1e13, size, weights)
    assert relative_error(model.coef_, coef) < 1e-12


@pytest.mark.parametrize("alpha", [0, 1e-9, 1, 1e20])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_every_call_gives_least_norm_while_rows_are_few(alpha, fit_intercept, rng):
    X, y = problem(rng, 24, 15)
    X[3], X[:, 7] = X[2], 3 * X[:, 6]
    y = np.column_stack([y, rng.standard_normal(24), np.ones(24)])
    model = clone(DENSE).set_params(alpha=alpha, fit_intercept=fit_intercept)
    for stop in range(2, 25, 2):
        model.partial_fit(X[stop - 2 : stop], y[stop - 2 : stop])
        A, b = (v[:stop] - fit_intercept * v[:stop].mean(axis=0) for v in (X, y))
        U, s, Vt = np.linalg.svd(A, full_matrices=False)
        gains = np.divide(s, s**2 + alpha, where=s > 1e-12 * s[0], out=0 * s)
        assert relative_error(model.coef_, b.T @ U * gains @ Vt) < 1e-9


def test_an_ill_conditioned_stream_keeps_its_weak_directions(rng):
    X, coef = conditioned(rng, 100, 12, 1e10), rng.standard_normal(12)
    assert relative_error(streamed(DENSE, X, X @ coef, 1).coef_, coef) < 1e-5


@pytest.mark.parametrize("shape", [(20, 60), (60, 8)])
def test_positive_gives_the_shortest_of_the_best_fits(shape, rng):
    X, y = problem(rng, *shape)
    X = np.column_stack([X, 2 * X[:, 1]]) / X.std(axis=0).max() ** 0.5
    model = streamed(DENSE, X, y, 20, positive=True)
    assert_near_in_norm(model, clone(model).fit(X, y), 1e-6)
    best = optimize.nnls(X - X.mean(axis=0), y - y.mean())[1]
    assert np.linalg.norm(y - model.predict(X)) == pytest.approx(best, abs=1e-7)
    assert model.coef_[-1] == pytest.approx(2 * model.coef_[1])


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_float32_rounding_does_not_pass_for_rank(positive, convert, rng):
    X, y = problem(rng, 60)
    X = np.column_stack([X, X[:, 1] + X[:, 4]]).astype(np.float32)
    model = streamed(DENSE, convert(X), y, 4, positive=positive)
    assert model.coef_.dtype == np.float32
    assert_near_in_norm(model, clone(model).fit(X, y), 1e-5)


def test_a_float32_chunk_takes_no_rank_from_a_float64_stream(rng):
    X, y = problem(rng, 60)
    X[:, 0] = X[:, 2] + 1e-8 * rng.standard_normal(60)
    X[-1] = 1
    model = streamed(DENSE, X[:-1], y[:-1]).partial_fit(np.float32(X[-1:]), y[-1:])
    assert relative_error(model.coef_, reference_fit(X, y)[0]) < 1e-5


def test_the_rounding_of_many_updates_does_not_pass_for_rank(rng):
    X, y = np.eye(3)[rng.integers(3, size=100)], rng.standard_normal(100)
    model = streamed(DENSE, X[:99], y[:99])
    # The error that a million calls were measured to leave in the factor.
    factor = model._stream["factor"]
    drifted = factor + 1e-12 * np.diag(np.linalg.norm(factor, axis=0))
    model._stream.update(factor=drifted, n_updates=10**6)
    coef, _ = reference_fit(X, y, least_norm=True)
    assert relative_error(model.partial_fit(X[99:], y[99:]).coef_, coef) < 1e-9


@both_estimators
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_only_columns_that_vary_count_towards_the_limit(model, convert, rng):
    X, y = problem(rng, 90, 12)
    X[:30, 3], X[:60, 1] = 0, 5
    padded = np.zeros((90, 2 * WIDE))
    padded[:, 500:512], padded[:, 0] = X, 1
    fitted = streamed(model, convert(padded), y, 30)
    assert relative_error(fitted.coef_[500:512], clone(model).fit(X, y).coef_) < 1e-7
    assert "factor" in fitted._stream


def test_each_row_of_an_exact_stream_counts_as_one_step(rng):
    weights = np.arange(50) % 5
    assert streamed(DENSE, *problem(rng, 50), 10, weights).n_steps_ == 40


@pytest.mark.parametrize(
    "model", [DENSE, clone(DENSE).set_params(positive=True), SELECTOR]
)
def test_a_column_may_fade_away_under_growing_weights(model, rng):
    model = clone(model)
    for exponent in range(-150, 200, 10):
        X, y = problem(rng, 20, noise=0)
        X[:, 0] *= exponent == -150
        model.partial_fit(X, y, 10.0**exponent)
    assert_near_in_norm(model, clone(model).fit(X, y))
