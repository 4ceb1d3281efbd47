"""The least-squares or ridge solution of least norm with no coefficient below zero.

Each of these routes hands on what it cannot finish:

1. large sparse X: projected sweeps over the columns (``lstsq.extended``);
2. several targets on few columns: block projections that share one Gram matrix;
3. tall X: the active-set method, one target at a time;
4. wide X, or ties among the minimisers: a path of ridge fits, then the third again.
"""

import numpy as np
from numpy.random import Generator

from ..._data.compressed import as_sparse_if_smaller
from ..._design.design import Design
from ..._utils.typing import Array
from ..lstsq import costs
from ..lstsq.extended import solve as extended
from ..lstsq.solve import count_column_sweeps
from ..lstsq.stopping import MAX_ROUNDING_ERROR
from ..progress import Progress
from ..solution import Solution, Start, Stop
from ..targets import solve_each_target
from . import many_targets, ridge_path
from .active_set import ActiveSet
from .passive_fit import PassiveFitter

# The active-set method alone ends in 5 to 80 rounds on most tall data. Where it drags
# on, it takes hundreds, and the ridge path some dozens.
MAX_ROUNDS_BEFORE_PATH = 100
# Either may need a sketch for each round, so the sweeps get the time of this many.
SKETCHES_PER_FIT = 20


def solve_nonnegative(
    design: Design, start: Start | None, progress: Progress, rng: Generator
) -> Solution:
    """Solve for all targets."""
    coef = np.zeros((design.n_targets, design.n_columns))
    if not design.n_live_columns or not design.target_norms.any():
        progress.record(0)
        return Solution(coef, Stop.TOLERANCE)
    coef = coef if start is None else np.maximum(start.coef, 0)
    design = _with_sparse_store(design)
    if max_sweeps := count_column_sweeps(design, SKETCHES_PER_FIT):
        spare = progress.rounds_left // 2 * costs.can_sketch(design)
        swept = extended.solve(
            design, True, coef, progress, rng, max_sweeps=max_sweeps, spare_rounds=spare
        )
        if swept.stop.converged or not spare:
            return swept
        coef = swept.coef
    x, unsolved = design.from_coef(coef), design.target_norms > 0
    if many_targets.suits(design):
        unsolved &= ~many_targets.solve(design, x, progress)
    coef = design.to_coef(x)

    def solve_target(target: int, own: Progress) -> Stop:
        def all_coef(own_coef: Array) -> Array:
            coef[target] = own_coef
            return coef.copy()

        alone = design.for_targets(np.array([target]))
        found, stop = _solve_target(alone, x[target], PassiveFitter(own, rng, all_coef))
        coef[target] = alone.to_coef(found)[0]
        return stop

    return Solution(coef, solve_each_target(unsolved, solve_target, progress))


def _with_sparse_store(design: Design) -> Design:
    """Let a dense one-hot table or scan take the column sweeps too."""
    store = as_sparse_if_smaller(design.store)
    if store is design.store:
        return design
    alpha = design.alpha * store.weight_unit
    return Design.measure(store, alpha=alpha, fit_intercept=design.fit_intercept)


def _solve_target(
    design: Design, start: Array, fitter: PassiveFitter
) -> tuple[Array, Stop]:
    progress = fitter.progress
    columns: Array | None = design.scale > 0  # for the path to choose from
    first = search = ActiveSet(design, start, fitter)
    if design.n_free_rows >= design.n_live_columns:
        finished = search.run(MAX_ROUNDS_BEFORE_PATH, find_ties=True)
        if finished or not progress.rounds_left:
            columns = search.ties
    if columns is not None:
        progress.report("following the path of ridge fits")
        start = ridge_path.follow(design.rescaled(design.scale * columns), fitter)
        search = ActiveSet(design, start, fitter)
        finished = search.run(progress.rounds_left, find_ties=False)
    if not finished:  # a path that is cut short can be behind the point it started from
        best = min(first.point, search.point, key=lambda point: point.objective)
        return best.x, Stop.MAX_ITER
    if search.singular or not search.stop.converged:
        # A passive set that is built up from a single column is seldom singular.
        again = ActiveSet(design, 0 * start, fitter, first_batch=1)
        ended = again.run(progress.rounds_left, find_ties=False)
        if ended and again.point.objective <= search.point.objective:
            search = again
        progress.amend(search.point.violation)
    # A column's rounding shows in the gradients of all the columns that it depends on.
    allowed = max(progress.tol, MAX_ROUNDING_ERROR) + design.column_noise.max()
    if search.stop.converged and search.point.violation > 2 * allowed:
        return search.point.x, Stop.ILL_CONDITIONED
    return search.point.x, search.stop
