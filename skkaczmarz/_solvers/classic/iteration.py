"""Randomized Kaczmarz (RK) and sparse randomized Kaczmarz (SRK).

Step j = 1, 2, … takes a row a and its right-hand side b, and with u = w ⊙ a sets

    x += relaxation · (b − u·x) / ‖u‖² · conj(u).

In RK (Strohmer and Vershynin, 2009) w is 1. In SRK (Mansour and Yılmaz, 2013) it is 1
on the max(support_size, n − j + 1) largest entries of x, and 1/√j elsewhere.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..._data.system import System
from ..._kernels.sampling import Sampler
from ..._utils.typing import Array

# Matrix entries that one kernel call may visit: Ctrl-C waits for its end.
ENTRIES_PER_CALL = 2**21
# Steps whose rows and weights are laid out at once, few enough to stay in cache.
STEPS_PER_CALL = 2**13

ROW_RULES = ("norm", "uniform", "cyclic")

# Gives the rows of the steps from ``start`` up to ``stop``, asked for in sequence.
RowSource: TypeAlias = Callable[[int, int], Array]


class PlainIteration:
    """RK or, with a ``support_size``, SRK, which can be resumed after any step.

    ``rows`` is one of ``ROW_RULES`` or a vector of valid ``intp`` row indices, whose
    length is the ``step_limit`` that callers must keep to. The rows taken do not depend
    on how the steps are split between calls.
    """

    def __init__(
        self,
        system: System,
        rng: np.random.Generator,
        *,
        support_size: int | None = None,
        rows: str | Array = "norm",
        relaxation: float = 1.0,
        x0: Array | None = None,
    ) -> None:
        n = system.n_columns
        self.n_steps = 0
        self.step_limit = None if isinstance(rows, str) else len(rows)
        self.system = system
        self._support_size = n if support_size is None else min(support_size, n)
        self._relaxation = relaxation
        self._next_rows = _row_source(system, rows, rng)
        self._inside = np.ones(n, np.uint8)
        self._x: Array = np.zeros(n, system.dtype)
        self._residual: float | None = system.target_norm
        if x0 is not None:
            with np.errstate(over="ignore"):
                self._x[:] = np.asarray(x0, system.dtype) / system.x_scale
            self._residual = None
        self._reference = system.target_norm or self._scaled_residual() or 1.0
        # A call costs O(n) by itself, which wide sparse rows spread over more steps.
        self._steps_per_call = min(
            ENTRIES_PER_CALL // (system.longest_row + 1) + 1, max(STEPS_PER_CALL, n)
        )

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

    @property
    def support(self) -> Array:
        """The mask of S at its final size: the largest entries of the iterate."""
        mask = np.zeros(len(self._x), bool)
        mask[np.argsort(-abs(self._x), kind="stable")[: self._support_size]] = True
        return mask

    def residual_norm(self) -> float:
        """Return ‖b − A x‖, at the cost of one pass after any new steps."""
        return self._scaled_residual() * self.system.b_scale

    def relative_residual(self) -> float:
        """Return ‖b − A x‖ over ‖b‖ or, if b is zero, over the first residual."""
        return self._scaled_residual() / self._reference

    def advance(self, n_steps: int) -> None:
        """Take ``n_steps`` more steps."""
        end = self.n_steps + n_steps
        while self.n_steps < end:
            self._step_to(min(self.n_steps + self._steps_per_call, end))

    def _step_to(self, stop: int) -> None:
        system, n = self.system, self.system.n_columns
        order = self._next_rows(self.n_steps, stop)
        if self._support_size == n:
            system.project(order, self._relaxation, self._x)
        else:
            j = np.arange(self.n_steps + 1, stop + 1, dtype=np.intp)
            sizes = np.maximum(self._support_size, n + 1 - j)
            system.project_weighted(
                order, 1 / np.sqrt(j), sizes, self._relaxation, self._x, self._inside
            )
        self.n_steps, self._residual = stop, None

    def _scaled_residual(self) -> float:
        if self._residual is None:
            self._residual = self.system.residual_norm(self._x)
        return self._residual


def _row_source(
    system: System, rows: str | Array, rng: np.random.Generator
) -> RowSource:
    if not isinstance(rows, str):
        return lambda start, stop: rows[start:stop]
    if rows == "cyclic":
        return lambda start, stop: np.arange(start, stop, dtype=np.intp) % system.n_rows
    # In a zero matrix every step is skipped, whichever row is drawn.
    by_norm = rows == "norm" and system.sampling_weights.any()
    sampler = Sampler(system.sampling_weights if by_norm else np.ones(system.n_rows))
    return lambda start, stop: sampler.draw(stop - start, rng)
