"""Proofs against enumeration, and beyond their reach."""

import os
import threading
import tracemalloc
import warnings
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse
from sklearn.exceptions import ConvergenceWarning
from subsets import chosen, fit, planted

from skkaczmarz import SparseKaczmarzRegressor, SparseKaczmarzRegressorCV, best_subsets

EPS = np.finfo(float).eps
# Set this variable for a longer run.
N_TABLES = int(os.environ.get("SKKACZMARZ_PROOF_TABLES", 60))


@dataclass
class Case:
    """A small table with several awkward features, and its fits by LAPACK."""

    X: np.ndarray
    Y: np.ndarray
    weights: np.ndarray | None
    labels: np.ndarray
    forced: list[int]
    alpha: float
    fit_intercept: bool
    is_sparse: bool
    gap: float  # between two columns, or 0

    def __post_init__(self):
        weights = np.ones(len(self.X)) if self.weights is None else self.weights
        Z = np.c_[self.X, self.Y].astype(float)
        if self.fit_intercept:
            Z = Z - Z[weights.argmax()]
            Z -= np.average(Z, axis=0, weights=weights)
        Z *= np.sqrt(weights)[:, np.newaxis]
        n = self.X.shape[1]
        self.is_live = np.abs(Z[:, :n]).max(axis=0) > 0
        self.n_rows = np.count_nonzero(weights)
        self.is_wide = self.n_rows - self.fit_intercept < self.is_live.sum()
        Z = np.vstack([Z, self.alpha**0.5 * np.eye(n, Z.shape[1])])
        self.norms = np.where(self.is_live, np.linalg.norm(Z[:, :n], axis=0), 1)
        self.A, self.B = Z[:, :n] / self.norms, Z[:, n:]
        self.total = np.sum(self.B**2)

    @property
    def data(self):
        X = sparse.csr_array(self.X) if self.is_sparse else self.X
        return X, self.Y[:, 0] if self.Y.shape[1] == 1 else self.Y

    @property
    def options(self):
        has_groups = self.labels.max() + 1 < len(self.labels)
        return {
            "alpha": self.alpha,
            "fit_intercept": self.fit_intercept,
            "always_include": self.forced,
            "feature_groups": self.labels if has_groups else None,
        }

    @property
    def sizes(self):
        return range(len(self.forced), len(set(self.labels[self.is_live])) + 1)

    def solve(self, variables):
        """Return the objective, and its margin for rounding, as parts of the total."""
        A = self.A[:, np.isin(self.labels, variables) & self.is_live]
        cutoff = 1e-14 if self.X.dtype == float else 1e-6
        x = linalg.lstsq(A, self.B, cutoff)[0] if A.size else np.zeros((0, 1))
        objective = np.sum((self.B - A @ x) ** 2) / self.total
        squares = np.sum(x**2) / self.total
        n, eps = self.A.shape[1], np.finfo(self.X.dtype).eps
        jitter = EPS * (8 * n + 2 * n**0.5 * (4 + self.n_rows**0.5))
        margin = 8 * jitter * (1 + squares)
        if not self.is_wide:
            # The rows settle what H cannot, so only the rounding of X itself is left.
            margin = min(margin, 1e-6 + 100 * eps * squares**0.5)
        return objective, margin

    def enumerate(self, size):
        forced = list(self.labels[self.forced])
        optional = sorted(set(self.labels[self.is_live]) - {*forced})
        rest = combinations(optional, size - len(forced))
        return np.array(sorted(self.solve([*forced, *more]) for more in rest))


def draw(seed):
    rng = np.random.default_rng(seed)

    def maybe(chance=0.3):
        return rng.random() < chance

    has_groups = maybe()
    m, n = (
        rng.choice([7, 25, 120]),
        rng.integers(8, 13) if has_groups else rng.integers(5, 9),
    )
    X = rng.standard_normal((m, n)) + rng.uniform(0, 2) * rng.standard_normal((m, 1))
    X *= rng.random(X.shape) < (0.5 if maybe() else 1)
    hidden, gap = rng.standard_normal(m), 10.0 ** -rng.integers(3, 13) * maybe(0.4)
    if maybe():
        X[:, 2:5] = np.eye(3)[rng.permutation(m) % 3]
    if gap:
        X[:, 1] = X[:, 0] + gap * hidden
    if maybe():
        X[:, -1] = X[:, rng.integers(n - 1)] * rng.choice([1, -1, 2])
    if maybe(0.1):
        X[:, -2] = 0
    X = X[:, rng.permutation(n)]
    n_targets = 3 if maybe(0.2) else 1
    Y = X @ (rng.standard_normal((n, n_targets)) * (rng.random((n, 1)) < 0.5))
    Y += rng.choice([1e-3, 0.3, 3]) * rng.standard_normal(Y.shape)
    Y += (gap > 0) * rng.choice([0, 1, 30]) * hidden[:, np.newaxis]
    X *= 2.0 ** rng.integers(-10, 10, n) if maybe() else 1
    dtype = np.float32 if maybe(0.15) and gap in (0, 1e-3, 1e-12) else float
    labels = rng.integers(6, size=n) if has_groups else np.arange(n)
    return Case(
        X.astype(dtype),
        Y.astype(dtype),
        rng.integers(4, size=m) + (np.arange(m) < 4) * 1.0 if maybe() else None,
        pd.factorize(labels)[0],
        [int(np.ptp(X, axis=0).argmax())] * maybe(),
        rng.choice([1e-6, 0.1, 10]) * maybe(),
        not maybe(0.2),
        maybe(),
        gap,
    )


def assert_no_better(found, enumerated):
    """No enumerated support may beat the found one of its place by their margins."""
    for place, (objective, margin) in enumerate(found):
        bars = enumerated[:, 0] + np.maximum(enumerated[:, 1], margin)
        assert np.count_nonzero(bars < objective) <= place


@pytest.mark.parametrize("seed", range(N_TABLES))
def test_a_proof_agrees_with_enumeration(seed):
    case = draw(seed)
    X, y = case.data
    # A proof may fail only if two columns nearly cancel, and the rows cannot settle it:
    # they are too few, or their rounding is nearly as large as the difference.
    may_fail = case.gap > 0 and (case.is_wide or case.gap < 1e-10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if may_fail else "error", ConvergenceWarning)
        table = None
        if y.ndim == 1:
            table = best_subsets(
                X, y, case.sizes, n_best=3, sample_weight=case.weights, **case.options
            )
        for size in case.sizes:
            enumerated = case.enumerate(size)
            solver = "exact" if (seed + size) % 2 else "auto"
            options = {"solver": solver, "joint_support": y.ndim > 1, **case.options}
            model = fit(X, y, size, case.weights, random_state=seed, **options)
            assert model.optimal_ or may_fail
            variables = set(case.labels[np.atleast_2d(model.support_)[0]])
            assert len(variables) <= size
            if model.optimal_:
                assert_no_better([case.solve(list(variables))], enumerated)
            if table and (rows := (table["size"] == size) & table["optimal"]).any():
                assert rows.sum() == len(enumerated[:3])
                found = list(map(case.solve, table["features"][rows]))
                assert_no_better(found, enumerated)


def test_a_start_and_an_end_time_are_found_together(rng):
    X, duration = rng.standard_normal((300, 12)), rng.exponential(1, 300)
    X[:, 3] = 1.7e9 + rng.uniform(0, 3e7, 300)
    X[:, 8] = X[:, 3] + duration
    y = duration + 0.1 * X[:, 0] + 0.01 * rng.standard_normal(300)
    model = fit(X, y, 3)
    assert model.optimal_ and chosen(model) == [0, 3, 8] and model.score(X, y) > 0.999


def test_many_columns_that_cancel_to_the_target_get_a_warning(rng):
    X, rest = rng.standard_normal((100, 14)), rng.standard_normal(100)
    X[:, 0] = X[:, 1:12].sum(axis=1) + 1e-8 * rest
    y = rest + 0.1 * rng.standard_normal(100)
    assert not fit(X, y, 12).optimal_
    with pytest.warns(ConvergenceWarning, match="depend on others too nearly"):
        fit(X, y, 12, solver="exact")


def test_derived_columns_that_were_rounded_do_not_spoil_the_proof(rng):
    X = rng.lognormal(size=(200, 20))
    X = np.c_[X, X[:, :6].sum(axis=1), X[:, 6:12].mean(axis=1)].round(7)
    assert fit(X, X[:, [0, 7, 15]].sum(axis=1) + rng.standard_normal(200), 4).optimal_


def test_a_default_fit_leaves_a_costly_check_to_the_exact_solver(rng):
    X, rest = rng.standard_normal((1000, 200)), rng.standard_normal(1000)
    X[:, 1] = X[:, 0] + 1e-8 * rest
    y = rest + 0.1 * X[:, 5]
    assert not fit(X, y, 2).optimal_
    model = fit(X, y, 2, solver="exact")
    assert model.optimal_ and chosen(model) == [0, 1]


@pytest.fixture
def out_of_reach(rng):
    return rng.standard_normal((60, 300)), rng.standard_normal(60), 12


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_at_the_time_limit_the_best_found_is_kept(out_of_reach, n_jobs):
    options = {"solver": "exact", "time_limit": 0.5, "n_jobs": n_jobs}
    with pytest.warns(ConvergenceWarning, match="time_limit"):
        model = fit(*out_of_reach, **options)
    X, y, size = out_of_reach
    assert not model.optimal_ and len(chosen(model)) == size
    assert model.score(X, y) >= fit(X, y, size).score(X, y) - 1e-12


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_callback_sees_an_endless_proof_and_ends_it(out_of_reach, n_jobs, capsys):
    callback = pytest.importorskip("sklearn.callback")

    class StopInProof(callback.FitCallback):
        def on_fit_task_end(self, estimator, context):
            return "branch and bound" in capsys.readouterr().out

    X, y, size = out_of_reach
    model = SparseKaczmarzRegressor(size, solver="exact", time_limit=None, verbose=1)
    model.set_params(n_jobs=n_jobs).set_callbacks(StopInProof()).fit(X, y)
    assert not model.optimal_ and len(chosen(model)) == size


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("n_targets", [0, 1, 2], ids=["table", "one", "two"])
def test_ctrl_c_ends_an_endless_proof(out_of_reach, ctrl_c_after, n_jobs, n_targets):
    X, y, size = out_of_reach
    options, threads = {"time_limit": None, "n_jobs": n_jobs}, threading.enumerate()
    with pytest.raises(KeyboardInterrupt):
        ctrl_c_after(0.5)
        if n_targets:
            fit(X, np.c_[y, y**2][:, :n_targets], size, solver="exact", **options)
        best_subsets(X, y, [size], **options)
    for thread in set(threading.enumerate()) - set(threads):
        thread.join(60)
        assert not thread.is_alive()


def test_a_proof_that_would_take_too_much_memory_is_not_begun():
    X, y, coef = planted(40, 20_000, 2, signs=True, noise=0.01)
    tracemalloc.start()
    try:
        with pytest.warns(ConvergenceWarning, match="GiB of memory"):
            model = fit(X, y, 2, solver="exact")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert not model.optimal_ and chosen(model) == coef.nonzero()[0].tolist()
    assert peak < 30 * X.nbytes


def test_many_separate_targets_claim_no_proof_that_the_rows_could_overturn(rng):
    """They share the work of a few proofs, which may not pay for a look at the rows."""
    X, duration = rng.standard_normal((3000, 40)), rng.exponential(size=(3000, 1))
    X[:, 3] = 1.7e9 + rng.uniform(0, 3e7, 3000)
    X[:, 9] = X[:, 3] + duration[:, 0]
    Y = duration + 0.1 * rng.standard_normal((3000, 60))
    model = SparseKaczmarzRegressor(2, random_state=0).fit(X, Y)
    assert model.support_[model.optimal_][:, [3, 9]].all()
    assert model.fit(X, Y[:, :2]).support_[model.optimal_][:, [3, 9]].all()


@pytest.mark.parametrize("offset", [100, 10_000])
@pytest.mark.parametrize("size", [4, 6])
def test_a_fit_that_leaves_only_the_rounding_of_float32_is_proved(rng, offset, size):
    X = (offset + rng.standard_normal((100, 10))).astype(np.float32)
    y = (X[:, :3].astype(float) @ [1.1, 2.2, -0.7]).astype(np.float32)
    model = fit(X, y, size, solver="exact")
    assert model.optimal_ and chosen(model) == [0, 1, 2]


@pytest.mark.parametrize("criterion", ["aic", "aicc", "bic", "ebic"])
def test_a_criterion_goes_on_to_the_size_that_has_room_for_both_times(rng, criterion):
    X, duration = rng.standard_normal((300, 8)), rng.exponential(1, 300)
    X[:, 6] = 1.7e9 + rng.uniform(0, 3e8, 300)
    X[:, 7] = X[:, 6] + duration
    y = 3 * X[:, :3].sum(axis=1) + duration + 0.01 * rng.standard_normal(300)
    assert {0, 1, 2, 6, 7} <= set(chosen(fit(X, y, criterion)))


@pytest.mark.parametrize("shape", [(100, 8), (5000, 40)])
def test_the_folds_find_a_start_and_an_end_time_as_a_fit_does(rng, shape):
    X, duration = rng.standard_normal(shape), rng.exponential(1, shape[0])
    X[:, 3] = 1.7e9 + rng.uniform(0, 3e8, len(X))
    X[:, 5] = X[:, 3] + duration
    y = duration + X[:, 0] + 0.01 * rng.standard_normal(len(X))
    model = SparseKaczmarzRegressorCV([1, 2, 3], random_state=0).fit(X, y)
    assert chosen(model) == [0, 3, 5] and model.best_score_ > 0.999


@pytest.mark.parametrize("n_events", [1, 2, 3])
def test_a_stopped_criterion_keeps_the_forced_column_of_many_targets(rng, n_events):
    callback, events = pytest.importorskip("sklearn.callback"), []

    class StopSoon(callback.FitCallback):
        def on_fit_task_end(self, estimator, context):
            events.append(context)
            return len(events) >= n_events

    X, Y = rng.standard_normal((40, 10)), rng.standard_normal((40, 101))
    model = SparseKaczmarzRegressor("ebic", always_include=[0], random_state=0)
    assert model.set_callbacks(StopSoon()).fit(X, Y).coef_[:, 0].all()


@pytest.mark.parametrize("gap", [3e-13, 1e-12])
def test_a_wide_fit_does_not_stop_at_a_direction_that_it_cannot_use(rng, gap):
    for X, y in zip(
        rng.normal(size=(20, 7, 10)), rng.normal(size=(20, 7)), strict=True
    ):
        X[:, 1] = X[:, 0] + gap * rng.standard_normal(7)
        assert fit(X, y, 5, feature_groups=np.arange(10) // 2).score(X, y) > 0.999
