from .._utils.typing import Array
from .rows import Rows

def weighted_steps(
    rows: Rows,
    order: Array,
    targets: Array,
    off_weights: Array,
    sizes: Array,
    relaxation: float,
    x: Array,
    inside: Array,
    forced: Array,
    by_sign: bool,
) -> None: ...
