"""A fit by the paper's iteration alone. A round has as many steps as X has rows."""

import numpy as np
from numpy.random import Generator

from ..._data.store import Block
from ..._design.design import Design, Standardisation
from ..._utils.typing import Array
from ..progress import Progress
from ..solution import Solution, Stop
from .iteration import PlainIteration, RealSystem
from .options import StepOptions


def solve_plainly(
    design: Design, support_size: int | Array | None, progress: Progress, rng: Generator
) -> Solution:
    """Return the coefficients of RK or, zeroed outside its final S, of SRK.

    ``support_size`` is one size for all the targets, one for each, or None for RK.
    """
    sizes = np.broadcast_to(
        design.n_columns if support_size is None else support_size, design.n_targets
    )
    runs = [
        PlainIteration(system, StepOptions(support_size=int(size)), rng)
        for system, size in zip(_plain_systems(design), sizes, strict=True)
    ]
    coef = np.zeros((design.n_targets, design.n_columns))
    residuals = np.full(len(runs), np.inf)
    while progress.rounds_left and (residuals > progress.tol).any():
        for k in np.flatnonzero(residuals > progress.tol):
            run, system = runs[k], runs[k].system
            run.advance(design.store.n_weighted_rows)
            progress.n_steps += design.store.n_weighted_rows
            coef[k] = run.x * (run.support & (design.scale > 0))
            residuals[k] = system.residual_norm(coef[k] / system.x_scale)
            residuals[k] /= system.target_norm or 1.0
        progress.record(residuals.max(), coef.copy)
    unfinished = (residuals > progress.tol).any()
    return Solution(coef, Stop.MAX_ITER_PLAIN if unfinished else Stop.TOLERANCE)


def _plain_systems(design: Design) -> list[RealSystem]:
    """Return one centred, weighted system for each target, in the user's units."""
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
