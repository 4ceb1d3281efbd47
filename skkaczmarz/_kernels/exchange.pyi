from .._utils.typing import Array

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

class Tableau:
    @property
    def locked(self) -> Array: ...
    @property
    def explained(self) -> float: ...
    def __init__(
        self,
        gram: Array,
        forced: Array,
        n_targets: int,
        capacity: int,
        positive: bool,
        min_pivot: float,
        tie: float,
    ) -> None: ...
    def reset(self, correlations: Array, size: int) -> None: ...
    def subset(self) -> list[int]: ...
    def enter(self, columns: Array) -> None: ...
    def swap(self) -> tuple[int, int] | None: ...
    def descend_each(
        self, correlations: Array, size: int, starts: Array, tol: float, max_swaps: int
    ) -> tuple[Array, Array]: ...
