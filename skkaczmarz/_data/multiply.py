"""X times coefficients, in memory that follows what X stores."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._utils.typing import Array, Matrix
from .columns import MAX_NARROW_COLUMNS, ColumnSubset
from .memory import row_spans


def multiply(
    X: Matrix, coef: Array, check: Callable[[Array], None] = lambda values: None
) -> Array:
    """Return ``X @ coef.T``, having shown all of X's values to ``check``.

    X is an array, which is converted a block at a time, or a canonical CSR array.
    """
    if sparse.issparse(X):
        check(X.data)
        if X.shape[1] > max(X.nnz, MAX_NARROW_COLUMNS):  # SciPy may copy all of coef
            columns = ColumnSubset.occupied(X)
            X, coef = columns.select(X), coef[..., columns.indices]
        return X @ coef.T
    dtype = np.result_type(X.dtype, coef.dtype)
    products = np.empty((len(X), *coef.shape[:-1]), dtype)
    for span in row_spans(len(X), X.shape[1], X.size):
        rows = X[span].astype(dtype, copy=False)
        check(rows)
        products[span] = rows @ coef.T
    return products
