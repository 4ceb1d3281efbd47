"""Lawson and Hanson's (1974) active-set method, with many columns moving at a time.

It can solve any design, and so is the last resort. A round fits the passive set P by
row projections, which gives z, and moves x ≥ 0 to the best of some points
max(x + t (z − x), 0), so the objective never rises. Columns enter P by their gradients,
and leave it when they reach zero.
"""

from typing import NamedTuple

import numpy as np

from ..._design.design import Design
from ..._utils.numerics import reciprocal
from ..._utils.typing import Array
from ..contract import Budget, LeastSquares
from ..lstsq import tall
from ..lstsq.stopping import MAX_ROUNDING_ERROR
from ..progress import Progress
from ..solution import Stop
from .ties import GRADIENT_NOISE, MIN_TOL, Ties, largest_breach

# A fit gets at least these rounds of its own, since half a solve misleads the search.
# A large one gets as many as its rank, which is what conjugate directions may need.
MIN_INNER_ROUNDS = 1000
# While the passive set still changes, a fit is solved to this fraction of the gradient.
INEXACTNESS = 1e-3


def solve(problem: LeastSquares, budget: Budget) -> Stop:
    """Solve, one after another, for the targets that earlier methods have left."""
    ties = Ties(problem)

    def solve_target(target: int, own: Budget) -> Stop:
        fitter = PassiveFitter(problem, target, own)
        search = ActiveSet(fitter, fitter.design.from_coef(problem.coef[[target]])[0])
        finished = search.run()
        fitter.store(search.point)
        if not finished:
            return Stop.UNFINISHED
        own.close(violation := search.point.violation)
        # A column's rounding shows in the gradients of all those that it depends on.
        allowed = max(own.tol, MAX_ROUNDING_ERROR) + fitter.design.column_noise.max()
        if not search.stop.converged or violation > 2 * allowed:
            return Stop.ILL_CONDITIONED
        if search.has_ties and not search.singular:
            found = ties.shorten(np.array([target]), own.tol).found
            return search.stop if found.all() else Stop.NOT_SHORTEST
        return search.stop

    return budget.share(np.flatnonzero(problem.unsolved).tolist(), solve_target)


class Point(NamedTuple):
    """A point x of a design with one target, as seen on all rows."""

    x: Array
    gradient: Array  # downhill, and scaled to columns of unit norm
    objective: float

    @property
    def violation(self) -> float:
        return float(largest_breach(self.x, self.gradient))


def best_point(design: Design, candidates: Array) -> Point:
    """Return the candidate of least objective, from one pass over X."""
    repeated = design.for_targets(np.zeros(len(candidates), np.intp))
    gradients, objectives = repeated.gradient(candidates)
    best = objectives.argmin()
    scaled = gradients[best] * reciprocal(np.sqrt(design.diagonal))
    return Point(candidates[best], scaled, float(objectives[best]))


class PassiveFitter:
    """Fits one target on one passive set after another, each from the last fit."""

    stop = Stop.TOLERANCE  # Why the last fit stopped.
    singular = False  # Whether rounding left its coefficients undetermined.

    def __init__(self, problem: LeastSquares, target: int, budget: Budget) -> None:
        self.design = problem.design.for_targets(np.array([target]))
        self.budget, self._problem, self._target = budget, problem, target
        budget.current = problem.coef.copy

    def fit(self, passive: Array, start: Array, tol: float) -> Array:
        """Return the minimiser of least norm on the masked columns, of any sign."""
        design, outer = self.design, self.budget.progress
        if not passive.any():
            self.stop, self.singular = Stop.TOLERANCE, False
            return np.zeros(len(start))
        masked = design.rescaled(design.scale * passive)
        problem = LeastSquares(masked, False, self._problem.rng, design.to_coef(start))
        n_rounds = max(outer.max_iter, MIN_INNER_ROUNDS, masked.max_rank)
        inner = Budget(Progress(n_rounds, tol, outer.part("passive set").label))
        self.stop = tall.solve(problem, inner)
        self.singular = inner.measure > max(tol, MAX_ROUNDING_ERROR)
        outer.n_steps += inner.progress.n_steps
        return design.from_coef(problem.coef)[0]

    def store(self, point: Point) -> None:
        self._problem.coef[self._target] = self.design.to_coef(point.x)[0]

    def end_round(self, point: Point) -> None:
        self.store(point)
        self.budget.end_round(point.violation)


class ActiveSet:
    """The search for one target."""

    def __init__(self, fitter: PassiveFitter, start: Array) -> None:
        design = fitter.design
        self.point = best_point(design, np.stack([0 * start, np.maximum(start, 0)]))
        self.has_ties = False  # Whether other minimisers may be shorter.
        # These describe the fit that gave the point, as in ``PassiveFitter``.
        self.stop, self.singular = Stop.TOLERANCE, False
        self._design, self._fitter, self._tol = design, fitter, fitter.budget.tol
        self._accuracy = np.inf  # The tolerance to which the point was fitted.
        self._batch = design.n_columns
        # This masks the columns that have not been tried since the objective last fell.
        self._untried = design.scale > 0
        # A fall counts from the least objective so far. Rounding can raise it at each
        # fit, and so renew the trials for ever.
        self._least = self.point.objective

    def run(self) -> bool:
        """Tell whether the search ended before the rounds did."""
        while True:
            waiting = self._untried & (self.point.x == 0)
            gradient, noise = self.point.gradient, self._noise()
            if (downhill := waiting & (gradient > noise)).any():
                accuracy = max(INEXACTNESS * gradient[downhill].max(), self._tol)
                entering = self._steepest(downhill)
            elif self._accuracy > self._tol:
                accuracy, entering = self._tol, np.zeros_like(waiting)
            elif (undecided := waiting & (gradient >= -noise)).any():
                # A column nearly in the span of the passive set can gain much on a
                # gradient that is lost in the noise. Only a trial fit with it can tell.
                accuracy, entering = self._tol, self._steepest(undecided)
            else:
                return True
            if not self._enter(entering, accuracy, is_trial=not downhill.any()):
                return False

    def _noise(self) -> float:
        """Return the size below which the sign of a gradient means nothing."""
        x, gradient, _ = self.point
        terms = 1 + x @ np.sqrt(self._design.diagonal)
        unsolved = np.abs(gradient[x > 0]).max(initial=0)
        accuracy = self._accuracy if self._accuracy < np.inf else self._tol
        return max(accuracy, 2 * unsolved, GRADIENT_NOISE * terms)

    def _steepest(self, columns: Array) -> Array:
        gradient = self.point.gradient
        return columns & (gradient >= np.sort(gradient[columns])[-self._batch :][0])

    def _enter(self, entering: Array, accuracy: float, is_trial: bool) -> bool:
        """Free these columns and reach a feasible fit, if the rounds suffice."""
        before, passive = self.point.objective, entering | (self.point.x > 0)
        if (goal := self._fit(passive, accuracy)) is None:
            return False
        gains = self._is_clear_fall(before, goal.objective)
        no_gain = self._fitter.stop.converged and not gains
        is_tie = is_trial and no_gain and bool(entering.any())
        # Lawson and Hanson's inner loop: drop columns until the fit is feasible.
        while not self._try_accept(goal, is_tie):
            passive = self._search_projected(passive, goal.x)
            self._fitter.end_round(self.point)
            if (goal := self._fit(passive, accuracy)) is None:
                return False
        self._fitter.end_round(self.point)
        self._accuracy = accuracy
        self._choose_next_batch(entering, no_gain)
        return True

    def _fit(self, passive: Array, accuracy: float) -> Point | None:
        """Return the minimiser on these columns, or None if no round is left."""
        if self._fitter.budget.spent:
            return None
        x = self._fitter.fit(passive, self.point.x, accuracy)
        return best_point(self._design, x[np.newaxis])

    def _try_accept(self, goal: Point, is_tie: bool) -> bool:
        """Take the goal if it is feasible; tell whether no column has to leave."""
        if not (self._fitter.stop.converged or goal.objective < self.point.objective):
            self.stop = self._fitter.stop
        elif self._is_feasible(goal.x):
            if goal.x.min() < 0:
                goal = best_point(self._design, np.maximum(goal.x, 0)[np.newaxis])
            self.point = goal
            self.stop, self.singular = self._fitter.stop, self._fitter.singular
        elif is_tie:
            self.has_ties = True
        else:
            return False
        return True

    def _is_clear_fall(self, before: float, after: float) -> bool:
        # This is relative to the residual and not to b, which one heavy row can rule.
        return before - after > max(self._tol, MIN_TOL) * before + MIN_TOL**2

    def _is_feasible(self, x: Array) -> bool:
        """Tell whether clipping x would change its fit by less than the tolerance."""
        excess = np.maximum(-x, 0) @ np.sqrt(self._design.diagonal)
        return bool(excess <= max(self._tol, MIN_TOL))

    def _search_projected(self, passive: Array, goal: Array) -> Array:
        """Move towards the goal, holding columns at zero; return the set that is left.

        The steps tried are the whole one and those that stop 1, 2, 4, … columns.
        """
        x, falling = self.point.x, goal < 0
        stops = np.full(len(x), np.inf)
        stops[falling] = x[falling] / (x - goal)[falling]
        ordered = np.unique(stops[falling])
        steps = np.append(ordered[2 ** np.arange(len(ordered).bit_length()) - 1], 1)
        steps = steps[:, np.newaxis]
        candidates = np.maximum(x + steps * (goal - x), 0) * (stops > steps)
        self.point = best_point(self._design, candidates)
        return passive & ((self.point.x > 0) | (goal > 0))

    def _choose_next_batch(self, entering: Array, no_gain: bool) -> None:
        n_entering = int(np.count_nonzero(entering))
        if self._is_clear_fall(self._least, self.point.objective):
            self._least = self.point.objective
            self._untried, self.has_ties = self._design.scale > 0, False
            if n_entering:
                self._batch = 2 * int(np.count_nonzero(self.point.x[entering])) + 1
        elif no_gain or self._batch == 1:
            self._untried = self._untried & ~entering
            self._batch = self._design.n_columns if no_gain else 1
        elif n_entering:  # Columns that entered together may have hidden a good one.
            self._batch = max(min(self._batch, n_entering) // 2, 1)
