"""The support sizes that the data allows and suggests. A size counts variables."""

from math import ceil, log

import numpy as np

from ..._design.design import Design
from ..._design.distinct import count_distinct_rows
from ..._utils.typing import Array
from .variables import as_variables

# The default is meant to be read, so it is no larger. Users can ask for more.
MAX_DEFAULT_SIZE = 100
# The default takes a tenth of the variables, as scikit-learn's OMP does.
VARIABLES_PER_SLOT = 10
# The default grid has at most this many sizes, since each costs a search on every fold.
GRID_LENGTH = 20
# Its largest size is at most this, because the swaps of a size k cost about k³.
MAX_GRID_SIZE = 200
# A model with as many columns as rows fits anything. One with up to this fraction of
# the rows leaves enough of them to judge it by.
MAX_COLUMNS_PER_ROW = 0.75
# If X has more columns than that, the best of them fit noise far sooner. The grid then
# leaves every coefficient at least this many rows.
ROWS_PER_COEFFICIENT = 3


def count_forced(forced: Array, groups: Array | None) -> int:
    """Return how many variables have a column in the mask ``forced``."""
    return int(
        np.count_nonzero(forced if groups is None else np.bincount(groups, forced))
    )


def largest_size(design: Design, forced: Array, groups: Array | None = None) -> int:
    """Return the most variables that a fit can use, to which sizes are clipped."""
    variables = as_variables(design, groups)
    forced = variables.mask_of(forced)
    limit = variables.n_live if design.alpha else min(variables.n_live, design.max_rank)
    idle = np.count_nonzero(forced & ~variables.live)  # they take slots too
    return int(max(limit + idle, np.count_nonzero(forced)))


def default_size(design: Design, groups: Array | None) -> int:
    """Return a tenth of the variables, or as many as the distinct rows can identify."""
    variables = as_variables(design, groups)
    n, width = variables.n_live, variables.mean_width
    largest = _size_for_shape(np.inf, n)
    if largest == 1:  # no count of the rows could change it
        return 1
    n_rows = count_distinct_rows(design, ceil(largest * width * log(n)))
    return _size_for_shape(n_rows / width, n)


def default_stream_size(design: Design) -> int:
    """Return the default size, counting all rows seen as distinct."""
    n_rows = design.n_free_rows + design.fit_intercept
    return _size_for_shape(n_rows, design.n_live_columns)


def _size_for_shape(n_rows: float, n_variables: int) -> int:
    size = min(n_variables // VARIABLES_PER_SLOT, MAX_DEFAULT_SIZE)
    return max(int(min(size, n_rows / log(n_variables))), 1) if size else 1


def default_grid(design: Design, n_forced: int, groups: Array | None) -> Array:
    """Return consecutive sizes at first, then sizes in a steady ratio."""
    variables = as_variables(design, groups)
    n = variables.n_live_columns
    widths = np.sort(variables.sums(variables.live_columns)[variables.live])
    least_columns = widths[:MAX_GRID_SIZE].cumsum(dtype=int)  # of each size
    # Rows that differ only in y, as the repeats of an experiment do, each tell more.
    n_rows = count_distinct_rows(
        design, ROWS_PER_COEFFICIENT * n + 1, with_targets=True
    )
    is_tall = n <= MAX_COLUMNS_PER_ROW * n_rows
    needed = least_columns * (1 if is_tall else ROWS_PER_COEFFICIENT)
    sizes = [max(n_forced, 1)]
    largest = min(n_forced + int(np.sum(needed <= n_rows)), variables.n_live)
    while sizes[-1] < largest:
        ratio = (largest / sizes[-1]) ** (1 / (GRID_LENGTH - len(sizes)))
        sizes.append(max(round(sizes[-1] * ratio), sizes[-1] + 1))
    return np.array(sizes)
