"""Operations on a block of rows that differ between dense and CSR storage."""

import numpy as np
from scipy import sparse

from .._utils.typing import Array, Matrix


def stored_values(X: Matrix) -> Array:
    """Return the entries that X stores, without a copy."""
    return X.data if sparse.issparse(X) else X


def reference_row(X: Matrix, index: int) -> Array:
    """Return a point to measure deviations from: a row or, to keep X sparse, zero."""
    return np.zeros(X.shape[1]) if sparse.issparse(X) else X[index].astype(np.float64)


def dense_submatrix(X: Matrix, rows: Array, columns: Array) -> Array:
    """Return the entries at these row and column indices as a dense array."""
    if sparse.issparse(X):
        return X[rows][:, columns].toarray()
    return X[rows[:, np.newaxis], columns]
