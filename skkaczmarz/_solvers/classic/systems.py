"""A design as the plain systems of the paper: centred, weighted and not scaled."""

import numpy as np

from ..._data.store import Block
from ..._data.system import RealSystem
from ..._design.design import Design, Standardisation
from ..._utils.typing import Array


def plain_systems(design: Design) -> list[RealSystem]:
    """Return one system for each target, in the user's units."""
    store = design.store
    if not store.in_place:
        raise ValueError(
            "solver='plain' jumps between all the rows, so X must be in memory or a "
            "C-ordered float memory map. Use solver='auto'."
        )
    X, _ = store.take(np.arange(store.n_rows))
    standardisation = design.standardisation._replace(
        target_scale=np.ones(design.n_targets)
    )
    parts = zip(*store.map(_targets_and_weights, standardisation), strict=True)
    targets, weights = map(np.concatenate, parts)
    shift = standardisation.shift if design.fit_intercept else None
    return [RealSystem(X, b, shift, weights) for b in targets.T]


def _targets_and_weights(
    block: Block, standardisation: Standardisation
) -> tuple[Array, Array]:
    return standardisation.targets(block.y), block.row_weights()
