"""Column means and norms, found in one pass that also checks the values."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._data.sparse import subtract_from_columns
from .._data.store import Block, Store
from .._kernels.passes import column_sums
from .._kernels.rows import Rows
from .._utils.numerics import EPS
from .._utils.typing import Array, Matrix

# Squared norms and their reciprocals stay clear of overflow within these limits.
MIN_SQUARES, MAX_SQUARES = 1e-280, 1e280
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


def block_moments(block: Block) -> tuple[Moments, Moments]:
    """Return the moments of X and of y, or raise if either has unusable values."""
    return measure(block.X, block.weights, "X"), measure(block.y, block.weights, "y")


def measure(X: Matrix, weights: Array | None, name: str) -> Moments:
    """Return the moments of an array that the kernels can read."""
    weight = float(X.shape[0] if weights is None else weights.sum())
    if sparse.issparse(X):
        origin, values = np.zeros(X.shape[1]), X.data  # A row would make X dense.
    else:
        origin, values = X[0 if weights is None else weights.argmax()].astype(float), X
    sums, squares, sizes = column_sums(Rows(X, origin), weights)
    if weight == 0 and np.isfinite(squares).all():
        return Moments(weight, origin, sums, squares)
    with np.errstate(all="ignore"):
        magnitudes = squares + origin**2
    if not (magnitudes < MAX_SQUARES).all():
        _refuse_large(values, name)
    if ((magnitudes < MIN_SQUARES) & ((sizes > 0) | (origin != 0))).any():
        raise ValueError(
            f"Input {name} has a column whose weighted values are too small to square "
            f"(below {MIN_SQUARES**0.5:.0e}). Rescale it."
        )
    offset = sums / weight
    return Moments(weight, origin, offset, np.maximum(squares - sums * offset, 0))


def _refuse_large(values: Array, name: str) -> None:
    if np.isnan(values).any():
        raise ValueError(f"Input {name} contains NaN. Impute or drop those entries.")
    if np.isinf(values).any():
        raise ValueError(f"Input {name} contains infinity.")
    raise ValueError(
        f"Input {name} has values too large to square (above {MAX_SQUARES**0.5:.0e}). "
        "Rescale it."
    )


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
