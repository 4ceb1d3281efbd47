from .._utils.typing import Array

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

class Leaders:
    threshold: float
    def __init__(
        self,
        size: int,
        n_best: int,
        capacity: int,
        threshold: float,
        window: float,
        jitter: float,
    ) -> None: ...
    def entries(self) -> list[tuple[float, list[int]]]: ...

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
