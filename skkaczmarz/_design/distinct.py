"""How many different rows there are, which repeating a row does not change."""

import numpy as np

from .._data.store import Block
from .._kernels import passes
from .._kernels.rows import Rows
from .._utils.typing import Array
from .design import Design, Standardisation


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
