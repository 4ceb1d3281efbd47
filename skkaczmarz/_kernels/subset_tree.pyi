from .._utils.typing import Array

def distinct_variables(
    H: Array, correlations: Array, bounds: Array, variables: list[int], rounding: float
) -> list[int]: ...

class Leaders:
    threshold: float
    def __init__(
        self,
        size: int,
        n_best: int,
        capacity: int,
        threshold: float,
        window: float,
        tie: float,
    ) -> None: ...
    def entries(self) -> list[tuple[float, list[int]]]: ...

class TreeSearch:
    work: int
    def __init__(
        self,
        H: Array,
        correlations: Array,
        bounds: Array,
        leaders: Leaders,
        jitter: float,
    ) -> None: ...
    def explore(
        self,
        chosen: list[int],
        candidates: list[int],
        work: int,
        max_work: int,
        ridge: float,
    ) -> list[tuple[list[int], list[int]]]: ...
    def objective(self, support: list[int]) -> float: ...
    def lower_threshold(self, support: list[int]) -> None: ...
