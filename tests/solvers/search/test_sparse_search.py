"""SparseKaczmarzRegressor: the supports that it finds and its fits on them."""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from subsets import FORMATS, best_objective, chosen, fit, objective, planted, refit
from threadpoolctl import threadpool_info, threadpool_limits

from skkaczmarz import sparse_randomized_kaczmarz
from skkaczmarz._design import gram
from skkaczmarz._solvers.search import local_search, problem


@FORMATS
def test_plain_solver_recovers_a_signal_given_slack(stored):
    X, _, coef = planted(100, 400, 10)
    model = fit(stored(X), X @ coef + 3, 25, solver="plain", tol=1e-8)
    assert model.converged_
    assert_allclose(model.coef_, coef, atol=1e-6)
    assert model.intercept_ == pytest.approx(3)


@FORMATS
def test_plain_solver_is_the_papers_iteration_on_centred_data(stored):
    X, y, _ = planted(50, 30, 4, noise=0.1)
    with pytest.warns(ConvergenceWarning):
        model = fit(stored(X), y, 8, solver="plain", max_iter=3)
    x = sparse_randomized_kaczmarz(
        X - X.mean(axis=0), y - y.mean(), 8, max_steps=150, rtol=0, random_state=0
    ).x
    x[np.argsort(abs(x))[:-8]] = 0
    assert model.n_steps_ == 150
    assert_allclose(model.coef_, x, atol=1e-10)


def test_finds_a_noisy_support_among_correlated_columns():
    X, y, coef = planted(100, 300, 8, signs=True, correlation=0.8, noise=0.3)
    assert_array_equal(fit(X, y, 8).support_, coef != 0)


@pytest.mark.parametrize("size", range(1, 8))
def test_reaches_the_exhaustive_optimum_on_diabetes(size):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    assert objective(X, y, fit(X, y, size).coef_) == pytest.approx(
        best_objective(X, y, size), rel=1e-10
    )


@FORMATS
@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 20.0},
        {"positive": True},
        {"always_include": [1, 6]},
        {"always_include": [1, 6], "positive": True, "alpha": 3.0},
        {"fit_intercept": False},
    ],
    ids=str,
)
@pytest.mark.parametrize("seed", range(3))
def test_options_reach_their_own_optimum(stored, options, seed):
    X, y, _ = planted(30, 10, 7, seed, correlation=0.7, noise=1)
    X = X * np.geomspace(0.3, 3, 10) + 0.5
    weights = np.random.default_rng(seed).uniform(0.2, 2, 30)
    model = fit(stored(X), y, 4, weights, **options)
    forced = (options := dict(options)).pop("always_include", [])
    assert model.support_[forced].all()
    assert model.support_.sum() <= 4
    expected = refit(X, y, chosen(model), weights, **options)
    assert_allclose(model.coef_, expected, atol=1e-10)
    least = best_objective(X, y, 4, weights, forced, **options)
    options.pop("positive", None)
    assert objective(X, y, model.coef_, weights, **options) == pytest.approx(least)


@FORMATS
@pytest.mark.parametrize("positive", [False, True])
def test_joint_support_minimises_the_sum_over_targets(stored, positive, rng):
    X = rng.standard_normal((40, 9))
    y = X @ rng.standard_normal((9, 3)) * [1, 3, 0.5] + rng.standard_normal((40, 3))
    model = fit(stored(X), y, 3, joint_support=True, positive=positive)
    assert (model.support_ == model.support_[0]).all()
    least = min(
        sum(objective(X, b, refit(X, b, columns, positive=positive)) for b in y.T)
        for columns in combinations(range(9), 3)
    )
    found = sum(objective(X, b, c) for b, c in zip(y.T, model.coef_, strict=True))
    assert found == pytest.approx(least)


@pytest.mark.parametrize(("size", "forced"), [(3, []), (4, [0]), (8, [])])
@pytest.mark.parametrize("seed", [3, 18])
def test_joint_support_weighs_each_targets_signs(seed, size, forced):
    X = planted(20, 8, 1, seed, correlation=0.9)[0]
    y = X @ np.random.default_rng(seed).standard_normal((8, 4))
    model = fit(X, y, size, joint_support=True, positive=True, always_include=forced)
    least = min(
        sum(objective(X, b, refit(X, b, columns, positive=True)) for b in y.T)
        for columns in combinations(range(8), size)
        if set(forced) <= set(columns)
    )
    assert np.sum((y - model.predict(X)) ** 2) == pytest.approx(least)


def test_joint_support_recovers_what_single_targets_cannot(rng):
    X, coef = rng.standard_normal((30, 150)), np.zeros((8, 150))
    coef[:, ::9] = rng.standard_normal((8, 17))
    assert_allclose(fit(X, X @ coef.T, 17, joint_support=True).coef_, coef, atol=1e-9)
    assert not np.allclose(fit(X, X @ coef.T, 17, n_init=1).coef_, coef, atol=1e-3)


def test_positive_recovers_a_denser_signal():
    X, _, coef = planted(60, 200, 22, signs=True)
    model = fit(X, X @ abs(coef), 22, positive=True)
    assert_allclose(model.coef_, abs(coef), atol=1e-9)


def test_positive_selects_nothing_if_every_column_points_away(rng):
    X = rng.standard_normal((50, 3))
    model = fit(X, -X.sum(axis=1), 2, positive=True)
    assert not model.support_.any()


def test_always_include_takes_names_and_constant_columns(rng):
    X = pd.DataFrame(rng.standard_normal((30, 4)), columns=list("abcd")).assign(e=1.0)
    model = fit(X, 2 * X.a + X.b, 3, always_include=["d", -1])
    assert chosen(model) == [0, 3, 4]
    assert model.coef_[4] == 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"always_include": [0, 1, 2]}, ValueError, "count towards"),
        ({"always_include": [4]}, ValueError, "index 4"),
        ({"always_include": ["a"]}, ValueError, "no column of that name"),
        ({"always_include": "a"}, TypeError, "list of indices or names"),
        ({"always_include": [True]}, TypeError, "indices or names"),
        ({"n_init": 0}, ValueError, "n_init"),
        ({"n_init": "many"}, ValueError, "n_init"),
        ({"solver": "plain", "joint_support": True}, ValueError, "joint_support"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        fit(np.eye(4), np.arange(4.0), 2, **options)


@pytest.mark.parametrize("n_targets", [1, 3])
def test_threads_do_not_change_the_result(n_targets, rng):
    X, y = rng.standard_normal((30, 200)), rng.standard_normal((30, n_targets))
    serial, threaded = (fit(X, y, 5, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert_array_equal(serial.support_, threaded.support_)
    assert_allclose(serial.coef_, threaded.coef_, rtol=1e-10)
    assert serial.n_steps_ == threaded.n_steps_


def test_concurrent_fits_leave_blas_its_threads():
    X, y, _ = planted(30, 100, 3, noise=1)
    with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(3) as executor:
        before = threadpool_info()
        list(executor.map(lambda size: fit(X, y, size, n_init=2), range(1, 7)))
        assert threadpool_info() == before


def test_one_round_on_a_hard_problem_warns():
    X, y, _ = planted(40, 200, 12, noise=2)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = fit(X, y, 12, max_iter=1, n_init=1)
    assert (model.n_iter_, model.converged_) == (1, False)


def test_a_loose_tol_still_fits_a_weak_signal():
    X, y, _ = planted(200, 10, 2, noise=5)
    assert fit(X, y, 2, tol=0.5).support_.sum() == 2


@pytest.mark.parametrize("costly", [False, True])
def test_no_single_swap_improves_a_converged_fit(costly, monkeypatch):
    if costly:  # take the route of large problems
        monkeypatch.setattr(problem, "CHEAP_REFIT", 0)
        monkeypatch.setattr(local_search, "COSTLY_ROWS", 0)
    X, y, _ = planted(30, 140, 10, correlation=0.6, noise=1)
    model = fit(X, y, 4, n_init=1)
    swaps = (
        sorted({*kept, entrant})
        for kept in combinations(chosen(model), 3)
        for entrant in range(140)
    )
    least = min(objective(X, y, refit(X, y, columns)) for columns in swaps)
    assert objective(X, y, model.coef_) == pytest.approx(least, rel=1e-10)


def test_search_works_without_room_for_gram_rows(monkeypatch):
    monkeypatch.setattr(gram, "MIN_CACHED_ENTRIES", 0)
    X, y, coef = planted(60, 200, 6, signs=True, noise=0.1)
    assert_array_equal(fit(X, y, 6).support_, coef != 0)


@pytest.mark.parametrize(
    ("shape", "size"), [((50, 3), 1), ((200, 50), 5), ((20, 500), 3), ((2, 500), 1)]
)
def test_default_size_ignores_repeated_rows(shape, size, rng):
    X, y = rng.standard_normal(shape), rng.standard_normal(shape[0])
    for repeats in (1, 3):
        model = fit(X.repeat(repeats, axis=0), y.repeat(repeats), None, n_init=1)
        assert model.support_size_ == size


def test_a_tol_that_is_meant_as_a_residual_warns():
    X, y, _ = planted(40, 10, 2, noise=1)
    with pytest.warns(UserWarning, match="tol=50 .* fraction of the objective"):
        fit(X, y, 2, tol=50)
