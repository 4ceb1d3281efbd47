from .._utils.typing import Array, Matrix

class Rows:
    n_rows: int
    n_columns: int
    sparse: bool
    def __init__(
        self, X: Matrix, shift: Array | None = None, scale: Array | None = None
    ) -> None: ...
