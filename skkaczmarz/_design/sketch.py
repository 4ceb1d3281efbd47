"""A few random sums of the rows that have nearly the geometry of all of them."""

import numpy as np
from numpy.random import Generator

from .._data.store import Block
from .._kernels import passes
from .._utils.numerics import ENTRIES_PER_CHUNK
from .._utils.random import draw_seed
from .._utils.typing import Array
from .design import Design, Standardisation

# With six rows a column, the sketch keeps every norm ‖A x‖ to within about 40%.
ROWS_PER_COLUMN = 6
# Below this, a sketch of few columns is too often unlucky.
MIN_ROWS = 256


def count_sketch_rows(design: Design) -> int:
    """Return the number of rows of ``sketch(design)``."""
    if design.store.n_weighted_rows * design.n_columns <= ENTRIES_PER_CHUNK:
        return design.store.n_weighted_rows  # It is as quick to factorise as to sketch.
    wanted = max(ROWS_PER_COLUMN * design.n_live_columns, MIN_ROWS)
    return min(wanted + -wanted % passes.N_BANDS, design.store.n_weighted_rows)


def is_own_sketch(design: Design) -> bool:
    return count_sketch_rows(design) == design.store.n_weighted_rows


def sketch(design: Design, rng: Generator) -> Array:
    """Return a sparse sign sketch of A, or its own rows if they are no more."""
    if is_own_sketch(design):
        return np.concatenate(
            list(design.store.map(_weighted_rows, design.standardisation))
        )
    shape = (count_sketch_rows(design), design.n_columns)
    return design.store.total(
        _add_sketch, shape, design.standardisation, draw_seed(rng)
    )


def _weighted_rows(block: Block, standardisation: Standardisation) -> Array:
    weights = block.row_weights()
    (kept,) = weights.nonzero()
    rows = passes.densify(standardisation.rows(block), kept)
    rows *= np.sqrt(weights[kept, np.newaxis])
    return rows


def _add_sketch(
    block: Block, out: Array, standardisation: Standardisation, seed: int
) -> None:
    passes.sketch(
        standardisation.rows(block), block.weights, seed, block.first_row, out
    )
