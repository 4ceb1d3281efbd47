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
from ...._kernels import gauss_seidel, sparse_gram
from ...._utils.numerics import EPS, reciprocal
from ...._utils.typing import Array, Matrix
from .factor import Factor, Plan
from .gram import Compressed, Triangle, gram_triangle

# A kernel call reads about this many entries, so Ctrl-C waits well under a second.
ENTRIES_PER_CALL = 2**25


class CentredMatrix:
    """M = S − p qᵀ, for a CSR array S and a unit vector q, if there is one.

    p = S q, so each row loses its part along q. ``transposed`` is Sᵀ as a CSR array, if
    the caller has it.
    """

    def __init__(
        self, stored: Matrix, q: Array | None = None, transposed: Matrix | None = None
    ) -> None:
        self.stored, self.q = stored, q
        self._by_columns = transposed
        self.p = np.zeros(stored.shape[0]) if q is None else stored @ q
        self.stored_squares = squares = squared_row_norms(stored)
        # The difference is rounding for a row along q. Too large a norm is safe, as it
        # only shortens the row's step.
        self.squared_norms = np.maximum(squares - self.p**2, EPS * squares)
        self.arrays = Compressed.of(stored)
        self._factor: tuple[Array, Factor] | None = None

    @cached_property
    def gram(self) -> Triangle | None:
        """The part of S Sᵀ on one side of its diagonal, if that is small."""
        by_columns, self._by_columns = self._by_columns, None  # Nothing else needs it.
        if by_columns is None:
            by_columns = self.stored.T
        return gram_triangle(self.stored, by_columns)

    @cached_property
    def _plan(self) -> Plan:
        assert self.gram is not None
        return Plan(self.gram.entries)

    def has_factor(self, n_sweeps: float = np.inf) -> bool:
        """Tell whether a factor is small, and costs no more than so many sweeps."""
        return self.gram is not None and self._plan.is_affordable(n_sweeps)

    def factor(self, penalty: Array) -> Factor:
        """Return the factor of M Mᵀ + diag(penalty). The latest one is kept."""
        if self._factor is None or not np.array_equal(self._factor[0], penalty):
            self._factor = None  # So that two are never held at once.
            diagonal = self.stored_squares + penalty
            self._factor = penalty, Factor(self._plan, diagonal, self.p)
        return self._factor[1]

    def times(self, v: Array) -> Array:
        products = np.zeros(len(self.p)) if self.q is None else self.p * -(self.q @ v)
        sparse_gram.multiply(*self.arrays, v, products, False)
        return products

    def transposed_times(self, u: Array) -> Array:
        width = self.stored.shape[1]
        products = np.zeros(width) if self.q is None else self.q * -(self.p @ u)
        sparse_gram.multiply(*self.arrays, u, products, True)
        return products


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
    def _inverse_diagonal(self) -> Array:
        return reciprocal(self.diagonal)

    @cached_property
    def _terms(self) -> Array:
        p = self.matrix.p
        return np.column_stack([p, p, self.penalty, self._inverse_diagonal])

    def image(self, u: Array) -> Array:
        """Return v."""
        if not u.any():
            return -self.c
        v = self.matrix.transposed_times(u)
        v -= self.c
        return v

    def gradient(self, u: Array, v: Array) -> Array:
        """Return what each equation lacks, or zero where the bound holds u back."""
        fitted = self.matrix.times(np.maximum(v, 0) if self.clip_v else v)
        gradient = (self.right - fitted - self.penalty * u) * self.free
        return (
            np.where(u > 0, gradient, np.maximum(gradient, 0))
            if self.bound_u
            else gradient
        )

    def curvature(self, move: Array, image: Array | None = None) -> float:
        """Return dᵀ (M Mᵀ + diag(penalty)) d, given Mᵀd if that is known."""
        image = self.matrix.transposed_times(move) if image is None else image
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

    def solve_triangle(self, right: Array, order: Array, *, upper: bool) -> Array:
        """Return (D + L)⁻¹ right, or with Lᵀ, by a sweep from zero without the bounds.

        D + L is the lower triangle of M Mᵀ + diag(penalty), on the ascending ``order``.
        """
        order, matrix = order[::-1] if upper else order, self.matrix
        if matrix.gram is not None:
            terms = matrix.p, self._inverse_diagonal, right
            transposed = upper != matrix.gram.is_upper
            return sparse_gram.substitute(
                *matrix.gram.entries, *terms, order, transposed
            )
        order = np.ascontiguousarray(order)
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
