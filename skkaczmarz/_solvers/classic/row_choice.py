"""The rows that the steps take, or choose among, under each rule."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from ..._kernels.sampling import Sampler
from ..._utils.typing import Array

ROW_RULES = ("norm", "uniform", "cyclic", "shuffled", "greedy")

# Gives the rows of the steps from ``start`` up to ``stop``, asked for in sequence. They
# do not depend on how the steps are split between calls.
RowSource: TypeAlias = Callable[[int, int], Array]


def row_source(
    count: int, weights: Callable[[], Array], rows: str | Array, rng: Generator
) -> RowSource:
    """Return the given indices, or a rule's draws among ``count`` rows or blocks.

    ``weights`` gives their squared norms. It is called only if the rule draws by norm,
    as the greedy rule also does, because the norm of an operator costs products.
    """
    if not isinstance(rows, str):
        return lambda start, stop: rows[start:stop]
    if rows == "cyclic":
        return lambda start, stop: np.arange(start, stop, dtype=np.intp) % count
    if rows == "shuffled":
        return _Shuffled(count, rng)
    odds = np.ones(count) if rows == "uniform" else weights()
    # In a zero matrix every step is skipped, whichever row is drawn.
    sampler = Sampler(odds if odds.any() else np.ones(count))
    return lambda start, stop: sampler.draw(stop - start, rng)


def candidate_source(
    count: int,
    weights: Callable[[], Array],
    rows: str | Array,
    n_candidates: int,
    rng: Generator,
) -> RowSource:
    """Return ``n_candidates`` rows for each step, or all rows if that is ``count``."""
    if 1 < n_candidates == count:
        every_row = np.arange(count, dtype=np.intp)
        return lambda start, stop: np.broadcast_to(every_row, (stop - start, count))
    source = row_source(count, weights, rows, rng)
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
