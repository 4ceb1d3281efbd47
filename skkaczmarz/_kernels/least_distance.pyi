from .._utils.typing import Array

class LeastDistance:
    def __init__(self, normals: Array) -> None: ...
    def solve(
        self, offsets: Array, noise: float, max_steps: int
    ) -> tuple[Array, Array]: ...
