"""Least squares on a passive set: some columns free, and the rest held at zero."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._utils.numerics import EPS, ROUNDING_MARGIN, reciprocal
from ..._utils.typing import Array
from ..contract import Budget, LeastSquares
from ..lstsq import tall
from ..lstsq.stopping import MAX_ROUNDING_ERROR
from ..progress import Progress
from ..solution import Stop

# A fit gets at least these rounds of its own, since half a solve misleads the search.
# A large one gets as many as its rank, which is what conjugate directions may need.
MIN_INNER_ROUNDS = 1000
# Rounding decides comparisons of fits that are finer than this.
MIN_TOL = 1e-14
# While the passive set still changes, a fit is solved to this fraction of the gradient.
INEXACTNESS = 1e-3
# The sign of a gradient means nothing below this fraction of the terms of its fit. The
# margin is applied twice, as the gradient also inherits the rounding of that fit.
GRADIENT_NOISE = ROUNDING_MARGIN**2 * EPS
# Lawson and Hanson allow three passive sets a column. Here a removal counts too.
EXCHANGES_PER_COLUMN = 10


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

    design: Design
    budget: Budget
    rng: Generator
    all_coef: Callable[[Array], Array]  # Gives those of all targets from this one's x.
    stop: Stop = Stop.TOLERANCE  # Why the last fit stopped.
    singular: bool = False  # Whether rounding left its coefficients undetermined.

    def fit(self, passive: Array, start: Array, tol: float) -> Array:
        """Return the minimiser of least norm on the masked columns, of any sign."""
        design, outer = self.design, self.budget.progress
        if not passive.any():
            self.stop, self.singular = Stop.TOLERANCE, False
            return np.zeros(len(start))
        masked = design.rescaled(design.scale * passive)
        problem = LeastSquares(masked, False, self.rng, design.to_coef(start))
        n_rounds = max(outer.max_iter, MIN_INNER_ROUNDS, masked.max_rank)
        inner = Budget(Progress(n_rounds, tol, outer.part("passive set").label))
        self.stop = tall.solve(problem, inner)
        self.singular = inner.measure > max(tol, MAX_ROUNDING_ERROR)
        outer.n_steps += inner.progress.n_steps
        return design.from_coef(problem.coef)[0]

    def end_round(self, point: Point) -> None:
        self.budget.current = lambda: self.all_coef(point.x)
        self.budget.end_round(point.violation)
