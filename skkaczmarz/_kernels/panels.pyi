from .._utils.typing import Array
from .rows import Rows

def residual_products(
    rows: Rows, weights: Array | None, targets: Array, vectors: Array
) -> tuple[Array, Array]: ...
