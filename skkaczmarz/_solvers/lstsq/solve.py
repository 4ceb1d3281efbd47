"""The least-squares or ridge solution of least norm, for a design of any shape."""

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..progress import Progress
from ..solution import Solution, Start, Stop
from . import tall, wide
from .stopping import reason_for_convergence

# Real wide tables take up to 300 sweeps, so they get a third of the default budget
# before a factorisation of all their rows is considered.
MIN_SWEEP_SHARE = 1 / 3
# Without rounding, a consistent system needs at most one sweep a row.
MAX_SWEEPS_PER_ROW = 3


def solve(
    design: Design, start: Start | None, progress: Progress, rng: Generator
) -> Solution:
    """Solve for all targets."""
    if not design.n_live_columns or not design.target_norms.any():
        progress.record(0)
        return Solution(np.zeros((design.n_targets, design.n_columns)), Stop.TOLERANCE)
    coef = None if start is None else start.coef
    if design.n_free_rows < design.n_live_columns:
        duals = None if start is None else start.duals
        sweeps = wide.solve(
            design, duals, progress, _count_sweeps(design, progress), rng
        )
        if sweeps.converged:
            return Solution(sweeps.coef, reason_for_convergence(progress), sweeps.duals)
        coef = sweeps.coef
        progress.report("the sweeps did not finish; the system may be inconsistent")
    return tall.solve(design, coef, progress, rng)


def _count_sweeps(design: Design, progress: Progress) -> int:
    patience = int(tall.count_rounds_per_sketch(design, design.store.n_entries))
    patience = min(patience, progress.rounds_left // 2)
    patience = max(patience, int(MIN_SWEEP_SHARE * progress.rounds_left), 1)
    return min(patience, MAX_SWEEPS_PER_ROW * (design.n_free_rows + 1))
