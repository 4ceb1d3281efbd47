"""Steps on the rows of a matrix with any option.

- Block Kaczmarz (Elfving, 1980; Needell and Tropp, 2014): for a block U of weighted
  rows, x += relaxation · U⁺ (b − U x).
- Greedy choice (Eldar and Needell, 2011): of some drawn rows, take the one of greatest
  distance |b − u·x| / ‖u‖.

Several systems take their steps one after another or, like the slices of a scan, side
by side. Then they are dealt into groups, which the kernel takes in vector instructions
and which threads share out. Each system gets the steps that it would get alone.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from ..._kernels import slices
from ..._kernels.iterate import Iterate
from ..._kernels.row_action import RowAction
from ..._kernels.slices import GROUP_SIZE
from ..._utils.numerics import MAX_ARRAY_ENTRIES
from ..._utils.threads import count_threads, map_in_order
from ..._utils.typing import Array
from .general import GeneralIteration
from .iteration import STEPS_PER_CALL, steps_per_call
from .options import StepOptions, candidate_source, row_source
from .system import MatrixSystem

# Calls that visit fewer entries than this end sooner than a thread starts.
MIN_ENTRIES_FOR_THREADS = 2**16
# The unit in which processors load memory.
CACHE_LINE_BYTES = 64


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
    if block_size > 1 and block_size * per_row > MAX_ARRAY_ENTRIES:
        raise ValueError(
            f"A block of {block_size} rows needs an array of {block_size * per_row} "
            f"numbers, above the limit of {MAX_ARRAY_ENTRIES}. Lower block_size."
        )


def suits_slices(system: MatrixSystem, options: StepOptions) -> bool:
    """Tell whether several real systems take the same, unweighted, single rows."""
    n = system.n_columns
    return (
        system.n_systems > 1
        and system.dtype == np.float64
        and options.take_single_rows
        and (options.support_size or n) >= n
    )


class SliceIteration(GeneralIteration):
    """Systems side by side, in arrays of shape (groups, entries, ``GROUP_SIZE``)."""

    system: MatrixSystem

    def __init__(
        self,
        system: MatrixSystem,
        options: StepOptions,
        rng: Generator,
        x0: Array | None = None,
    ) -> None:
        self._n_groups = -(-system.n_systems // GROUP_SIZE)
        super().__init__(system, options, x0)
        self._next_rows = row_source(
            system.n_rows, lambda: system.matrix.squared_norms, options.rows, rng
        )
        self._targets = self._arrange(system.targets)
        infinite = np.full((self._n_groups, 1, GROUP_SIZE), np.inf)
        self._lower, self._upper = self._bounds or (-infinite, infinite)
        self._n_threads = count_threads(None)
        self._rows_per_call = steps_per_call(
            system.matrix.longest_row, system.n_columns
        )

    def _arrange(self, vectors: Array) -> Array:
        """The last group is filled up with systems that are zero throughout."""
        state = _aligned_zeros((self._n_groups, vectors.shape[1], GROUP_SIZE))
        for number, group in enumerate(state):
            members = vectors[number * GROUP_SIZE : (number + 1) * GROUP_SIZE]
            group[:, : len(members)] = members.T
        return state

    def _collect(self, state: Array) -> Array:
        columns = state.swapaxes(0, 1).reshape(state.shape[1], -1)
        return columns.T[: self.system.n_systems]

    def _zeros(self, length: int, dtype: type) -> Array:
        return _aligned_zeros((self._n_groups, length, GROUP_SIZE))

    def _project(self, wanted: int) -> int:
        needs_clipping = self._starts_outside and self.n_steps == 0
        count = 1 if needs_clipping else min(wanted, self._rows_per_call)
        order = self._next_rows(self.n_steps, self.n_steps + count)
        max_distances = self._arrange(self._max_distances[:, np.newaxis])

        def take_steps(group: int) -> None:
            slices.take_steps(
                self.system.matrix,
                order,
                self._targets[group],
                self._unknowns[group],
                self._options.relaxation,
                self._lower[group],
                self._upper[group],
                None if self._excess is None else self._excess[group],
                max_distances[group, 0],
                self._shortens,
            )

        self._for_each_group(take_steps, count)
        if needs_clipping:  # the kernel clips only the columns of its rows
            self._clip(self._x, self._bounds)
        return count

    def _products(self, unknowns: Array, n_rows: int) -> Array:
        products = self._zeros(n_rows, np.float64)
        for first in range(0, n_rows, self._rows_per_call):
            out = products[:, first : first + self._rows_per_call]

            def multiply(group: int, first: int = first, out: Array = out) -> None:
                slices.multiply(self.system.matrix, unknowns[group], first, out[group])

            self._for_each_group(multiply, out.shape[1])
        return self._collect(products)

    def _for_each_group(self, call: Callable[[int], None], n_rows: int) -> None:
        entries = n_rows * self.system.matrix.longest_row
        n_threads = self._n_threads if entries >= MIN_ENTRIES_FOR_THREADS else 1
        for _ in map_in_order(call, range(self._n_groups), n_threads):
            pass


def _aligned_zeros(shape: tuple[int, int, int]) -> Array:
    """Start on a cache line, so that no vector of a group straddles two."""
    size = shape[0] * shape[1] * shape[2]
    padded = np.zeros(size + CACHE_LINE_BYTES // 8)
    skip = -padded.ctypes.data % CACHE_LINE_BYTES // 8
    return padded[skip : skip + size].reshape(shape)
