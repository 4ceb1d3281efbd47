"""Explicit centring, for the columns of a store that the kernels cannot centre well."""

from .._utils.typing import Array
from .sparse import subtract_from_columns
from .store import Store

# Implicit centring of sparse rows loses digits as mean² / variance grows. Above this
# ratio a column is over 94% full, so centring it explicitly adds few entries.
MAX_IMPLICIT_CENTRING = 16


def centre_full_columns(
    store: Store, means: Array, weight: float, squares: Array
) -> tuple[Store, Array] | None:
    """Return a store less the means of some columns, and those; or None if no need.

    ``weight`` is that of all rows, and ``squares`` are the deviations' from the means.
    """
    if not store.sparse:
        return None
    removed = means * (weight * means**2 > MAX_IMPLICIT_CENTRING * squares)
    if not removed.any():
        return None
    return store.transformed(subtract_from_columns, removed), removed
