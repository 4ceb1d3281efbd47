"""The active-set method for one target after another. It can solve any design."""

import numpy as np

from ..._utils.typing import Array
from ..contract import Budget, Problem
from ..lstsq.stopping import MAX_ROUNDING_ERROR
from ..solution import Stop
from .active_set import ActiveSet
from .passive_fit import PassiveFitter


def solve(problem: Problem, budget: Budget) -> Stop:
    """Solve for the targets that earlier methods have left."""

    def solve_target(target: int, own: Budget) -> Stop:
        design = problem.design.for_targets(np.array([target]))

        def all_coef(x: Array) -> Array:
            problem.coef[target] = design.to_coef(x)[0]
            return problem.coef.copy()

        start = design.from_coef(problem.coef[[target]])[0]
        x, stop = _solve_target(
            PassiveFitter(design, own, problem.rng, all_coef), start
        )
        all_coef(x)
        return stop

    return budget.share(np.flatnonzero(problem.unsolved), solve_target)


def _solve_target(fitter: PassiveFitter, start: Array) -> tuple[Array, Stop]:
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
    return search.point.x, search.stop
