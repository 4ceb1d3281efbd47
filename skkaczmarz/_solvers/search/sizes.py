"""The support sizes that the data allows and suggests."""

from math import ceil, log

import numpy as np

from ..._design.design import Design
from ..._design.distinct import count_distinct_rows
from ..._utils.typing import Array

# The default is a model to read; larger ones are for the user to ask for.
MAX_DEFAULT_SIZE = 100
# The default takes a tenth of the columns, as scikit-learn's OMP does.
COLUMNS_PER_SLOT = 10
# The default grid has at most this many sizes, and none above the second number.
GRID_LENGTH, MAX_GRID_SIZE = 20, 200
# The grid leaves every coefficient at least this many rows.
ROWS_PER_COEFFICIENT = 3


def clip_size(design: Design, size: int, forced: Array) -> int:
    """Return ``size``, or the most columns that a fit can use if those are fewer."""
    limit = design.n_live_columns if design.alpha else design.max_rank
    idle = int(forced[design.scale == 0].sum())  # they take slots too
    return max(int(min(size, limit + idle)), int(forced.sum()))


def default_size(design: Design) -> int:
    """Return a tenth of the columns, or as many as the distinct rows can identify."""
    n = design.n_live_columns
    largest = _size_for_shape(np.inf, n)
    if largest == 1:  # no count of the rows could change it
        return 1
    return _size_for_shape(count_distinct_rows(design, ceil(largest * log(n))), n)


def default_stream_size(design: Design) -> int:
    """Return the default size, counting all rows seen as distinct."""
    n_rows = design.n_free_rows + design.fit_intercept
    return _size_for_shape(n_rows, design.n_live_columns)


def _size_for_shape(n_rows: float, n_columns: int) -> int:
    size = min(n_columns // COLUMNS_PER_SLOT, MAX_DEFAULT_SIZE)
    return max(int(min(size, n_rows / log(n_columns))), 1) if size else 1


def default_grid(design: Design, n_forced: int) -> Array:
    """Return consecutive sizes at first, then sizes in a steady ratio."""
    n_rows = count_distinct_rows(design, ROWS_PER_COEFFICIENT * MAX_GRID_SIZE)
    sizes = [max(n_forced, 1)]
    largest = min(n_forced + n_rows // ROWS_PER_COEFFICIENT, design.n_live_columns)
    while sizes[-1] < largest:
        ratio = (largest / sizes[-1]) ** (1 / (GRID_LENGTH - len(sizes)))
        sizes.append(max(round(sizes[-1] * ratio), sizes[-1] + 1))
    return np.array(sizes)
