"""A copy of a sparse X in memory, laid out for sweeps over its columns."""

import numpy as np
from scipy import sparse

from .._utils.typing import Array, Matrix
from .memory import MemoryStore
from .store import Block, Store

# A dense X with at most this fraction of non-zeros is smaller as a sparse matrix, even
# while it is converted.
MAX_DENSITY = 0.1
# This many evenly spaced rows are enough to estimate that fraction.
ROWS_FOR_DENSITY = 256


def is_mostly_zeros(store: Store) -> bool:
    """Tell whether X is in this process, and small as a sparse matrix."""
    if store.sparse or not store.in_place:
        return store.in_place
    X, rows = store.take(
        np.arange(0, store.n_rows, store.n_rows // ROWS_FOR_DENSITY + 1)
    )
    n_nonzero = sum(np.count_nonzero(X[row]) for row in rows)
    return bool(n_nonzero <= MAX_DENSITY * len(rows) * store.n_columns)


def sparse_copy(store: Store) -> Store:
    """Return the same rows as a sparse store in this process."""
    X, (y, weights) = store.take(np.arange(store.n_rows))[0], targets_and_weights(store)
    return MemoryStore(sparse.csr_array(X), y, weights * store.weight_unit)


def targets_and_weights(store: Store) -> tuple[Array, Array]:
    """Return all of y, and the weights of all rows."""
    y, weights = map(np.concatenate, zip(*store.map(_own_rows), strict=True))
    return y, weights


def scaled_rows(store: Store, row_factors: Array, column_factors: Array) -> Matrix:
    """Return the scaled X as CSR, less the rows and columns whose factor is 0."""
    X = store.take(np.arange(store.n_rows))[0]
    if not row_factors.all():
        X, row_factors = X[row_factors > 0], row_factors[row_factors > 0]
    if not column_factors.all():
        X, column_factors = X[:, column_factors > 0], column_factors[column_factors > 0]
    values = column_factors[X.indices]
    values *= X.data
    if (row_factors != 1).any():
        values *= np.repeat(row_factors, np.diff(X.indptr))
    return sparse.csr_array((values, X.indices, X.indptr), X.shape)


def squared_row_norms(matrix: Matrix) -> Array:
    """Return those of a CSR array, by pairwise sums, which round least."""
    squares, (filled,) = np.zeros(matrix.shape[0]), np.diff(matrix.indptr).nonzero()
    squares[filled] = np.add.reduceat(matrix.data**2, matrix.indptr[filled])
    return squares


def _own_rows(block: Block) -> tuple[Array, Array]:
    return block.y, block.row_weights()
