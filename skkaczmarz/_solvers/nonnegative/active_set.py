"""Lawson and Hanson's (1974) active-set method, with many columns moving at a time.

A round fits the passive set P by row projections, which gives z, and moves x ≥ 0 to the
best of some points max(x + t (z − x), 0), so the objective never rises. Columns enter P
by their gradients, and leave it when they reach zero.
"""

import numpy as np

from ..._utils.typing import Array
from ..solution import Stop
from .passive_fit import (
    GRADIENT_NOISE,
    INEXACTNESS,
    MIN_TOL,
    PassiveFitter,
    Point,
    best_point,
)


class ActiveSet:
    """The search for one target. ``ties`` is set if other minimisers may be shorter."""

    def __init__(
        self, fitter: PassiveFitter, start: Array, first_batch: int = 0
    ) -> None:
        design = fitter.design
        self.point = best_point(design, np.stack([0 * start, np.maximum(start, 0)]))
        self.ties: Array | None = None
        # These describe the fit that gave the point, as in ``PassiveFitter``.
        self.stop, self.singular = Stop.TOLERANCE, False
        self._design, self._fitter, self._tol = design, fitter, fitter.budget.tol
        self._accuracy = np.inf  # The tolerance to which the point was fitted.
        self._batch = first_batch or design.n_columns
        # This masks the columns that have not been tried since the objective last fell.
        self._untried = design.scale > 0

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
        # More columns cannot fit worse. If they seem to, the set is singular.
        rose = self._is_clear_fall(before=goal.objective, after=before)
        singular = rose or self._fitter.singular
        if is_trial and singular and not gains and np.count_nonzero(entering) > 1:
            # Rounding may hide a gain, so the trial says nothing about these columns.
            self._fitter.end_round(self.point)
            self._choose_next_batch(entering, before, no_gain=False)
            return True
        no_gain = self._fitter.stop.converged and not gains
        is_tie = is_trial and no_gain and bool(entering.any())
        # Lawson and Hanson's inner loop: drop columns until the fit is feasible.
        while not self._try_restart(goal):
            if self._try_accept(goal, passive if is_tie else None):
                self._fitter.end_round(self.point)
                self._accuracy = accuracy
                self._choose_next_batch(entering, before, no_gain)
                return True
            passive = self._search_projected(passive, goal.x)
            self._fitter.end_round(self.point)
            if (goal := self._fit(passive, accuracy)) is None:
                return False
        return True

    def _fit(self, passive: Array, accuracy: float) -> Point | None:
        """Return the minimiser on these columns, or None if no round is left."""
        if self._fitter.budget.spent:
            return None
        x = self._fitter.fit(passive, self.point.x, accuracy)
        return best_point(self._design, x[np.newaxis])

    def _has_failed(self, goal: Point) -> bool:
        return not (
            self._fitter.stop.converged or goal.objective < self.point.objective
        )

    def _try_restart(self, goal: Point) -> bool:
        """Go back to zero if the start's own passive set is too nearly singular to fit.

        A set that is built up from zero, by the columns that gain most, seldom is.
        """
        if not (
            self._has_failed(goal) and self._accuracy == np.inf and self.point.x.any()
        ):
            return False
        self.point = best_point(self._design, 0 * goal.x[np.newaxis])
        self._fitter.end_round(self.point)
        return True

    def _try_accept(self, goal: Point, ties: Array | None) -> bool:
        """Take the goal if it is feasible; tell whether no column has to leave."""
        if self._has_failed(goal):
            self.stop = self._fitter.stop
        elif self._is_feasible(goal.x):
            self.point, self.stop = self._clipped(goal), self._fitter.stop
            self.singular = self._fitter.singular
        elif ties is not None:
            self.ties = ties
        else:
            return False
        return True

    def _is_clear_fall(self, before: float, after: float) -> bool:
        tol = max(self._tol, MIN_TOL)
        return before - after > tol * (before + tol)

    def _is_feasible(self, x: Array) -> bool:
        """Tell whether clipping x would change its fit by less than the tolerance."""
        excess = np.maximum(-x, 0) @ np.sqrt(self._design.diagonal)
        return bool(excess <= max(self._tol, MIN_TOL))

    def _clipped(self, point: Point) -> Point:
        if point.x.min() >= 0:
            return point
        return best_point(self._design, np.maximum(point.x, 0)[np.newaxis])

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

    def _choose_next_batch(self, entering: Array, before: float, no_gain: bool) -> None:
        n_entering = int(np.count_nonzero(entering))
        if self._is_clear_fall(before, self.point.objective):
            self._untried, self.ties = self._design.scale > 0, None
            if n_entering:
                self._batch = 2 * int(np.count_nonzero(self.point.x[entering])) + 1
        elif no_gain or self._batch == 1:
            self._untried = self._untried & ~entering
            self._batch = self._design.n_columns if no_gain else 1
        elif n_entering:  # Columns that entered together may have hidden a good one.
            self._batch = max(min(self._batch, n_entering) // 2, 1)
