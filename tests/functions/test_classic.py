"""The steps of the paper, and when they stop."""

import dataclasses
import pickle
from functools import partial

import numpy as np
import pytest
from classic_cases import (
    EVERY_OPTION,
    RK,
    SIZE,
    SRK,
    both_fields,
    both_layouts,
    both_solvers,
    literal,
    make_system,
)
from numpy.testing import assert_allclose, assert_array_equal

from skkaczmarz import KaczmarzResult, sparse_randomized_kaczmarz


@both_solvers
@both_fields
@both_layouts
@pytest.mark.parametrize("shape", [(90, 37), (20, 70)])
@pytest.mark.parametrize("density", [0.1, 1])
def test_every_step_is_the_papers(solve, field, layout, shape, density):
    A, _, _ = make_system(field, shape, density)
    # No zero in b: it would leave entries of x that only rounding ranks against zero.
    b = A @ np.exp(-0.1 * np.arange(shape[1]))
    rows = np.random.default_rng(1).integers(len(A), size=500)
    for n_steps in (1, 2, 15, shape[1] - SIZE, shape[1], 500):
        result = solve(layout(A), b, rows=rows[:n_steps], rtol=0)
        assert result.n_steps == n_steps
        expected = literal(solve, A, b, rows[:n_steps])
        assert_allclose(result.x, expected, rtol=0, atol=1e-9)


@both_solvers
@both_fields
@both_layouts
def test_cyclic_rows_relaxation_and_start(solve, field, layout):
    A, b, x = make_system(field)
    options = {"relaxation": 1.3, "x0": np.cos(np.arange(len(x)))}
    result = solve(layout(A), b, rows="cyclic", max_steps=200, check_every=7, **options)
    expected = literal(solve, A, b, np.arange(200) % len(A), **options)
    assert_allclose(result.x, expected, rtol=0, atol=1e-9)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
    assert not result.converged


@both_solvers
@both_fields
@both_layouts
@pytest.mark.parametrize("rows", ["norm", "uniform", "cyclic", "shuffled", "greedy"])
def test_stops_at_the_first_check_within_rtol(solve, field, layout, rows):
    A, b, x = make_system(field)
    seen = []
    result = solve(
        layout(A), b, rows=rows, check_every=150, callback=seen.append, random_state=0
    )
    errors = np.linalg.norm(b - np.array(seen) @ A.T, axis=1) / np.linalg.norm(b)
    assert result.converged is True
    assert result.n_steps == 150 * len(seen)
    assert errors[-1] <= 1e-8 < errors[:-1].min()
    assert_allclose(result.x, x, atol=1e-6)


@both_fields
@both_layouts
@pytest.mark.parametrize(("rows", "fraction"), [("norm", 0.9), ("uniform", 0.5)])
def test_rows_are_drawn_by_the_rule(field, layout, rows, fraction):
    # Each step sets x to the right-hand side of the row that it drew.
    A, seen = layout(np.array([[1], [3]], field)), []
    options = {"max_steps": 1000, "rtol": 0, "check_every": 1, "random_state": 0}
    RK(A, [0, 3], rows=rows, callback=seen.append, **options)
    assert np.mean(seen) == pytest.approx(fraction, abs=0.04)


@both_solvers
@both_fields
@both_layouts
@pytest.mark.parametrize("rows", ["norm", "uniform", "shuffled"])
def test_checks_do_not_change_the_iterates(solve, field, layout, rows):
    A, b, _ = make_system(field)
    run = partial(solve, layout(A), b, rows=rows, max_steps=100, random_state=3)
    for check_every in (1, 7):
        assert_allclose(run(check_every=check_every).x, run(rtol=0).x, atol=1e-12)


def test_callback_may_keep_or_change_its_argument():
    A, b, _ = make_system()
    run = partial(SRK, A, b, rows="cyclic", max_steps=25, check_every=10)
    seen = []
    untouched = run(callback=seen.append)
    assert_allclose(seen, [literal(SRK, A, b, range(n)) for n in (10, 20)], atol=1e-12)
    assert_array_equal(run(callback=lambda x: x.fill(0)).x, untouched.x)


@pytest.mark.parametrize("seed", [int, np.random.default_rng, np.random.RandomState])
def test_random_state(seed):
    run = partial(RK, *make_system()[:2], max_steps=50)
    assert_array_equal(run(random_state=seed(1)).x, run(random_state=seed(1)).x)
    assert not np.allclose(run(random_state=seed(1)).x, run(random_state=seed(2)).x)


def test_global_random_state_is_untouched():
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    RK(*make_system()[:2])
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_step_budgets():
    run = partial(RK, [[1], [1]], [0, 2])
    assert run(random_state=0).n_steps == 100_000
    assert run(max_steps=0).n_steps == run(rows=[]).n_steps == 0
    assert run(rows=[0, 1, 0], max_steps=2).n_steps == 2
    assert run(rows=[0, 1, 0], max_steps=9).n_steps == 3
    assert run(rows=np.zeros(100_001, np.uint8)).n_steps == 100_001
    assert RK([[1]], [1], rtol=0, max_steps=500, callback=len).n_steps == 500


def test_rk_finds_the_solution_nearest_to_the_start():
    A, b, _ = make_system(shape=(20, 70))
    x0 = np.ones(70)
    expected = x0 + np.linalg.pinv(A) @ (b - A @ x0)
    assert_allclose(RK(A, b, x0=x0, random_state=0).x, expected, atol=1e-6)


def test_support_size_is_clipped_and_a_full_support_gives_rk():
    A, b, _ = make_system()
    result = sparse_randomized_kaczmarz(A, b, np.int16(999), random_state=0)
    assert_array_equal(result.x, RK(A, b, random_state=0).x)


def test_result_is_frozen_and_pickles():
    result = pickle.loads(pickle.dumps(RK([[2]], [4])))
    assert type(result) is KaczmarzResult
    assert result.x == [2]
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.n_steps = 0


@both_solvers
@both_fields
@both_layouts
@pytest.mark.parametrize(
    ("a", "c"),
    [(1e100, 1), (1e-100, 1), (1e-100, 1e100), (1e100, 1e-100), (1e300, 1e300),
     (1e-300, 1e-300)],
)  # fmt: skip
@pytest.mark.parametrize("options", [{}, EVERY_OPTION], ids=["plain", "options"])
def test_units_do_not_matter(solve, field, layout, a, c, options):
    A, b, _ = make_system(field)
    run = partial(solve, rtol=1e-4, random_state=0, **options)
    plain, scaled = run(A, b), run(layout(a * A), c * b)
    assert (scaled.converged, scaled.n_steps) == (True, plain.n_steps)
    assert_allclose(scaled.x / (c / a), plain.x, atol=1e-10)
    assert scaled.residual_norm / c == pytest.approx(plain.residual_norm, rel=1e-5)


@both_solvers
@both_fields
@both_layouts
@pytest.mark.parametrize("options", [{}, {"block_size": 3}])
def test_zeros(solve, field, layout, options):
    solve = partial(solve, **options)
    A, b, x = make_system(field)
    run = partial(solve, rows="uniform", random_state=0)
    A[::3] = b[::3] = 0
    assert_allclose(run(layout(A), b).x, x, atol=1e-6)

    at_rest = run(layout(A), 0 * b)
    assert (at_rest.converged, at_rest.n_steps, at_rest.x.any()) == (True, 0, False)
    homing = run(layout(1e-200 * A), 0 * b, x0=x)
    assert homing.converged
    assert_allclose(homing.x, 0, atol=1e-6)

    stuck = solve(layout(0 * A), b, max_steps=200)
    assert (stuck.converged, stuck.x.any()) == (False, False)
    assert stuck.residual_norm == pytest.approx(np.linalg.norm(b))
