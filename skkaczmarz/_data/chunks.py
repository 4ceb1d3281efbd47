"""Dask arrays, brought into chunks of whole rows. Importing this imports Dask.

With ``array.query-planning`` on, ``dask.array`` offers arrays of expressions, which
cannot yet select blocks. So training data becomes a ``dask.array.core`` array of tasks
first, and only that module's functions are used on it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.array import core
from scipy import sparse

from .._utils.typing import Array, DaskArray, Matrix
from .limits import MAX_COLUMNS, check_sparse_width
from .memory import kernel_dtype

# Returns a chunk that is not empty as an array or a canonical CSR array, or raises.
Check = Callable[[Any], Matrix]


def with_known_sizes(values: DaskArray) -> DaskArray:
    """Return an array of tasks with known chunk sizes, in a pass if they were not."""
    if not isinstance(values, core.Array):
        plan = values.optimize()
        values = core.Array(plan.__dask_graph__(), plan.name, plan.chunks, plan.dtype)
    if np.isnan(values.shape).any():
        return values.copy().compute_chunk_sizes()
    return values


def check_dask_width(X: DaskArray) -> None:
    """Apply the limit for sparse arrays, which no single chunk need reach."""
    if X.shape[1] > MAX_COLUMNS and has_sparse_chunks(X):
        check_sparse_width(X.shape[1], "X")


def has_sparse_chunks(X: DaskArray) -> bool:
    """Look at the first chunk: what Dask says about their type is often a guess."""
    first = X.blocks[0, 0].map_blocks(
        _is_sparse, chunks=(1, 1), meta=np.empty((0, 0), bool)
    )
    return bool(first.compute()[0, 0])


def as_checked_rows(values: DaskArray, check: Check) -> DaskArray:
    """Return a 2-D array in chunks of whole rows that are checked when they are read.

    ``values`` has known sizes and at least one row. Its empty chunks are left out.
    """
    for axis, sizes in enumerate(values.chunks):
        if not all(sizes):
            kept = np.flatnonzero(sizes).tolist()
            values = values.blocks[(slice(None),) * axis + (kept,)]
    check = partial(_check_and_cast, check, values.dtype)
    meta = np.empty((0, 0), kernel_dtype(values.dtype))
    as_column = {} if values.ndim == 2 else {"new_axis": 1}
    values = values.map_blocks(_check_chunk, check, meta=meta, **as_column)
    if values.numblocks[1] == 1:
        return values
    width = {"k": values.shape[1]}
    return core.blockwise(_join, "ik", values, "ij", new_axes=width, meta=meta)


def chunked_like(values: DaskArray | Array, X: DaskArray) -> DaskArray:
    """Return a 2-D array of the values, one row for each of X, chunked as X is."""
    chunks = (X.chunks[0], -1)
    if isinstance(values, np.ndarray):
        # Sent once, not with every pass. The scheduler keeps it for a lost worker.
        return core.from_array(values.reshape(len(X), -1), chunks, name=False).persist()
    return values.rechunk(chunks, method="tasks")


def map_rows(
    function: Callable[[Matrix], Array], X: DaskArray, check: Check
) -> DaskArray:
    """Apply a function that treats each row alone. Nothing is computed yet."""
    check = partial(_check_and_cast, check, X.dtype)
    nothing = function(np.empty((0, X.shape[1]), kernel_dtype(X.dtype)))
    new_axes = dict(zip("k", nothing.shape[1:], strict=False))
    return da.blockwise(
        partial(_apply_to_rows, function, check, nothing),
        ("i", *new_axes),
        *(X, "ij"),
        new_axes=new_axes,
        meta=nothing,
        token="map-rows",
    )


def _is_sparse(chunk: Any) -> Array:
    return np.array([[sparse.issparse(chunk)]])


def _check_chunk(chunk: Any, check: Check, block_info: Any = None) -> Matrix:
    """Dask takes the shape of a chunk on trust, which the kernels cannot."""
    declared = tuple(stop - start for start, stop in block_info[0]["array-location"])
    if np.shape(chunk) != declared:
        raise ValueError(
            f"A chunk of a Dask array has the shape {np.shape(chunk)}, but the array "
            f"declares {declared}."
        )
    chunk = check(chunk)
    return chunk if chunk.ndim == 2 else chunk[:, np.newaxis]


def _check_and_cast(check: Check, declared: np.dtype[Any], chunk: Any) -> Matrix:
    """Chunks can differ in dtype, so go by the array's; but never cut to integers."""
    return check(chunk).astype(kernel_dtype(declared), copy=False)


def _apply_to_rows(
    function: Callable[[Matrix], Array], check: Check, nothing: Array, chunks: list[Any]
) -> Array:
    chunks = [check(chunk) for chunk in chunks if 0 not in chunk.shape]
    return function(_join(chunks)) if chunks else nothing


def _join(chunks: list[Matrix]) -> Matrix:
    if len(chunks) == 1:
        return chunks[0]
    if any(map(sparse.issparse, chunks)):
        return sparse.hstack(list(map(sparse.csr_array, chunks)), format="csr")
    return np.hstack(chunks)
