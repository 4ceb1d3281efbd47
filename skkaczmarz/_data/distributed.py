"""Dask arrays, and a store whose tasks run where their chunks are. This imports Dask.

Every pass is a graph that starts from the user's own. X is neither persisted nor
scattered here, so it need not fit in memory and a lost chunk is computed again.

With ``array.query-planning`` on, ``dask.array`` offers arrays of expressions, which
cannot yet select blocks. So training data becomes a ``dask.array.core`` array of tasks
first, and only that module's functions are used on it.
"""

import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from math import prod
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.array import core
from scipy import sparse

from .._utils.numerics import MAX_SCRATCH_ENTRIES
from .._utils.typing import Array, DaskArray, Matrix
from .limits import MAX_COLUMNS, check_sparse_width
from .memory import MAX_TAKEN_FRACTION, as_readable, count_affordable_rows, kernel_dtype
from .store import Block, Result, Store

# Returns a chunk that is not empty as an array or a canonical CSR array, or raises.
Check = Callable[[Any], Matrix]
# Even of a small X only a fraction is taken, but fewer rows than this for each column
# no longer stand in for the others.
MIN_TAKEN_ROWS_PER_COLUMN = 2
# One task adds up at most this many partial sums, so that many workers share the work.
MAX_SUMMED = 32
# Tells Dask what chunks will be, which it would otherwise run a task to find out.
FLOATS = np.empty((0, 0))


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


class DaskStore(Store):
    """One block for each chunk of X, run by whichever Dask scheduler is active.

    X comes from ``as_checked_rows``. So do y and the weights, unless they are
    NumPy arrays.
    """

    in_place = False

    def __init__(
        self, X: DaskArray, y: DaskArray | Array, weights: DaskArray | Array | None
    ) -> None:
        _free_worker_slot()
        self._X, self._y = X, chunked_like(y, X)
        self.n_columns, self.n_targets = X.shape[1], self._y.shape[1]
        self.bounds = np.cumsum([0, *X.chunks[0]]).tolist()
        self.n_rows = self.bounds[-1]
        self._weights = None if weights is None else chunked_like(weights, X)
        self.weight_unit, self.n_weighted_rows = 1.0, self.n_rows
        if self._weights is not None:
            of_chunks = self._weights.map_blocks(
                _describe_weights, chunks=(1, 2), meta=FLOATS
            )
            largest, counts = of_chunks.compute().T
            self.weight_unit = float(largest.max())
            self.n_weighted_rows = int(counts.sum())
        self.sparse, self.dtype = has_sparse_chunks(X), X.dtype
        self._blocks = self._assemble_blocks()
        self.n_entries = X.size
        if self.sparse:
            self.n_entries = int(self.total(_add_entries, (1,))[0])
        self.max_taken_rows = self._limit_taken_rows()

    def run(self, index: int, task: Callable[..., Result], *args: Any) -> Result:
        return self._results(task, args).blocks[int(index)].compute()[0, 0]

    def map(self, task: Callable[..., Result], *args: Any) -> Iterable[Result]:
        return self._results(task, args).compute()[:, 0]

    def total(
        self, task: Callable[..., None], shape: tuple[int, ...], *args: Any
    ) -> Array:
        size = prod(shape)
        add_up = partial(_partial_sum, task, shape, args)
        sums = self._on_blocks(add_up, task.__name__, size, float)
        n_summed = min(max(MAX_SCRATCH_ENTRIES // max(size, 1), 2), MAX_SUMMED)
        # With Dask's query planning, these arrays have no ``sum``, so this loop adds.
        while len(sums) > 1:
            groups = sums.rechunk((n_summed, -1), method="tasks")
            sums = groups.map_blocks(_add_rows, chunks=(1, size), meta=FLOATS)
        return sums.compute().reshape(shape)

    def take(self, indices: Array) -> tuple[Matrix, Array]:
        parts = list(self.map(_own_rows, indices))
        X = sparse.vstack(parts, format="csr") if self.sparse else np.vstack(parts)
        return as_readable(X), np.arange(len(indices))

    def transformed(
        self, function: Callable[..., Matrix], *args: Any, n_columns: int | None = None
    ) -> Store:
        # One row of zeros tells the dtype of the result.
        zeros = (sparse.csr_array if self.sparse else np.zeros)(
            (1, self.n_columns), dtype=self.dtype
        )
        X = self._X.map_blocks(
            partial(_transform, function, args),
            chunks=(self._X.chunks[0], (n_columns or self.n_columns,)),
            meta=np.empty((0, 0), function(zeros, *args).dtype),
        )
        return DaskStore(X, self._y, self._weights)

    def _assemble_blocks(self) -> DaskArray:
        """Return an array whose chunks are blocks; Dask fuses it into each pass."""
        weights = () if self._weights is None else (self._weights,)
        return core.map_blocks(
            _assemble,
            *(self._X, self._y, *weights),
            is_sparse=self.sparse,
            weight_unit=self.weight_unit,
            chunks=(1, 1),
            meta=np.empty((0, 0), object),
        )

    def _results(self, task: Callable[..., Any], args: tuple[Any, ...]) -> DaskArray:
        boxed = partial(_boxed_result, task, args)
        return self._on_blocks(boxed, task.__name__, 1, object)

    def _on_blocks(
        self, function: Callable[[Block], Array], label: str, width: int, dtype: type
    ) -> DaskArray:
        """Return an array with the one row that ``function`` makes of each block."""
        return core.blockwise(
            function,
            "ij",
            *(self._blocks, "ij"),
            adjust_chunks={"j": width},
            meta=np.empty((0, 0), dtype),
            name=f"{label.strip('_')}-{uuid4().hex}",  # spares hashing the arguments
        )

    def _limit_taken_rows(self) -> int:
        entry_bytes = self.dtype.itemsize + self.sparse * np.dtype(np.intc).itemsize
        row_bytes = max(entry_bytes * self.n_entries / self.n_rows, 1)
        wanted = max(
            MAX_TAKEN_FRACTION * self.n_rows, MIN_TAKEN_ROWS_PER_COLUMN * self.n_columns
        )
        affordable = count_affordable_rows(self.n_rows, self.n_columns, row_bytes)
        return min(int(wanted), affordable)


def _free_worker_slot() -> None:
    """Let a fit that is itself a task, as in a grid search, make way for its passes.

    Dask does so only while it waits for a result. A fit also waits for locks and for
    its own threads, and could hold the last slot that the passes might run in.
    """
    if "distributed" in sys.modules:
        # Dask raises these outside a task, and in one that has already made way.
        with suppress(ValueError, KeyError):
            sys.modules["distributed"].secede()


def _describe_weights(weights: Array) -> Array:
    return np.array([[weights.max(), np.count_nonzero(weights)]], float)


def _add_rows(sums: Array) -> Array:
    return sums.sum(axis=0, keepdims=True)


def _assemble(
    X: Matrix,
    y: Array,
    weights: Array | None = None,
    *,
    is_sparse: bool,
    weight_unit: float,
    block_info: Any = None,
) -> Block:
    if sparse.issparse(X) != is_sparse:
        raise TypeError("X has both dense and sparse chunks. Make them all one kind.")
    (first_row, _), _ = block_info[0]["array-location"]
    weights = None if weights is None else weights[:, 0].astype(float) / weight_unit
    return Block(as_readable(X), as_readable(y), weights, int(first_row))


def _boxed_result(
    task: Callable[..., Any], args: tuple[Any, ...], block: Block
) -> Array:
    box = np.empty((1, 1), object)
    box[0, 0] = task(block, *args)
    return box


def _partial_sum(
    task: Callable[..., None],
    shape: tuple[int, ...],
    args: tuple[Any, ...],
    block: Block,
) -> Array:
    out = np.zeros(shape)
    task(block, out, *args)
    return out.reshape(1, out.size)


def _transform(
    function: Callable[..., Matrix], args: tuple[Any, ...], X: Matrix
) -> Matrix:
    return function(as_readable(X), *args)


def _add_entries(block: Block, out: Array) -> None:
    out += block.X.nnz


def _own_rows(block: Block, indices: Array) -> Matrix:
    rows = indices - block.first_row
    return block.X[rows[(rows >= 0) & (rows < len(block.y))]]
