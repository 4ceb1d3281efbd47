"""RK and SRK with the options of row-action methods, for real or complex systems.

- Block Kaczmarz (Elfving, 1980; Needell and Tropp, 2014): for a block U of weighted
  rows, x += relaxation · U⁺ (b − U x).
- Greedy choice (Eldar and Needell, 2011): of some drawn rows, take the one of greatest
  distance |b − u·x| / ‖u‖.
- Projected Kaczmarz, or constrained ART: after each step, x = clip(x, lower, upper).
- Quantile RK (Haddock, Needell, Rebrova and Swartworth, 2022): skip a row whose
  distance is above a quantile of all the rows' distances. The quantile costs a pass, so
  it is renewed once a sweep and not at each step. Convergence is judged on the rows
  within it, provided that they include a fair part of each column's.
"""

import numpy as np
from numpy.random import Generator
from scipy.linalg import norm

from ..._kernels.row_action import RowAction
from ..._utils.typing import Array
from .iteration import STEPS_PER_CALL, Iteration
from .options import StepOptions
from .row_choice import candidate_source
from .system import GeneralSystem

# The numbers that any one array of a block may hold: 1 GiB.
MAX_BLOCK_ENTRIES = 2**27
# The row at the quantile is kept, even if the kernel rounds its distance otherwise.
ROUNDING = 1e-14
# Were the skipped rows spread evenly, each column would keep the quantile's fraction of
# its rows. With less than this part of that, the column is wrong rather than the rows.
MIN_KEPT_PART = 0.5


class RowActionIteration(Iteration):
    """Callers advance it by whole blocks, except at its end."""

    system: GeneralSystem

    def __init__(
        self,
        system: GeneralSystem,
        options: StepOptions,
        rng: Generator,
        x0: Array | None = None,
    ) -> None:
        super().__init__(system, options, x0)
        rows = options.rows
        n_candidates = min(options.n_candidates, system.n_rows)
        self.block_size = min(options.block_size, self.step_limit or system.n_rows)
        if isinstance(rows, str) and self.block_size == system.n_rows:
            rows, n_candidates = "cyclic", 1  # draws would repeat some and miss others
        _check_block(system, self.block_size, n_candidates)
        self._candidates = candidate_source(system, rows, n_candidates, rng)
        self._steps_per_call = self.round_up(STEPS_PER_CALL // n_candidates + 1)
        self._quantile, self._max_distance = options.quantile, np.inf
        self._bounds = options.bounds
        self._scaled_bounds = self._bounds and (
            self._scaled(self._bounds[0]),
            self._scaled(self._bounds[1]),
        )
        self._residuals: Array | None = None
        self._action = RowAction(
            system.matrix,
            system.targets,
            self._x,
            self._weighted,
            self.block_size,
            options.relaxation,
            self._scaled_bounds,
        )
        self._first_residual = self._judged_norms()[0]

    @property
    def x(self) -> Array:
        # The start may lie outside, and a scaled bound may have underflowed.
        return np.clip(super().x, *self._bounds) if self._bounds else super().x

    def has_converged(self, rtol: float, atol: float) -> bool:
        converged = super().has_converged(rtol, atol)
        if not converged or self._quantile is None:
            return converged
        # In a sparse A, all the rows that contain a wrong entry of x can be skipped as
        # if they were corrupted, while the others converge.
        distances, max_distance = self._distances(self._quantile)
        reference = self._judged_norms()[1] or self._first_residual
        tolerance = max(rtol * reference, atol / self.system.b_scale)
        fails = (distances > max_distance) & (
            abs(self._current_residuals()) > tolerance
        )
        kept, failed = (
            self.system.matrix.count_nonzero(np.flatnonzero(mask))
            for mask in (~fails, fails)
        )
        return bool((kept >= MIN_KEPT_PART * self._quantile * (kept + failed)).all())

    def residual_norm(self) -> float:
        return _norm(self._current_residuals()) * self.system.b_scale

    def _judged_norms(self) -> tuple[float, float]:
        residuals, targets = self._current_residuals(), self.system.targets
        if self._quantile is not None:
            distances, max_distance = self._distances(self._quantile)
            trusted = ~(distances > max_distance)
            residuals, targets = residuals[trusted], targets[trusted]
        return _norm(residuals), _norm(targets)

    def _take_steps(self, most: int) -> int:
        count = min(most, self._steps_per_call)
        if self._quantile is not None:
            sweep = self.round_up(self.system.n_rows)
            if self.n_steps % sweep == 0:
                _, self._max_distance = self._distances(self._quantile)
            count = min(count, sweep - self.n_steps % sweep)
        candidates = self._candidates(self.n_steps, self.n_steps + count)
        off_weights, sizes = (
            self._weight_schedule(count) if self._weighted else (None, None)
        )
        self._action.take_steps(candidates, off_weights, sizes, self._max_distance)
        self._residuals = None
        return count

    def _current_residuals(self) -> Array:
        if self._residuals is None:
            bounds = self._scaled_bounds
            x = np.clip(self._x, *bounds) if bounds else self._x
            self._residuals = self.system.residuals(x)
        return self._residuals

    def _distances(self, quantile: float) -> tuple[Array, float]:
        """Return the distance of each row, and their quantile.

        A zero row is infinitely far or, if it reads 0 = 0, has the distance NaN and no
        part in the quantile.
        """
        with np.errstate(all="ignore"):
            norms = np.sqrt(self.system.matrix.squared_norms)
            distances = abs(self._current_residuals()) / norms
        known = distances[~np.isnan(distances)]
        if not known.size:
            return distances, np.inf
        return distances, (1 + ROUNDING) * float(
            np.quantile(known, quantile, method="lower")
        )


def _norm(vector: Array) -> float:
    """Unlike NumPy's norm, this takes a corrupted entry whose square overflows."""
    return float(norm(vector, check_finite=False))


def _check_block(system: GeneralSystem, block_size: int, n_candidates: int) -> None:
    n_parts = 2 if system.dtype == np.complex128 else 1
    rank = min(block_size, system.n_columns)
    per_row = max(n_parts**2 * rank, n_parts * system.longest_row, n_candidates)
    if block_size > 1 and block_size * per_row > MAX_BLOCK_ENTRIES:
        raise ValueError(
            f"A block of {block_size} rows needs an array of {block_size * per_row} "
            f"numbers, above the limit of {MAX_BLOCK_ENTRIES}. Lower block_size."
        )
