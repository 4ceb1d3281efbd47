"""Parts of H = AᵀA + diag(penalty), for solvers that work on a few columns."""

import threading
from functools import cached_property
from typing import cast

import numpy as np

from .._data.products import centred_products
from .._utils.numerics import ENTRIES_PER_BATCH, EPS, ROUNDING_MARGIN
from .._utils.typing import Array
from .design import Design
from .moments import MAX_IMPLICIT_CENTRING

# Rows of H may take this many entries (64 MiB), however small X is.
MIN_CACHED_ENTRIES = 2**23
# Beside a large X, they may take this fraction of its entries.
CACHED_FRACTION = 1 / 32
# BLAS does about this many multiplications while one entry of X is read and centred.
PRODUCTS_PER_READ = 32
# What a pass costs before it reads anything, in multiplications.
PASS_OVERHEAD = 2**21
# With no more columns than this, all of H costs only a few passes.
FEW_COLUMNS = 128
# Gathering scattered columns costs as much as reading this many times their number.
ROW_TO_BLOCK_WIDTH = 16


class Gram:
    """Blocks and rows of H, each request in at most one pass. Threads may share it.

    Rows are cached. Once the parts have cost as much as all of H would, and if it
    fits, all of it is formed. None of this shows in the values, but for rounding. A
    caller that has all of H already can give it as ``whole``.
    """

    def __init__(self, design: Design, whole: Array | None = None) -> None:
        self.design, self.diagonal = (
            design,
            design.diagonal if whole is None else whole.diagonal(),
        )
        n, fraction = design.n_columns, CACHED_FRACTION * design.store.n_entries
        self.max_rows = int(max(MIN_CACHED_ENTRIES, fraction) // n)
        # All of H needs scratch space of its own size, so it has a lower allowance.
        self.whole_fits = n * n <= max(ENTRIES_PER_BATCH, fraction)
        # An entry's error, generously: that of a sum grows as the root of its length.
        self.rounding = EPS * (ROUNDING_MARGIN + design.store.n_weighted_rows**0.5)
        self._rows: dict[int, Array] = {}  # the last used come last
        self._whole = whole
        self._work_done = 0.0
        self._lock = threading.Lock()

    @cached_property
    def _has_small_means(self) -> bool:
        design = self.design
        of_mean = design.moments.weight * design.standardisation.shift**2
        small = of_mean <= MAX_IMPLICIT_CENTRING * design.column_norms**2
        return bool(small[design.scale > 0].all())

    @property
    def least_penalty(self) -> float:
        """A lower bound on the eigenvalues of H, among the columns that vary."""
        design = self.design
        return float(design.penalty[design.scale > 0].min()) if design.alpha else 0.0

    @property
    def work_of_whole(self) -> float:
        """The multiplications that ``whole`` would still take."""
        n = self.design.n_columns
        return self._cost(n // 2, n) if self._whole is None else 0.0

    def times(self, columns: Array, x: Array) -> Array:
        """Return H[:, columns] x, in at most one pass."""
        if self._whole is not None or not len(columns):
            return self.rows(columns).T @ x
        spread = np.zeros((x.shape[1], self.design.n_columns))
        spread[:, columns] = x.T
        return self.design.curvature(spread).T

    def block(self, columns: Array) -> Array:
        """Return H[columns, columns]."""
        width, whole = len(columns), self._whole
        if whole is None:
            if self._suits_rows(width):
                return self.rows(columns).take(columns, axis=1)
            if (whole := self._whole_if_cheaper(width, width)) is None:
                return self._products(columns, square=True)
        return whole.take(columns, 0).take(columns, 1)

    def rows(self, columns: Array) -> Array:
        """Return H[columns, :], for at most ``max_rows`` columns."""
        if self._whole is not None:
            return self._whole.take(columns, 0)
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

    def whole(self) -> Array:
        """Return all of H, whatever its size, and keep it."""
        with self._lock:
            if self._whole is None:
                self._form_whole()
            return cast(Array, self._whole)

    def _form_whole(self) -> None:
        self._whole = self._products(np.arange(self.design.n_columns), square=True)
        self._rows.clear()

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
            if self._whole is None and self.whole_fits:
                self._work_done += self._cost(height, width)
                if n <= FEW_COLUMNS or self._work_done >= self._cost(n // 2, n):
                    self._form_whole()
            return self._whole

    def _cost(self, height: int, width: int) -> float:
        n_rows = self.design.store.n_rows
        return PASS_OVERHEAD + n_rows * width * (height + PRODUCTS_PER_READ)

    def _products(self, columns: Array, *, square: bool) -> Array:
        design, positions = self.design, np.arange(len(columns))
        H = centred_products(
            design.store,
            design.standardisation.shift,
            design.moments.weight,
            columns,
            square=square,
            small_shift=not square and self._has_small_means,
        )
        H *= design.scale[columns, np.newaxis]
        H *= design.scale[columns] if square else design.scale
        H[positions, positions if square else columns] += design.penalty[columns]
        return H
