"""The active-set method for one target after another. It can solve any design."""

import numpy as np

from ..._utils.typing import Array
from ..contract import Budget, LeastSquares
from ..lstsq import costs
from ..lstsq.stopping import MAX_ROUNDING_ERROR
from ..solution import Stop
from .active_set import ActiveSet
from .blocks import MAX_COLUMNS
from .passive_fit import MIN_TOL, PassiveFitter, Point, best_point
from .ties import TIE_MARGIN, Ties


def solve(problem: LeastSquares, budget: Budget) -> Stop:
    """Solve for the targets that earlier methods have left."""
    ties = Ties(problem.design, problem.rng)

    def solve_target(target: int, own: Budget) -> Stop:
        design = problem.design.for_targets(np.array([target]))

        def all_coef(x: Array) -> Array:
            problem.coef[target] = design.to_coef(x)[0]
            return problem.coef.copy()

        start = design.from_coef(problem.coef[[target]])[0]
        fitter = PassiveFitter(design, own, problem.rng, all_coef)
        x, stop = _solve_target(fitter, start, ties)
        all_coef(x)
        return stop

    return budget.share(np.flatnonzero(problem.unsolved).tolist(), solve_target)


def _solve_target(
    fitter: PassiveFitter, start: Array, ties: Ties
) -> tuple[Array, Stop]:
    search, budget = ActiveSet(fitter, start), fitter.budget
    if not search.run():
        return search.point.x, Stop.UNFINISHED
    if search.singular or not search.stop.converged:
        # A passive set that is built up from a single column is seldom singular.
        again = ActiveSet(fitter, 0 * start, first_batch=1)
        if again.run() and again.point.objective <= search.point.objective:
            search = again
    budget.close(search.point.violation)
    # A column's rounding shows in the gradients of all the columns that it depends on.
    allowed = max(budget.tol, MAX_ROUNDING_ERROR) + fitter.design.column_noise.max()
    if not search.stop.converged or search.point.violation > 2 * allowed:
        return search.point.x, Stop.ILL_CONDITIONED
    if search.ties is None or search.singular:
        return search.point.x, search.stop
    x = _shorten(fitter, search.point, ties)
    return (search.point.x, Stop.NOT_SHORTEST) if x is None else (x, search.stop)


def _shorten(fitter: PassiveFitter, point: Point, ties: Ties) -> Array | None:
    """Return the shortest x ≥ 0 that fits as well as the point, if it can be found."""
    design = fitter.design
    tied = ((point.x > 0) | (point.gradient > -TIE_MARGIN)) & (design.scale > 0)
    if np.count_nonzero(tied) > MAX_COLUMNS or not costs.can_sketch(design):
        return None
    coef, (columns,) = design.to_coef(point.x), tied.nonzero()
    coef[:, columns], found = ties.null_space(columns).shorten(coef[:, columns])
    shortest = best_point(design, design.from_coef(coef))
    tol = max(fitter.budget.tol, MIN_TOL)
    as_good = shortest.objective <= point.objective + tol * (point.objective + tol)
    return shortest.x if found.all() and as_good else None
