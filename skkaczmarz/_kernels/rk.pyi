from .._utils.typing import Array
from .rows import Rows

def project(
    rows: Rows,
    order: Array,
    targets: Array,
    iterates: Array,
    relaxation: float = 1,
    drift: Array | None = None,
    lagged: Array | None = None,
    clock: float = 0,
    tail_start: float = 0,
) -> Array: ...
def sweep(
    rows: Rows,
    order: Array,
    weights: Array | None,
    targets: Array,
    ridge: float,
    iterates: Array,
    duals: Array,
) -> None: ...
