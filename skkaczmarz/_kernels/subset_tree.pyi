from .._utils.typing import Array
from .leaders import Leaders

class Table:
    forced: list[int]
    live: list[int]
    distinct: list[int]
    def __init__(
        self,
        H: Array,
        correlations: Array,
        bounds: Array,
        forced: list[int],
        rounding: float,
    ) -> None: ...

class TreeSearch:
    work: int
    def __init__(self, table: Table, leaders: Leaders) -> None: ...
    def explore(
        self,
        chosen: list[int],
        candidates: list[int],
        work: float,
        max_work: float,
        ridge: float,
    ) -> list[tuple[list[int], list[int]]]: ...
    def objective(self, support: list[int]) -> float: ...
    def lower_threshold(self, variables: list[int]) -> None: ...
