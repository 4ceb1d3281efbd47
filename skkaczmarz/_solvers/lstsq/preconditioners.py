"""Directions from variance-reduced Kaczmarz steps.

For the gradient g, the steps d ← project(d + g / trace H) with b = 0 have the mean
H⁻¹g − g / trace H. Their noise shrinks with g, which that of plain RK does not.
"""

import numpy as np
from numpy.random import Generator

from ..._design.design import Design, reciprocal
from ..._design.moments import EPS
from ..._design.row_sample import STEP_OVERHEAD, RowSample, Schedule
from ..._utils.typing import Array
from ..progress import Progress
from .stopping import ROUNDING_MARGIN, row_norms

# A direction's relative noise is about √(rank / steps): 40 steps buy a digit a round.
STEPS_PER_RANK = 40
# Fewer steps would cost less than the Python around them.
MIN_STEPS = 512
# Sketched steps are dense. Where they would cost more than the pass, shorter runs
# and more rounds are cheaper, down to this many steps.
MIN_SKETCHED_STEPS_PER_RANK = 12
# The Python of a round, in entries read.
ROUND_OVERHEAD = 500_000
# Where the least eigenvalue is bounded, steps need only reach its direction: they run
# for this many times trace / bound. The bound is two or three times too low.
RELAXATION_TIMES = 0.75
# Of a gradient's recurrence: on well-scaled coordinates, and at the very least.
BEST_PRECISION, WORST_PRECISION = 1e-13, 0.25
# The first iterates are still on their way, so the mean leaves them out.
BURN_IN = 0.25
# After a sketch the first iterate is near its goal, and shorter steps add less noise.
SKETCHED_RELAXATION = 0.4


def count_round_steps(rank: int) -> int:
    return max(STEPS_PER_RANK * rank, MIN_STEPS)


class RowProjections:
    """Estimates H⁻¹g by projections onto a sample of the rows, in the coordinates x."""

    precision = BEST_PRECISION
    _relaxation, _burn_in = 1.0, BURN_IN

    def __init__(
        self,
        design: Design,
        sample: RowSample,
        rng: Generator,
        least_eigenvalue: float | None = None,
    ) -> None:
        self._sample, self._rng = sample, rng
        self._rank = min(design.max_rank, sample.X.shape[1])
        self._n_steps = count_round_steps(design.max_rank)
        if least_eigenvalue is not None:
            enough = int(RELAXATION_TIMES * sample.total_weight / least_eigenvalue)
            self._n_steps = min(self._n_steps, max(enough, MIN_STEPS))

    def apply(self, z: Array) -> Array:
        return z

    def apply_transpose(self, gradient: Array) -> Array:
        return gradient

    def directions(self, gradient: Array, progress: Progress) -> Array:
        # Of the two, the gradient is the better on nearly orthogonal columns.
        unit = gradient * reciprocal(row_norms(gradient))[:, np.newaxis]
        return np.array([self._project(unit, progress), unit]).swapaxes(0, 1)

    def _project(self, gradient: Array, progress: Progress) -> Array:
        progress.n_steps += self._n_steps
        step = gradient / self._sample.total_weight
        start = self._rank * step  # right if H has equal eigenvalues
        drift, tail_start = self._relaxation * step, int(self._burn_in * self._n_steps)
        schedule = Schedule(self._n_steps, self._relaxation, tail_start)
        return drift + self._sample.average_drifting(start, drift, schedule, self._rng)


class SketchedRowProjections(RowProjections):
    """Projects in the coordinates x = basis z, where H is nearly the identity."""

    _relaxation, _burn_in = SKETCHED_RELAXATION, 0.0

    def __init__(self, design: Design, sample: RowSample, basis: Array, rng: Generator):
        super().__init__(design, sample.transformed(basis), rng)
        self._basis, rank = basis, basis.shape[1]
        affordable = (design.store.n_entries + ROUND_OVERHEAD) // (rank + STEP_OVERHEAD)
        affordable = max(affordable, MIN_SKETCHED_STEPS_PER_RANK * rank)
        self._n_steps = min(self._n_steps, affordable)
        # Products with a long basis vector cancel, and leave this much rounding.
        rounding = (
            ROUNDING_MARGIN * EPS * float(np.linalg.norm(basis)) * len(basis) ** 0.5
        )
        self.precision = min(max(rounding, BEST_PRECISION), WORST_PRECISION)

    def apply(self, z: Array) -> Array:
        return z @ self._basis.T

    def apply_transpose(self, gradient: Array) -> Array:
        return gradient @ self._basis

    def directions(self, gradient: Array, progress: Progress) -> Array:
        unit = gradient * reciprocal(row_norms(gradient))[:, np.newaxis]
        return self._project(unit, progress)[:, np.newaxis]
