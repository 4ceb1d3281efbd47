"""The columns of a wide sparse X that hold values, so that the others cost nothing."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._utils.typing import Array, Matrix
from .store import Block, Store

# Up to this width a solver's vectors stay in cache, so empty columns hardly matter.
MAX_NARROW_COLUMNS = 2**14
# Dropping columns copies the indices of X, which must at least halve the vectors.
MAX_KEPT_FRACTION = 0.5
# Sorting or searching for one index costs about this many entries of a table.
TABLE_ENTRIES_PER_SEARCH = 64


@dataclass(frozen=True)
class ColumnSubset:
    """Ascending indices among ``n_total`` columns. All other columns are empty."""

    indices: Array
    n_total: int

    @classmethod
    def whole(cls, n_total: int) -> "ColumnSubset":
        return cls(np.arange(n_total), n_total)

    @classmethod
    def occupied(cls, X: Matrix) -> "ColumnSubset":
        """Return the columns in which a CSR array stores entries."""
        return cls(_union([X.indices], X.shape[1]), X.shape[1])

    @property
    def is_whole(self) -> bool:
        return len(self.indices) == self.n_total

    def select(self, X: Matrix) -> Matrix:
        """Return X on these columns. Unless they are all, X is CSR; it shares data."""
        if self.is_whole:
            return X
        if TABLE_ENTRIES_PER_SEARCH * X.nnz < self.n_total:
            positions = self.indices.searchsorted(X.indices)
        else:
            positions = self.spread(np.arange(len(self.indices), dtype=np.intc))
            positions = positions[X.indices]
        parts = X.data, positions.astype(X.indptr.dtype, copy=False), X.indptr
        return sparse.csr_array(parts, shape=(X.shape[0], len(self.indices)))

    def mask(self, columns: Array) -> Array:
        """Return a mask of these columns that marks some of them, given as in X."""
        mask = np.zeros(len(self.indices), bool)
        mask[self.indices.searchsorted(columns)] = True
        return mask

    def spread(self, values: Array) -> Array:
        """Widen the last axis from these columns to all, with zeros for the rest."""
        if self.is_whole:
            return values
        full = np.zeros((*values.shape[:-1], self.n_total), values.dtype)
        full[..., self.indices] = values
        return full


def drop_empty_columns(store: Store, *kept: Array) -> tuple[Store, ColumnSubset]:
    """Drop the empty columns, but for the ``kept`` indices, where that pays."""
    n = store.n_columns
    if store.sparse and n > MAX_NARROW_COLUMNS:
        most = MAX_KEPT_FRACTION * n
        # The first block often shows that a pass over the rest is needless.
        indices = _union([store.run(0, _occupied), *kept], n)
        if len(indices) <= most and len(store.bounds) > 2:
            indices = _union([indices, *store.map(_occupied)], n)
        if len(indices) <= most:
            subset = ColumnSubset(indices if len(indices) else np.arange(1), n)
            narrow = store.transformed(subset.select, n_columns=len(subset.indices))
            return narrow, subset
    return store, ColumnSubset.whole(n)


def _union(parts: list[Array], n_total: int) -> Array:
    """Return the different indices in ascending order."""
    if TABLE_ENTRIES_PER_SEARCH * sum(map(len, parts)) < n_total:
        return np.unique(np.concatenate(parts)).astype(np.intp)
    mask = np.zeros(n_total, bool)
    for indices in parts:
        mask[indices] = True
    return np.flatnonzero(mask)


def _occupied(block: Block) -> Array:
    return ColumnSubset.occupied(block.X).indices
