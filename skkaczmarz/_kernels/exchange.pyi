from .._utils.typing import Array

MIN_PIVOT: float
NEGLIGIBLE: float

def best_swap_gains(
    links: Array,
    variances: Array,
    x: Array,
    forced: Array,
    independent: Array,
    gradient: Array,
    positive: bool,
) -> Array: ...

class Tableau:
    def __init__(
        self, table: Array, forced: Array, size: int, positive: bool
    ) -> None: ...
    def best_subset(self) -> Array: ...
    def enter(self, places: Array) -> None: ...
    def walk(self, patience: int) -> None: ...
