"""Each route for tall data is taken where it should be, and reaches the answer."""

import numpy as np
import pytest
from helpers import conditioned, reference_fit, relative_error
from least_squares_cases import (
    HARD_DESIGNS,
    assert_least_norm_solution,
    fit,
    noisy_targets,
    one_hot,
)
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge

from skkaczmarz._data import memory
from skkaczmarz._design import design as design_module
from skkaczmarz._design.design import Design
from skkaczmarz._design.row_sample import RowSample
from skkaczmarz._solvers import dispatch
from skkaczmarz._solvers.lstsq import costs, flexible_cg
from skkaczmarz._solvers.lstsq.preconditioners import WhitenedRowProjections
from skkaczmarz._solvers.progress import Progress


@pytest.fixture
def routes(capsys):
    """Return the coordinates that the verbose fits so far have named, in order."""
    names = {
        "X is well-conditioned": "certified",
        "sketching X for a preconditioner": "sketched",
        "solving without a sketch": "sketch_free",
    }

    def read():
        lines = capsys.readouterr().out.splitlines()
        return [names[key] for line in lines for key in names if line.endswith(key)]

    return read


def measure(X, y, alpha=0.0):
    store = memory.MemoryStore(X, y.reshape(len(y), -1), None)
    return Design.measure(store, alpha=alpha, fit_intercept=True)


def many_targets(X, count, rng):
    return np.column_stack([noisy_targets(X, rng) for _ in range(count)])


def assert_each_target_solved(model, X, Y, weights=None):
    expected, _ = reference_fit(X, Y, weights, least_norm=True, alpha=model.alpha)
    assert model.converged_
    errors = np.linalg.norm(model.coef_ - expected, axis=1)
    assert (errors <= 1e-7 * np.linalg.norm(expected, axis=1)).all()


@pytest.mark.parametrize(
    ("shape", "condition", "n_targets", "route"),
    [
        ((5000, 50), 1, 1, "certified"),
        ((5000, 50), 1, 40, "sketched"),
        ((5000, 50), 4, 1, "sketched"),
        ((5000, 50), 1e4, 1, "sketched"),
        ((60, 50), 1e4, 1, "sketched"),
    ],
)
def test_route(shape, condition, n_targets, route, routes, rng):
    X = conditioned(rng, *shape, condition)
    Y = many_targets(X, n_targets, rng)
    assert_each_target_solved(model := fit(X, Y, verbose=1), X, Y)
    assert model.solver_ == "rows"
    assert routes() == [route]


@pytest.mark.parametrize("n_targets", [1, 20])
def test_a_consistent_system_needs_fewer_steps_than_rows(n_targets, routes, rng):
    X = rng.standard_normal((40_000, 50))
    coef = rng.standard_normal((n_targets, 50))
    model = fit(X, X @ coef.T, verbose=1)
    assert routes() == ["certified"]
    assert model.n_iter_ == 1
    assert model.n_steps_ < len(X) / 4
    assert_allclose(model.coef_, coef, atol=1e-9)


@pytest.mark.parametrize(("n_levels", "solver"), [(0, "rows"), (5, "columns")])
def test_very_tall_sparse_x_takes_the_rows_if_it_is_easy(n_levels, solver, rng):
    X = sparse.random_array((12_000, 550), density=0.01, format="csr", rng=rng)
    if n_levels:
        X = sparse.hstack([X, one_hot(rng, 12_000, n_levels)], "csr")
    y = noisy_targets(X, rng)
    model = fit(X, y)
    assert model.solver_ == solver
    assert abs(X.T @ (y - model.predict(X))).max() < 1e-8


def test_projections_improve_on_the_sketch(monkeypatch, rng):
    X = conditioned(rng, 20_000, 60, 1e4)
    y = noisy_targets(X, rng)
    with_projections = fit(X, y).n_iter_
    monkeypatch.setattr(
        WhitenedRowProjections, "directions", lambda _, g, __: g[:, np.newaxis].copy()
    )
    assert with_projections < 0.7 * fit(X, y).n_iter_


def test_very_tall_data_gets_the_steps_that_save_rounds(routes, monkeypatch, rng):
    X = conditioned(rng, 200_000, 40, 1.8)
    y = noisy_targets(X, rng)
    rounds = fit(X, y, verbose=1).n_iter_
    monkeypatch.setattr(costs, "CHEAP_STEP_FRACTION", 0)
    assert rounds < 0.9 * fit(X, y, verbose=1).n_iter_
    assert routes() == ["certified"] * 2


def test_a_thinned_sample_stands_for_all_rows(rng):
    X = rng.standard_normal((20_000, 3)) * rng.lognormal(size=(20_000, 1))
    design = measure(X, X[:, 0])
    sample = RowSample.choose(design, 10_000, rng).thinned(2000, rng)
    rows = sample.unit_rows(slice(None), np.dtype(float))
    assert 1000 < len(rows) < 2200
    assert_allclose(
        rows.T * sample.sampling_weights @ rows, np.corrcoef(X.T), atol=0.06
    )


class TestManyTargets:
    @pytest.mark.parametrize("count", [3, 12, 150])
    @pytest.mark.parametrize("name", HARD_DESIGNS)
    def test_hard_designs(self, name, count, rng):
        X = HARD_DESIGNS[name](rng)
        Y = many_targets(X, count, rng)
        expected, _ = reference_fit(X, Y, least_norm=True)
        assert max(map(relative_error, fit(X, Y).coef_, expected)) < 1e-6

    @pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
    @pytest.mark.parametrize("alpha", [0, 1e-3])
    def test_weights_and_ridge(self, container, alpha, rng):
        X = conditioned(rng, 900, 37, 1e3)
        Y, weights = many_targets(X, 11, rng), rng.integers(3, size=900)
        model = fit(container(X), Y, weights, alpha=alpha)
        assert_each_target_solved(model, X, Y, weights)

    def test_equal_similar_and_constant_targets(self, rng):
        X = conditioned(rng, 2000, 50, 1e5)
        y, other = many_targets(X, 2, rng).T
        similar = [y + gap * other for gap in (0, 1e-12, 1e-8, 1e-5, 1e-3)]
        Y = np.column_stack([0 * y, y, -3 * y, *similar, X[:, 0], other])
        assert_each_target_solved(fit(X, Y), X, Y)

    def test_directions_are_shared(self, rng):
        X = conditioned(rng, 2000, 60, 1e3)
        assert fit(X, many_targets(X, 30, rng)).n_iter_ == 2

    def test_threads_and_kernel_calls_change_only_the_rounding(self, monkeypatch, rng):
        monkeypatch.setattr(memory, "BLOCK_ENTRIES", 10_000)
        X = conditioned(rng, 3000, 70, 1e3)
        Y = many_targets(X, 35, rng)
        serial = fit(X, Y, n_jobs=1)
        # With n_jobs=3 BLAS is held to one thread, and so adds in another order.
        assert relative_error(fit(X, Y, n_jobs=3).coef_, serial.coef_) < 1e-10
        monkeypatch.setattr(design_module, "MULTIPLICATIONS_PER_CALL", 0)
        assert relative_error(fit(X, Y).coef_, serial.coef_) < 1e-9


@pytest.mark.parametrize("route", ["certified", "sketched", "sketch_free"])
def test_an_observer_sees_the_models_and_can_end_the_fit(
    route, routes, monkeypatch, rng
):
    if route == "sketch_free":
        monkeypatch.setattr(costs, "MAX_ARRAY_ENTRIES", 0)
    X = conditioned(rng, 5000, 50, 1 if route == "certified" else 30)
    y = noisy_targets(X, rng)
    design, expected, errors = measure(X, y), reference_fit(X, y)[0], []

    def observer(current):
        errors.append(relative_error(current(), expected))
        return errors[-1] < 1e-3

    progress = Progress(1000, 1e-10, "test", observer=observer)
    solution = dispatch.solve(design, False, None, progress, rng)
    assert routes() == [route]
    assert progress.cancelled
    assert len(errors) == len(progress.history)
    assert relative_error(solution.coef, expected) == errors[-1]


class TestSketchFree:
    """The route of designs with too many columns for a dense sketch."""

    @pytest.fixture(autouse=True)
    def forbid_sketch(self, monkeypatch):
        monkeypatch.setattr(costs, "MAX_ARRAY_ENTRIES", 0)
        # Sparse X comes here if it cannot be copied by columns, as a Dask array cannot.
        monkeypatch.setattr(costs, "is_mostly_zeros", lambda store: False)

    @pytest.mark.parametrize("name", ["one-hot", "low rank", "wide, inconsistent"])
    def test_least_norm(self, name, routes, rng):
        X = HARD_DESIGNS[name](rng)
        X[-1] = (X[0] + X[2]) / 2  # The sweeps alone would cope with equal rows.
        y = noisy_targets(X, rng)
        assert_least_norm_solution(fit(sparse.csr_array(X), y, verbose=1), X, y)
        assert routes() == ["sketch_free"]

    def test_targets_keep_the_least_norm(self, rng):
        X = HARD_DESIGNS["one-hot"](rng)
        Y = many_targets(X, 9, rng)
        assert_each_target_solved(fit(X, Y), X, Y)

    @pytest.mark.parametrize("unit", [1e3, 1e4])
    def test_a_covariate_of_the_groups_in_large_units(self, unit, rng):
        groups = rng.integers(120, size=600)
        covariate = unit * rng.standard_normal(15)[groups // 8]
        X = np.column_stack([np.eye(120)[groups], np.eye(15)[groups // 8], covariate])
        y = rng.standard_normal(120)[groups] + rng.standard_normal(600)
        model = fit(sparse.csr_array(X), y)
        assert_least_norm_solution(model, X, y)
        assert model.n_iter_ < 200

    def test_small_alpha_on_dependent_columns(self, rng):
        X = HARD_DESIGNS["one-hot"](rng)
        y = noisy_targets(X, rng)
        expected = Ridge(1e-6, solver="svd").fit(X, y).coef_
        assert relative_error(fit(X, y, alpha=1e-6).coef_, expected) < 1e-6

    def test_warns_if_a_heavy_row_leaves_no_gradient(self, rng):
        X = np.vstack([np.full(30, 1e8), rng.standard_normal((200, 30))])
        with pytest.warns(ConvergenceWarning, match="ill-conditioned"):
            fit(X, X @ rng.random(30), fit_intercept=False)

    def test_warns_of_what_it_cannot_finish(self, rng):
        X = conditioned(rng, 300, 40, 1e10)
        with pytest.warns(ConvergenceWarning, match="set alpha > 0"):
            model = fit(X, rng.standard_normal(300), max_iter=200)
        assert not model.converged_


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_cycle_that_max_iter_cuts_short_is_no_rounding_stall(rng, monkeypatch):
    X, y = rng.standard_normal((2000, 60)), rng.standard_normal(2000)
    earlier = fit(X, y, tol=1e-8, warm_start=True)
    # Every cycle then seems to have gained too little.
    monkeypatch.setattr(flexible_cg, "STALLED", 1e-3)
    assert not earlier.set_params(tol=1e-13, max_iter=1).fit(X, y).converged_
