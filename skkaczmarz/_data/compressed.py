"""A copy of a sparse X in memory, laid out for sweeps over its columns or rows."""

import numpy as np
from scipy import sparse

from .._utils.typing import Array, Matrix
from .store import Block, Store

# A dense X with no more non-zeros than this is smaller as a sparse matrix, even while
# it is converted. So many evenly spaced rows tell.
MAX_DENSITY, ROWS_FOR_DENSITY = 0.1, 256


def as_sparse_if_smaller(store: Store) -> Store:
    """Return a sparse store in place of a dense one that is mostly zeros."""
    if store.sparse or not store.in_place:
        return store
    X, rows = store.take(
        np.arange(0, store.n_rows, store.n_rows // ROWS_FOR_DENSITY + 1)
    )
    n_nonzero = sum(np.count_nonzero(X[row]) for row in rows)
    if n_nonzero > MAX_DENSITY * len(rows) * store.n_columns:
        return store
    return store.transformed(sparse.csr_array)


def can_compress(store: Store) -> bool:
    """Tell whether X can be copied here, in memory proportional to its non-zeros."""
    return store.sparse and store.in_place


def targets_and_weights(store: Store) -> tuple[Array, Array]:
    """Return all of y, and the weights of all rows."""
    y, weights = map(np.concatenate, zip(*store.map(_own_rows), strict=True))
    return y, weights


def compressed_columns(
    store: Store, row_factors: Array, column_factors: Array
) -> Matrix:
    """Return the scaled Xᵀ as CSR, less the rows and columns whose factor is 0."""
    (rows,), (columns,) = row_factors.nonzero(), column_factors.nonzero()
    X = store.take(np.arange(store.n_rows))[0]
    X = X if len(rows) == store.n_rows else X[rows]
    X = X if len(columns) == store.n_columns else X[:, columns]
    matrix = X.tocsc().T.astype(np.float64, copy=False)
    matrix.data *= np.repeat(column_factors[columns], np.diff(matrix.indptr))
    if (row_factors[rows] != 1).any():
        matrix.data *= row_factors[rows][matrix.indices]
    return matrix


def merge_equal_rows(
    store: Store, row_factors: Array, column_factors: Array, keys: Array
) -> tuple[Matrix, Matrix]:
    """Return P and P times the scaled X, where P's orthonormal rows sum equal rows.

    Rows count as equal if their products with the two columns of ``keys`` are.
    """
    X, (rows,) = store.take(np.arange(store.n_rows))[0], row_factors.nonzero()
    products = (X @ keys)[rows] @ [1, 1j]
    _, firsts, groups = np.unique(products, return_index=True, return_inverse=True)
    totals = np.sqrt(np.bincount(groups, row_factors[rows] ** 2))
    shape = len(firsts), store.n_rows
    merge = sparse.csr_array(
        (row_factors[rows] / totals[groups], (groups, rows)), shape
    )
    merged = X[rows[firsts]].astype(np.float64, copy=False)
    merged.data *= np.repeat(totals, np.diff(merged.indptr))
    merged.data *= column_factors[merged.indices]
    return merge, merged


def squared_row_norms(matrix: Matrix) -> Array:
    parts = matrix.data**2, matrix.indices, matrix.indptr
    return np.asarray(sparse.csr_array(parts, matrix.shape) @ np.ones(matrix.shape[1]))


def _own_rows(block: Block) -> tuple[Array, Array]:
    return block.y, block.row_weights()
