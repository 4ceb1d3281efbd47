"""Least squares on a passive set: some columns free, and the rest held at zero."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._utils.numerics import reciprocal
from ..._utils.typing import Array
from ..lstsq.solve import solve_by_rows
from ..lstsq.stopping import MAX_ROUNDING_ERROR
from ..progress import Progress
from ..solution import Start, Stop

# A fit gets at least these rounds of its own, since half a solve misleads the search.
# A large one gets as many as its rank, which is what conjugate directions may need.
MIN_INNER_ROUNDS = 1000
# Rounding decides comparisons of fits that are finer than this.
MIN_TOL = 1e-14
# While the passive set still changes, a fit is solved to this fraction of the gradient.
INEXACTNESS = 1e-3
# How far above its typical size the rounding in a gradient is expected to stay.
ROUNDING_MARGIN = 16


class Point(NamedTuple):
    """A point x of a design with one target, as seen on all rows."""

    x: Array
    gradient: Array  # downhill, and scaled to columns of unit norm
    objective: float

    @property
    def violation(self) -> float:
        """How far a point x ≥ 0 is from the Karush–Kuhn–Tucker conditions."""
        breaches = np.where(self.x > 0, np.abs(self.gradient), self.gradient)
        return float(breaches.max(initial=0))

    def fits_exactly(self, tol: float) -> bool:
        """Tell whether the residual is so small that no point can be much better."""
        return self.objective <= max(tol, MIN_TOL) ** 2


def best_point(design: Design, candidates: Array) -> Point:
    """Return the candidate of least objective, from one pass over X."""
    repeated = design.for_targets(np.zeros(len(candidates), np.intp))
    gradients, objectives = repeated.gradient(candidates)
    best = objectives.argmin()
    scaled = gradients[best] * reciprocal(np.sqrt(design.diagonal))
    return Point(candidates[best], scaled, float(objectives[best]))


@dataclass
class PassiveFitter:
    """Fits one target on one passive set after another, each from the last fit."""

    progress: Progress
    rng: Generator
    all_coef: Callable[[Array], Array]  # of all targets, given this one's
    stop: Stop = Stop.TOLERANCE  # of the last fit
    singular: bool = False  # whether rounding left its coefficients undetermined
    _duals: Array | None = None

    def fit(self, design: Design, passive: Array, start: Array, tol: float) -> Array:
        """Return the minimiser of least norm on the masked columns, of any sign."""
        # The solvers draw rows by their norms, so they want columns of unit norm.
        lengths = np.sqrt(design.diagonal)
        masked = design.rescaled(design.scale * passive * reciprocal(lengths))
        warm = Start(design.to_coef(start), self._duals) if start.any() else None
        budget = max(self.progress.max_iter, MIN_INNER_ROUNDS, masked.max_rank)
        inner = Progress(budget, tol, self.progress.part("passive set").label)
        solution = solve_by_rows(masked, warm, inner, self.rng)
        self._duals, self.stop = solution.duals, solution.stop
        self.singular = inner.history[-1] > max(tol, MAX_ROUNDING_ERROR)
        self.progress.n_steps += inner.n_steps
        return design.from_coef(solution.coef)[0]

    def end_round(self, design: Design, point: Point) -> None:
        self.progress.record(
            point.violation, lambda: self.all_coef(design.to_coef(point.x)[0])
        )
