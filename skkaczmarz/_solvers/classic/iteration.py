"""Randomized Kaczmarz (RK) and sparse randomized Kaczmarz (SRK).

Step j = 1, 2, … takes a row a and its right-hand side b, and with u = w ⊙ a sets

    x += relaxation · (b − u·x) / ‖u‖² · conj(u).

In RK (Strohmer and Vershynin, 2009) w is 1. In SRK (Mansour and Yılmaz, 2013) it is 1
on the max(support_size, n − j + 1) largest entries of x, and 1/√j elsewhere.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.random import Generator
from scipy import sparse

from ..._kernels import passes, rk, srk_dense, srk_sparse
from ..._kernels.rows import Rows
from ..._utils.numerics import ENTRIES_PER_CALL
from ..._utils.typing import Array, Matrix
from .options import StepOptions, row_source
from .system import are_in_safe_range, matrix_scale, power_of_two, solution_scale

# An entry of a sparse row costs SRK about as much as this many cost RK, since x has to
# be ranked again.
SRK_COST_PER_ENTRY = 16
# The rows and weights of this many steps are drawn at once, and then stay in cache.
STEPS_PER_CALL = 2**13


class Iteration(ABC):
    """RK or, with a ``support_size``, SRK, which can be paused and resumed.

    Callers keep to ``step_limit``. It starts as the number of steps that the given row
    indices allow, or None under a rule, and callers may lower it.
    """

    block_size = 1

    def __init__(self, shape: tuple[int, int], options: StepOptions) -> None:
        self.shape, n = shape, shape[1]
        self.n_steps = 0
        self.step_limit = None if isinstance(options.rows, str) else len(options.rows)
        self._support_size = min(options.support_size or n, n)
        self._weighted = self._support_size < n

    @property
    @abstractmethod
    def x(self) -> Array:
        """A copy of the iterate, in the units of A and b."""

    def advance(self, n_steps: int) -> None:
        """Take ``n_steps`` more steps. In a list of blocks, finish the last one."""
        end = self.n_steps + n_steps
        while self.n_steps < end:
            self.n_steps += self._take_steps(end - self.n_steps)

    def round_up(self, n_steps: int) -> int:
        """Round a number of steps up to a multiple of ``block_size``."""
        return n_steps + -n_steps % self.block_size

    @abstractmethod
    def meets_tolerance(self, rtol: float, atol: float) -> bool:
        """Tell whether ‖b − A x‖ ≤ max(atol, rtol ‖b‖).

        If b is zero, the residual of the start stands in for it.
        """

    @abstractmethod
    def residual_norm(self) -> float | Array:
        """Return ‖b − A x‖, at the cost of one pass after any new steps."""

    @abstractmethod
    def row_norms(self) -> Array:
        """Return the norm of the row that each equation's steps project onto."""

    @abstractmethod
    def _take_steps(self, wanted: int) -> int:
        """Take at least one of the steps that are wanted, and return their number."""

    def _weight_schedule(self, count: int) -> tuple[Array, Array]:
        """Return SRK's weight off the support, and its size, for the next steps."""
        j = np.arange(self.n_steps + 1, self.n_steps + count + 1, dtype=np.intp)
        return 1 / np.sqrt(j), np.maximum(self._support_size, self.shape[1] + 1 - j)


def steps_per_call(entries_per_step: int, n_columns: int) -> int:
    """A kernel call may also visit all of x, so on wide sparse rows it takes more."""
    most = ENTRIES_PER_CALL // (entries_per_step + 1) + 1
    return min(most, max(STEPS_PER_CALL, n_columns))


def scaled(x: Array, x_scale: float | Array) -> Array:
    """Return x in a system's own units. An overflow is reported by ``unscaled``."""
    with np.errstate(over="ignore", invalid="ignore"):
        return x / x_scale


def unscaled(x: Array, x_scale: float | Array) -> Array:
    """Return x in the units of A and b."""
    with np.errstate(over="ignore", invalid="ignore"):
        x = x * x_scale
    if not np.isfinite(x).all():
        raise ValueError(
            "The iterate overflowed: the rows, the right-hand side and the "
            "starting point differ too much in magnitude. Rescale them."
        )
    return x


class RealSystem:
    """The system ``(X - shift) x = b`` with optional weights on its equations.

    X is a finite array or canonical CSR matrix. It is never densified, nor copied if
    it is C-ordered float32 or float64. A weight leaves its row's hyperplane where it
    is, so it counts only in the residual and in ``sampling_weights``, which are the
    weighted squared norms of the rows.

    The methods take x divided by ``x_scale`` and give residuals divided by ``b_scale``.
    They trust their arguments.
    """

    def __init__(
        self,
        X: Matrix,
        b: Array,
        shift: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        self.shape = self.n_rows, self.n_columns = X.shape
        self.sparse = sparse.issparse(X)
        self.longest_row = int(np.diff(X.indptr).max()) if self.sparse else X.shape[1]
        self._weights = None if weights is None else weights / np.float64(weights.max())
        self._forced = np.zeros(self.n_columns, np.uint8)

        self._load(X, shift, 1.0)
        if not are_in_safe_range(self.sampling_weights):
            self._load(X, shift, matrix_scale(X))

        b = np.asarray(b if weights is None else np.where(weights, b, 0), np.float64)
        self.b_scale = power_of_two(b) if b.any() else self.a_scale
        self.x_scale = solution_scale(self.b_scale, self.a_scale)
        self.targets = b / self.b_scale
        self.target_norm = float(np.sqrt(self._weigh(self.targets**2).sum()))

    def _load(self, X: Matrix, shift: Array | None, a_scale: float) -> None:
        self.a_scale, self._inverse_scale = a_scale, 1 / a_scale
        scales = None if a_scale == 1 else np.full(self.n_columns, self._inverse_scale)
        self._rows = Rows(X, shift, scales)
        self.sampling_weights = self._weigh(passes.squared_norms(self._rows))

    def _weigh(self, squares: Array) -> Array:
        if self._weights is None:
            return squares
        # The squares of a deleted row may have overflowed.
        return np.where(self._weights, squares, 0) * self._weights

    def residual_norm(self, x: Array) -> float:
        """Return the norm of b - A x, with weights scaled to a maximum of 1."""
        _, squares = passes.residual_products(
            self._rows,
            self._weights,
            self.targets[:, None],
            self._inverse_scale * x[None],
        )
        return float(np.sqrt(squares[0]))

    def project(self, order: Array, relaxation: float, x: Array) -> None:
        """Project x, in place, onto each row in ``order``."""
        rk.project(self._rows, order, self.targets[order][:, None], x[None], relaxation)

    def project_weighted(
        self,
        order: Array,
        off_weights: Array,
        sizes: Array,
        relaxation: float,
        x: Array,
        inside: Array,
    ) -> None:
        """Project onto rows weighted off the support: see ``srk_dense``."""
        kernel = srk_sparse if self.sparse else srk_dense
        steps = order, self.targets[order], off_weights, sizes, relaxation
        kernel.weighted_steps(self._rows, *steps, x, inside, self._forced, False)


class PlainIteration(Iteration):
    """The paper's steps on a real system, with rows that are chosen without x."""

    def __init__(
        self,
        system: RealSystem,
        options: StepOptions,
        rng: Generator,
        x0: Array | None = None,
    ) -> None:
        super().__init__(system.shape, options)
        self.system = system
        self._x: Array = np.zeros(system.n_columns)
        if x0 is not None:
            self._x = scaled(np.asarray(x0, np.float64), system.x_scale)
        self._relaxation = options.relaxation
        self._next_rows = row_source(
            system.n_rows, lambda: system.sampling_weights, options.rows, rng
        )
        self._inside = np.ones(system.n_columns, np.uint8)
        self._residual = system.target_norm if x0 is None else None
        self._reference = system.target_norm or self._scaled_residual() or 1.0
        cost = SRK_COST_PER_ENTRY * system.longest_row
        self._steps_per_call = steps_per_call(cost, system.n_columns)

    @property
    def x(self) -> Array:
        return unscaled(self._x, self.system.x_scale)

    @property
    def support(self) -> Array:
        """The mask of S at its final size: the largest entries of the iterate."""
        return largest_entries(self._x, self._support_size)

    def meets_tolerance(self, rtol: float, atol: float) -> bool:
        residual = self._scaled_residual()
        relative = residual / self._reference
        return relative <= rtol or residual <= atol / self.system.b_scale

    def residual_norm(self) -> float:
        return self._scaled_residual() * self.system.b_scale

    def row_norms(self) -> Array:
        return self.system.a_scale * np.sqrt(self.system.sampling_weights)

    def _scaled_residual(self) -> float:
        if self._residual is None:
            self._residual = self.system.residual_norm(self._x)
        return self._residual

    def _take_steps(self, wanted: int) -> int:
        count = min(wanted, self._steps_per_call)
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


def largest_entries(x: Array, count: int) -> Array:
    """Return a mask of the entries of largest magnitude, the first of equal ones."""
    sizes = abs(x)
    least = np.partition(sizes, -count)[-count] if count else np.inf
    mask = sizes > least
    mask[np.flatnonzero(sizes == least)[: count - np.count_nonzero(mask)]] = True
    return mask
