"""How many different rows there are, which repeating a row does not change."""

import numpy as np

from .._data.store import Block
from .._kernels import passes
from .._kernels.rows import Rows
from .._utils.typing import Array
from .design import Design, Standardisation

# Weights matter if they multiply the residual degrees of freedom by more than this.
LARGE_INFLATION = 3
# A table that lists each row of X once can be one of counts if it has at most this many
# rows, as a small factorial design has.
FEW_ROWS = 64
# Such a table has few columns too, and so at most this many entries.
FEW_ENTRIES = 512
# A larger table of counts lists a row of X with this many values of y, on average.
MIN_REPEATS = 1.25


def count_distinct_rows(design: Design, enough: int, with_targets: bool = False) -> int:
    """Count the different rows of X, or of [X, y], with weight, up to ``enough``."""
    standardisation = (design if with_targets else design.homogeneous).standardisation
    store, seen = design.store, np.empty(0)
    for index in range(len(store.bounds) - 1):
        seen = np.union1d(
            seen, store.run(index, _fingerprints, standardisation, enough)
        )
        if len(seen) >= enough:
            break
    return min(len(seen), enough)


def weights_unlike_counts(design: Design, rank: int, n_noise_terms: float) -> bool:
    """Tell whether large weights decide the fit, though the table is not one of counts.

    Survey weights are the usual case. Taken as counts, they claim hundreds of times the
    evidence that there is.
    """
    m, n = design.store.n_weighted_rows, design.n_live_columns
    if n_noise_terms - rank <= LARGE_INFLATION * max(design.n_free_rows - rank, 0):
        return False
    few = m <= FEW_ROWS and m * n <= FEW_ENTRIES
    return not few and MIN_REPEATS * count_distinct_rows(design, m) > m


def _fingerprints(block: Block, standardisation: Standardisation, enough: int) -> Array:
    """Return the rows' distances from an arbitrary point, without repeats."""
    n, b = len(standardisation.scale), standardisation.targets(block.y)
    offsets, of_targets = np.split(passes.row_uniforms(0, 0, n + b.shape[1]), [n])
    live = standardisation.scale > 0
    point = standardisation.shift + offsets / np.where(live, standardisation.scale, 1)
    distances = passes.squared_norms(Rows(block.X, point, standardisation.scale))
    if block.weights is not None:
        distances, b = distances[block.weights > 0], b[block.weights > 0]
    distances += ((b - of_targets) ** 2).sum(axis=1)
    return np.unique(distances)[:enough]
