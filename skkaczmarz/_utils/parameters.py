"""Checks of single parameters, and generators and seeds from ``random_state``."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None


def check_flag(value: Any, name: str) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}.")


def check_count(value: Any, name: str, minimum: int) -> int:
    is_integer = _is_number(value, int, Integral)
    if is_integer and int(value) >= minimum:
        return int(value)
    error = ValueError if is_integer else TypeError
    raise error(f"{name} must be an integer of at least {minimum}, got {value!r}.")


def check_magnitude(value: Any, name: str) -> float:
    is_real = _is_number(value, float, Real)
    if is_real and 0 <= float(value) < np.inf:
        return float(value)
    error = ValueError if is_real else TypeError
    raise error(f"{name} must be a finite number of at least 0, got {value!r}.")


def _is_number(value: Any, *kinds: type) -> bool:
    """Give the built-in type first: the test of an abstract one is much slower."""
    return isinstance(value, kinds) and not isinstance(value, bool)


def check_n_jobs(value: Any) -> None:
    if value is None or (isinstance(value, Integral) and value != 0):
        return
    error = ValueError if isinstance(value, Integral) else TypeError
    raise error(f"n_jobs must be None or an integer other than 0, got {value!r}.")


def check_solver(solver: str, **options_in_use: object) -> None:
    """Refuse, for the plain solver, each option whose value here is true."""
    check_choice(solver, "solver", ("auto", "plain"))
    refused = [name for name, in_use in options_in_use.items() if in_use]
    if solver == "plain" and refused:
        raise ValueError(
            "solver='plain' is the paper's iteration and nothing else, so it cannot "
            f"honour {' or '.join(refused)}. Use solver='auto'."
        )


def as_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator; ``None`` takes fresh entropy, never NumPy's global state."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**32, size=4, dtype="u4"))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    is_integer = isinstance(random_state, int | Integral)
    if is_integer and random_state >= 0:
        return np.random.default_rng(random_state)
    raise (ValueError if is_integer else TypeError)(
        "random_state must be None, an integer of at least 0, a Generator or a "
        f"RandomState, got {random_state!r}."
    )


def draw_seed(rng: np.random.Generator) -> int:
    """Return a seed to send with a task."""
    return int(rng.bit_generator.random_raw()) >> 1
