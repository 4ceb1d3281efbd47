"""Least squares on a face of the orthant: some columns free, and the rest at zero."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._design.design import Design, reciprocal
from ..._utils.typing import Array
from ..lstsq import solve as least_squares
from ..progress import Progress
from ..solution import Start, Stop

# A face gets at least these rounds of its own, since half a solve misleads the search.
# A large one gets as many as its rank, which is what conjugate directions may need.
MIN_FACE_ROUNDS = 1000
# Rounding decides comparisons of fits that are finer than this.
MIN_TOL = 1e-14


class Point(NamedTuple):
    """A point x of a design with one target, as seen on all rows."""

    x: Array
    slopes: Array  # downhill, along columns of unit norm
    objective: float

    @property
    def violation(self) -> float:
        """How far a point of the orthant is from the Karush–Kuhn–Tucker conditions."""
        return float(
            np.where(self.x > 0, np.abs(self.slopes), self.slopes).max(initial=0)
        )

    def fits_exactly(self, tol: float) -> bool:
        """Tell whether the residual is so small that no point can be much better."""
        return self.objective <= max(tol, MIN_TOL) ** 2


def best_point(design: Design, candidates: Array) -> Point:
    """Return the candidate of least objective, from one pass over X."""
    repeated = design.for_targets(np.zeros(len(candidates), np.intp))
    gradients, objectives = repeated.gradient(candidates)
    best = objectives.argmin()
    slopes = gradients[best] * reciprocal(np.sqrt(design.diagonal))
    return Point(candidates[best], slopes, float(objectives[best]))


@dataclass
class FaceSolver:
    """Solves one face after another for one target, each from where the last ended."""

    progress: Progress
    rng: Generator
    stop: Stop = Stop.TOLERANCE  # of the last solve
    _duals: Array | None = None

    def solve(self, design: Design, face: Array, start: Array, tol: float) -> Array:
        """Return the minimiser of least norm on the masked columns, of any sign."""
        # The solvers draw rows by their norms, so they want columns of unit norm.
        lengths = np.sqrt(design.diagonal)
        masked = design.rescaled(design.scale * face * reciprocal(lengths))
        warm = Start(design.to_coef(start), self._duals) if start.any() else None
        budget = max(self.progress.max_iter, MIN_FACE_ROUNDS, masked.max_rank)
        inner = Progress(budget, tol)
        solution = least_squares.solve(masked, warm, inner, self.rng)
        self._duals, self.stop = solution.duals, solution.stop
        self.progress.n_steps += inner.n_steps
        return design.from_coef(solution.coef)[0]
