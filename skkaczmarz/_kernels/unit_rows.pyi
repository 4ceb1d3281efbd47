from .._utils.typing import Array

PADDING: int

def sum_iterates(
    rows: Array,
    order: Array,
    relaxation: float,
    drift: Array,
    iterates: Array,
    period: int,
) -> Array: ...
