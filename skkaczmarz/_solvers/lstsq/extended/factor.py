"""A sparse factor of the normal equations, for one block projection on all unknowns.

Where unknowns are thinly connected, as along a chain or over a grid, a sweep carries a
correction only from neighbour to neighbour, and thousands are needed. But eliminating
an unknown then couples few others, so a factor is small. Its size is found from the
pattern alone, before any value is computed.
"""

import numpy as np
from scipy import sparse

from ...._kernels.elimination import MinimumDegree, factorise
from ...._kernels.sparse_gram import substitute
from ...._utils.threads import call_interruptibly
from ...._utils.typing import Array
from .gram import Compressed

# The factor may hold this many entries for each of the Gram matrix's, or the second
# number, which takes 256 MiB.
MAX_FILL, SMALL_FACTOR = 16, 2**24
# It may cost as many multiplications as this many sweeps. More would not fit in the
# default budget of the sweeps.
MAX_SWEEPS_PER_FACTOR = 20_000
# This fraction of the diagonal is added to it, to keep the pivots of dependent unknowns
# clear of rounding. A projection leaves the fraction shift / (λ + shift) of the error
# along an eigenvalue λ.
SHIFT = 1e-13


class Plan:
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


class Factor:
    """Solves (G + diag(diagonal) − p pᵀ) u = right, but for a tiny shift.

    G is the plan's Gram matrix without its diagonal. The term that centres it would
    fill the factor, so Sherman and Morrison's formula takes care of it.
    """

    def __init__(self, plan: Plan, diagonal: Array, p: Array) -> None:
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
        return substitute(*self._triangle, half, self._steps[::-1], False)[
            self._position
        ]
