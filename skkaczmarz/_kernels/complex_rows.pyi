from .._utils.typing import Array

def weighted_steps(
    data: Array,
    columns: Array | None,
    starts: Array,
    order: Array,
    targets: Array,
    off_weights: Array,
    sizes: Array,
    relaxation: float,
    x: Array,
    inside: Array,
) -> None: ...
