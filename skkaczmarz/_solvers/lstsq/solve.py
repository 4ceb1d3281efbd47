"""The least-squares or ridge solution of least norm, for a design of any shape.

Large sparse X goes to the sweeps of ``extended``, after ``tall``'s certified route if
it is very tall, or ``wide_sparse`` if it is wide. Other wide X goes to ``wide``. What
is left, or left unfinished, goes to ``tall``, which can solve any design.
"""

import numpy as np
from numpy.random import Generator

from ..._data.compressed import can_compress
from ..._design.design import Design
from ..progress import Progress
from ..solution import Solution, Start, Stop
from . import costs, tall, wide, wide_sparse
from .extended import solve as extended
from .stopping import reason_for_convergence

# Real wide tables take up to 300 sweeps, so they get a third of the default budget
# before a factorisation of all their rows is considered.
MIN_SWEEP_FRACTION = 1 / 3
# Without rounding, a consistent system needs at most one sweep a row.
MAX_SWEEPS_PER_ROW = 3
# Column sweeps take some dozens on one-hot factors, so a cheaper sketch goes first.
MIN_COLUMN_SWEEPS = 100
# If the column sweeps fail, a sketch needs at most this many rounds.
ROUNDS_FOR_SKETCH = 100
# With so many rows a column, a sample of them takes half the time of a copy by columns
# if it certifies X, and adds a fifth if it does not.
VERY_TALL = 20
# With this penalty on every column of unit norm, wide X is as easy as tall X.
STRONG_PENALTY = 1e-3


def solve(
    design: Design, start: Start | None, progress: Progress, rng: Generator
) -> Solution:
    """Solve for all targets, by sweeps over a copy of X if it is large and sparse."""
    max_sweeps = count_column_sweeps(design) if design.target_norms.any() else 0
    if not max_sweeps:
        return solve_by_rows(design, start, progress, rng)
    coef = None if start is None else start.coef
    if design.n_free_rows >= VERY_TALL * design.n_live_columns:
        if certified := tall.solve_if_certified(design, coef, progress, rng):
            return certified
    elif _is_underdetermined(design):
        swept = wide_sparse.solve(
            design,
            None if start is None else start.duals,
            progress,
            rng,
            max_sweeps=min(max_sweeps, MAX_SWEEPS_PER_ROW * (design.n_free_rows + 1)),
            spare_rounds=progress.rounds_left // 2,
        )
        if swept.stop.converged or not progress.rounds_left:
            return swept
        coef = swept.coef
    spare = min(ROUNDS_FOR_SKETCH, progress.rounds_left // 2) * costs.can_sketch(design)
    swept = extended.solve(
        design, False, coef, progress, rng, max_sweeps=max_sweeps, spare_rounds=spare
    )
    if swept.stop.converged or not spare:
        return swept
    return tall.solve(design, swept.coef, progress, rng)


def solve_by_rows(
    design: Design, start: Start | None, progress: Progress, rng: Generator
) -> Solution:
    """Solve for all targets by projections on the rows, wherever X lives."""
    if not design.n_live_columns or not design.target_norms.any():
        progress.record(0)
        return Solution(np.zeros((design.n_targets, design.n_columns)), Stop.TOLERANCE)
    coef = None if start is None else start.coef
    if design.n_free_rows < design.n_live_columns:
        swept = _sweep_rows(design, start, progress, rng)
        if swept.stop.converged:
            return swept
        coef = swept.coef
    return tall.solve(design, coef, progress, rng)


def count_column_sweeps(design: Design, n_sketches: int = 1) -> float:
    """Return the sweeps a target that cost as much as the sketches, or 0 if too few."""
    if not (can_compress(design.store) and design.n_live_columns):
        return 0
    if not costs.can_sketch(design):
        return np.inf
    sweeps = n_sketches * costs.count_rounds_per_sketch(design, design.store.n_entries)
    return sweeps if sweeps >= MIN_COLUMN_SWEEPS else 0


def _is_underdetermined(design: Design) -> bool:
    weakest = design.penalty[design.scale > 0].min()
    return design.n_free_rows < design.n_live_columns and weakest < STRONG_PENALTY


def _sweep_rows(
    design: Design, start: Start | None, progress: Progress, rng: Generator
) -> Solution:
    affordable = int(costs.count_rounds_per_sketch(design, design.store.n_entries))
    max_sweeps = min(affordable, progress.rounds_left // 2)
    max_sweeps = max(max_sweeps, int(MIN_SWEEP_FRACTION * progress.rounds_left), 1)
    max_sweeps = min(max_sweeps, MAX_SWEEPS_PER_ROW * (design.n_free_rows + 1))
    duals = None if start is None else start.duals
    sweeps = wide.solve(design, duals, progress, max_sweeps, rng)
    if sweeps.converged:
        return Solution(sweeps.coef, reason_for_convergence(progress), sweeps.duals)
    progress.report("the sweeps did not finish; the system may be inconsistent")
    return Solution(sweeps.coef, Stop.MAX_ITER)
