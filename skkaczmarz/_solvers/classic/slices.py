"""Single-row steps on many real systems side by side, such as the slices of a scan.

The systems are dealt into groups, which the kernel takes in vector instructions and
which threads share out. Each system gets the steps that it would get alone.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from ..._kernels import slices
from ..._kernels.slices import GROUP_SIZE
from ..._utils.threads import count_threads, map_in_order
from ..._utils.typing import Array
from .general import GeneralIteration
from .general_system import MatrixSystem
from .iteration import STEPS_PER_CALL
from .options import StepOptions
from .row_choice import row_source

# One kernel call visits at most this many entries of A, some hundredths of a second,
# since Ctrl-C waits for its end. Shorter calls would keep moving groups out of cache.
ENTRIES_PER_GROUP_CALL = 2**23
# Calls that visit fewer entries than this end sooner than a thread starts.
MIN_ENTRIES_FOR_THREADS = 2**16
CACHE_LINE_BYTES = 64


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
    """Its state has the shape (groups, entries of a vector, ``GROUP_SIZE``)."""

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
        self._rows_per_call = min(
            ENTRIES_PER_GROUP_CALL // (system.matrix.longest_row + 1) + 1,
            max(STEPS_PER_CALL, system.n_columns),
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
