"""Generators from ``random_state``, and seeds from generators."""

from numbers import Integral
from typing import TypeAlias

import numpy as np

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None


def as_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator; ``None`` takes fresh entropy, never NumPy's global state."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**32, size=4, dtype="u4"))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    message = (
        "random_state must be None, an integer of at least 0, a Generator or a "
        f"RandomState, got {random_state!r}."
    )
    if not isinstance(random_state, Integral):
        raise TypeError(message)
    if random_state < 0:
        raise ValueError(message)
    return np.random.default_rng(random_state)


def draw_seed(rng: np.random.Generator) -> int:
    """Return a seed to send with a task."""
    return int(rng.integers(2**63))
