from .._utils.typing import Array
from .matrix_rows import MatrixRows

GROUP_SIZE: int

def take_steps(
    matrix: MatrixRows,
    order: Array,
    targets: Array,
    x: Array,
    relaxation: float,
    lower: Array,
    upper: Array,
    excess: Array | None,
    max_distances: Array,
    shortens: bool,
) -> None: ...
def multiply(matrix: MatrixRows, x: Array, first: int, out: Array) -> None: ...
