"""Sweeps over the columns, then the rows, give the exact answer of least norm."""

import numpy as np
import pytest
import sparse_designs as designs
from helpers import relative_error, with_peak_bytes
from least_squares_cases import assert_shortest_minimiser, scaled_target
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from sklearn.exceptions import ConvergenceWarning

from skkaczmarz import KaczmarzRegressor
from skkaczmarz._solvers.lstsq import costs
from skkaczmarz._solvers.lstsq.extended import gram

DESIGNS = [
    *(designs.crossed, designs.nested, designs.chained, designs.with_numbers),
    *(designs.scattered, designs.duplicated, designs.repeated_wide, designs.rays),
]


@pytest.fixture
def no_sketch(monkeypatch):
    """Treat small X as too large to sketch, which leaves only the sweeps."""
    monkeypatch.setattr(costs, "can_sketch", lambda design: False)
    monkeypatch.setattr(gram, "MAX_SWEEPS_PER_FACTOR", 0)
    monkeypatch.setattr(costs, "suits_dense_gram", lambda design: False)


def fit(X, y, weights=None, **options):
    return KaczmarzRegressor(random_state=0, **options).fit(X, y, weights)


@pytest.mark.usefixtures("no_sketch")
@pytest.mark.parametrize("positive", [False, True])
class TestSweepsAlone:
    @pytest.mark.parametrize("fit_intercept", [True, False])
    @pytest.mark.parametrize("alpha", [0, 1])
    @pytest.mark.parametrize("design", DESIGNS)
    def test_designs(self, rng, design, alpha, fit_intercept, positive):
        X = design(rng)
        y = scaled_target(X, rng)
        model = fit(X, y, alpha=alpha, fit_intercept=fit_intercept, positive=positive)
        assert_shortest_minimiser(model, X, y)

    @pytest.mark.parametrize("alpha", [0, 1e-7, 1e-3])
    @pytest.mark.parametrize("design", [designs.nested, designs.duplicated])
    def test_weights_and_weak_penalties(self, rng, design, alpha, positive):
        X = design(rng)
        y, weights = scaled_target(X, rng), 0.7 * rng.integers(4, size=X.shape[0])
        y[weights == 0] = 1e30
        model = fit(X, y, weights, alpha=alpha, positive=positive)
        assert_shortest_minimiser(model, X, y * (weights > 0), weights)

    def test_rows_that_sum_to_one_but_for_rounding(self, rng, positive):
        X = designs.scattered(rng, density=0.3)
        X = sparse.csr_array(X / X.sum(axis=1)[:, np.newaxis])
        y = scaled_target(X, rng)
        assert_shortest_minimiser(fit(X, y, positive=positive), X, y)

    def test_many_separate_dependencies(self, rng, positive):
        X = sparse.block_diag(
            [designs.crossed(rng, 8, (3, 2)) for _ in range(60)], "csr"
        )
        y = scaled_target(X, rng)
        assert_shortest_minimiser(fit(X, y, positive=positive), X, y)

    @pytest.mark.parametrize("unit", [1e-100, 1e100])
    def test_the_units_of_x_do_not_matter(self, rng, unit, positive):
        X = designs.nested(rng)
        y = scaled_target(X, rng)
        scaled = fit(X * unit, y, positive=positive).coef_ * unit
        assert relative_error(scaled, fit(X, y, positive=positive).coef_) < 1e-7

    def test_float32_and_timestamps(self, rng, positive):
        X = sparse.hstack(
            [designs.crossed(rng), rng.integers(99, size=(300, 1))], "csr"
        )
        y, late = scaled_target(X, rng), X.tolil()
        late[:, -1] = late[:, -1].toarray() + 1.7e9
        expected = fit(X, y, positive=positive).coef_
        assert relative_error(fit(late, y, positive=positive).coef_, expected) < 1e-7
        single = fit(X.astype(np.float32), y, positive=positive).coef_
        assert single.dtype == np.float32 and relative_error(single, expected) < 1e-6

    def test_targets_equal_separate_fits(self, rng, positive):
        X = designs.nested(rng)
        Y = np.column_stack(
            [scaled_target(X, rng), np.ones(300), 1e9 * scaled_target(X, rng)]
        )
        model = fit(X, Y, positive=positive)
        for coef, y in zip(model.coef_, Y.T, strict=True):
            expected = fit(X, y, positive=positive).coef_
            assert_allclose(coef, expected, atol=1e-7 * abs(expected).max())

    def test_warm_start_keeps_the_answer(self, rng, positive):
        X = designs.nested(rng)
        y = scaled_target(X, rng)
        model = fit(X, 100 * scaled_target(X, rng), warm_start=True)
        model.set_params(positive=positive).fit(X, y)
        assert_shortest_minimiser(model, X, y)

    def test_tol_below_rounding_ends_without_a_warning(self, rng, positive):
        X = designs.nested(rng)
        y = scaled_target(X, rng)
        assert_shortest_minimiser(fit(X, y, tol=0, positive=positive), X, y)

    @pytest.mark.parametrize("max_iter", [1, 2, 5])
    def test_too_few_rounds_warn(self, rng, max_iter, positive):
        X = designs.chained(rng)
        y = scaled_target(X, rng)
        with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
            model = fit(X, y, max_iter=max_iter, positive=positive)
        assert model.n_iter_ == max_iter and 0 < model.score(X, y) < 1
        assert not positive or model.coef_.min() >= 0


@pytest.mark.usefixtures("no_sketch")
@pytest.mark.parametrize("seed", range(5))
def test_columns_in_small_units_do_not_lengthen_the_answer(seed):
    rng = np.random.default_rng(seed)
    X = designs.scattered(rng, (40, 90), 0.2) * 10 ** rng.uniform(-3, 3, 90)
    X = sparse.vstack(3 * [X], "csr")  # tall, so the columns go first
    y = rng.standard_normal(120)
    expected = linalg.lstsq(X.toarray(), y, cond=1e-12)[0]
    assert relative_error(fit(X, y, fit_intercept=False).coef_, expected) < 1e-7


def test_large_factors_take_column_sweeps_in_little_memory(rng):
    X = designs.crossed(rng, 40_000, (4000, 300, 5))
    y = X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(X.shape[0])
    model, peak = with_peak_bytes(fit, X, y)
    assert model.solver_ == "columns"
    assert peak < 5 * (X.data.nbytes + X.indices.nbytes)
    assert abs(X.T @ (y - model.predict(X))).max() < 1e-8
    # Least norm: each factor's effects have the same sum, which the intercept zeroes.
    assert (
        abs(np.add.reduceat(model.coef_, [0, -305 % X.shape[1], X.shape[1] - 5])).max()
        < 1e-6
    )


@pytest.mark.parametrize("positive", [False, True])
def test_a_ridge_scan_takes_column_sweeps(rng, positive):
    X = designs.rays(rng, side=32, n_angles=60)
    y = X @ rng.random(X.shape[1]).round() + rng.standard_normal(X.shape[0])
    model = fit(X, y, alpha=3, fit_intercept=False, positive=positive)
    assert model.solver_ == "columns"
    assert_shortest_minimiser(model, X, y)


def test_dense_factors_with_a_sign_constraint_take_the_sweeps(rng):
    X = designs.crossed(rng, 1500, (600, 8)).toarray()
    y, weights = scaled_target(X, rng), rng.uniform(1, 5, 1500)
    model = fit(X, y, weights, alpha=0.5, positive=True)
    assert model.solver_ == "columns"
    assert_shortest_minimiser(model, X, y, weights)


def test_a_sketch_finishes_what_the_sweeps_cannot(rng):
    column, faint = rng.standard_normal((2, 1500, 1))
    X = sparse.hstack(
        [designs.scattered(rng, (1500, 500), 0.02), column, column + 1e-8 * faint],
        "csr",
    )
    y = scaled_target(X, rng) + faint[:, 0]
    model = fit(X, y)
    assert model.solver_ == "rows"
    assert model.score(X, y) > 0.9 and model.coef_[-1] == pytest.approx(1e8, rel=0.1)


@pytest.mark.usefixtures("no_sketch")
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_rows_that_cancel_leave_the_least_norm(seed, fit_intercept):
    rng = np.random.default_rng(seed)
    X = designs.games(rng)
    y = X @ rng.standard_normal(400) + rng.standard_normal(4000)
    model = fit(X, y, fit_intercept=fit_intercept, warm_start=True)
    assert abs(model.coef_.sum()) < 1e-7
    cold, model.coef_ = model.coef_, model.coef_ + 100
    assert relative_error(model.fit(X, y).coef_, cold) < 1e-8


@pytest.mark.usefixtures("no_sketch")
@pytest.mark.parametrize("n_levels", [(200, 5), (5, 200)])
def test_the_order_of_the_factors_does_not_matter(rng, n_levels):
    X = designs.crossed(rng, 900, n_levels)
    y = scaled_target(X, rng)
    assert_shortest_minimiser(fit(X, y), X, y)


@pytest.mark.parametrize("seed", range(3))
def test_sweeps_do_not_settle_for_the_fit_of_one_heavy_row(seed):
    rng = np.random.default_rng(seed)
    X = designs.scattered(rng, (1500, 450), 0.02)
    y = X @ rng.dirichlet(np.ones(450)) + 0.01 * rng.standard_normal(1500)
    X, y = sparse.vstack([np.full((1, 450), 1e8), X], "csr"), np.append(1e8, y)
    q, r = np.linalg.qr(X.toarray())
    expected = linalg.solve_triangular(r, y @ q)
    assert relative_error(fit(X, y, fit_intercept=False).coef_, expected) < 1e-5


@pytest.mark.parametrize("shape", [(1500, 450), (40, 450)])
def test_indices_that_are_a_strided_view(rng, shape):
    X = designs.scattered(rng, shape, 0.02)
    y = scaled_target(X, rng)
    X.indices = X.indices.repeat(2)[::2]
    assert_shortest_minimiser(fit(X, y), X, y)


def test_the_rounding_of_float32_is_not_taken_for_a_heavy_row(rng):
    X = designs.scattered(rng, (3000, 500), 0.04)
    X = sparse.csr_array(X / X.sum(axis=1)[:, np.newaxis], dtype=np.float32)
    assert fit(X, X @ rng.random(500)).solver_ == "columns"
