"""The settings of an iteration, and the rows that its steps take under each rule."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.random import Generator

from ..._kernels.sampling import Sampler
from ..._utils.typing import Array

# By default a run may take this many passes over the longer side of A.
DEFAULT_PASSES = 100
# Steps on small systems are cheap, and the paper's wide ones need tens of thousands.
MIN_DEFAULT_STEPS = 100_000
# A check costs at least as much as this many steps, however small the system.
MIN_DEFAULT_CHECK_EVERY = 100

ROW_RULES = ("norm", "uniform", "cyclic", "shuffled", "greedy")

# Gives the rows of the steps from ``start`` up to ``stop``, asked for in sequence. They
# do not depend on how the steps are split between calls.
RowSource: TypeAlias = Callable[[int, int], Array]


class StepOptions(NamedTuple):
    """What a step does. The defaults give RK."""

    support_size: int | None = None
    rows: Any = "norm"  # one of ROW_RULES, or a vector of intp indices
    n_candidates: int = 1  # 1 unless the rule is greedy
    block_size: int = 1
    relaxation: float = 1.0
    bounds: Any = None  # or a lower and an upper vector
    quantile: float | None = None
    outliers: str = "skip"
    damp: float = 0.0
    prox: Callable[[Array], Any] | None = None
    real: bool = False

    @property
    def take_single_rows(self) -> bool:
        """Whether each step projects onto one row, which is chosen without x."""
        return self.n_candidates == self.block_size == 1

    @property
    def are_plain(self) -> bool:
        """Whether each step is the paper's, and nothing else changes x."""
        additions = self.bounds, self.quantile, self.damp, self.prox
        return self.take_single_rows and additions == (None, None, 0, None)


class Stopping(NamedTuple):
    """When an iteration is checked, and when it ends."""

    max_steps: int | None
    rtol: float
    atol: float
    check_every: int | None
    callback: Callable[[Array], object] | None


def default_max_steps(shape: tuple[int, int]) -> int:
    return max(DEFAULT_PASSES * max(shape), MIN_DEFAULT_STEPS)


def default_check_every(shape: tuple[int, int]) -> int:
    return max(*shape, MIN_DEFAULT_CHECK_EVERY)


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
