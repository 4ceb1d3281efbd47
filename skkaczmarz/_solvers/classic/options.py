"""The settings of an iteration, which the two public functions describe."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..._utils.typing import Array


class StepOptions(NamedTuple):
    """What a step does. The defaults give RK."""

    support_size: int | None = None
    rows: Any = "norm"  # one of ROW_RULES, or a vector of intp row indices
    n_candidates: int = 1  # 1 unless the rule is greedy
    block_size: int = 1
    relaxation: float = 1.0
    bounds: Any = None  # or a lower and an upper vector
    quantile: float | None = None

    @property
    def are_plain(self) -> bool:
        """Whether each step is the paper's, on a row that is chosen without x."""
        single = self.n_candidates == self.block_size == 1
        return single and self.bounds is None and self.quantile is None


class Stopping(NamedTuple):
    """When an iteration is checked, and when it ends."""

    max_steps: int | None
    rtol: float
    atol: float
    check_every: int | None
    callback: Callable[[Array], object] | None
