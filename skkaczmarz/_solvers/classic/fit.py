"""A fit by the paper's iteration alone. A round has as many steps as X has rows."""

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..progress import Progress
from ..solution import Solution, Stop
from .iteration import PlainIteration
from .systems import plain_systems


def solve_plainly(
    design: Design, support_size: int | None, progress: Progress, rng: Generator
) -> Solution:
    """Return the coefficients of RK or, zeroed outside its final S, of SRK."""
    runs = [
        PlainIteration(system, rng, support_size=support_size)
        for system in plain_systems(design)
    ]
    coef = np.zeros((design.n_targets, design.n_columns))
    residuals = np.full(len(runs), np.inf)
    while progress.rounds_left and (residuals > progress.tol).any():
        for k in np.flatnonzero(residuals > progress.tol):
            run, system = runs[k], runs[k].system
            run.advance(design.store.n_weighted_rows)
            progress.n_steps += design.store.n_weighted_rows
            coef[k] = run.x * (run.support & (design.scale > 0))
            residuals[k] = system.residual_norm(coef[k] / system.x_unit)
            residuals[k] /= system.target_norm or 1.0
        progress.record(residuals.max(), coef.copy)
    unfinished = (residuals > progress.tol).any()
    return Solution(coef, Stop.MAX_ITER_PLAIN if unfinished else Stop.TOLERANCE)
