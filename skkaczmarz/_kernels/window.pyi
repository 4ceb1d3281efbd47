from .._utils.typing import Array

def store_new_part(
    direction: Array, image: Array, pairs: Array, n_stored: int, slot: int
) -> None: ...
