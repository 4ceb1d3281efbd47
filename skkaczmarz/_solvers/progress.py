"""The budget of a fit and the record of its rounds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import TypeAlias

from .._utils.typing import Array

# Gives the coefficients so far, one row a target, in the user's units.
CurrentCoef: TypeAlias = Callable[[], Array]


@dataclass
class Progress:
    """Shared by the stages of one fit. With a ``label``, each round is printed.

    An ``observer`` is shown the model as it improves, and returns True to end the fit.
    No rounds are then left, so every solver returns as it does at ``max_iter``.
    """

    max_iter: int
    tol: float
    label: str | None = None
    history: list[float] = field(default_factory=list)
    n_steps: int = 0
    observer: Callable[[CurrentCoef], bool] | None = None
    cancelled: bool = False
    method: str = "rows"  # The method of least squares that ran last, for ``solver_``.
    diagnosis: str = ""  # A sentence to end the warning with, if the fit fails.
    # If this is a later part of a fit, the printed counts go on from these.
    earlier_rounds: int = 0
    earlier_steps: int = 0

    @property
    def rounds_left(self) -> int:
        return 0 if self.cancelled else self.max_iter - len(self.history)

    def record(self, measure: float, current: CurrentCoef | None = None) -> None:
        """End a round, which may have a model to show."""
        self.history.append(float(measure))
        if self.label is not None:
            n_rounds = self.earlier_rounds + len(self.history)
            n_steps = self.earlier_steps + self.n_steps
            self.report(f"round {n_rounds}, {n_steps} steps, measure {measure:.2e}")
        if current is not None:
            self.show(current)

    def show(self, current: CurrentCoef) -> None:
        """Show the model to the observer, which calls ``current`` only if need be."""
        if self.observer is not None and not self.cancelled:
            self.cancelled = self.observer(current)

    def part(self, name: str) -> "Progress":
        """Return a progress of its own, with the same budget, for a part of the fit."""
        label = self.label and f"{self.label}, {name}"
        return Progress(self.max_iter, self.tol, label)

    def merge(self, history: list[float], n_steps: int, first_round: int = 0) -> None:
        """Take in a part of the fit, such as one target, that ran beside the others.

        Each round from ``first_round`` on keeps the worst of the parts' measures.
        """
        rounds = zip_longest(self.history[first_round:], history, fillvalue=0.0)
        self.history = [*self.history[:first_round], *map(max, rounds)]
        self.n_steps += n_steps

    def amend(self, measure: float) -> None:
        """Put a value checked on all rows in place of the last round's estimate."""
        if self.history:
            self.history[-1] = float(measure)
        else:
            self.record(measure)

    def report(self, message: str) -> None:
        if self.label is not None:
            # One write, so that the lines of several threads do not mix.
            print(f"[{self.label}] {message}\n", end="", flush=True)
