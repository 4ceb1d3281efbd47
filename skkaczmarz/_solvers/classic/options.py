"""The settings of an iteration, which the two public functions describe."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..._utils.typing import Array

# By default a run may take this many passes over the longer side of A. Small systems
# get more, since their steps are cheap and the paper's wide ones need tens of
# thousands.
DEFAULT_PASSES = 100
MIN_DEFAULT_STEPS = 100_000
# A check costs at least as much as this many steps, however small the system.
MIN_DEFAULT_CHECK_EVERY = 100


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
