"""With a quantile, a run has converged only if the rows that it kept determine x."""

from functools import partial

import numpy as np
import pytest
from classic_cases import RK, SRK, as_operators, both_solvers, make_system
from numpy.testing import assert_allclose
from scipy import sparse

every_form = pytest.mark.parametrize(
    "form", [np.asarray, sparse.csr_array, partial(as_operators, n_blocks=10)]
)


def graph_differences():
    """Two fully connected groups of 20 nodes, each node with one edge across."""
    i, j = np.triu_indices(40, 1)
    is_edge = ((i < 20) == (j < 20)) | (j == i + 20)
    return np.eye(40)[i[is_edge]] - np.eye(40)[j[is_edge]], np.repeat([1.0, 0], 20)


@both_solvers
@every_form
@pytest.mark.parametrize("options", [{}, {"outliers": "clip"}, {"bounds": (0, None)}])
def test_zero_solves_most_differences_on_a_graph_but_has_not_converged(
    solve, form, options
):
    A, x = graph_differences()
    assert np.mean(A @ x == 0) > 0.9
    result = solve(form(A), A @ x, quantile=0.9, random_state=0, **options)
    assert not result.x.any()
    assert result.converged is False


def test_neither_has_it_with_damping_or_beside_a_solved_system():
    A, x = graph_differences()
    assert not RK(A, A @ x, quantile=0.9, damp=0.1).converged
    assert not RK(A, np.c_[0 * A @ x, A @ x], quantile=0.9).converged
    assert RK(A, np.zeros((len(A), 2)), quantile=0.9).converged


@every_form
def test_what_no_row_determines_does_not_count(form, rng):
    A, x = graph_differences()[0], rng.standard_normal(40)
    b = A @ x
    b[::37] += 50
    result = RK(form(A), b, quantile=0.9, x0=x + 1, random_state=0)
    assert result.converged is True
    assert_allclose(result.x, x + 1)


@both_solvers
@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("n_repeated", [3, 30])
def test_repeated_rows_do_not_stand_in_for_the_others(solve, field, n_repeated):
    A, b, _ = make_system(field, (50, 37), density=1)
    copies = np.r_[np.tile(np.arange(n_repeated), 600 // n_repeated), n_repeated:50]
    # The start solves the repeated rows, and no other.
    x0 = np.linalg.pinv(A[:n_repeated]) @ b[:n_repeated]
    assert not solve(
        A[copies], b[copies], quantile=0.9, x0=x0, random_state=0
    ).converged


def test_sparsity_and_bounds_can_determine_x_where_the_rows_alone_cannot():
    A, _, x = make_system(shape=(60, 70), density=1)
    b = A @ abs(x)
    b[:2] += 50
    options = {"quantile": 0.95, "x0": abs(x), "random_state": 0}
    assert not RK(A, b, **options).converged
    assert RK(A, b, bounds=(0, None), **options).converged
    assert SRK(A, b, **options).converged
