"""A store of arrays that this process can address: in memory or memory-mapped."""

import mmap
from collections.abc import Callable, Iterable
from functools import reduce
from math import prod
from operator import getitem, iadd
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.numerics import MAX_ARRAY_ENTRIES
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
# may then take this many rows for each column, as a sketch does.
WANTED_ROWS_PER_COLUMN = 6
# Those are at most this fraction of all rows, so that X is never gathered whole.
MAX_TAKEN_FRACTION = 1 / 4
KERNEL_DTYPES = np.dtype(np.float64), np.dtype(np.float32)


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
        self.n_rows, self.n_columns = X.shape
        self.n_targets = y.shape[1]
        self.sparse = sparse.issparse(X)
        self.dtype = kernel_dtype(X.dtype)
        self.n_entries = X.nnz if self.sparse else X.size
        self.weight_unit, self.n_weighted_rows = 1.0, self.n_rows
        if weights is not None:
            self.weight_unit = float(weights.max())
            self.n_weighted_rows = int(np.count_nonzero(weights))
        self._spans = row_spans(self.n_rows, self.n_columns, self.n_entries)
        self.bounds = [0] + [span.stop for span in self._spans]
        self.n_threads = count_threads(n_jobs) if len(self._spans) > 1 else 1
        self._y, self._weights, self._n_jobs = y, weights, n_jobs
        self.in_place = self.sparse or _is_readable(X) or not _is_mapped(X)
        self._X = self._readable(X) if self.in_place else X
        cut = _csr_rows if self.sparse else getitem
        self._views = [cut(self._X, span) for span in self._spans]
        self.max_taken_rows = self.n_rows
        if not self.in_place:
            row_bytes = self.n_columns * self.dtype.itemsize
            self.max_taken_rows = count_affordable_rows(len(X), X.shape[1], row_bytes)

    def run(self, index: int, task: Callable[..., Result], *args: Any) -> Result:
        X, span, weights = self._views[index], self._spans[index], self._weights
        block = Block(
            X if self.in_place else _convert(X),
            _convert(self._y[span]),
            None if weights is None else weights[span] / self.weight_unit,
            span.start,
        )
        return task(block, *args)

    def map(self, task: Callable[..., Result], *args: Any) -> Iterable[Result]:
        indices = range(len(self._spans))
        return map_in_order(lambda k: self.run(k, task, *args), indices, self.n_threads)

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

    def with_targets(self, y: Array, weights: Array) -> "MemoryStore":
        """Return a store of the same X, which it shares."""
        return MemoryStore(self._X, y, weights, self._n_jobs)

    def _readable(self, X: Matrix) -> Matrix:
        if self.sparse:
            return as_readable(X)
        if _is_readable(X):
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
        8 * MAX_ARRAY_ENTRIES / row_bytes,
        MAX_TAKEN_FRACTION * n_rows,
    )
    return int(max(MAX_TAKEN_BYTES / row_bytes, wanted))


def row_spans(n_rows: int, n_columns: int, n_entries: int) -> list[slice]:
    """Split the rows into blocks of nearly equal length."""
    wanted = max(-(-n_entries // BLOCK_ENTRIES), -(-n_rows // MAX_BLOCK_ROWS))
    # Each block returns a number for each column, which must not outweigh its own work.
    affordable = -(-max(n_entries, n_rows) // (ENTRIES_PER_RESULT * n_columns))
    n_blocks = max(min(wanted, affordable), 1)
    return [
        slice(k * n_rows // n_blocks, (k + 1) * n_rows // n_blocks)
        for k in range(n_blocks)
    ]


def _is_readable(X: Array) -> bool:
    return X.flags.c_contiguous and X.flags.aligned and X.dtype in KERNEL_DTYPES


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
