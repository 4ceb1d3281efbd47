from .._utils.typing import Array, Matrix

class MatrixRows:
    n_rows: int
    n_columns: int
    n_unknowns: int
    longest_row: int
    squared_norms: Array
    def __init__(
        self, A: Matrix, scale: float = 1, damp: float = 0, real_x: bool = False
    ) -> None: ...
    def products(self, x: Array, n_rows: int) -> Array: ...
    def count_nonzero(self, rows: Array) -> Array: ...
