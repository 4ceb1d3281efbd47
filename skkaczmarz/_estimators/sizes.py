"""Support sizes as users give them: one, one for each target, or a path of them."""

from collections.abc import Iterable, Sized
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from .._utils.parameters import check_count
from .._utils.typing import Array

# An iterator may never end, and cannot be clipped without being read.
MAX_ITERATED = 2**20


def is_per_target(support_size: Any) -> bool:
    """Tell a sequence of sizes from what should be one size."""
    ordered = isinstance(support_size, list | tuple | range)
    return ordered or getattr(support_size, "ndim", 0) > 0


def check_room(size: int, n_forced: int) -> None:
    """Refuse a support too small for the columns that it must include."""
    if size < n_forced:
        raise ValueError(
            f"always_include names {n_forced} columns or groups, which count towards "
            f"the support size of {size}. Raise the size."
        )


def read_target_sizes(sizes: Any, n_targets: int, n_forced: int, limit: int) -> Array:
    """Return one size for each target, none above ``limit``."""
    if count_sizes(sizes) != n_targets:
        raise ValueError(
            f"support_size has {count_sizes(sizes)} entries, but y has {n_targets} "
            "target(s). Give one integer, or one for each target."
        )
    return read_sizes(sizes, n_forced, limit, "support_size")


def as_collection(values: Iterable[Any], name: str) -> Any:
    """Return an iterator as a list, unless it seems endless."""
    if isinstance(values, Sized):
        return values
    values = list(islice(values, MAX_ITERATED + 1))
    if len(values) > MAX_ITERATED:
        raise ValueError(
            f"{name} is an iterator above the limit of {MAX_ITERATED} entries. Pass a "
            "range or a list."
        )
    return values


def as_sized(sizes: Any) -> Any:
    """Return ``support_sizes`` as a collection that is not empty."""
    scalar = isinstance(sizes, str) or getattr(sizes, "ndim", 1) == 0
    if scalar or not isinstance(sizes, Iterable):
        raise TypeError(f"support_sizes must be a sequence of integers, got {sizes!r}.")
    sizes = as_collection(sizes, "support_sizes")
    if not count_sizes(sizes):
        raise ValueError("support_sizes is empty.")
    return sizes


def count_sizes(sizes: Any) -> int:
    """Return the length, which for a range may be more than ``len`` can tell."""
    if isinstance(sizes, range) and sizes:
        return (sizes[-1] - sizes[0]) // sizes.step + 1
    return len(sizes)


def read_sizes(
    sizes: Any, n_forced: int, limit: int, name: str = "support_sizes"
) -> Array:
    """Return the sizes as a vector in their own order, clipped to ``limit``."""
    if isinstance(sizes, range):
        check_room(
            check_count(min(sizes[0], sizes[-1]), f"Each of {name}", 0), n_forced
        )
        return _clip_range(sizes, limit)
    if not (isinstance(sizes, np.ndarray) and sizes.dtype.kind in "iu"):
        entries = list(sizes)
        for entry in {type(entry): entry for entry in entries}.values():
            if not isinstance(entry, Integral) or isinstance(entry, bool):
                check_count(entry, f"Each of {name}", 0)
        sizes = np.array(entries, object)  # Python's integers have no upper bound
    elif sizes.ndim != 1:
        raise TypeError(f"{name} must be a vector, got the shape {sizes.shape}.")
    check_room(check_count(int(sizes.min()), f"Each of {name}", 0), n_forced)
    return np.minimum(sizes, min(limit, int(sizes.max()))).astype(int)


def _clip_range(sizes: range, limit: int) -> Array:
    """Read only the entries that can be below the limit, however many others follow."""
    direction = 1 if sizes.step > 0 else -1
    smallest = [min(size, limit) for size in sizes[::direction][:limit]]
    clipped = np.full(len(sizes), limit)
    clipped[: len(smallest)] = smallest
    return clipped[::direction]


def read_distinct_sizes(support_sizes: Any, n_forced: int, limit: int) -> Array:
    """Return the different sizes after clipping, in ascending order."""
    sizes = as_sized(support_sizes)
    if isinstance(sizes, range):
        ascending = sizes if sizes.step > 0 else sizes[::-1]
        sizes = [*ascending[: limit + 1], ascending[-1]]  # any others are clipped alike
    return np.unique(read_sizes(sizes, n_forced, limit))
