from .._utils.typing import Array

class MinimumDegree:
    n_eliminated: int
    work: float
    least_entries: int
    def __init__(self, starts: Array, neighbours: Array) -> None: ...
    def result(self) -> tuple[Array, Array, Array]: ...
    def advance(self, n_entries: int, max_work: float) -> None: ...

def factorise(
    starts: Array,
    indices: Array,
    values: Array,
    diagonal: Array,
    position: Array,
    row_starts: Array,
    row_pattern: Array,
    column_starts: Array,
    min_pivot: float,
) -> tuple[Array, Array, Array]: ...
