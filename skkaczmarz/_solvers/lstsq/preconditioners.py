"""Directions from variance-reduced Kaczmarz steps, and three ways to judge an error.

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

# A direction's relative noise is about √(rank / steps): 40 steps buy a digit a round.
STEPS_PER_RANK = 40
# Fewer steps would cost less than the Python around them.
MIN_STEPS = 512
# Steps in a metric are dense. Where they would cost more than the pass, shorter runs
# and more rounds are cheaper, down to this many steps.
MIN_METRIC_STEPS_PER_RANK = 12
# The Python of a round, in entries read.
ROUND_OVERHEAD = 500_000
# Where the least eigenvalue is bounded, steps need only reach its direction: they run
# for this many times trace / bound. The bound is two or three times too low.
RELAXATION_TIMES = 0.75
# Of a gradient's recurrence: on well-scaled coordinates, and at the very least.
BEST_PRECISION, WORST_PRECISION = 1e-13, 0.25
# The first iterates are still on their way, so the mean leaves them out.
BURN_IN = 0.25
# In a metric the first iterate is near its goal, and shorter steps add less noise.
METRIC_RELAXATION = 0.4
# Coefficients are allowed this multiple of the error of the fitted values.
COEF_SLACK = 100
# The sketch may stretch a direction, and so understate its error, by this factor.
SKETCH_DISTORTION = 1.5
# Taken for the least singular value of A where nothing is known of it. The default
# tol then asks for a gradient as small as rounding allows.
ASSUMED_SINGULAR_VALUE = 1e-4
# How far above its typical size the rounding in a gradient is expected to stay.
ROUNDING_MARGIN = 4


def count_round_steps(rank: int) -> int:
    return max(STEPS_PER_RANK * rank, MIN_STEPS)


def row_norms(vectors: Array) -> Array:
    return np.sqrt(np.add.reduce(vectors * vectors, axis=-1))


def stopping_measure(fit_error: Array, coef_error: Array, coef_norm: Array) -> Array:
    """Return what is compared with tol, from the errors of fit and coefficients."""
    relative = coef_error * reciprocal(coef_norm + coef_error)
    return np.maximum(fit_error, relative / COEF_SLACK)


class _KaczmarzGuide:
    precision = BEST_PRECISION
    _relaxation, _burn_in = 1.0, BURN_IN

    def __init__(self, design: Design, sample: RowSample, rng: Generator) -> None:
        self.n_coordinates = sample.X.shape[1]
        self._design, self._sample, self._rng = design, sample, rng
        self._rank = min(design.max_rank, self.n_coordinates)
        self._n_steps = count_round_steps(design.max_rank)
        self._coef_units = design.scale / design.scale.max()

    def lift(self, z: Array) -> Array:
        return z

    def lower(self, gradient: Array) -> Array:
        return gradient

    def directions(self, gradient: Array, progress: Progress) -> Array:
        # Of the two, the gradient is the better on nearly orthogonal columns.
        unit = gradient * reciprocal(row_norms(gradient))[:, np.newaxis]
        return np.array([self._project(unit, progress), unit]).swapaxes(0, 1)

    def observe(self, direction: Array) -> None:
        pass

    def floor(self, x: Array, objective: Array) -> Array | float:
        return 0.0

    def _project(self, gradient: Array, progress: Progress) -> Array:
        progress.n_steps += self._n_steps
        share = gradient / self._sample.total_weight
        start = self._rank * share  # right if H has equal eigenvalues
        drift, tail_start = self._relaxation * share, int(self._burn_in * self._n_steps)
        schedule = Schedule(self._n_steps, self._relaxation, tail_start)
        return drift + self._sample.average_drifting(start, drift, schedule, self._rng)

    def _measure(self, fit_error: Array, x_error: Array, x: Array) -> Array:
        error, norm = row_norms(np.array([x_error, x]) * self._coef_units)
        return stopping_measure(fit_error, error, norm)


class CertifiedGuide(_KaczmarzGuide):
    """For a design with a known lower bound on the eigenvalues of H."""

    def __init__(
        self, design: Design, sample: RowSample, least_eigenvalue: float, rng: Generator
    ) -> None:
        super().__init__(design, sample, rng)
        self._least_eigenvalue = least_eigenvalue
        enough = int(RELAXATION_TIMES * sample.total_weight / least_eigenvalue)
        self._n_steps = min(self._n_steps, max(enough, MIN_STEPS))

    def errors(self, gradient: Array, x: Array) -> tuple[Array, Array]:
        fit_error = row_norms(gradient) / self._least_eigenvalue**0.5
        return fit_error, self._measure(fit_error, gradient / self._least_eigenvalue, x)


class BlindGuide(_KaczmarzGuide):
    """For a design that may be singular or ill-conditioned, without a metric."""

    _reach = 0.0  # a lower bound on 1 / the least singular value

    def observe(self, direction: Array) -> None:
        self._reach = max(self._reach, row_norms(direction).max())

    def errors(self, gradient: Array, x: Array) -> tuple[Array, Array]:
        slopes = gradient * reciprocal(np.sqrt(self._design.diagonal))
        measure = row_norms(slopes) / ASSUMED_SINGULAR_VALUE
        # Without a metric, a gradient at its floor can still leave x far off.
        x_error = row_norms(gradient) * self._reach**2 / np.maximum(row_norms(x), 1)
        return np.maximum(measure, x_error), measure

    def floor(self, x: Array, objective: Array) -> Array:
        # Rounding in the gradient points into the null space too, and following it
        # would lead anywhere.
        from_sum = np.sqrt(objective * self._design.n_live_columns)
        from_residual = row_norms(x * np.sqrt(self._design.diagonal))
        rounding = ROUNDING_MARGIN * EPS * (from_sum + from_residual)
        return rounding / ASSUMED_SINGULAR_VALUE


class MetricGuide(_KaczmarzGuide):
    """Projects in the coordinates x = basis z, where H is nearly the identity."""

    _relaxation, _burn_in = METRIC_RELAXATION, 0.0

    def __init__(self, design: Design, sample: RowSample, basis: Array, rng: Generator):
        super().__init__(design, sample.transformed(basis), rng)
        self._basis, rank = basis, basis.shape[1]
        affordable = (design.store.n_entries + ROUND_OVERHEAD) // (rank + STEP_OVERHEAD)
        affordable = max(affordable, MIN_METRIC_STEPS_PER_RANK * rank)
        self._n_steps = min(self._n_steps, affordable)
        # Products with a long basis vector cancel, and leave this much rounding.
        rounding = (
            ROUNDING_MARGIN * EPS * float(np.linalg.norm(basis)) * len(basis) ** 0.5
        )
        self.precision = min(max(rounding, BEST_PRECISION), WORST_PRECISION)

    def lift(self, z: Array) -> Array:
        return z @ self._basis.T

    def lower(self, gradient: Array) -> Array:
        return gradient @ self._basis

    def directions(self, gradient: Array, progress: Progress) -> Array:
        unit = gradient * reciprocal(row_norms(gradient))[:, np.newaxis]
        return self._project(unit, progress)[:, np.newaxis]

    def errors(self, gradient: Array, x: Array) -> tuple[Array, Array]:
        fit_error = SKETCH_DISTORTION * row_norms(gradient)
        return fit_error, self._measure(fit_error, self.lift(gradient), x)
