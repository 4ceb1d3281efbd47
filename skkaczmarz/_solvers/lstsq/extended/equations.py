"""Sparse normal equations, on which a Gauss–Seidel sweep is a sweep of projections.

The equations are M v + penalty·u = right, with v = Mᵀu − c (Björck and Elfving, 1979).

- With M = Aᵀ, c = b and right = 0, u is x and −v is its residual. A step projects the
  residual onto the complement of one column of A, as coordinate descent does. The
  levels of a one-hot factor are orthogonal, so their steps add up to one projection.
- With M = A, c = 0 and right = b, v is x and u is its dual. A step projects x onto the
  hyperplane of one row of A, which is Kaczmarz's method.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.linalg import norm

from ...._data.compressed import (
    scaled_rows,
    sparse_copy,
    squared_row_norms,
    targets_and_weights,
)
from ...._design.design import Design
from ...._kernels import gauss_seidel, sparse_gram
from ...._utils.numerics import ENTRIES_PER_CALL, EPS, reciprocal, spans
from ...._utils.typing import Array, Matrix
from ..costs import MAX_PRODUCTS_PER_ENTRY
from ..stopping import ASSUMED_SINGULAR_VALUE, MIN_DECISIVE_PENALTY, stopping_measure
from .gram import Compressed, EliminationPlan, SparseFactor, Triangle, gram_triangle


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
        self._factor: tuple[Array, SparseFactor] | None = None

    @cached_property
    def gram(self) -> Triangle | None:
        """The part of S Sᵀ on one side of its diagonal, if that is small."""
        by_columns, self._by_columns = self._by_columns, None  # Nothing else needs it.
        if by_columns is None:
            by_columns = self.stored.T
        return gram_triangle(self.stored, by_columns)

    @cached_property
    def _plan(self) -> EliminationPlan:
        assert self.gram is not None
        return EliminationPlan(self.gram.entries)

    def has_factor(self, n_sweeps: float = np.inf) -> bool:
        """Tell whether a factor is small, and costs no more than so many sweeps."""
        return self.gram is not None and self._plan.is_affordable(n_sweeps)

    def factor(self, penalty: Array) -> SparseFactor:
        """Return the factor of M Mᵀ + diag(penalty). The latest one is kept."""
        if self._factor is None or not np.array_equal(self._factor[0], penalty):
            self._factor = None  # So that two are never held at once.
            diagonal = self.stored_squares + penalty
            self._factor = penalty, SparseFactor(self._plan, diagonal, self.p)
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
        if self.bound_u:
            return np.where(u > 0, gradient, np.maximum(gradient, 0))
        return gradient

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
        for span in spans(len(order), per_call):
            steps = order[span]
            squares, offset, along = gauss_seidel.sweep(
                *matrix.arrays, self._terms, right, steps, u, v, offset, along, *bounds
            )
            total += squares
        return total, offset


class Columns:
    """A design on its live columns and its rows of some weight, for all targets."""

    def __init__(self, design: Design) -> None:
        self.design = design = _in_sparse_memory(design)
        y, weights = targets_and_weights(design.store)
        roots = np.sqrt(weights)
        rows = scaled_rows(design.store, roots, design.scale)
        (self.indices,), kept = design.scale.nonzero(), roots > 0
        self.roots = roots[kept]
        q = self.roots / norm(self.roots) if design.fit_intercept else None
        # Short rows are kept until they have given the Gram matrix.
        short = design.entries_per_row <= MAX_PRODUCTS_PER_ENTRY
        stored, transposed = rows.tocsc().T, rows if short else None
        del rows
        self.matrix = CentredMatrix(stored, q, transposed)
        self.penalty = design.penalty[self.indices]
        self.scale = design.relative_scale[self.indices]
        self._targets = design.standardisation.targets(y if kept.all() else y[kept])

    def equations(self, target: int, positive: bool) -> Equations:
        b, zeros = self._targets[:, target] * self.roots, np.zeros(len(self.indices))
        return Equations(self.matrix, self.penalty, zeros, b, bound_u=positive)

    def measure(self, gradient: Array, x: Array) -> float:
        """Estimate the errors, with the penalty or an assumed eigenvalue for H."""
        least = np.maximum(self.penalty, ASSUMED_SINGULAR_VALUE**2)
        error = self.scale * gradient / np.maximum(least, MIN_DECISIVE_PENALTY)
        sizes = norm([gradient / np.sqrt(least), error, self.scale * x], axis=1)
        return float(stopping_measure(*sizes))


def _in_sparse_memory(design: Design) -> Design:
    """Return the design, on a sparse copy of X if X is dense or elsewhere."""
    store = design.store
    if store.sparse and store.in_place:
        return design
    alpha, centred = design.alpha * store.weight_unit, design.fit_intercept
    copy = Design.measure(sparse_copy(store), alpha=alpha, fit_intercept=centred)
    return copy.for_targets(design.standardisation.target_columns)
