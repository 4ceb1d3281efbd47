from .._utils.typing import Array

def multiply(
    starts: Array,
    indices: Array,
    values: Array,
    given: Array,
    out: Array,
    transposed: bool,
) -> None: ...
def lower_gram(
    row_starts: Array,
    row_indices: Array,
    row_values: Array,
    column_starts: Array,
    column_indices: Array,
    column_values: Array,
    first: int,
    starts: Array,
    indices: Array,
    values: Array,
) -> int: ...
def substitute(
    starts: Array,
    indices: Array,
    values: Array,
    p: Array,
    inverse_diagonal: Array,
    right: Array,
    order: Array,
    transposed: bool,
) -> Array: ...
