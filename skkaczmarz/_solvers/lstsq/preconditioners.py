"""Variance-reduced randomized Kaczmarz as a preconditioner.

For the gradient g, rows a drawn by their squared norms and the relaxation ω, the steps

    d += ω (g / trace H − (a·d) a / ‖a‖²)

have the mean H⁻¹g. Their noise shrinks with g, which that of plain RK does not: this is
the variance reduction of Johnson and Zhang (2013). The mean of the iterates (Polyak and
Juditsky, 1992) has a relative error of about √(rank / steps).
"""

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._design.row_sample import RowSample
from ..._design.sketch import WhitenedRows
from ..._utils.linalg import product
from ..._utils.numerics import EPS, ROUNDING_MARGIN, reciprocal
from ..._utils.typing import Array
from ..progress import Progress
from .stopping import row_norms

# A recurrence follows the true gradient down to a fraction of its start that lies
# between these two: the first on well-scaled coordinates, the second on the worst.
BEST_PRECISION, WORST_PRECISION = 1e-13, 0.25
# The mean leaves out this fraction of the iterates, which are still on their way.
BURN_IN = 0.25
# On whitened rows the first iterate is near its goal, and shorter steps add less noise.
WHITENED_RELAXATION = 0.25
# Rows of weaker penalties hardly help, and would carry x out of the row space.
MIN_SAMPLED_PENALTY = 1e-4


def with_strong_ridge_rows(design: Design, sample: RowSample) -> RowSample:
    if not design.alpha:
        return sample
    strong = design.penalty > MIN_SAMPLED_PENALTY * design.diagonal
    return sample.with_ridge_rows(design.penalty * strong)


class RowProjections:
    """Projects onto a sample of the rows of A as they are."""

    precision, whitens = BEST_PRECISION, False

    def __init__(
        self, design: Design, sample: RowSample, n_steps: int, rng: Generator
    ) -> None:
        self._sample = with_strong_ridge_rows(design, sample)
        self._rank, self._n_steps, self._rng = design.max_rank, n_steps, rng

    def apply(self, z: Array) -> Array:
        return z

    def apply_transpose(self, gradient: Array) -> Array:
        return gradient

    def directions(self, gradient: Array, progress: Progress) -> Array:
        progress.n_steps += self._n_steps
        unit = _normalised(gradient)
        drift = unit / self._sample.total_weight
        start = self._rank * drift  # This is H⁻¹g if H has equal eigenvalues.
        mean = self._sample.average_drifting(
            start, drift, self._n_steps, int(BURN_IN * self._n_steps), self._rng
        )
        # On nearly orthogonal columns, the gradient is the better of the two.
        return np.concatenate([drift + mean, unit], axis=1).reshape(len(unit), 2, -1)


class BlockProjection:
    """Projects onto all rows of A B at once, for a basis B that makes H the identity.

    The mean of the projections onto single rows is then exact, and is the gradient.
    """

    whitens = True

    def __init__(self, basis: Array, n_steps: int) -> None:
        self._basis, self._n_steps = basis, n_steps
        self.precision = _estimate_precision(basis)

    def apply(self, z: Array) -> Array:
        return product(z, self._basis.T)

    def apply_transpose(self, gradient: Array) -> Array:
        return product(gradient, self._basis)

    def directions(self, gradient: Array, progress: Progress) -> Array:
        progress.n_steps += self._n_steps
        return _normalised(gradient)[:, np.newaxis]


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


def _estimate_precision(basis: Array) -> float:
    """Return the rounding left by products with long basis vectors, which cancel."""
    rounding = ROUNDING_MARGIN * EPS * float(np.linalg.norm(basis)) * len(basis) ** 0.5
    return min(max(rounding, BEST_PRECISION), WORST_PRECISION)


def _normalised(vectors: Array) -> Array:
    return vectors * reciprocal(row_norms(vectors))[:, np.newaxis]
