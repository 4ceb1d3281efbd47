from .._utils.typing import Array
from .iterate import Iterate
from .matrix_rows import MatrixRows

class RowAction:
    def __init__(
        self,
        matrix: MatrixRows,
        block_size: int,
        relaxation: float,
        shortens: bool = False,
    ) -> None: ...
    def take_steps(
        self,
        iterate: Iterate,
        candidates: Array,
        off_weights: Array | None,
        sizes: Array | None,
        max_distance: float,
    ) -> None: ...
