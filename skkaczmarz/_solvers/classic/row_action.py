"""Steps on the rows of a matrix with any option, for one system after another.

- Block Kaczmarz (Elfving, 1980; Needell and Tropp, 2014): for a block U of weighted
  rows, x += relaxation · U⁺ (b − U x).
- Greedy choice (Eldar and Needell, 2011): of some drawn rows, take the one of greatest
  distance |b − u·x| / ‖u‖.
"""

import numpy as np
from numpy.random import Generator

from ..._kernels.iterate import Iterate
from ..._kernels.row_action import RowAction
from ..._utils.typing import Array
from .general import GeneralIteration
from .general_system import MatrixSystem
from .iteration import STEPS_PER_CALL
from .options import StepOptions
from .row_choice import candidate_source

# The numbers that any one array of a block may hold: 1 GiB.
MAX_BLOCK_ENTRIES = 2**27


class RowActionIteration(GeneralIteration):
    """Callers advance it by multiples of ``block_size``, except at its end."""

    system: MatrixSystem

    def __init__(
        self,
        system: MatrixSystem,
        options: StepOptions,
        rng: Generator,
        x0: Array | None = None,
    ) -> None:
        super().__init__(system, options, x0)
        rows, matrix = options.rows, system.matrix
        n_candidates = min(options.n_candidates, system.n_rows)
        self.block_size = min(options.block_size, self.step_limit or system.n_rows)
        if isinstance(rows, str) and self.block_size == system.n_rows:
            rows, n_candidates = "cyclic", 1  # draws would repeat some and miss others
        _check_block(system, self.block_size, n_candidates)
        self._candidates = candidate_source(
            system.n_rows, lambda: matrix.squared_norms, rows, n_candidates, rng
        )
        self._steps_per_call = self.round_up(STEPS_PER_CALL // n_candidates + 1)
        self._action = RowAction(
            matrix, self.block_size, options.relaxation, self._shortens
        )
        self._iterates = self._new_iterates()

    def _project(self, wanted: int) -> int:
        count = min(wanted, self._steps_per_call)
        candidates = self._candidates(self.n_steps, self.n_steps + count)
        off_weights, sizes = (
            self._weight_schedule(count) if self._weighted else (None, None)
        )
        for iterate, limit in zip(self._iterates, self._max_distances, strict=True):
            self._action.take_steps(iterate, candidates, off_weights, sizes, limit)
        return count

    def _replace_x(self, x: Array) -> None:
        super()._replace_x(x)
        self._iterates = self._new_iterates()  # SRK's weights ranked the earlier x

    def _new_iterates(self) -> list[Iterate]:
        return [
            Iterate(
                self.system.matrix,
                self.system.targets[k],
                self._unknowns[k],
                self._weighted,
                (self._bounds[0][k], self._bounds[1][k]) if self._bounds else None,
                None if self._excess is None else self._excess[k],
            )
            for k in range(self.system.n_systems)
        ]


def _check_block(system: MatrixSystem, block_size: int, n_candidates: int) -> None:
    n_parts = 2 if system.dtype == np.complex128 else 1
    rank = min(block_size, system.n_unknowns)
    per_row = max(n_parts**2 * rank, n_parts * system.matrix.longest_row, n_candidates)
    if block_size > 1 and block_size * per_row > MAX_BLOCK_ENTRIES:
        raise ValueError(
            f"A block of {block_size} rows needs an array of {block_size * per_row} "
            f"numbers, above the limit of {MAX_BLOCK_ENTRIES}. Lower block_size."
        )
