from .._utils.typing import Array
from .tabu import TabuSearch

def best_swap_gains(
    T: Array,
    variances: Array,
    x: Array,
    forced: Array,
    pivots: Array,
    gradient: Array,
    positive: bool,
    min_pivot: float,
) -> Array: ...

class Tableau(TabuSearch):
    def __init__(
        self,
        gram: Array,
        diagonal: Array,
        forced: Array,
        n_targets: int,
        capacity: int,
        positive: bool,
        min_pivot: float,
        tie: float,
        rounding: float = 0.0,
    ) -> None: ...
    def descend_each(
        self, correlations: Array, size: int, starts: Array, tol: float, max_swaps: int
    ) -> tuple[Array, Array]: ...
