"""The row-action options, each against its definition and then all together."""

from functools import partial
from itertools import product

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
    drawn_by_norm,
    make_system,
    smooth,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds
from transcription import distances, row_action


@both_solvers
@both_fields
@both_layouts
@pytest.mark.parametrize("n_candidates", [1, 4])
@pytest.mark.parametrize("block_size", [1, 7])
def test_every_combination_follows_the_definitions(
    solve, field, layout, n_candidates, block_size, rng
):
    A, b, _ = make_system(field, (40, 25))
    b, x0 = b + 0.1 * rng.standard_normal(40), rng.standard_normal(25)
    lower = rng.uniform(-1, 0.1, 25)
    boxes = [None, (lower, lower + 1)] if field is float else [None]
    candidates = drawn_by_norm(A, (130, n_candidates), seed=5)
    choice = {"rows": "greedy" if n_candidates > 1 else "norm", "random_state": 5}
    rules = [
        {},
        {"quantile": 0.8},
        {"quantile": 0.8, "outliers": "clip", "prox": smooth},
    ]
    for bounds, rule in product(boxes, rules):
        options = {"bounds": bounds, "block_size": block_size, **rule}
        result = solve(
            layout(A), b, x0=x0, n_candidates=4, relaxation=0.9, max_steps=130,
            check_every=9, **choice, **options,
        )  # fmt: skip
        size = SIZE if solve is SRK else 25
        expected = row_action(A, b, candidates, size, x0, relaxation=0.9, **options)
        assert result.n_steps == 130
        assert_allclose(result.x, expected, rtol=0, atol=1e-9)
        assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ expected))


@both_solvers
@both_fields
@both_layouts
def test_checks_do_not_change_the_iterates(solve, field, layout):
    A, b, _ = make_system(field)
    run = partial(
        solve, layout(A), b + 1, max_steps=400, random_state=3, **EVERY_OPTION
    )
    for check_every in (1, 7, 90):
        assert_array_equal(run(check_every=check_every).x, run(rtol=0).x)


@both_fields
def test_a_shuffled_sweep_takes_every_row_once_in_a_new_order(field):
    # Each step sets x to the number of the row that it took.
    seen = []
    options = {"max_steps": 60, "check_every": 1, "callback": seen.append}
    RK(np.ones((20, 1), field), range(20), rows="shuffled", random_state=0, **options)
    sweeps = np.reshape(seen, (3, 20)).real.round()
    assert_array_equal(np.sort(sweeps), 3 * [range(20)])
    assert len(np.unique(sweeps, axis=0)) == 3


@both_fields
@both_layouts
def test_with_every_row_a_candidate_greedy_is_motzkins_method(field, layout):
    A, b, _ = make_system(field)
    x = np.zeros(37)
    for _ in range(30):
        i = distances(A, b, x).argmax()
        x = x + (b[i] - A[i] @ x) / np.linalg.norm(A[i]) ** 2 * A[i].conj()
    result = RK(layout(A), b, rows="greedy", n_candidates=10**12, max_steps=30)
    assert_allclose(result.x, x, atol=1e-12)


@both_solvers
@both_fields
@both_layouts
@pytest.mark.parametrize("rows", ["norm", "shuffled", "greedy", range(20)])
def test_one_block_of_a_wide_system_gives_the_least_norm(solve, field, layout, rows):
    A, b, _ = make_system(field, (20, 70))
    result = solve(layout(A), b, rows=rows, block_size=10**12, check_every=1)
    assert (result.converged, result.n_steps) == (True, 20)
    assert_allclose(result.x, np.linalg.pinv(A) @ b, rtol=0, atol=1e-12)


@both_fields
@both_layouts
@pytest.mark.parametrize(
    ("shape", "rank"), [((30, 50), 6), ((90, 12), 12), ((9, 5), 1)]
)
def test_a_block_of_dependent_rows_is_fitted_by_least_squares(
    field, layout, shape, rank, rng
):
    basis, _, _ = make_system(field, (rank, shape[1]), density=1)
    A = (
        rng.lognormal(0, 2, (shape[0], 1))
        * rng.standard_normal((shape[0], rank))
        @ basis
    )
    A[0], A[1] = 0, A[2]
    b = rng.standard_normal(len(A))
    result = RK(layout(A), b, block_size=len(A), max_steps=len(A))
    assert_allclose(result.x, np.linalg.pinv(A, 1e-12) @ b, rtol=1e-8)


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6])
@pytest.mark.parametrize("relaxation", [1, 0.5])
def test_a_block_does_not_square_the_condition_number(condition, relaxation, rng):
    U, V = (np.linalg.qr(rng.standard_normal((n, 30)))[0] for n in (30, 80))
    A, x = U * np.geomspace(1, 1 / condition, 30) @ V.T, V @ rng.standard_normal(30)
    result = RK(A, A @ x, block_size=30, max_steps=30, relaxation=relaxation)
    assert_allclose(result.x, relaxation * x, rtol=0, atol=1e-14 * condition)


def test_rows_of_any_size_are_independent_in_a_block(rng):
    A, x = rng.standard_normal((2, 6, 6)) * np.geomspace(1, 1e-40, 6)[:, np.newaxis]
    assert_allclose(RK(A, A @ x[0], block_size=6, max_steps=6).x, x[0], rtol=1e-9)


def test_checks_come_after_whole_blocks_and_the_last_block_is_cut_short():
    A, b, _ = make_system()
    seen = []
    options = {"rows": "cyclic", "block_size": 4, "check_every": 7}
    result = RK(A, b, max_steps=18, callback=seen.append, **options)
    expected = [
        row_action(A, b, np.c_[:n], 37, np.zeros(37), block_size=4) for n in (8, 16, 18)
    ]
    assert_allclose([*seen, result.x], expected, atol=1e-12)


@both_layouts
@pytest.mark.parametrize(
    "bounds", [(0, np.inf), (0, None), Bounds(0), [np.zeros(70), 9]]
)
def test_bounds_recover_a_non_negative_solution_of_a_wide_system(layout, bounds):
    A, _, x = make_system(shape=(50, 70))
    result = RK(layout(A), A @ abs(x), bounds=bounds, random_state=0)
    assert result.converged
    assert_allclose(result.x, abs(x), atol=1e-6)


@both_solvers
@both_layouts
def test_no_result_lies_outside_the_bounds(solve, layout):
    A, b, x = make_system()
    A[:, 0] = 0  # no step reaches this entry
    run = partial(solve, layout(A), bounds=(2, 3), random_state=0)
    for result in (
        run(b, max_steps=0),
        run(0 * b, max_steps=50),
        run(A @ x, x0=x, max_steps=9),
    ):
        assert not result.converged
        assert 2 <= result.x.min() <= result.x.max() <= 3
    assert run(b, max_steps=0).residual_norm == pytest.approx(
        np.linalg.norm(b - 2 * A.sum(axis=1))
    )


@both_solvers
@both_fields
@both_layouts
@pytest.mark.parametrize("error", [50, 1e307])
def test_the_quantile_rule_ignores_corrupted_equations(solve, field, layout, error):
    A, b, x = make_system(field, (700, 37))
    b[::7] += error
    run = partial(solve, layout(A), b, max_steps=20_000, random_state=0)
    result = run(quantile=0.7)
    assert result.converged
    assert_allclose(result.x, x, atol=1e-6)
    assert result.residual_norm == pytest.approx(10 * error)
    assert not run(quantile=0.9).converged
    assert_array_equal(run(quantile=1).x, run().x)


@both_solvers
@both_fields
@both_layouts
@pytest.mark.parametrize("quantile", [0.4, 0.7])
def test_skipping_all_the_rows_of_an_unknown_is_not_convergence(
    solve, field, layout, quantile
):
    # So few rows contain the non-zeros of x that 0 solves the quantile's fraction.
    A, b, x = make_system(field, (700, 37), density=0.06)
    assert np.mean(b == 0) > quantile
    b[::20] += 50
    run = partial(solve, layout(A), b, max_steps=20_000, random_state=0)
    stuck = run(quantile=quantile)
    assert np.linalg.norm(stuck.x - x) > 0.5 * np.linalg.norm(x)
    assert stuck.converged is False
    assert run(quantile=quantile, x0=x).converged is True


def test_rows_that_read_zero_equals_zero_have_no_part_in_the_quantile():
    A, b, x = make_system(shape=(900, 10), density=1)
    A[100:], b[100:], b[-5:] = 0, 0, 1
    result = RK(A, b, quantile=0.8, random_state=0)
    assert result.converged
    assert_allclose(result.x, x, atol=1e-6)
    b[100:] = 1  # now most equations cannot hold
    assert not RK(A, b, quantile=0.8, max_steps=2000, random_state=0).converged
    assert RK(0 * A, 0 * b, quantile=0.8).converged


@both_solvers
@both_fields
@pytest.mark.parametrize("rtol", [0, 1e-8])
@pytest.mark.parametrize("scale", [1, 1e-50])
def test_stops_at_the_first_check_within_atol(solve, field, rtol, scale):
    A, b, _ = make_system(field)
    seen, b = [], scale * b
    options = {"check_every": 10, "callback": seen.append, "random_state": 0}
    result = solve(A, b, rtol=rtol, atol=0.3 * scale, **options)
    norms = np.linalg.norm(b - np.array(seen) @ A.T, axis=1) / scale
    assert result.converged is True
    assert norms[-1] <= 0.3 < norms[:-1].min()


def test_the_larger_tolerance_decides():
    run = partial(RK, *make_system()[:2], rtol=0.01, check_every=10, random_state=0)
    assert run(atol=1e-9).n_steps == run().n_steps > 0
