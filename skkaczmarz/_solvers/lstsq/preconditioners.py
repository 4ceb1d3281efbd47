"""Variance-reduced randomized Kaczmarz as a preconditioner, and its coordinates.

For the gradient g, rows a drawn by their squared norms and the relaxation ω, the steps

    d += ω (g / trace H − (a·d) a / ‖a‖²)

have the mean H⁻¹g. Their noise shrinks with g, which that of plain RK does not: this is
the variance reduction of Johnson and Zhang (2013). The mean of the iterates (Polyak and
Juditsky, 1992) has a relative error of about √(rank / steps).

If a sketch S A has the triangular factor R, and B = R⁻¹, then A B has nearly
orthonormal columns (Rokhlin and Tygert, 2008). The basis B spans the row space of X in
the user's units and nothing else, so a solution within it is the one of least norm.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg

from ..._design.design import Design
from ..._design.factor import least_norm_span, rank_cutoffs
from ..._design.row_sample import RowSample
from ..._design.sketch import WhitenedRows, sketch
from ..._utils.linalg import cholesky_upper, invert_upper, product, solve_triangular
from ..._utils.numerics import EPS, ROUNDING_MARGIN, reciprocal
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array
from ..progress import Progress
from .stopping import row_norms

# At best, a recurrence follows the true gradient down to this fraction of its start.
BEST_PRECISION = 1e-13
# In the worst coordinates a cycle still aims at this one, so that a stall can be seen.
WORST_PRECISION = 0.25
# The mean leaves out this fraction of the iterates, which are still on their way.
BURN_IN = 0.25
# On whitened rows the first iterate is near its goal, and shorter steps add less noise.
WHITENED_RELAXATION = 0.25
# Rows of weaker penalties hardly help, and would carry x out of the row space.
MIN_SAMPLED_PENALTY = 1e-4
# Cholesky squares the condition number. Up to this one, it still shows the rank.
MAX_CHOLESKY_CONDITION = 3e5


def with_strong_ridge_rows(design: Design, sample: RowSample) -> RowSample:
    if not design.alpha:
        return sample
    strong = design.penalty > MIN_SAMPLED_PENALTY * design.diagonal
    return sample.with_ridge_rows(design.penalty * strong)


class Preconditioner:
    """Estimates H⁻¹g, in coordinates z of its choice: x = B z. By default B = I."""

    # The fraction of its start down to which a recurrence follows the true gradient.
    precision = BEST_PRECISION
    # Whether H is near the identity in z, so that targets can share their directions.
    whitens = False

    def apply(self, z: Array) -> Array:
        """Return B z."""
        return z

    def apply_transpose(self, gradient: Array) -> Array:
        """Return Bᵀg, the gradient with respect to z."""
        return gradient

    def directions(self, gradient: Array, progress: Progress) -> Array:
        """Return an array of shape (len(gradient), n_directions, n_coordinates)."""
        raise NotImplementedError


class RowProjections(Preconditioner):
    """Projects onto a sample of the rows of A as they are."""

    def __init__(
        self, design: Design, sample: RowSample, n_steps: int, rng: Generator
    ) -> None:
        self._sample = with_strong_ridge_rows(design, sample)
        self._rank, self._n_steps, self._rng = design.max_rank, n_steps, rng

    def directions(self, gradient: Array, progress: Progress) -> Array:
        progress.n_steps += self._n_steps
        unit = _normalised(gradient)
        drift = unit / self._sample.total_weight
        start = self._rank * drift  # This is H⁻¹g if H has equal eigenvalues.
        burn_in = int(BURN_IN * self._n_steps)
        mean = self._sample.average(
            start, self._n_steps, burn_in, self._rng, drift=drift
        )
        # On nearly orthogonal columns, the gradient is the better of the two.
        return np.concatenate([drift + mean, unit], axis=1).reshape(len(unit), 2, -1)


class BlockProjection(Preconditioner):
    """Projects onto all rows of A B at once, for a basis B that makes H the identity.

    The mean of the projections onto single rows is then exact, and is the gradient.
    """

    whitens = True

    def __init__(self, basis: Array, n_steps: int) -> None:
        self._basis, self._n_steps = basis, n_steps
        # Products with long basis vectors cancel, and leave this much rounding.
        rounding = ROUNDING_MARGIN * EPS * np.linalg.norm(basis) * len(basis) ** 0.5
        self.precision = min(max(float(rounding), BEST_PRECISION), WORST_PRECISION)

    def apply(self, z: Array) -> Array:
        return product(z, self._basis.T)

    def apply_transpose(self, gradient: Array) -> Array:
        return product(gradient, self._basis)

    def directions(self, gradient: Array, progress: Progress) -> Array:
        progress.n_steps += self._n_steps
        return _normalised(gradient)[:, np.newaxis]

    def step(self, gradient: Array, progress: Progress) -> Array:
        """Return the change of x that the projection makes, B Bᵀg."""
        progress.n_steps += self._n_steps
        return self.apply(self.apply_transpose(gradient))


class WhitenedRowProjections(BlockProjection):
    """Projects onto single rows of A B, where B makes H nearly the identity."""

    def __init__(
        self,
        design: Design,
        sample: RowSample,
        basis: Array,
        n_steps: int,
        rng: Generator,
    ) -> None:
        super().__init__(basis, n_steps)
        self._rng = rng
        self._rows = WhitenedRows(
            sample.with_ridge_rows(design.penalty), basis, design.store.n_threads
        )

    def directions(self, gradient: Array, progress: Progress) -> Array:
        progress.n_steps += self._n_steps
        unit = _normalised(gradient)  # It is also the start, as H is nearly I.
        drift = unit * (WHITENED_RELAXATION / self._rows.total_weight)
        mean = self._rows.average_drifting(
            unit, drift, self._n_steps, WHITENED_RELAXATION, self._rng
        )
        return mean[:, np.newaxis]


def _normalised(vectors: Array) -> Array:
    return vectors * reciprocal(row_norms(vectors))[:, np.newaxis]


class SketchBasis(NamedTuple):
    """``basis`` has one row a column of X; ``dual_basis`` is there if it lacks rank."""

    basis: Array
    dual_basis: Array | None

    def restrict(self, x: Array) -> Array:
        """Return the point within the basis that has the fitted values of x."""
        if self.dual_basis is None:
            return x
        return product(product(x, self.dual_basis), self.basis.T)


def build_sketch_basis(
    design: Design, progress: Progress, rng: Generator
) -> SketchBasis:
    """Sketch the design, in one pass, and factorise the sketch."""
    live = design.scale > 0
    norms = design.column_norms[live]
    shrinkage = (norms * design.scale[live])[:, np.newaxis]  # It is 1 without alpha.
    progress.report("sketching X for a preconditioner")
    rows = sketch(design, rng)
    rows = rows if live.all() else rows[:, live]
    rows /= shrinkage.T
    arguments = (rows, norms, design.column_noise[live], design.alpha)
    progress.report("factorising the sketch, of {:,} × {:,}".format(*rows.shape))
    flops = rows.size * min(rows.shape)
    basis, dual_basis = call_interruptibly(_factorise, *arguments, flops=flops)

    def embedded(matrix: Array) -> Array:
        full = np.zeros((design.n_columns, matrix.shape[1]))
        full[live] = matrix
        return full

    return SketchBasis(
        embedded(basis / shrinkage),
        None if dual_basis is None else embedded(dual_basis * shrinkage),
    )


def _factorise(rows: Array, norms: Array, noise: Array, alpha: float) -> SketchBasis:
    """Return the basis in the coordinates in which the columns have unit norm."""
    cutoffs = rank_cutoffs(noise)
    ridge = (alpha**0.5 / norms)[:, np.newaxis]
    if len(rows) >= len(norms):
        basis = _cholesky_basis(rows, cutoffs, ridge)
        if basis is not None:
            return SketchBasis(basis, None)
        rows = _triangular_factor(rows)
    span = least_norm_span(rows, norms, cutoffs)
    stacked = np.vstack([rows @ span, ridge * span]) if alpha else rows @ span
    factor = _triangular_factor(stacked)
    basis = solve_triangular(factor, span.T, trans="T").T
    if span.shape[1] == len(norms):
        return SketchBasis(basis, None)
    return SketchBasis(basis, rows.T @ (rows @ basis) + ridge * (ridge * basis))


def _cholesky_basis(rows: Array, cutoffs: Array, ridge: Array) -> Array | None:
    """Return the basis the quick way, or None unless the rank is plainly full."""
    gram = rows.T @ rows
    basis = _inverse_factor(gram)
    limits = np.maximum(cutoffs, 1 / MAX_CHOLESKY_CONDITION)[:, np.newaxis]
    if basis is None or not np.linalg.norm(limits * basis) < 1:
        return None
    if not ridge.any():
        return basis
    lengths = np.hypot(1, ridge)
    gram = gram / lengths / lengths.T + np.diagflat((ridge / lengths) ** 2)
    basis = _inverse_factor(gram)
    return None if basis is None else basis / lengths


def _triangular_factor(rows: Array) -> Array:
    return linalg.qr(rows, mode="raw", check_finite=False)[1]


def _inverse_factor(gram: Array) -> Array | None:
    triangle, failed = cholesky_upper(gram)
    return None if failed else invert_upper(triangle)
