"""Products with centred, scaled and weighted rows of X, which is never densified."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._utils.numerics import spans
from .._utils.typing import Array, Matrix
from .memory import BLOCK_ENTRIES
from .sparse import subtract_from_columns

# Centring after a product loses the digits of mean / spread. This keeps twelve.
MAX_RELATIVE_MEAN = 1e4


class StandardisedRows:
    """The matrix ``roots * (X[rows][:, columns] - shift) * scale``.

    Its columns have norms of at most 1. Vectors are the rows of 2-D arrays.
    """

    def __init__(
        self,
        X: Matrix,
        rows: Array,
        columns: Array,
        roots: Array,
        shift: Array,
        scale: Array,
    ) -> None:
        self.shape = (len(rows), len(columns))
        self.sparse = sparse.issparse(X)
        if self.sparse:
            X = X[rows][:, columns].astype(np.float64, copy=False)
            rows, columns = np.arange(len(rows)), np.arange(len(columns))
        self._X, self._rows, self._columns = X, rows, columns
        self._roots, self._shift, self._scale = roots, shift, scale
        relative_means = abs(shift) * scale * np.linalg.norm(roots)
        self._in_place = self.sparse or (
            X.dtype == np.float64 and relative_means.max() <= MAX_RELATIVE_MEAN
        )

    def dot(self, x: Array) -> Array:
        """Return A x."""
        if not self._in_place:
            parts = (x[:, span] @ chunk.T for span, chunk in self._dense_chunks())
            return sum(parts, np.zeros((len(x), self.shape[0])))
        scaled = np.zeros((len(x), self._X.shape[1]))
        scaled[:, self._columns] = x * self._scale
        with np.errstate(over="ignore", invalid="ignore"):  # in the rows left out
            products = (scaled @ self._X.T)[:, self._rows]
        products -= (scaled[:, self._columns] @ self._shift)[:, np.newaxis]
        return products * self._roots

    def transposed_dot(self, z: Array) -> Array:
        """Return Aᵀz."""
        if not self._in_place:
            return np.hstack([z @ chunk for _, chunk in self._dense_chunks()])
        weighted = np.zeros((len(z), self._X.shape[0]))
        weighted[:, self._rows] = z * self._roots
        products = (weighted @ self._X)[:, self._columns]
        products -= np.outer(weighted.sum(axis=1), self._shift)
        return products * self._scale

    def row_gram(self) -> Array:
        """Return AAᵀ."""
        gram = np.zeros((self.shape[0], self.shape[0]))
        if not self.sparse:
            for _, chunk in self._dense_chunks():
                gram += chunk @ chunk.T
            return gram
        X, shift = self._X @ sparse.diags_array(self._scale), self._shift * self._scale
        transposed = X.T.tocsr()
        for span in spans(len(gram), BLOCK_ENTRIES // len(gram)):
            gram[span] = (X[span] @ transposed).toarray()
        overlaps = X @ shift - shift @ shift / 2
        gram -= overlaps
        gram -= overlaps[:, np.newaxis]
        gram *= self._roots
        gram *= self._roots[:, np.newaxis]
        return gram

    def _dense_chunks(self) -> Iterator[tuple[slice, Array]]:
        """Yield the columns of A, some at a time."""
        for span in spans(self.shape[1], BLOCK_ENTRIES // self.shape[0]):
            chunk = self._X[np.ix_(self._rows, self._columns[span])] - self._shift[span]
            chunk *= self._scale[span]
            chunk *= self._roots[:, np.newaxis]
            yield span, chunk


def squared_distances(
    X: Matrix, columns: Array, centres: Array, scales: Array, weights: Array
) -> Array:
    """Return ``((X[:, columns] - centres) * scales) ** 2 @ weights.T``."""
    if sparse.issparse(X):
        # A stored value differs from a zero by (x - c)² - c², which would cancel for a
        # large c. Such a column was nearly full in training, so it may be filled.
        far = abs(centres) * scales > MAX_RELATIVE_MEAN
        offsets = centres * scales * ~far
        X = subtract_from_columns(X[:, columns], centres * far)
        X = X @ sparse.diags_array(scales)
        X.data *= X.data - 2 * offsets[X.indices]
        return np.maximum(X @ weights.T + weights @ offsets**2, 0)
    parts = spans(len(X), BLOCK_ENTRIES // max(len(columns), 1))
    chunks = ((X[span].take(columns, axis=1) - centres) * scales for span in parts)
    return np.vstack([chunk**2 @ weights.T for chunk in chunks])
