class Leaders:
    threshold: float
    def __init__(
        self,
        size: int,
        n_best: int,
        capacity: int,
        threshold: float,
        window: float,
        jitter: float,
    ) -> None: ...
    def entries(self) -> list[tuple[float, list[int]]]: ...
