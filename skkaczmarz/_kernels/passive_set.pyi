from .._utils.typing import Array

UNFINISHED: int
TIED: int
UNIQUE: int

class PassiveSet:
    n_steps: int
    def __init__(self, H: Array, min_pivot: float) -> None: ...
    def minimise(
        self,
        x: Array,
        gradients: Array,
        noise: Array,
        tie_margin: float,
        max_exchanges: int,
    ) -> Array: ...
