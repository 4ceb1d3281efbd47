from .._utils.typing import Array
from .matrix_rows import MatrixRows

class RowAction:
    def __init__(
        self,
        matrix: MatrixRows,
        targets: Array,
        x: Array,
        weighted: bool,
        block_size: int,
        relaxation: float,
        bounds: tuple[Array, Array] | None,
    ) -> None: ...
    def take_steps(
        self,
        candidates: Array,
        off_weights: Array | None,
        sizes: Array | None,
        max_distance: float,
    ) -> None: ...
