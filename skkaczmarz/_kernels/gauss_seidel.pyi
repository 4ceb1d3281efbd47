from .._utils.typing import Array

def sweep(
    starts: Array,
    columns: Array,
    values: Array,
    terms: Array,
    right: Array,
    order: Array,
    u: Array,
    v: Array,
    offset: float,
    along: float,
    bound_u: bool,
    clip_v: bool,
) -> tuple[float, float, float]: ...
def dense_sweep(gram: Array, right: Array, order: Array) -> Array: ...
