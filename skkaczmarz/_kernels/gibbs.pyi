from .._utils.typing import Array

class Chain:
    def __init__(
        self,
        table: Array,
        inside: Array,
        offsets: Array,
        size_prior: Array,
        slab: float,
        n_observations: float,
        min_pivot: float,
        min_objective: float,
    ) -> None: ...
    def run(self, uniforms: Array) -> Array: ...
