"""Column means and norms, found in one pass that also checks the values."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from .._data.sparse import subtract_from_columns
from .._data.store import Block, Store
from .._kernels.passes import column_moments
from .._kernels.rows import Rows
from .._utils.numerics import EPS
from .._utils.typing import Array, Matrix

# Squared norms up to this leave room for sums and products without overflow.
MAX_SQUARES = 1e280
# So do the reciprocals of squared norms down to this.
MIN_SQUARES = 1 / MAX_SQUARES
# A column that varies by no more than this fraction of its mean shows only rounding.
CONSTANT_SPREAD = 2 * EPS
# Implicit centring of sparse rows loses digits as mean² / variance grows. Above this
# ratio a column is over 94% full, so centring it explicitly adds few entries.
MAX_IMPLICIT_CENTRING = 16


class Moments(NamedTuple):
    """Weighted statistics of columns.

    The mean is kept as a row of the data plus an offset, so that a large mean costs
    the deviations no digits.
    """

    weight: float
    origin: Array
    offset: Array
    squares: Array  # of the deviations from the mean

    @property
    def mean(self) -> Array:
        return self.origin + self.offset

    def gap_to(self, other: "Moments") -> Array:
        """Return the other mean less this one, without forming either."""
        return (other.origin - self.origin) + (other.offset - self.offset)

    def merge(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of rows (Chan, Golub and LeVeque)."""
        if other.weight > self.weight:
            return other.merge(self)
        if other.weight == 0:
            return self
        weight = self.weight + other.weight
        fraction = other.weight / weight
        gap = self.gap_to(other)
        squares = self.squares + other.squares + self.weight * fraction * gap**2
        return Moments(weight, self.origin, self.offset + fraction * gap, squares)

    def norms(self, centred: bool) -> Array:
        """Return the column norms; centred, a constant column has the norm zero."""
        of_mean = self.weight * self.mean**2
        if not centred:
            return np.sqrt(self.squares + of_mean)
        return np.sqrt(self.squares * (self.squares > CONSTANT_SPREAD**2 * of_mean))


def measure_store(store: Store, centred: bool) -> tuple[Store, Array, Moments, Moments]:
    """Return a store, the shift that centres its X, and the moments of X and of y.

    It is another store if sparse columns are too far from zero for the kernels to
    centre them accurately. The moments are still those of the original columns.
    """
    of_x, of_y = reduce(_merge_pairs, store.map(_block_moments))
    shift = of_x.mean * centred
    if store.sparse:
        far = of_x.weight * shift**2 > MAX_IMPLICIT_CENTRING * of_x.squares
        if far.any():
            removed = shift * far
            store = store.transformed(subtract_from_columns, removed)
            of_x, _ = reduce(_merge_pairs, store.map(_block_moments))
            shift, of_x = of_x.mean, of_x._replace(origin=removed)
    return store, shift, of_x, of_y


def _block_moments(block: Block) -> tuple[Moments, Moments]:
    return measure(block.X, block.weights, "X"), measure(block.y, block.weights, "y")


def _merge_pairs(
    first: tuple[Moments, Moments], second: tuple[Moments, Moments]
) -> tuple[Moments, Moments]:
    return first[0].merge(second[0]), first[1].merge(second[1])


def measure(X: Matrix, weights: Array | None, name: str) -> Moments:
    """Return the moments of an array that the kernels can read, or raise."""
    weight = float(X.shape[0] if weights is None else weights.sum())
    if isinstance(X, np.ndarray):
        origin, values = X[0 if weights is None else weights.argmax()].astype(float), X
    else:
        origin, values = np.zeros(X.shape[1]), X.data  # A row would make X dense.
    offset, squares, least, largest = column_moments(Rows(X, origin), weights, weight)
    # Rows of weight zero may have any finite size.
    if largest >= MAX_SQUARES and (weight or not np.isfinite(values).all()):
        _refuse_large(values, name)
    if least < MIN_SQUARES and weight:
        raise ValueError(
            f"Input {name} has a column whose weighted values are too small to square "
            f"(below {MIN_SQUARES**0.5:.0e}). Rescale it."
        )
    return Moments(weight, origin, offset, squares)


def _refuse_large(values: Array, name: str) -> None:
    if np.isnan(values).any():
        raise ValueError(f"Input {name} contains NaN. Impute or drop those entries.")
    if np.isinf(values).any():
        raise ValueError(f"Input {name} contains infinity.")
    raise ValueError(
        f"Input {name} has values too large to square (above {MAX_SQUARES**0.5:.0e}). "
        "Rescale it."
    )
