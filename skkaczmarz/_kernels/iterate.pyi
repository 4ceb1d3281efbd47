from .._utils.typing import Array
from .matrix_rows import MatrixRows

class Iterate:
    def __init__(
        self,
        matrix: MatrixRows,
        targets: Array,
        x: Array,
        weighted: bool,
        bounds: tuple[Array, Array] | None = None,
        excess: Array | None = None,
    ) -> None: ...
