"""Least squares and ridge regression: which methods run, in what order, for how long.

The answer is the minimiser of least norm, with or without the bound coef ≥ 0.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._design.design import Design
from .._design.moments import MAX_SQUARES
from .._utils.numerics import EPS
from .._utils.typing import Array
from .contract import Budget, LeastSquares
from .lstsq import costs, tall, wide
from .lstsq.extended import solve as extended
from .lstsq.stopping import MAX_ROUNDING_ERROR
from .nonnegative import active_set, blocks
from .progress import CurrentCoef, Progress
from .solution import Solution, Start, Stop

# Columns whose terms are at most this many times the target lose only so much of their
# precision by cancelling. A fit with larger terms is checked against its start.
MAX_TRUSTED_TERM = 1e3


class Method(NamedTuple):
    name: str  # This is what ``solver_`` shows.
    description: str
    solve: Callable[[LeastSquares, Budget], Stop]


AVERAGED_ROWS = Method("rows", "averaged projections onto rows", tall.solve)
CERTIFIED_ROWS = Method(
    "rows",
    "averaged projections onto rows, if X proves well-conditioned",
    partial(tall.solve, certified_only=True),
)
ROW_SWEEPS = Method("rows", "sweeps over the rows", wide.solve)
COLUMN_SWEEPS = Method("columns", "sweeps over the columns", extended.solve)
SPARSE_BLOCK = Method(
    "blocks",
    "projections on all columns at once, with a sparse factor",
    partial(extended.solve, by_blocks=True),
)
PASSIVE_BLOCKS = Method("blocks", "projections on the passive columns", blocks.solve)
ACTIVE_SET = Method("active_set", "one passive set at a time", active_set.solve)


def choose_methods(design: Design, positive: bool) -> list[Method]:
    """Return the methods to try, in order."""
    large_sparse = costs.is_large_sparse(design, positive)
    if positive:
        can_sweep = large_sparse or costs.can_copy(design)
        suits_sweeps = large_sparse or (design.is_wide and can_sweep)
        sweeps_first = suits_sweeps and design.n_live_columns > costs.MAX_QUICK_COLUMNS
        candidates = [
            (COLUMN_SWEEPS, sweeps_first),
            (PASSIVE_BLOCKS, costs.suits_dense_gram(design)),
            (COLUMN_SWEEPS, can_sweep and not sweeps_first),
            (ACTIVE_SET, costs.can_sketch(design) or not can_sweep),
        ]
    else:
        suits_columns = large_sparse and costs.is_easy_by_columns(design)
        candidates = [
            (CERTIFIED_ROWS, large_sparse and costs.is_very_tall(design)),
            (ROW_SWEEPS, design.is_wide and not suits_columns),
            (COLUMN_SWEEPS, large_sparse),
            (SPARSE_BLOCK, large_sparse),  # This is skipped if its factor is too large.
            (AVERAGED_ROWS, costs.can_sketch(design) or not large_sparse),
        ]
    return [method for method, suits in candidates if suits]


def solve(
    design: Design,
    positive: bool,
    start: Start | None,
    progress: Progress,
    rng: Generator,
) -> Solution:
    """Solve for all targets. Each method goes on from where the last one stopped."""
    problem = LeastSquares(design, positive, rng, np.zeros(design.coef_shape))
    if not (design.n_live_columns and problem.unsolved.any()):
        progress.record(0)
        return Solution(problem.coef, Stop.TOLERANCE)
    if start is not None:
        coef = np.maximum(start.coef, 0) if positive else start.coef
        # The round trip drops coefficients that would overflow in these coordinates.
        problem.coef = design.to_coef(design.from_coef(coef))
        problem.duals = start.duals
    methods = choose_methods(design, positive)
    for place, method in enumerate(methods):
        if method is SPARSE_BLOCK and not problem.columns.matrix.has_factor():
            continue
        budget = _allot_budget(problem, methods[place + 1 :], progress)
        progress.method = method.name
        progress.report(f"solver '{method.name}': {method.description}")
        stop = _run(method, problem, budget)
        if stop.converged or not progress.rounds_left:
            break
        if method is SPARSE_BLOCK and not costs.is_sketch_quick(design):
            break
    # A method that runs out of rounds can mistake what is left for rounding.
    cut_short = stop is Stop.ILL_CONDITIONED and not progress.rounds_left
    if stop is Stop.UNFINISHED or cut_short:
        stop = _explain_unfinished(design, progress)
    return Solution(problem.coef, stop, problem.duals if method is ROW_SWEEPS else None)


def _run(method: Method, problem: LeastSquares, budget: Budget) -> Stop:
    """Run a method, and undo it for the targets that it leaves with a worse fit."""
    design, start = problem.design, problem.coef.copy()
    stop = method.solve(problem, budget)
    # A method that converges has seen a true gradient within its rounding. That is
    # proof enough, and saves a pass, unless x is so long that the rounding is large.
    terms = (np.abs(problem.coef) * design.column_norms).max(axis=1)
    terms *= design.standardisation.target_scale
    is_trusted = stop.converged and (terms <= MAX_TRUSTED_TERM).all()
    if is_trusted or np.array_equal(problem.coef, start):
        return stop
    before, after = (_residual_norms(design, coef) for coef in (start, problem.coef))
    margin = max(budget.tol, MAX_ROUNDING_ERROR) if stop.converged else EPS
    worse = ~((after <= before + margin) & (terms < MAX_SQUARES**0.5))
    problem.coef[worse] = start[worse]
    problem.unsolved |= worse
    return Stop.ILL_CONDITIONED if stop.converged and worse.any() else stop


def _residual_norms(design: Design, coef: Array) -> Array | float:
    """Return the root of each target's objective, which is at most 1 at zero."""
    return np.sqrt(design.gradient(design.from_coef(coef))[1]) if coef.any() else 1.0


def _allot_budget(
    problem: LeastSquares, later: list[Method], progress: Progress
) -> Budget:
    """Let a method run until it has cost as much as a later one would.

    It also leaves half of the rounds, if a later method is sure to be available and
    could finish in them.
    """
    design, budget = problem.design, Budget(progress)
    if set(later) - {SPARSE_BLOCK}:
        half = progress.rounds_left // 2
        budget.reserved_rounds = half if half >= costs.SKETCHED_ROUNDS else 0
        budget.max_sweeps = costs.count_affordable_sweeps(design, problem.positive)
    if later[:1] == [SPARSE_BLOCK]:
        gain, columns = costs.SOLVES_PER_FACTOR * design.n_targets, problem.columns
        budget.has_cheaper_method = lambda n: columns.matrix.has_factor(gain * n)
    return budget


def _explain_unfinished(design: Design, progress: Progress) -> Stop:
    if progress.rounds_left:
        return Stop.ILL_CONDITIONED
    return Stop.MAX_ITER if costs.can_sketch(design) else Stop.MAX_ITER_UNPRECONDITIONED


def solve_each_alpha(
    design: Design,
    alphas: Array,
    positive: bool,
    start: Start | None,
    progress: Progress,
    rng: Generator,
) -> Solution:
    """Solve together the targets that share a penalty, which is in the user's units."""
    coef = np.zeros(design.coef_shape)

    def solve_group(alpha: float, budget: Budget) -> Stop:
        (targets,) = np.nonzero(alphas == alpha)

        def show_all(current: CurrentCoef) -> bool:
            def merged() -> Array:
                coef[targets] = current()
                return coef.copy()

            progress.show(merged)
            return progress.cancelled

        own = budget.progress
        own.observer = None if progress.observer is None else show_all
        part = design.for_targets(targets).with_user_alpha(alpha)
        warm = None if start is None else Start(start.coef[targets])
        coef[targets], stop, _ = solve(part, positive, warm, own, rng)
        progress.method = own.method
        return stop

    return Solution(coef, Budget(progress).share(np.unique(alphas), solve_group))
