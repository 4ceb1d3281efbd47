"""What every method of least squares is given: the problem, and a ``Budget``.

A method is a function of these two. It improves ``problem.coef``, and returns a
``Stop``. Unless that says that it converged, the next method goes on from there, or
from the same start if the fit has become worse.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import log10
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from .._design.design import Design
from .._utils.typing import Array
from .lstsq.extended.equations import Columns
from .progress import CurrentCoef, Progress
from .solution import Stop

Part = TypeVar("Part")

# The k-th round has k sweeps, up to those that read this many entries (about a tenth
# of a second). So ``max_iter`` bounds the time of a hopeless fit.
ENTRIES_PER_ROUND = 2**26
# However large X is, the default rounds allow thousands of sweeps.
MIN_ROUND_SWEEPS = 4
# On a small X, the time of a sweep is that of its Python code and not of its entries.
MAX_ROUND_SWEEPS = 128
# Sweeps are slow if a digit takes this many. Their pace is checked at that interval.
SLOW_SWEEPS = 6
# A run of sweeps takes the gradient from about 1 to its rounding.
DIGITS_PER_RUN = 14


@dataclass
class LeastSquares:
    """A design, and the best answer so far, which one method hands to the next."""

    design: Design
    positive: bool
    rng: Generator
    coef: Array  # One row for each target, in the user's units.
    duals: Array | None = None  # The z with x = Aᵀz, if sweeps over rows found x.
    unsolved: Array = field(init=False)  # Masks the targets that still need a method.

    def __post_init__(self) -> None:
        self.unsolved = self.design.target_norms > 0

    @cached_property
    def columns(self) -> Columns:
        """A sparse copy of X by columns, which two methods share."""
        return Columns(self.design)


@dataclass
class Budget:
    """The rounds and sweeps that one method may use, and the count of them."""

    progress: Progress
    reserved_rounds: int = 0  # These are kept for later methods.
    max_sweeps: float = np.inf  # For each target.
    # Tells whether a later method costs less than so many sweeps. That takes work to
    # find out, so only slow sweeps ask.
    has_cheaper_method: Callable[[float], bool] = lambda n_sweeps: False
    current: CurrentCoef | None = None  # The method sets this, for callbacks.
    sweeps_per_round: int = 1
    n_sweeps: int = 0
    measure: float = np.inf  # The latest estimate of the error.
    _sweeps_in_round: int = 0
    _start: tuple[int, float] | None = None  # The run's first n_sweeps and measure.

    @property
    def tol(self) -> float:
        return self.progress.tol

    @property
    def rounds_left(self) -> int:
        return max(self.progress.rounds_left - self.reserved_rounds, 0)

    @property
    def spent(self) -> bool:
        return not self.rounds_left or self.n_sweeps >= self.max_sweeps

    def allow_long_rounds(self, n_entries: int) -> None:
        """Let a round hold several sweeps, each of which reads so many entries."""
        affordable = max(ENTRIES_PER_ROUND // n_entries, MIN_ROUND_SWEEPS)
        self.sweeps_per_round = min(affordable, MAX_ROUND_SWEEPS)

    def end_round(self, measure: float) -> None:
        self.measure, self._sweeps_in_round = measure, 0
        self.progress.record(measure, self.current)

    def count_sweeps(self, n_sweeps: int, n_steps: int, measure: float) -> None:
        """Add sweeps of ``n_steps`` each, after which the measure is as estimated."""
        self.n_sweeps += n_sweeps
        self._sweeps_in_round += n_sweeps
        self.progress.n_steps += n_sweeps * n_steps
        self._check_pace(measure)
        length = min(len(self.progress.history) + 1, self.sweeps_per_round)
        if self._sweeps_in_round >= length:
            self.end_round(measure)

    def close(self, measure: float) -> None:
        """Give the last round, which may still be open, a measure from all rows."""
        self._start = None
        is_open = self._sweeps_in_round or not self.progress.history
        if is_open and self.progress.rounds_left:
            self.end_round(measure)
        else:
            self.measure = measure
            self.progress.amend(measure)

    def converged(self) -> Stop:
        """Tell whether a fit that converged met tol, or only what rounding allows."""
        return Stop.TOLERANCE if self.measure <= self.tol else Stop.ROUNDING

    def share(
        self, parts: Iterable[Part], solve: Callable[[Part, "Budget"], Stop]
    ) -> Stop:
        """Solve parts, such as targets, one after another, each with all the budget."""
        progress, reasons = self.progress, []
        first_round, rounds_left = len(progress.history), progress.rounds_left
        for part in parts:
            if progress.cancelled:
                return Stop.UNFINISHED
            own = replace(progress, max_iter=rounds_left, history=[], n_steps=0)
            own.earlier_rounds += first_round
            own.earlier_steps += progress.n_steps
            reasons.append(solve(part, replace(self, progress=own)))
            progress.merge(own.history, own.n_steps, first_round)
            progress.cancelled = own.cancelled
        return Stop.worst(reasons)

    def _check_pace(self, measure: float) -> None:
        """Forecast the sweeps of this run now and then, and end it if they are slow."""
        if not 0 < measure < np.inf:
            return
        start, first = self._start = self._start or (self.n_sweeps, measure)
        n_sweeps = self.n_sweeps - start
        if not n_sweeps or n_sweeps % SLOW_SWEEPS:
            return
        per_digit = n_sweeps / max(log10(first / measure), 1)
        forecast = per_digit * DIGITS_PER_RUN
        if per_digit >= SLOW_SWEEPS and self.has_cheaper_method(forecast):
            self.max_sweeps = self.n_sweeps
