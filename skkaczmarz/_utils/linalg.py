"""Stand-ins for the SciPy routines that keep Ctrl-C waiting on large matrices.

Most of ``scipy.linalg`` holds the GIL, so not even another thread can take the signal
(measured on SciPy 1.15 and 1.17). Its ``qr`` and ``lu_factor`` release it, as do
``@`` and all of ``numpy.linalg``: give those to ``call_interruptibly``. The functions
here work in short panels or release the GIL, and can be called from anywhere.
"""

from functools import partial

import numpy as np
from scipy import linalg

from .numerics import spans
from .threads import call_interruptibly
from .typing import Array

# About a tenth of a second on one core.
FLOPS_PER_PANEL = 2**32
# Narrower panels would not run at the speed of matrix products.
MIN_PANEL_WIDTH = 64


def panels(length: int, flops_each: float) -> list[slice]:
    """Split ``length`` rows or columns into groups that each take a short time."""
    return spans(
        length, max(int(FLOPS_PER_PANEL / max(flops_each, 1)), MIN_PANEL_WIDTH)
    )


def solve_triangular(
    triangle: Array, right: Array, *, trans: str = "N", lower: bool = False
) -> Array:
    """Return what ``scipy.linalg.solve_triangular`` does, with no check for NaN."""
    solve = partial(
        linalg.solve_triangular, triangle, trans=trans, lower=lower, check_finite=False
    )
    if right.ndim == 1 or triangle.size * right.shape[1] <= FLOPS_PER_PANEL:
        return solve(right)
    solution = np.empty(right.shape, np.result_type(triangle, right), order="F")
    for panel in panels(right.shape[1], triangle.size):
        solution[:, panel] = solve(right[:, panel])
    return solution


def cholesky_upper(matrix: Array) -> tuple[Array, bool]:
    """Return R with Rᵀ R = ``matrix``, and whether that failed, which leaves no R."""
    if len(matrix) ** 3 / 3 <= FLOPS_PER_PANEL:
        triangle, status = linalg.lapack.dpotrf(matrix)
        return triangle, bool(status)
    try:
        return call_interruptibly(np.linalg.cholesky, matrix.T).T, False
    except np.linalg.LinAlgError:
        return matrix, True


def invert_upper(triangle: Array) -> Array:
    """Return the inverse of a non-singular upper triangular float64 matrix.

    By block columns, [[A, B], [0, C]]⁻¹ = [[A⁻¹, −A⁻¹ B C⁻¹], [0, C⁻¹]].
    """
    if len(triangle) ** 3 / 3 <= FLOPS_PER_PANEL:
        return linalg.lapack.dtrtri(triangle)[0]
    inverse = np.zeros(triangle.shape, order="F")
    for panel in panels(len(triangle), triangle.size):
        above = slice(panel.start)
        inverse[panel, panel] = corner = linalg.lapack.dtrtri(triangle[panel, panel])[0]
        if panel.start:
            inverse[above, panel] = -solve_triangular(
                triangle[above, above], triangle[above, panel] @ corner
            )
    return inverse


def pivoted_qr(
    matrix: Array, cutoffs: Array | float = 1.0, *, with_q: bool = True
) -> tuple[Array, Array, Array, int]:
    """Return the thin Q and R of ``(matrix / cutoffs)[:, order]``, the order and rank.

    Pivoting (Businger and Golub, 1965) puts the independent columns first. A column is
    independent if it lies further than its cutoff from the span of those before it.
    Without ``with_q``, Q has no columns, which halves the time.
    """
    qr = partial(linalg.qr, mode="economic" if with_q else "r", pivoting=True)
    flops = 4 * matrix.size * min(matrix.shape)
    *found, R, order = call_interruptibly(qr, matrix / cutoffs, flops=flops)
    Q = found[0] if with_q else np.empty((len(matrix), 0))
    return Q, R[: min(matrix.shape)], order, int((np.abs(R.diagonal()) > 1).sum())


def permuted_lower_factor(matrix: Array) -> Array:
    """Return P L of a tall float64 matrix, as ``lu(matrix, permute_l=True)[0]`` is."""
    flops = matrix.size * matrix.shape[1]
    packed, pivots, _ = call_interruptibly(linalg.lapack.dgetrf, matrix, flops=flops)
    lower = np.tril(packed, -1)
    np.fill_diagonal(lower, 1)
    order = np.arange(len(matrix))
    for row, pivot in enumerate(pivots):
        order[row], order[pivot] = order[pivot], order[row]
    return lower[np.argsort(order)]


def product(left: Array, right: Array) -> Array:
    """Return ``left @ right``."""
    if 2 * left.size * right.shape[-1] <= FLOPS_PER_PANEL:
        return left @ right
    return call_interruptibly(np.matmul, left, right)
