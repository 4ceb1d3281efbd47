from .._utils.typing import Array, Matrix

class MatrixRows:
    n_rows: int
    n_columns: int
    longest_row: int
    squared_norms: Array
    def __init__(self, A: Matrix, scale: float = 1) -> None: ...
    def products(self, x: Array) -> Array: ...
    def count_nonzero(self, rows: Array) -> Array: ...
