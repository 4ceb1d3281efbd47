"""Sparse normal equations, on which a Gauss–Seidel sweep is a sweep of projections.

The equations are M v + penalty·u = right, with v = Mᵀu − c (Björck and Elfving, 1979).

- With M = Aᵀ, c = b and right = 0, u is x and −v is its residual. A step projects the
  residual onto the complement of one column of A, as coordinate descent does.
- With M = A, c = 0 and right = b, v is x and u is its dual. A step projects x onto the
  hyperplane of one row of A, which is Kaczmarz's method.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._data.compressed import squared_row_norms
from ...._kernels import gauss_seidel
from ...._utils.numerics import EPS, reciprocal
from ...._utils.typing import Array, Matrix

# A kernel call reads about this many entries, so Ctrl-C waits well under a second.
ENTRIES_PER_CALL = 2**25


class CentredMatrix:
    """M = S − p qᵀ, for a CSR array S and a unit vector q, if there is one.

    By default p = S q, which takes from each row its part along q.
    """

    def __init__(
        self, stored: Matrix, q: Array | None = None, p: Array | None = None
    ) -> None:
        self.stored, self._transposed, self.q = stored, stored.T, q
        self.along_q = np.zeros(stored.shape[0]) if q is None else stored @ q
        self.p = self.along_q if p is None else p
        squares = squared_row_norms(stored)
        # The difference is rounding for a row along q. Too large a norm is safe, as it
        # only shortens the row's step.
        across = np.maximum(squares - self.along_q**2, EPS * squares)
        self.squared_norms = across + (self.along_q - self.p) ** 2
        self.arrays = (
            stored.indptr.astype(np.int64),
            stored.indices.astype(np.intc, copy=False),
            stored.data,
        )

    def times(self, v: Array) -> Array:
        products = self.stored @ v
        return products if self.q is None else products - self.p * (self.q @ v)

    def transposed_times(self, u: Array) -> Array:
        products = self._transposed @ u
        return products if self.q is None else products - self.q * (self.p @ u)


@dataclass(frozen=True)
class Equations:
    """The optimality conditions of ‖v‖² + Σ penalty·u² − 2 right·u.

    ``bound_u`` keeps u ≥ 0, for non-negative least squares by columns: an equation then
    need hold only where u > 0. ``clip_v`` puts max(v, 0) for v, for x ≥ 0 by rows.
    """

    matrix: CentredMatrix
    penalty: Array
    right: Array
    c: Array
    bound_u: bool = False
    clip_v: bool = False
    free: Array | bool = True  # the other unknowns stay as they are

    @cached_property
    def diagonal(self) -> Array:
        return self.matrix.squared_norms + self.penalty

    @cached_property
    def live(self) -> Array:
        """The indices of the equations to solve: free, and not 0 = 0."""
        return np.flatnonzero((self.diagonal > 0) & self.free)

    @cached_property
    def _terms(self) -> Array:
        centring = self.matrix.p, self.matrix.along_q
        return np.column_stack([*centring, self.penalty, reciprocal(self.diagonal)])

    def image(self, u: Array) -> Array:
        """Return v."""
        return self.matrix.transposed_times(u) - self.c

    def gradient(self, u: Array, v: Array) -> Array:
        """Return what each equation lacks, or zero where the bound holds u back."""
        fitted = self.matrix.times(np.maximum(v, 0) if self.clip_v else v)
        gradient = (self.right - fitted - self.penalty * u) * self.free
        return (
            np.where(u > 0, gradient, np.maximum(gradient, 0))
            if self.bound_u
            else gradient
        )

    def curvature(self, move: Array) -> float:
        """Return dᵀ (M Mᵀ + diag(penalty)) d."""
        image = self.matrix.transposed_times(move)
        return float(image @ image + (self.penalty * move) @ move)

    def sweep(
        self, order: Array, u: Array, v: Array, right: Array | None = None
    ) -> float:
        """Solve the equations in turn, in place; return the root of Σ‖step‖²."""
        right = self.right if right is None else right
        squares, offset = self._sweep(right, order, u, v, self.bound_u, self.clip_v)
        if self.matrix.q is not None:
            v -= offset * self.matrix.q
        return squares**0.5

    def solve_triangle(self, right: Array, order: Array) -> Array:
        """Return (D + L)⁻¹ right, by a sweep from zero that ignores the bounds.

        D + L is the lower triangle of M Mᵀ + diag(penalty), in this order.
        """
        u = np.zeros(len(right))
        self._sweep(right, order, u, np.zeros(len(self.c)), False, False)
        return u

    def _sweep(
        self, right: Array, order: Array, u: Array, v: Array, *bounds: bool
    ) -> tuple[float, float]:
        matrix, total, offset = self.matrix, 0.0, 0.0
        along = 0.0 if matrix.q is None else float(matrix.q @ v)
        per_call = ENTRIES_PER_CALL * len(u) // matrix.stored.nnz + 1
        for start in range(0, len(order), per_call):
            steps = order[start : start + per_call]
            squares, offset, along = gauss_seidel.sweep(
                *matrix.arrays, self._terms, right, steps, u, v, offset, along, *bounds
            )
            total += squares
        return total, offset
