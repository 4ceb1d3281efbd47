"""Products of X with coefficients, and of its centred columns with each other."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from .._kernels.passes import combine_dense_rows
from .._kernels.rows import Rows
from .._utils.numerics import (
    ENTRIES_PER_BATCH,
    ENTRIES_PER_CHUNK,
    MAX_SCRATCH_ENTRIES,
    spans,
)
from .._utils.typing import Array, Matrix
from .columns import MAX_NARROW_COLUMNS, ColumnSubset
from .memory import row_spans
from .store import Block, Store

# A chunk of dense rows has at least this many, to pay for adding up its products.
MIN_CHUNK_ROWS = 64
# Up to this many rows of products are quicker in a kernel than by BLAS.
FEW_ROWS = 8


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


def centred_products(
    store: Store,
    shift: Array,
    total_weight: float,
    columns: Array,
    *,
    square: bool,
    small_shift: bool,
) -> Array:
    """Return the rows ``columns`` of (X − shift)ᵀ W (X − shift), in one pass.

    With ``square``, return only the same columns of them. ``shift`` is the weighted
    mean or zero. If it is small beside the spread, centring one factor is enough.
    """
    others = columns if square else slice(None)
    shape = (len(columns), len(shift[others]))
    if not len(columns):
        return np.zeros(shape)
    if store.sparse:
        products = store.total(_add_sparse_products, shape, columns, square)
        products -= np.outer(total_weight * shift[columns], shift[others])
        return products
    if not square and len(columns) <= FEW_ROWS:
        return store.total(_add_few_rows, shape, shift, columns)
    if small_shift and not square and store.dtype == np.float64:
        return store.total(_add_half_centred_products, shape, shift, columns)
    return store.total(_add_dense_products, shape, shift, columns, square)


def _add_sparse_products(
    block: Block, out: Array, columns: Array, square: bool
) -> None:
    chosen = block.X[:, columns].astype(np.float64, copy=False)
    left = chosen.T.tocsr()
    if block.weights is not None:
        left = left @ sparse.diags_array(block.weights)
    out += (left @ (chosen if square else block.X)).toarray()


def _add_dense_products(
    block: Block, out: Array, shift: Array, columns: Array, square: bool
) -> None:
    for _, rows in centred_chunks(block, shift, columns if square else None, out, 0.5):
        left = (rows if square else rows.take(columns, axis=1)).T
        if not square or out.size <= max(MAX_SCRATCH_ENTRIES, 2 * rows.size):
            out += left @ rows
            continue
        # For wide X, a second array of this size would cost more than its products.
        for part in spans(len(out), ENTRIES_PER_BATCH // out.shape[1]):
            out[part] += left[part] @ rows


def _add_few_rows(block: Block, out: Array, shift: Array, columns: Array) -> None:
    factors = block.X.take(columns, axis=1) - shift[columns]
    if block.weights is not None:
        factors *= block.weights[:, np.newaxis]
    combine_dense_rows(Rows(block.X, shift), factors, out)


def _add_half_centred_products(
    block: Block, out: Array, shift: Array, columns: Array
) -> None:
    for span, rows in centred_chunks(block, shift, columns, out, 1):
        out += rows.T @ block.X[span]


def centred_chunks(
    block: Block, shift: Array, columns: Array | None, out: Array, power: float
) -> Iterator[tuple[slice, Array]]:
    """Yield centred rows times a power of their weights, in one reused buffer."""
    shift = shift if columns is None else shift[columns]
    height = max(ENTRIES_PER_CHUNK // len(shift), MIN_CHUNK_ROWS, len(out))
    buffer = np.empty((min(height, len(block.X)), len(shift)))
    for span in spans(len(block.X), height):
        X = block.X[span] if columns is None else block.X[span].take(columns, axis=1)
        rows = np.subtract(X, shift, out=buffer[: len(X)])
        if block.weights is not None:
            rows *= block.weights[span, np.newaxis] ** power
        yield span, rows
