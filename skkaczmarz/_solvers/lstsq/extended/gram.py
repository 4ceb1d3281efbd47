"""The Gram matrix of sparse rows and its factor, where they are nearly as small.

A sweep of projections needs only the products of the rows with each other. With these
at hand it reads fewer entries, and only vectors that have one entry for each row.

Where unknowns are thinly connected, as along a chain or over a grid, a sweep carries a
correction only from neighbour to neighbour, and thousands are needed. But eliminating
an unknown then couples few others, so a factor is small, and one block projection
moves all unknowns. Its size is found from the pattern, before any value is computed.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...._kernels.elimination import MinimumDegree, factorise
from ...._kernels.sparse_gram import lower_gram, substitute
from ...._utils.numerics import ENTRIES_PER_CHUNK
from ...._utils.threads import call_interruptibly
from ...._utils.typing import Array, Matrix
from ..costs import MAX_PRODUCTS_PER_ENTRY

# The triangle may hold this many entries for each of the matrix's own. With more, a
# sweep would gain nothing by it.
MAX_GROWTH = 2
# The factor may hold this many entries for each of the Gram matrix's, as for a grid.
MAX_FILL = 16
# A factor of up to this many entries (256 MiB) is allowed whatever its fill.
SMALL_FACTOR = 2**24
# It may cost as many multiplications as this many sweeps. More would not fit in the
# default budget of the sweeps.
MAX_SWEEPS_PER_FACTOR = 20_000
# This fraction of the diagonal is added to it, to keep the pivots of dependent unknowns
# clear of rounding. A projection leaves the fraction shift / (λ + shift) of the error
# along an eigenvalue λ.
SHIFT = 1e-13


class Compressed(NamedTuple):
    """The arrays of a CSR or CSC matrix, in the types that the kernels read."""

    starts: Array
    indices: Array
    values: Array

    @classmethod
    def of(cls, matrix: Matrix) -> "Compressed":
        indices = matrix.indices.astype(np.intc, copy=False)
        return cls(matrix.indptr.astype(np.int64), indices, matrix.data)


class Triangle(NamedTuple):
    entries: Compressed  # As CSR, and without the diagonal.
    is_upper: bool


def gram_triangle(matrix: Matrix, transposed: Matrix) -> Triangle | None:
    """Return the triangle of S Sᵀ that is quicker to read, unless it is too large.

    Each row that is not empty costs a mispredicted branch, so the fewer the better.
    """
    if (lower := lower_triangle(matrix, transposed)) is None:
        return None
    n = matrix.shape[0]
    filled = np.zeros(n, bool)
    filled[lower.indices] = True
    if 2 * np.count_nonzero(filled) >= np.count_nonzero(np.diff(lower.starts)):
        return Triangle(lower, False)
    return Triangle(Compressed.of(sparse.csr_array(lower[::-1], (n, n)).tocsc()), True)


def lower_triangle(matrix: Matrix, transposed: Matrix) -> Compressed | None:
    """Return S Sᵀ below its diagonal, for a CSR array S, unless it is too large."""
    n, n_entries = matrix.shape[0], max(matrix.nnz, ENTRIES_PER_CHUNK)
    mean_length = matrix.nnz / matrix.shape[1]
    if mean_length > 2 * MAX_PRODUCTS_PER_ENTRY and matrix.nnz > ENTRIES_PER_CHUNK:
        return None  # The mean length of the columns rules it out, without a copy.
    transposed = transposed.tocsr()
    if not transposed.has_sorted_indices:  # The kernel stops at the diagonal.
        transposed = transposed.sorted_indices()
    counts = np.diff(transposed.indptr).astype(float)
    n_products = (counts @ counts - matrix.nnz) / 2
    if n_products > MAX_PRODUCTS_PER_ENTRY * n_entries:
        return None
    given = *Compressed.of(matrix), *Compressed.of(transposed)
    starts = np.zeros(n + 1, np.int64)
    indices, values = np.empty(0, np.intc), np.empty(0)
    n_done, capacity = 0, n_entries // 2
    while n_done < n:
        if capacity > MAX_GROWTH * n_entries:
            return None
        indices.resize(capacity + n, refcheck=False)
        values.resize(capacity + n, refcheck=False)
        n_done = call_interruptibly(
            lower_gram, *given, n_done, starts, indices, values, flops=n_products
        )
        capacity *= 2
    indices.resize(starts[n], refcheck=False)
    values.resize(starts[n], refcheck=False)
    return Compressed(starts, indices, values)


class EliminationPlan:
    """The order of elimination for a Gram matrix, found only as far as it is wanted."""

    def __init__(self, triangle: Compressed) -> None:
        self.n = len(triangle.starts) - 1
        self._n_entries = len(triangle.values) + self.n
        half = sparse.csr_array(triangle[::-1], (self.n, self.n))
        self.matrix = Compressed.of(half + half.T)
        self.order = MinimumDegree(self.matrix.starts, self.matrix.indices)

    def is_affordable(self, n_sweeps: float) -> bool:
        """Tell whether the factor is small, and costs no more than so many sweeps."""
        order, max_entries = self.order, max(MAX_FILL * self._n_entries, SMALL_FACTOR)
        max_work = min(n_sweeps, MAX_SWEEPS_PER_FACTOR) * self._n_entries
        while order.work <= max_work and order.least_entries <= max_entries:
            if order.n_eliminated == self.n:
                return True
            more = max(order.least_entries // 2, self._n_entries)
            call_interruptibly(order.advance, more, max_work, flops=MAX_FILL * more)
        return False


class SparseFactor:
    """Solves (G + diag(diagonal) − p pᵀ) u = right, but for a tiny shift.

    G is the plan's Gram matrix without its diagonal. The term that centres it would
    fill the factor, so Sherman and Morrison's formula takes care of it.
    """

    def __init__(self, plan: EliminationPlan, diagonal: Array, p: Array) -> None:
        n, (self._position, starts, places) = plan.n, plan.order.result()
        pattern = sparse.csc_array((np.ones(len(places), bool), places, starts), (n, n))
        by_rows = Compressed.of(pattern.tocsr())
        # An unknown with an empty row has nothing on the right, so any pivot will do.
        shifted = np.where(diagonal > 0, diagonal * (1 + SHIFT), 1)
        rows, entries, pivots = call_interruptibly(
            factorise,
            *plan.matrix,
            shifted,
            self._position,
            by_rows.starts,
            by_rows.indices,
            starts,
            SHIFT,
            flops=plan.order.work,
        )
        self._triangle = starts, rows, entries, np.zeros(n), np.ones(n)
        self._pivots, self._steps = pivots, np.arange(n)
        self._along_p = self._solve_uncentred(p) if p.any() else p
        self._last_pivot = max(abs(1 + SHIFT - p @ self._along_p), SHIFT)

    def solve(self, right: Array) -> Array:
        correction = (self._along_p @ right) / self._last_pivot
        return self._solve_uncentred(right) + correction * self._along_p

    def _solve_uncentred(self, right: Array) -> Array:
        moved = np.empty(len(right))
        moved[self._position] = right
        half = substitute(*self._triangle, moved, self._steps, True) / self._pivots
        solution = substitute(*self._triangle, half, self._steps[::-1], False)
        return solution[self._position]
