"""Awkward but valid numbers, and the right result, for every estimator.

pytest's settings turn a ConvergenceWarning or a RuntimeWarning into a failure.
"""

import numpy as np
import pytest
from helpers import (
    LEAST_SQUARES,
    assert_least_squares,
    base_problem,
    new_estimator,
    noisy_problem,
    only_least_squares,
    reference_fit,
    relative_error,
    with_peak_bytes,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from skkaczmarz import (
    KaczmarzRegressor,
    SparseKaczmarzRegressor,
    SparseKaczmarzRegressorCV,
)

dense_and_csr = pytest.mark.parametrize(
    "form", [np.asarray, sparse.csr_array], ids=["dense", "csr"]
)
selectors = pytest.mark.parametrize(
    "selector", [SparseKaczmarzRegressor, SparseKaczmarzRegressorCV]
)


@only_least_squares
def test_two_rows_that_disagree(make):
    model = make(fit_intercept=False).fit([[1], [1]], [0, 2])
    assert_allclose(model.coef_, [1])


def test_a_zero_row_is_skipped_and_a_still_iterate_is_not_convergence(make):
    for seed in range(40):
        model = make(random_state=seed).fit([[-1], [0], [1]], [-1, 0, 1])
        assert_allclose(model.coef_, [1])


@pytest.mark.parametrize(
    ("x_unit", "y_unit"),
    [
        *((1, unit) for unit in (1e-12, 1e12)),
        *(([1, unit, 1], 1) for unit in (1e-8, 1e8)),
        *((unit, 1) for unit in (1e-100, 1e100)),
    ],
    ids=str,
)
@pytest.mark.parametrize("positive", [False, True])
@only_least_squares
def test_units_only_rescale_the_fit_and_its_support(make, x_unit, y_unit, positive):
    X, y = base_problem()
    expected = make(size=2, positive=positive).fit(X, y)
    model = make(size=2, positive=positive).fit(X * x_unit, y * y_unit)
    assert_allclose(model.coef_ * x_unit / y_unit, expected.coef_, rtol=1e-7)
    assert_allclose(model.intercept_ / y_unit, expected.intercept_, atol=1e-7)


@dense_and_csr
@only_least_squares
def test_timestamps_keep_their_digits(make, form, rng):
    X, y = base_problem(noise=0.1)
    stamps = 1.7e9 + 100 * rng.standard_normal(50)
    X, y = np.column_stack([X, stamps]), y + 0.01 * (stamps - 1.7e9)
    assert_least_squares(make(size=4).fit(form(X), y), X, y)


@pytest.mark.parametrize("weighted", [False, True])
def test_csr_with_an_intercept_gives_the_dense_answer(make, weighted, rng):
    X, y = base_problem()
    X[np.abs(X) < 0.5] = 0
    weights = rng.random(50) if weighted else None
    model, dense = (make().fit(A, y + 100, weights) for A in (sparse.csr_array(X), X))
    assert_allclose([*model.coef_, model.intercept_], [*dense.coef_, dense.intercept_])
    if type(model) in LEAST_SQUARES:
        assert_least_squares(model, X, y + 100, weights)


@pytest.mark.parametrize("weighted", [False, True])
def test_csr_is_never_densified(make, weighted, rng):
    n_rows, n_columns = 40_000, 400
    positions = np.arange(n_rows).repeat(2), rng.integers(n_columns, size=2 * n_rows)
    X = sparse.csr_array((rng.standard_normal(2 * n_rows), positions))
    y = 100 + X[:, :3] @ np.array([1.0, 2, 3])
    model, weights = make(), rng.random(n_rows) if weighted else None
    assert with_peak_bytes(model.fit, X, y, weights)[1] < 8 * n_rows * n_columns / 4
    assert_allclose(model.predict(X), y)


@only_least_squares
def test_integer_weights_repeat_rows(make, rng):
    (X, y), counts = base_problem(noise=1), rng.integers(4, size=50)
    model = make(alpha=2.0).fit(X, y, counts)
    assert_least_squares(model, X.repeat(counts, axis=0), y.repeat(counts))


def test_the_unit_of_the_weights_does_not_matter(make, rng):
    (X, y), weights = base_problem(noise=1), rng.random(50)
    assert_least_squares(make().fit(X, y, 1e10 * weights), X, y, weights)


@dense_and_csr
@only_least_squares
def test_zero_weights_delete_wild_rows(make, form):
    X, y = base_problem(noise=1)
    kept = np.arange(50) % 7 > 0
    X[~kept], y[~kept] = 1e30, -1e30
    assert_least_squares(make().fit(form(X), y, kept), X[kept], y[kept])


@dense_and_csr
@pytest.mark.parametrize("value", [0.1, 0])
@only_least_squares
def test_a_constant_column_gets_zero(make, form, value, rng):
    (X, y), weights = base_problem(noise=1), rng.random(50)
    model = make(size=4).fit(form(np.insert(X, 1, value, axis=1)), y, weights)
    expected = np.insert(reference_fit(X, y, weights)[0], 1, 0)
    assert_allclose(model.coef_, expected, rtol=1e-7)
    if hasattr(model, "support_"):
        assert_array_equal(model.support_, expected != 0)


def test_duplicate_columns_split_by_least_norm():
    X, y = base_problem()
    model = new_estimator(KaczmarzRegressor).fit(X[:, [0, 1, 2, 2]], y)
    assert_allclose(model.coef_, [1, 2, 1.5, 1.5])


@selectors
@pytest.mark.parametrize("size", [3, 4])
def test_a_duplicate_pair_takes_one_place(selector, size):
    X, y = base_problem(noise=0.1)
    model = new_estimator(selector, size).fit(X[:, [0, 1, 2, 2]], y)
    assert model.support_[2:].sum() == 1
    merged = [*model.coef_[:2], model.coef_[2:].sum()]
    assert_allclose(merged, reference_fit(X, y)[0])


@dense_and_csr
@only_least_squares
def test_a_full_one_hot_with_an_intercept(make, form, rng):
    levels = np.arange(60) % 4
    X, y = np.eye(4)[levels], levels**2 + rng.standard_normal(60)
    model = make(size=4).fit(form(X), y)
    coef, intercept = reference_fit(X, y, least_norm=True)
    assert_allclose(model.predict(X), X @ coef + intercept, atol=1e-8)
    if hasattr(model, "support_"):
        assert model.support_.sum() == 3
    else:
        assert_allclose(model.coef_, coef)


@dense_and_csr
@only_least_squares
def test_wide_x_with_equal_rows_that_disagree(make, form):
    X, y = noisy_problem(10, 30)
    X[1] = X[0]
    expected = np.r_[y[:2].mean(), y[:2].mean(), y[2:]]
    assert_allclose(make(size=10).fit(form(X), y).predict(X), expected)


def test_constant_y(make):
    model = make().fit(base_problem()[0], np.full(50, 0.1))
    assert_array_equal(model.coef_, 0)
    assert model.intercept_ == pytest.approx(0.1)


@pytest.mark.parametrize("kind", [KaczmarzRegressor, SparseKaczmarzRegressor])
def test_one_row(kind):
    X, y = [[1.0, 2.0, 3.0]], [7.0]
    model = new_estimator(kind).fit(X, y)
    assert_array_equal(model.coef_, 0)
    assert model.intercept_ == 7
    assert_allclose(new_estimator(kind, fit_intercept=False).fit(X, y).predict(X), y)


def test_one_row_cannot_be_cross_validated():
    with pytest.raises(ValueError, match="n_samples=1"):
        SparseKaczmarzRegressorCV().fit([[1.0, 2.0, 3.0]], [7.0])


@only_least_squares
def test_one_column(make):
    X, y = base_problem()
    assert_least_squares(make().fit(X[:, :1], y), X[:, :1], y)


@selectors
@pytest.mark.parametrize(
    ("shape", "size", "clipped"),
    [((50, 5), 99, 5), ((8, 30), 20, 7), ((50, 5), np.int64(2), 2)],
)
def test_the_support_size_is_clipped(selector, shape, size, clipped):
    model = new_estimator(selector, size).fit(*noisy_problem(*shape))
    assert model.support_size_ == clipped == np.count_nonzero(model.coef_)


@only_least_squares
def test_long_float32(make, rng):
    X = rng.standard_normal((500_000, 2), np.float32) * np.float32([1, 0.01])
    y = X @ np.float32([1, 200]) + rng.standard_normal(len(X), np.float32)
    model = make().fit(X, y)
    assert model.coef_.dtype == np.float32
    assert_least_squares(model, X, y, rtol=1e-6)


def test_float32_is_not_copied_to_float64(make, rng):
    # With many columns, a copy of X stands out from the vectors of one entry a row.
    X = rng.standard_normal((50_000, 100), np.float32)
    model = make()
    assert with_peak_bytes(model.fit, X, X[:, :3].sum(axis=1))[1] < 2 * X.nbytes
    assert_allclose(model.coef_[:3], 1, rtol=1e-5)


@dense_and_csr
@only_least_squares
def test_a_column_that_only_the_last_row_has(make, form, rng):
    X = rng.standard_normal((40_000, 3))
    X[:-1, 2], X[-1, 2] = 0, 1
    y = X @ [1, 2, 3] + 0.1 * rng.standard_normal(len(X))
    assert_least_squares(make().fit(form(X), y), X, y)


@pytest.mark.parametrize("shape", [(60, 8), (12, 40)], ids=["tall", "wide"])
@pytest.mark.parametrize("change", ["data", "rows", "columns", "alpha"])
def test_warm_start_gives_the_cold_answer(shape, change, rng):
    X, y = noisy_problem(*shape)
    earlier = {
        "data": (rng.standard_normal(shape), y),
        "rows": (X[:-3], y[:-3]),
        "columns": (X[:, :-1], y),
        "alpha": (X, y),
    }
    model = new_estimator(KaczmarzRegressor, warm_start=True)
    model.set_params(alpha=10.0 * (change == "alpha")).fit(*earlier[change])
    model.set_params(alpha=0.0).fit(X, y)
    assert relative_error(model.coef_, reference_fit(X, y, least_norm=True)[0]) < 1e-7


def test_one_round_on_a_hard_problem_warns(make, rng):
    X = rng.standard_normal((60, 120)).cumsum(axis=1)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = make(size=15, max_iter=1).fit(X, rng.standard_normal(60))
    assert (model.n_iter_, model.converged_) == (1, False)
    assert np.isfinite(model.coef_).all()


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_the_rounding_of_float32_shares_that_sum_to_one_is_not_fitted(stored, rng):
    X = rng.random((1000, 300)) * (rng.random((1000, 300)) < 0.2)
    X /= X.sum(axis=1, keepdims=True)
    y = 10 * X @ rng.standard_normal(300) + rng.standard_normal(1000)
    expected = np.linalg.lstsq(X - X.mean(axis=0), y - y.mean(), rcond=1e-10)[0]
    model = KaczmarzRegressor(random_state=0).fit(stored(X.astype(np.float32)), y)
    assert_allclose(model.coef_, expected, atol=1e-3)
