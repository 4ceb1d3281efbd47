"""A store of arrays that this process can address: in memory or memory-mapped."""

import mmap
from collections.abc import Callable, Iterable
from functools import reduce
from itertools import pairwise
from math import prod
from operator import getitem, iadd
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.threads import count_threads, map_in_order
from .._utils.typing import Array, Matrix
from .store import Block, Result, Store

# A block of so many entries takes far longer than the call for it, yet a large X has
# enough blocks to share among threads, and Ctrl-C is soon heard.
BLOCK_ENTRIES = 2**21
# A task makes vectors with one number for each row of its block. This limit keeps them
# small beside a narrow X.
MAX_BLOCK_ROWS = 2**15
# A block, or a partial sum, serves at least this many entries per number it returns.
ENTRIES_PER_RESULT = 16
# Rows that the kernels cannot read where they are may be copied up to this size.
MAX_TAKEN_BYTES = 2**26
# With many columns those rows are too few, and a fit needs ten times the passes. It
# may then take what a sketch takes, if that is a small fraction of all the rows.
WANTED_ROWS_PER_COLUMN, MAX_WANTED_BYTES, MAX_TAKEN_FRACTION = 6, 2**30, 1 / 4


def kernel_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return float32 for float32 of either byte order, and float64 otherwise."""
    return np.dtype(np.float32 if dtype.type is np.float32 else np.float64)


class MemoryStore(Store):
    """Dense or canonical CSR data, passed over by threads.

    An X that the kernels cannot read is converted once or, if it is memory-mapped,
    one block at a time. Sums do not depend on the number of threads.
    """

    def __init__(
        self, X: Matrix, y: Array, weights: Array | None, n_jobs: int | None = None
    ) -> None:
        n_rows, self.n_columns = X.shape
        self.n_targets = y.shape[1]
        self.sparse = sparse.issparse(X)
        self.dtype = kernel_dtype(X.dtype)
        self.n_entries = X.nnz if self.sparse else X.size
        self.n_weighted_rows = int(n_rows if weights is None else (weights > 0).sum())
        self.weight_unit = 1.0 if weights is None else float(weights.max())
        self._spans = row_spans(n_rows, self.n_columns, self.n_entries)
        self.bounds = np.array([0, *(span.stop for span in self._spans)])
        self.n_threads = count_threads(n_jobs) if len(self._spans) > 1 else 1
        self._y, self._weights, self._n_jobs = y, weights, n_jobs
        self._X = self._readable(X)
        cut = _csr_rows if self.sparse else getitem
        self._views = [cut(self._X, span) for span in self._spans]
        self.in_place = self.sparse or _is_readable(self._X)
        row_bytes = self.n_columns * self.dtype.itemsize
        affordable = count_affordable_rows(n_rows, self.n_columns, row_bytes)
        self.max_taken_rows = n_rows if self.in_place else affordable

    def run(self, index: int, task: Callable[..., Result], *args: Any) -> Result:
        span = self._spans[index]
        weights = self._weights
        block = Block(
            self._views[index] if self.sparse else _convert(self._views[index]),
            _convert(self._y[span]),
            None if weights is None else weights[span] / self.weight_unit,
            span.start,
        )
        return task(block, *args)

    def map(self, task: Callable[..., Result], *args: Any) -> Iterable[Result]:
        return map_in_order(
            lambda index: self.run(index, task, *args),
            range(len(self._spans)),
            self.n_threads,
        )

    def total(
        self, task: Callable[..., None], shape: tuple[int, ...], *args: Any
    ) -> Array:
        n_blocks = len(self._spans)
        if n_blocks == 1:  # The general case would add a tenth to a pass over small X.
            self.run(0, task, out := np.zeros(shape), *args)
            return out
        n_sums = self.n_entries // (ENTRIES_PER_RESULT * max(prod(shape), 1))
        n_sums = min(max(n_sums, 1), n_blocks)
        abandoned = False  # This stops the threads after an error or Ctrl-C.

        def partial_sum(first: int) -> Array:
            out = np.zeros(shape)
            for index in range(first, n_blocks, n_sums):
                if not abandoned:
                    self.run(index, task, out, *args)
            return out

        try:
            sums = map_in_order(partial_sum, range(n_sums), self.n_threads)
            return reduce(iadd, sums)
        finally:
            abandoned = True

    def take(self, indices: Array) -> tuple[Matrix, Array]:
        if self.in_place:
            return self._X, indices
        return _convert(self._X[indices]), np.arange(len(indices))

    def transformed(
        self, function: Callable[..., Matrix], *args: Any, n_columns: int | None = None
    ) -> Store:
        X = function(self._X, *args)
        return MemoryStore(X, self._y, self._weights, self._n_jobs)

    def _readable(self, X: Matrix) -> Matrix:
        if self.sparse:
            return as_readable(X)
        if _is_readable(X) or _is_mapped(X):
            return X
        copy = np.empty(X.shape, self.dtype)
        for _ in map_in_order(
            lambda span: np.copyto(copy[span], X[span]), self._spans, self.n_threads
        ):
            pass
        return copy


def as_readable(X: Matrix) -> Matrix:
    """Return an array or canonical CSR array in the form that the kernels read."""
    if not sparse.issparse(X):
        return _convert(X)
    indices = X.indices.astype(np.intc, copy=False)
    return _csr(_convert(X.data), indices, X.indptr, X.shape)


def count_affordable_rows(n_rows: int, n_columns: int, row_bytes: float) -> int:
    """Return how many rows of a large X may be copied into this process."""
    wanted = min(
        WANTED_ROWS_PER_COLUMN * n_columns,
        MAX_WANTED_BYTES / row_bytes,
        MAX_TAKEN_FRACTION * n_rows,
    )
    return int(max(MAX_TAKEN_BYTES / row_bytes, wanted))


def row_spans(n_rows: int, n_columns: int, n_entries: int) -> list[slice]:
    """Split the rows into blocks of nearly equal length."""
    wanted = max(-(-n_entries // BLOCK_ENTRIES), -(-n_rows // MAX_BLOCK_ROWS))
    # Each block returns a number for each column, which must not outweigh its own work.
    affordable = -(-max(n_entries, n_rows) // (ENTRIES_PER_RESULT * n_columns))
    n_blocks = max(min(wanted, affordable), 1)
    bounds = np.arange(n_blocks + 1) * n_rows // n_blocks
    return [slice(*span) for span in pairwise(bounds.tolist())]


def _is_readable(X: Array) -> bool:
    return X.flags.c_contiguous and X.flags.aligned and X.dtype == kernel_dtype(X.dtype)


def _convert(X: Array) -> Array:
    return X if _is_readable(X) else np.array(X, kernel_dtype(X.dtype), order="C")


def _is_mapped(array: Any) -> bool:
    while getattr(array, "base", None) is not None:
        array = array.base
    return isinstance(array, mmap.mmap)


def _csr(data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> Matrix:
    """Wrap the arrays as they are: SciPy's constructor would copy small views."""
    if len(indices) <= np.iinfo(indices.dtype).max:  # SciPy expects one index type
        indptr = indptr.astype(indices.dtype, copy=False)
    X = sparse.csr_array(shape, dtype=data.dtype)
    X.data, X.indices, X.indptr = data, indices, indptr
    return X


def _csr_rows(X: Matrix, span: slice) -> Matrix:
    if span.stop - span.start == X.shape[0]:
        return X
    pointers = X.indptr[span.start : span.stop + 1]
    stored = slice(pointers[0], pointers[-1])
    shape = (len(pointers) - 1, X.shape[1])
    return _csr(X.data[stored], X.indices[stored], pointers - pointers[0], shape)
