"""The triangular factor of a few columns, which keeps digits that H would lose."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy.linalg import lapack

from .._data.blocks import dense_submatrix
from .._data.store import Block
from .._utils.linalg import panels
from .._utils.numerics import ENTRIES_PER_CHUNK
from .._utils.typing import Array
from .design import Design, Standardisation

# The reflections that LAPACK applies at once.
PANEL_WIDTH = 16


def triangular_factor(design: Design, columns: Array) -> Array:
    """Return R of the QR factorisation of [A[:, columns], b], in one pass.

    It is square, and includes the rows that turn ridge into least squares.
    """
    ridge = np.diag(np.pad(np.sqrt(design.penalty[columns]), (0, design.n_targets)))
    factors = design.store.map(_factor_block, design.standardisation, columns)
    return reduce(append_rows, factors, ridge)


def append_rows(factor: Array, rows: Array) -> Array:
    """Return the factor of a triangle with further rows beneath it."""
    width = min(PANEL_WIDTH, len(factor))
    for panel in panels(len(rows), 2 * factor.size):
        factor = lapack.dtpqrt(0, width, factor, rows[panel])[0]
    return factor


def dense_batches(
    block: Block, standardisation: Standardisation, columns: Array, height: int
) -> Iterator[tuple[Array, Array]]:
    """Yield the weighted rows of A[:, columns] and of b, ``height`` at a time."""
    weights, shift, scale = (
        block.row_weights(),
        standardisation.shift[columns],
        standardisation.scale[columns],
    )
    (kept,) = weights.nonzero()
    for start in range(0, len(kept), height):
        rows = kept[start : start + height]
        roots = np.sqrt(weights[rows, np.newaxis])
        A = (dense_submatrix(block.X, rows, columns) - shift) * scale
        yield A * roots, standardisation.targets(block.y[rows]) * roots


def _factor_block(
    block: Block, standardisation: Standardisation, columns: Array
) -> Array:
    width = len(columns) + len(standardisation.target_columns)
    batches = dense_batches(
        block, standardisation, columns, max(ENTRIES_PER_CHUNK // width, width)
    )
    return reduce(append_rows, map(np.hstack, batches), np.zeros((width, width)))
