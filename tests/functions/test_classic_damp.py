"""Damping, and the warning that asks for it."""

import warnings
from functools import partial

import numpy as np
import pytest
from classic_cases import (
    RK,
    as_operators,
    both_fields,
    both_layouts,
    drawn_by_norm,
    make_system,
)
from helpers import relative_error
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import lsqr
from transcription import damped

DAMP = 2.0
WAYS = {
    "rows": lambda A: {"A": A},
    "sparse": lambda A: {"A": sparse.csr_array(A), "rows": "shuffled"},
    "block_size": lambda A: {"A": A, "block_size": 7},
    "one block": lambda A: {"A": sparse.csr_array(A), "block_size": len(A)},
    "greedy": lambda A: {"A": A, "rows": "greedy"},
    "list": lambda A: {"A": as_operators(A, 6)},
}


def noisy_system(field=float, shape=(60, 20)):
    A, b, _ = make_system(field, shape)
    A[3] = 0  # its slack has to take up its entry of b
    return A, b + np.cos(np.arange(len(b)))


@both_fields
@both_layouts
def test_the_steps_are_those_of_herman_lent_and_hurwitz(field, layout, rng):
    (A, b), x0 = noisy_system(field), rng.standard_normal(20)
    rows = drawn_by_norm(np.c_[A, DAMP * np.eye(60)], 300, seed=1)
    boxes = [(0, None), (rng.uniform(-1, 0, 20), 0.3)] if field is float else []
    for bounds in [None, *boxes]:
        options = {"x0": x0, "relaxation": 0.8, "damp": DAMP}
        result = RK(
            layout(A), b, bounds=bounds, max_steps=300, random_state=1, **options
        )
        expected = damped(A, b, rows, bounds=bounds or (None, None), **options)
        assert_allclose(result.x, expected, atol=1e-12)
        assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ expected))


@both_fields
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("shape", [(60, 20), (20, 60)])
def test_the_limit_is_that_of_lsqr(field, way, shape, rng):
    A, b = noisy_system(field, shape)
    for x0 in None, rng.standard_normal(shape[1]):
        result = RK(b=b, damp=DAMP, x0=x0, random_state=0, **WAYS[way](A))
        start = None if x0 is None else x0.astype(field)
        expected = lsqr(A, b, DAMP, atol=1e-14, btol=1e-14, x0=start)[0]
        assert result.converged
        assert relative_error(result.x, expected) < 1e-6


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("bounds", [(0, np.inf), (0.01, np.linspace(0.02, 1, 20))])
def test_with_bounds_the_limit_is_that_of_lsq_linear(way, bounds):
    A, b = noisy_system()
    result = RK(b=b, damp=DAMP, bounds=bounds, random_state=0, **WAYS[way](A))
    stacked = np.r_[A, DAMP * np.eye(20)], np.r_[b, np.zeros(20)]
    assert result.converged
    assert relative_error(result.x, lsq_linear(*stacked, bounds, "bvls").x) < 1e-6


@pytest.mark.parametrize("way", ["rows", "list"])
@pytest.mark.parametrize(("a", "c"), [(1e200, 1), (1e-200, 1e-200), (1e-100, 1e100)])
def test_units_do_not_matter(way, a, c):
    A, b = noisy_system()
    run = partial(RK, max_steps=300, random_state=0)
    scaled = run(b=c * b, damp=a * DAMP, bounds=(0, c / a), **WAYS[way](a * A))
    plain = run(b=b, damp=DAMP, bounds=(0, 1), **WAYS[way](A))
    assert_allclose(scaled.x / (c / a), plain.x, atol=1e-10)


def test_a_damp_far_above_the_entries_does_not_overflow():
    A, b = noisy_system()
    result = RK(1e100 * A, 1e100 * b, damp=1e160, random_state=0)
    assert result.converged
    assert_allclose(1e120 * result.x, A.T @ b)


def test_a_prox_that_changes_nothing_keeps_the_limit():
    run = partial(RK, *noisy_system(), damp=DAMP, bounds=(0, 1), random_state=0)
    assert_array_equal(run(prox=lambda x: x).x, run().x)


@pytest.mark.parametrize("damp", [-1, np.nan, np.inf, None, [1.0]])
def test_a_bad_damp_is_named(damp):
    with pytest.raises((TypeError, ValueError), match="damp must be"):
        RK(np.eye(2), [1, 2], damp=damp)


@pytest.fixture(scope="module")
def grazed_scan():
    """A 24×24 scan with 1% noise, whose outer rays touch only a corner of the grid."""
    u, v = np.mgrid[-11.5:12, -11.5:12].reshape(2, -1)
    image = 1.0 * (np.hypot(u, v) < 10) - 0.5 * (np.hypot(u, v - 1) < 6)
    angles = np.linspace(0.01, np.pi, 40, endpoint=False)[:, np.newaxis, np.newaxis]
    offsets = u * np.cos(angles) + v * np.sin(angles) - np.c_[-18:19]
    A = sparse.csr_array(np.maximum(1 - abs(offsets), 0).reshape(-1, 576) ** 2)
    noise = np.random.default_rng(0).standard_normal(A.shape[0])
    return A, image, 0.01 * np.sqrt(np.mean((A @ image) ** 2)) * noise


@pytest.mark.parametrize(
    "options",
    [
        {"rows": "shuffled", "bounds": (0, None)},
        {"rows": "uniform"},
        {"rows": np.tile(np.arange(1480), 10)},
        {"rows": "shuffled", "damp": 1e-6},
    ],
)
def test_grazing_rays_bring_a_warning_whose_damp_cures_them(grazed_scan, options):
    A, image, noise = grazed_scan
    run = partial(RK, A, A @ image + noise, max_steps=14_800, random_state=0, **options)
    with pytest.warns(UserWarning, match="tiny norm.*damp such as") as record:
        assert relative_error(run().x, image) > 0.3
    assert record[0].filename == __file__
    advised = float(str(record[0].message).split("such as ")[1].split(",")[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert relative_error(run(damp=advised).x, image) < 0.15
        assert relative_error(run(damp=advised / 2).x, image) < 0.2


def test_so_do_grazing_blocks_and_one_noisy_slice_of_two(grazed_scan):
    A, image, noise = grazed_scan
    b, options = A @ image, {"rows": "shuffled", "max_steps": 3000, "random_state": 0}
    with pytest.warns(UserWarning, match="damp such as"):
        RK(np.split(A.toarray(), len(b)), b + noise, **options)
    with pytest.warns(UserWarning, match="damp such as"):
        RK(A, np.c_[b, b + noise], **options)


@pytest.mark.filterwarnings("error")
def test_harmless_weak_rows_bring_no_warning(grazed_scan, rng):
    A, image, noise = grazed_scan
    run = partial(RK, max_steps=3000, random_state=0)
    assert not run(A, A @ image, rows="shuffled").converged
    assert not run(A, A @ image + noise).converged
    strong = np.flatnonzero(A.sum(axis=1) > 2)
    assert not run(A, A @ image + noise, rows=strong).converged
    # In rows of different units, the noise has those units too.
    (B, b, _), units = make_system(), rng.lognormal(0, 5, 90)
    noisy = units * (b + rng.standard_normal(90))
    assert not run(units[:, np.newaxis] * B, noisy, rows="cyclic").converged


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", ["cyclic", "shuffled"])
@pytest.mark.parametrize("max_steps", [200, 3000])
def test_a_weak_row_that_sets_the_scale_of_x_brings_no_warning(rows, max_steps, rng):
    # The stationary distribution of a Markov chain, whose last equation is sum(x) = 1.
    P = rng.dirichlet(np.ones(30), 30).T
    A, b = np.vstack([1e4 * (P - np.eye(30)), np.ones(30)]), np.eye(31)[-1]
    result = RK(A, b, rows=rows, rtol=0, max_steps=max_steps, random_state=0)
    assert relative_error(result.x, np.linalg.matrix_power(P, 50)[:, 0]) < 1e-3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("weakness", "options"),
    [(1e-2, {"relaxation": 0.02}), (1e-4, {"block_size": 60}), (1e-2, {})],
)
def test_nor_do_noisy_weak_rows_that_left_x_unharmed(weakness, options, rng):
    A, x = rng.standard_normal((300, 30)), rng.standard_normal(30)
    A[:10] *= weakness
    b = A @ x + 0.01 * rng.standard_normal(300)
    result = RK(A, b, rows="cyclic", max_steps=30_000, **options)
    assert relative_error(result.x, x) < 0.03
