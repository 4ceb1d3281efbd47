"""Randomized Kaczmarz (RK) and sparse randomized Kaczmarz (SRK).

Step j = 1, 2, … takes a row a and its right-hand side b, and with u = w ⊙ a sets

    x += relaxation · (b − u·x) / ‖u‖² · conj(u).

In RK (Strohmer and Vershynin, 2009) w is 1. In SRK (Mansour and Yılmaz, 2013) it is 1
on the max(support_size, n − j + 1) largest entries of x, and 1/√j elsewhere.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.random import Generator

from ..._utils.typing import Array
from .options import StepOptions
from .row_choice import row_source
from .system import RealSystem, System

# Matrix entries that one kernel call may visit: Ctrl-C waits for its end.
ENTRIES_PER_CALL = 2**21
# Steps whose rows and weights are laid out at once, few enough to stay in cache.
STEPS_PER_CALL = 2**13


class Iteration(ABC):
    """RK or, with a ``support_size``, SRK, which can be paused and resumed.

    The length of given row indices is the ``step_limit`` that callers must keep to.
    """

    block_size = 1
    _first_residual: float  # stands in for the norm of a zero b

    def __init__(self, system: System, options: StepOptions, x0: Array | None) -> None:
        n = system.n_columns
        self.system = system
        self.n_steps = 0
        self.step_limit = None if isinstance(options.rows, str) else len(options.rows)
        self._support_size = min(options.support_size or n, n)
        self._weighted = self._support_size < n
        self._x: Array = np.zeros(n, system.dtype) if x0 is None else self._scaled(x0)

    @property
    def x(self) -> Array:
        """A copy of the iterate."""
        with np.errstate(over="ignore", invalid="ignore"):
            x = self._x * self.system.x_scale
        if not np.isfinite(x).all():
            raise ValueError(
                "The iterate overflowed: the rows, the right-hand side and the "
                "starting point differ too much in magnitude. Rescale them."
            )
        return x

    def advance(self, n_steps: int) -> None:
        """Take ``n_steps`` more steps."""
        end = self.n_steps + n_steps
        while self.n_steps < end:
            self.n_steps += self._take_steps(end - self.n_steps)

    def has_converged(self, rtol: float, atol: float) -> bool:
        """Tell whether ‖b − A x‖ ≤ max(atol, rtol ‖b‖)."""
        residual, target_norm = self._judged_norms()
        relative = residual / (target_norm or self._first_residual or 1.0)
        return relative <= rtol or residual <= atol / self.system.b_scale

    def round_up(self, n_steps: int) -> int:
        """Round a number of steps up to whole blocks."""
        return n_steps + -n_steps % self.block_size

    @abstractmethod
    def residual_norm(self) -> float:
        """Return ‖b − A x‖, at the cost of one pass after any new steps."""

    @abstractmethod
    def _judged_norms(self) -> tuple[float, float]:
        """Return the scaled norms of b − A x and b, on the rows that have to hold."""

    @abstractmethod
    def _take_steps(self, most: int) -> int:
        """Make one kernel call, and return how many steps it took."""

    def _scaled(self, x: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(x, self.system.dtype) / self.system.x_scale

    def _weight_schedule(self, count: int) -> tuple[Array, Array]:
        """Return SRK's weight off the support, and its size, for the next steps."""
        j = np.arange(self.n_steps + 1, self.n_steps + count + 1, dtype=np.intp)
        sizes = np.maximum(self._support_size, self.system.n_columns + 1 - j)
        return 1 / np.sqrt(j), sizes


class PlainIteration(Iteration):
    """The paper's steps on a real system, with rows that are chosen without x."""

    system: RealSystem

    def __init__(
        self,
        system: RealSystem,
        options: StepOptions,
        rng: Generator,
        x0: Array | None = None,
    ) -> None:
        super().__init__(system, options, x0)
        self._relaxation = options.relaxation
        self._next_rows = row_source(system, options.rows, rng)
        self._inside = np.ones(system.n_columns, np.uint8)
        self._residual = system.target_norm if x0 is None else None
        self._first_residual = 0.0 if system.target_norm else self._judged_norms()[0]
        # A call costs O(n) by itself, which wide sparse rows spread over more steps.
        self._steps_per_call = min(
            ENTRIES_PER_CALL // (system.longest_row + 1) + 1,
            max(STEPS_PER_CALL, system.n_columns),
        )

    @property
    def support(self) -> Array:
        """The mask of S at its final size: the largest entries of the iterate."""
        mask = np.zeros(len(self._x), bool)
        mask[np.argsort(-abs(self._x), kind="stable")[: self._support_size]] = True
        return mask

    def residual_norm(self) -> float:
        return self._judged_norms()[0] * self.system.b_scale

    def _judged_norms(self) -> tuple[float, float]:
        if self._residual is None:
            self._residual = self.system.residual_norm(self._x)
        return self._residual, self.system.target_norm

    def _take_steps(self, most: int) -> int:
        count = min(most, self._steps_per_call)
        order = self._next_rows(self.n_steps, self.n_steps + count)
        if self._weighted:
            schedule = self._weight_schedule(count)
            self.system.project_weighted(
                order, *schedule, self._relaxation, self._x, self._inside
            )
        else:
            self.system.project(order, self._relaxation, self._x)
        self._residual = None
        return count
