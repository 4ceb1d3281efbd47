"""The rows that the steps take, or choose among, under each rule."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from ..._kernels.sampling import Sampler
from ..._utils.typing import Array
from .system import System

ROW_RULES = ("norm", "uniform", "cyclic", "shuffled", "greedy")

# Gives the rows of the steps from ``start`` up to ``stop``, asked for in sequence. They
# do not depend on how the steps are split between calls.
RowSource: TypeAlias = Callable[[int, int], Array]


def row_source(system: System, rows: str | Array, rng: Generator) -> RowSource:
    """Return the given indices or the draws of a rule. Greedy draws by norm."""
    if not isinstance(rows, str):
        return lambda start, stop: rows[start:stop]
    if rows == "cyclic":
        return lambda start, stop: np.arange(start, stop, dtype=np.intp) % system.n_rows
    if rows == "shuffled":
        return _Shuffled(system.n_rows, rng)
    # In a zero matrix every step is skipped, whichever row is drawn.
    by_norm = rows != "uniform" and system.sampling_weights.any()
    sampler = Sampler(system.sampling_weights if by_norm else np.ones(system.n_rows))
    return lambda start, stop: sampler.draw(stop - start, rng)


def candidate_source(
    system: System, rows: str | Array, n_candidates: int, rng: Generator
) -> RowSource:
    """Return ``n_candidates`` rows for each step. As many as there are means all."""
    if 1 < n_candidates == system.n_rows:
        every_row = np.arange(system.n_rows, dtype=np.intp)
        return lambda start, stop: np.broadcast_to(
            every_row, (stop - start, n_candidates)
        )
    source = row_source(system, rows, rng)
    return lambda start, stop: source(
        start * n_candidates, stop * n_candidates
    ).reshape(-1, n_candidates)


class _Shuffled:
    """Every row once a sweep, in a new order each time (random reshuffling)."""

    def __init__(self, n_rows: int, rng: Generator) -> None:
        self._rows, self._rng = np.arange(n_rows, dtype=np.intp), rng
        self._unused: Array = self._rows[:0]

    def __call__(self, start: int, stop: int) -> Array:
        count = stop - start
        if count > len(self._unused):
            n_sweeps = -(-(count - len(self._unused)) // len(self._rows))
            sweeps = self._rng.permuted(np.tile(self._rows, (n_sweeps, 1)), axis=1)
            self._unused = np.concatenate([self._unused, sweeps.ravel()])
        taken, self._unused = self._unused[:count], self._unused[count:]
        return taken
