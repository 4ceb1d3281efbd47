from .._utils.typing import Array

def extend(
    window: Array,
    n_added: int,
    directions: Array,
    images: Array,
    curvatures: Array | None = None,
) -> None: ...
