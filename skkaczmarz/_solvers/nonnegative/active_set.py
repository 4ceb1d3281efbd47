"""Lawson and Hanson's active-set method, with many columns moving at a time.

The point stays in the orthant and its objective never rises. Each round solves one
face. Columns enter by their slopes and leave by a search along the projected step.
"""

import numpy as np

from ..._design.design import Design
from ..._design.moments import EPS
from ..._utils.typing import Array
from ..solution import Stop
from .faces import MIN_TOL, FaceSolver, Point, best_point

# While columns still enter, a face is solved to this fraction of the steepest slope.
LOOSENESS = 1e-3
# How far above its typical size the rounding in a slope is expected to stay.
ROUNDING_MARGIN = 16


class ActiveSet:
    """The search for one target. ``ties`` is set if other minimisers may be shorter."""

    def __init__(
        self, design: Design, start: Array, faces: FaceSolver, first_batch: int = 0
    ) -> None:
        self.point = best_point(design, np.stack([0 * start, np.maximum(start, 0)]))
        self.ties: Array | None = None
        self.stop = Stop.TOLERANCE  # of the last solve
        self._design, self._faces, self._progress = design, faces, faces.progress
        self._tol = faces.progress.tol
        self._accuracy = np.inf  # to which the point solves its own face
        self._batch = first_batch or design.n_columns
        self._untried = design.scale > 0  # since the objective last fell

    def run(self, max_rounds: int, *, find_ties: bool) -> bool:
        """Tell whether the search ended before the rounds did."""
        self._spare_rounds = max(self._progress.rounds_left - max_rounds, 0)
        while find_ties or not self.point.fits_exactly(self._tol):
            waiting = self._untried & (self.point.x == 0)
            slopes, noise = self.point.slopes, self._noise()
            if (clear := waiting & (slopes > noise)).any():
                accuracy = max(LOOSENESS * slopes[clear].max(), self._tol)
                entering = self._steepest(clear)
            elif self._accuracy > self._tol:
                accuracy, entering = self._tol, np.zeros_like(waiting)
            elif (doubtful := waiting & (slopes >= -noise)).any():
                # A column nearly in the span of the face can gain much on a slope
                # that is lost in the noise. Only a solve with it can tell.
                accuracy, entering = self._tol, self._steepest(doubtful)
            else:
                return True
            if not self._try_columns(entering, accuracy, on_trial=not clear.any()):
                return False
        return True

    def _noise(self) -> float:
        """Return the size below which the sign of a slope means nothing."""
        x, slopes, _ = self.point
        terms = 1 + x @ np.sqrt(self._design.diagonal)
        unsolved = np.abs(slopes[x > 0]).max(initial=0)
        accuracy = self._accuracy if self._accuracy < np.inf else self._tol
        return max(accuracy, 2 * unsolved, ROUNDING_MARGIN * EPS * terms)

    def _steepest(self, columns: Array) -> Array:
        slopes = self.point.slopes
        return columns & (slopes >= np.sort(slopes[columns])[-self._batch :][0])

    def _try_columns(self, entering: Array, accuracy: float, on_trial: bool) -> bool:
        """Free these columns, then shrink the face until its minimiser is feasible."""
        before, face = self.point.objective, entering | (self.point.x > 0)
        useless = None
        while self._progress.rounds_left > self._spare_rounds:
            goal = self._faces.solve(self._design, face, self.point.x, accuracy)
            reached = best_point(self._design, goal[np.newaxis])
            stop, done = self._faces.stop, True
            if useless is None:
                # More columns cannot fit worse. If they seem to, the face is singular
                # to rounding and the trial says nothing about them.
                rose = on_trial and self._has_fallen(reached.objective, before)
                if rose and np.count_nonzero(entering) > 1:
                    self._progress.record(self.point.violation)
                    self._note_outcome(entering, before, useless=False)
                    return True
                useless = stop.converged and not self._has_fallen(
                    before, reached.objective
                )
            if not stop.converged and not reached.objective < self.point.objective:
                if self._accuracy == np.inf and self.point.x.any():
                    # The start's face is too nearly singular. Those built up from
                    # zero, by the columns that gain most, seldom are.
                    self.point = best_point(self._design, 0 * goal[np.newaxis])
                    self._progress.record(self.point.violation)
                    return True
                self.stop = stop
            elif self._is_feasible(goal):
                self.point, self.stop = self._clipped(reached), stop
            elif on_trial and useless and entering.any():
                self.ties = face
            else:
                face, done = self._advance(face, goal), False
            self._progress.record(self.point.violation)
            if done:
                self._accuracy = accuracy
                self._note_outcome(entering, before, useless)
                return True
        return False

    def _has_fallen(self, before: float, after: float) -> bool:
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

    def _advance(self, face: Array, goal: Array) -> Array:
        """Move towards the goal, holding columns at zero; return the face that is left.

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
        return face & ((self.point.x > 0) | (goal > 0))

    def _note_outcome(self, entering: Array, before: float, useless: bool) -> None:
        n_entering = int(np.count_nonzero(entering))
        if self._has_fallen(before, self.point.objective):
            self._untried, self.ties = self._design.scale > 0, None
            if n_entering:
                self._batch = 2 * int(np.count_nonzero(self.point.x[entering])) + 1
        elif useless or self._batch == 1:
            self._untried = self._untried & ~entering
            self._batch = self._design.n_columns if useless else 1
        elif n_entering:  # the others may have pushed a good column out
            self._batch = max(min(self._batch, n_entering) // 2, 1)
