"""A real x from complex A and b."""

from functools import partial

import numpy as np
import pytest
from classic_cases import (
    RK,
    SIZE,
    SRK,
    as_operators,
    both_layouts,
    both_solvers,
    drawn_by_norm,
    make_system,
    smooth,
)
from helpers import load_arrays, relative_error
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse
from scipy.optimize import lsq_linear
from transcription import row_action


def bounded_ridge(A, b, damp):
    n = A.shape[1]
    stacked = (
        np.r_[A.real, A.imag, damp * np.eye(n)],
        np.r_[b.real, b.imag, np.zeros(n)],
    )
    return lsq_linear(*stacked, (0, np.inf), "bvls").x


@both_solvers
@both_layouts
@pytest.mark.parametrize(("n_candidates", "block_size"), [(1, 1), (4, 1), (1, 5)])
def test_a_step_projects_onto_both_equations_of_a_row(
    solve, layout, n_candidates, block_size, rng
):
    A, b, _ = make_system(complex, (40, 25))
    b, x0 = b + 0.1 * rng.standard_normal(40), rng.standard_normal(25)
    candidates = drawn_by_norm(A, (130, n_candidates), seed=5)
    choice = {"rows": "greedy", "n_candidates": n_candidates, "random_state": 5}
    bounds = rng.uniform(-1, -0.2, 25), rng.uniform(0.5, 1, 25)  # without ties for SRK
    every = {"bounds": bounds, "quantile": 0.8, "outliers": "clip", "prox": smooth}
    for options in {}, every:
        options = options | {"block_size": block_size, "relaxation": 0.9, "real": True}
        result = solve(layout(A), b, x0=x0, max_steps=130, **choice, **options)
        size = SIZE if solve is SRK else 25
        expected = row_action(A, b, candidates, size, x0, **options)
        assert result.x.dtype == np.float64
        assert_allclose(result.x, expected, rtol=0, atol=1e-9)
        assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ expected))


@pytest.mark.parametrize(
    "form", [np.asarray, sparse.csr_array, partial(as_operators, n_blocks=15)]
)
def test_fewer_complex_rows_than_unknowns_give_the_real_solution(form, rng):
    A, x = make_system(complex, (30, 40))[0], rng.standard_normal(40)
    result = RK(form(A), A @ x, real=True, random_state=0)
    assert result.converged
    assert relative_error(result.x, x) < 1e-6


@both_layouts
@pytest.mark.parametrize("block_size", [1, 3])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_row_whose_parts_are_parallel_but_for_rounding_is_one_equation(
    layout, block_size, dtype, rng
):
    # Rows 0 and 8 of the transform are real, up to the phase that each is given here.
    A = np.exp(1j * rng.random((9, 1))) * linalg.dft(16)[:9]
    x, options = rng.standard_normal(16), {"rows": "cyclic", "block_size": block_size}
    result = RK(layout(A.astype(dtype)), A @ x, real=True, max_steps=9, **options)
    assert relative_error(result.x, x) < 100 * np.finfo(dtype).eps


@pytest.mark.parametrize(
    ("form", "block_size"),
    [(np.asarray, 1), (sparse.csr_array, 4), (partial(as_operators, n_blocks=6), 1)],
)
def test_with_damping_and_bounds_the_limit_is_that_of_lsq_linear(form, block_size):
    A, b, _ = make_system(complex, (30, 20))
    options = {"damp": 3, "bounds": (0, None), "block_size": block_size}
    result = RK(form(A), b, real=True, random_state=0, **options)
    assert result.converged
    assert relative_error(result.x, bounded_ridge(A, b, 3)) < 1e-6


def test_measured_magnetic_particle_images():
    stored = load_arrays("mpi_array")
    A, b = stored["A"], stored["b"][:, 0]
    damp = 0.1 * np.linalg.norm(A) / 8
    options = {"damp": damp, "bounds": (0, None), "max_steps": 10**6}
    result = RK(A, b, real=True, rows="shuffled", random_state=0, **options)
    assert result.converged
    assert relative_error(result.x, bounded_ridge(A, b, damp)) < 1e-5


@both_solvers
def test_a_real_system_is_solved_as_before(solve):
    run = partial(solve, *make_system()[:2], random_state=0)
    assert_array_equal(run(real=True).x, run().x)


def test_no_real_x_gives_a_real_matrix_a_complex_product():
    A, b, x = make_system()
    result = RK(A, b + 1j, real=True, max_steps=10_000, random_state=0)
    assert not result.converged
    assert_allclose(result.x, x, atol=1e-6)
    assert result.residual_norm == pytest.approx(90**0.5)


def test_a_complex_start_is_refused():
    with pytest.raises(ValueError, match="real=True asks for a real x, but x0"):
        RK(np.eye(2), [1, 2], x0=[1j, 0], real=True)
