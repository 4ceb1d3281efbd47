"""Many right-hand sides, and ``prox``, which sees them all."""

import pickle
from functools import partial

import numpy as np
import pytest
from classic_cases import (
    EVERY_OPTION,
    RK,
    SRK,
    as_operators,
    both_layouts,
    both_solvers,
    make_system,
    smooth,
)
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

OPTIONS = {
    "plain": {},
    "bounds": {"bounds": (0, None), "rows": "shuffled", "relaxation": 0.7},
    "start outside": {"bounds": (np.linspace(-1, 0.1, 37), 0.5)},
    "skip": {"quantile": 0.8},
    "clip": {"quantile": 0.8, "outliers": "clip", "prox": smooth},
    "damp": {"damp": 1.5, "rows": "cyclic"},
    "damp and bounds": {"damp": 1.5, "bounds": (0.01, 1), "prox": smooth},
    "greedy blocks": EVERY_OPTION,
}


def noisy_systems(k, field=float):
    A, _, _ = make_system(field)
    rng = np.random.default_rng(1)
    B = A @ rng.standard_normal((37, k)) + 0.1 * rng.standard_normal((90, k))
    return A, B * np.geomspace(0.01, 100, k), rng.standard_normal((37, k))


def assert_each_as_if_alone(run, B, X0):
    together = run(B, x0=X0)
    alone = [run(b, x0=x0) for b, x0 in zip(B.T, X0.T, strict=True)]
    assert together.x.shape == X0.shape
    assert_allclose(together.x.T, [each.x for each in alone], rtol=1e-8, atol=1e-11)
    assert_allclose(together.residual_norm, [each.residual_norm for each in alone])
    assert (together.n_steps, together.converged) == (alone[0].n_steps, False)


@both_layouts
@pytest.mark.parametrize("k", [2, 11])
@pytest.mark.parametrize("options", OPTIONS)
def test_each_system_is_solved_as_if_alone(layout, k, options):
    A, B, X0 = noisy_systems(k)
    run = partial(RK, layout(A), max_steps=300, random_state=0, **OPTIONS[options])
    assert_each_as_if_alone(run, B, X0)


@pytest.mark.parametrize(
    ("solve", "form", "field", "options"),
    [
        (RK, lambda A: sparse.csr_array(A.astype("f4")), float, OPTIONS["bounds"]),
        (RK, np.asarray, complex, {}),
        (RK, np.asarray, complex, OPTIONS["damp and bounds"] | {"real": True}),
        (RK, partial(as_operators, n_blocks=9), float, OPTIONS["damp and bounds"]),
        (RK, partial(as_operators, n_blocks=9), float, OPTIONS["clip"]),
        (RK, partial(as_operators, n_blocks=9), float, {"rows": "greedy"}),
        (SRK, sparse.csr_array, float, {}),
        (SRK, np.asarray, complex, OPTIONS["clip"]),
    ],
)
def test_so_is_each_of_other_kinds(solve, form, field, options):
    A, B, X0 = noisy_systems(3, field)
    run = partial(solve, form(A), max_steps=300, random_state=0, **options)
    assert_each_as_if_alone(run, B, X0)


@both_layouts
def test_the_run_converges_when_all_systems_have(layout, rng):
    A, _, _ = make_system(shape=(300, 20))
    X = rng.standard_normal((20, 9)) * [1e-200, 1e200, 0, *range(1, 7)]
    run = partial(RK, layout(A), max_steps=6000, random_state=0)
    result = run(A @ X)
    assert result.converged is True
    assert result.n_steps == max(run(b).n_steps for b in (A @ X).T)
    assert_allclose(result.x, X, rtol=1e-5)
    B = A @ X
    B[-1, -1] += 1
    assert run(B).converged is False


@both_solvers
def test_one_column_gives_a_vector_and_one_start_serves_all(solve):
    A, B, X0 = noisy_systems(3)
    run, seen = partial(solve, A, max_steps=100, random_state=0), []
    result = run(B[:, :1])
    assert (result.x.shape, type(result.residual_norm)) == ((37,), float)
    before = pickle.dumps((B, X0))
    shared = run(B, x0=X0[:, 0], callback=seen.append)
    assert_array_equal([shared.x, *seen], 2 * [run(B, x0=X0[:, [0, 0, 0]]).x])
    assert pickle.dumps((B, X0)) == before
    with pytest.raises(ValueError, match=r"x0 must have.*\(37, 3\)"):
        run(B, x0=X0[:, :2])


def test_threads_do_not_change_the_result():
    A, B, _ = noisy_systems(20)
    run = partial(RK, A, B, bounds=(0, None), rtol=0, max_steps=20_000, random_state=0)
    results = []
    for n_jobs in 1, 3:
        with parallel_config("threading", n_jobs=n_jobs):
            results.append(run().x)
    assert_array_equal(*results)


def test_ctrl_c_ends_an_endless_run(ctrl_c_after):
    A, B, _ = noisy_systems(20)
    with pytest.raises(KeyboardInterrupt):
        ctrl_c_after(0.02)
        RK(A, B, rtol=0, max_steps=10**15)


def test_empty_columns_stay_at_their_start_unless_a_prox_fills_them():
    A, expected = (
        sparse.csr_array(([2.0], [7], [0, 1]), (1, 2**20)),
        np.ones((2**20, 2)),
    )
    expected[7] = 3, 4
    assert_array_equal(RK(A, [[6, 10]], bounds=(1, 4), max_steps=1).x, expected)
    shifted = RK(A, [6], prox=lambda x: np.roll(x, 1), max_steps=1).x
    assert np.flatnonzero(shifted).tolist() == [8]


def test_too_many_unknowns_are_refused():
    with pytest.raises(ValueError, match="above the limit"):
        RK(sparse.csr_array((1, 2**25)), np.ones((1, 100)))


@both_solvers
@pytest.mark.parametrize("form", [np.asarray, partial(as_operators, n_blocks=9)])
@pytest.mark.parametrize("k", [1, 9])
def test_prox_gets_all_of_x_after_each_whole_sweep(solve, form, k):
    A, B, _ = noisy_systems(k)
    run, seen = partial(solve, form(A), B, rows="cyclic"), []

    def halve(x):
        seen.append(x.copy())
        x /= 2  # its argument is its own
        return x

    assert run(max_steps=200, prox=halve).n_steps == 200
    assert len(seen) == 2
    assert_allclose(seen[0], run(max_steps=90).x, atol=1e-9)
    assert_allclose(run(max_steps=180, prox=halve).x, seen[1] / 2)


@pytest.mark.parametrize(
    ("prox", "error", "message"),
    [
        (lambda x: x.reshape(2, 2), ValueError, r"shape of x, \(4,\).*\(2, 2\)"),
        (lambda x: 1.0, ValueError, "shape of x"),
        (lambda x: x * np.nan, ValueError, "prox contains NaN or infinity"),
        (lambda x: x.sort(), TypeError, "prox returned None"),
        (lambda x: x + 1j, TypeError, "prox returned complex values"),
        (lambda x: ["a"] * 4, TypeError, "prox must hold numbers"),
    ],
)
def test_a_bad_result_of_prox_is_named(prox, error, message):
    with pytest.raises(error, match=message):
        RK(np.eye(4), np.ones(4), prox=prox)
