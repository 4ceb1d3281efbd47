"""Parts of H = AᵀA + diag(penalty), for solvers that work on a few columns."""

import threading
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from .._data.store import Block
from .._utils.typing import Array
from .design import MAX_IMPLICIT_CENTRING, Design
from .moments import EPS

# Rows of H may take this many entries, or this fraction of X's if that is more.
MIN_CACHED_ENTRIES, CACHED_FRACTION = 2**23, 1 / 32
# All of H needs scratch space of its own size, so it has a lower allowance.
MIN_WHOLE_ENTRIES = 2**18
# BLAS does about this many multiplications while one entry of X is read and centred.
PRODUCTS_PER_READ = 32
# What a pass costs before it reads anything, in multiplications.
PASS_OVERHEAD = 2**21
# Dense rows are centred in chunks of about this many entries, which stay in cache,
ENTRIES_PER_CHUNK = 2**16
# but of enough rows to pay for adding up the chunks' products.
MIN_CHUNK_ROWS = 64
# With no more columns than this, all of H costs only a few passes.
FEW_COLUMNS = 128
# Gathering scattered columns costs as much as reading this many times their number.
ROW_TO_BLOCK_WIDTH = 16
# Centring, scaling and factorising leave errors of a few EPS, however few the rows.
MIN_ROUNDING = 4


class Gram:
    """Blocks and rows of H, each request in at most one pass. Threads may share it.

    Rows are cached. Once the parts have cost as much as all of H would, and if it
    fits, all of it is formed. None of this shows in the values, but for rounding.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        n, share = design.n_columns, CACHED_FRACTION * design.store.n_entries
        self.max_rows = int(max(MIN_CACHED_ENTRIES, share) // n)
        self._whole_fits = n * n <= max(MIN_WHOLE_ENTRIES, share)
        # An entry's error, generously: that of a sum grows as the root of its length.
        self.rounding = EPS * (MIN_ROUNDING + design.store.n_weighted_rows**0.5)
        self._rows: dict[int, Array] = {}  # the last used come last
        self._whole: Array | None = None
        self._spent = 0.0
        self._lock = threading.Lock()

    @cached_property
    def _nearly_centred(self) -> bool:
        """Whether BLAS can read X as it is, with only the other factor centred."""
        design = self.design
        of_mean = design.moments.weight * design.standardisation.shift**2
        mild = of_mean <= MAX_IMPLICIT_CENTRING * design.column_norms**2
        return design.store.dtype == np.float64 and mild[design.scale > 0].all()

    def block(self, columns: Array) -> Array:
        """Return H[columns, columns]."""
        width = len(columns)
        if self._whole is None and self._suits_rows(width):
            return self.rows(columns).take(columns, axis=1)
        whole = self._whole_if_cheaper(width, width)
        if whole is None:
            return self._products(columns, square=True)
        return whole[columns[:, np.newaxis], columns]

    def rows(self, columns: Array) -> Array:
        """Return H[columns, :], for at most ``max_rows`` columns."""
        wanted = columns.tolist()
        with self._lock:
            found = {j: self._rows[j] for j in wanted if j in self._rows}
        missing = [j for j in wanted if j not in found]
        if missing:
            whole = self._whole_if_cheaper(len(missing), self.design.n_columns)
            if whole is not None:
                return whole[columns]
            rows = self._products(np.array(missing), square=False)
            found.update(zip(missing, map(np.copy, rows), strict=True))
        self._remember(found)
        return np.array([found[j] for j in wanted]).reshape(-1, self.design.n_columns)

    def _suits_rows(self, width: int) -> bool:
        """Tell whether whole rows cost little more than a block. They can be reused."""
        n = self.design.n_columns
        tall = self.design.store.n_rows >= n
        return tall and n / ROW_TO_BLOCK_WIDTH <= width <= self.max_rows

    def _remember(self, rows: dict[int, Array]) -> None:
        with self._lock:
            for column, row in rows.items():
                self._rows.pop(column, None)
                self._rows[column] = row
            while len(self._rows) > self.max_rows:
                del self._rows[next(iter(self._rows))]

    def _whole_if_cheaper(self, height: int, width: int) -> Array | None:
        n = self.design.n_columns
        with self._lock:
            if self._whole is None and self._whole_fits:
                self._spent += self._cost(height, width)
                if n <= FEW_COLUMNS or self._spent >= self._cost(n // 2, n):
                    self._whole = self._products(np.arange(n), square=True)
                    self._rows.clear()
            return self._whole

    def _cost(self, height: int, width: int) -> float:
        n_rows = self.design.store.n_rows
        return PASS_OVERHEAD + n_rows * width * (height + PRODUCTS_PER_READ)

    def _products(self, columns: Array, *, square: bool) -> Array:
        design, places = self.design, np.arange(len(columns))
        shift, scale = design.standardisation.shift, design.scale
        others = columns if square else slice(None)
        shape = (len(columns), len(scale[others]))
        if not len(columns):
            return np.zeros(shape)
        if design.store.sparse:
            H = design.store.total(_add_sparse_products, shape, columns, square)
            H -= np.outer(design.moments.weight * shift[columns], shift[others])
        elif not square and self._nearly_centred:
            H = design.store.total(_add_half_centred_products, shape, shift, columns)
        else:
            H = design.store.total(_add_dense_products, shape, shift, columns, square)
        H *= scale[columns, np.newaxis]
        H *= scale[others]
        H[places, places if square else columns] += design.penalty[columns]
        return H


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
    for _, rows in _centred_chunks(block, shift, columns if square else None, out, 0.5):
        out += (rows if square else rows.take(columns, axis=1)).T @ rows


def _add_half_centred_products(
    block: Block, out: Array, shift: Array, columns: Array
) -> None:
    for span, rows in _centred_chunks(block, shift, columns, out, 1):
        out += rows.T @ block.X[span]


def _centred_chunks(
    block: Block, shift: Array, columns: Array | None, out: Array, power: float
) -> Iterator[tuple[slice, Array]]:
    """Yield centred rows times a power of their weights, in one reused buffer."""
    shift = shift if columns is None else shift[columns]
    height = max(ENTRIES_PER_CHUNK // len(shift), MIN_CHUNK_ROWS, len(out))
    buffer = np.empty((min(height, len(block.X)), len(shift)))
    for start in range(0, len(block.X), height):
        span = slice(start, start + height)
        X = block.X[span] if columns is None else block.X[span].take(columns, axis=1)
        rows = np.subtract(X, shift, out=buffer[: len(X)])
        if block.weights is not None:
            rows *= block.weights[span, np.newaxis] ** power
        yield span, rows
