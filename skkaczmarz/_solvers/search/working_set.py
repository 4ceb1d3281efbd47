"""Fits and exchanges within a few columns, from their block of the Gram matrix."""

import numpy as np
from scipy.linalg import lapack

from ..._kernels.exchange import Tableau
from ..._utils.linalg import cholesky_upper
from ..._utils.numerics import EPS
from ..._utils.typing import Array
from .linalg import solve_triangle
from .problem import MIN_PIVOT, NEGLIGIBLE, Problem, Subset
from .tabu import MAX_EXPLAINED, TabuSearch

# A descent needs a swap or two for each slot. Only rounding makes it go on and on.
MAX_SWAPS_PER_SLOT = 50


def refit_and_prune(problem: Problem, columns: Array) -> Subset:
    """Fit these columns, and drop the cheapest until the size is met."""
    working_set = WorkingSet(problem, columns)
    working_set.enter(working_set.columns)
    return working_set.best()


def descend_each(
    problem: Problem, correlations: Array, starts: Array
) -> tuple[Array, Array]:
    """Swap from each row of ``starts`` to a local minimum, weighing all columns.

    Each has its own matrix of ``correlations``, with a row for each column. Return
    the subsets as rows padded with −1, and the objectives before and after the swaps.
    """
    (forced,) = problem.forced.nonzero()
    starts = np.hstack([np.tile(forced, (len(starts), 1)), starts])
    capacity = max(starts.shape[1], problem.size)
    tableau = _make_tableau(
        problem, problem.gram.whole(), problem.forced, correlations.shape[2], capacity
    )
    subsets, explained = tableau.descend_each(
        correlations,
        problem.n_optional,
        starts,
        problem.tol,
        MAX_SWAPS_PER_SLOT * problem.size,
    )
    # An excess over 1 is rounding. The fit that follows finds the true objective.
    objectives = np.where(explained < MAX_EXPLAINED, np.maximum(1 - explained, 0), 1)
    return subsets[:, : problem.size], objectives


class WorkingSet:
    """Some columns, the forced ones included, whose subsets cost no pass over X."""

    def __init__(self, problem: Problem, columns: Array) -> None:
        self.problem = problem
        self.columns = np.union1d(columns, problem.forced.nonzero()[0])
        self._forced = problem.forced[self.columns]
        self._block = np.ascontiguousarray(problem.gram.block(self.columns))
        self._correlations = problem.correlations[self.columns]
        width = len(self.columns)
        tableau = _make_tableau(
            problem, self._block, self._forced, len(problem.targets), width
        )
        tableau.reset(self._correlations, problem.n_optional)
        n_outside = max(width - problem.size, 0)
        self.tabu = TabuSearch(tableau, problem.n_optional, n_outside)

    def enter(self, columns: Array) -> None:
        """Add the forced columns, then these, to the current subset, and prune it."""
        positions = self.columns.searchsorted(columns)
        self.tabu.enter(np.concatenate([self._forced.nonzero()[0], positions]))

    def best(self) -> Subset:
        """Return the best subset met, fitted afresh: many pivots gather rounding."""
        return self.fit(self.columns[sorted(self.tabu.best)])

    def fit(self, columns: Array, min_pivot: float = 0) -> Subset:
        """Return the fit on some ascending columns, or none if they are dependent."""
        positions = self.columns.searchsorted(columns)
        if not len(positions):
            return self.problem.empty()
        block, correlations = (
            self._block[positions][:, positions],
            self._correlations[positions],
        )
        triangle, failed = cholesky_upper(block)
        if failed or triangle.diagonal().min() ** 2 < min_pivot:
            return self.problem.empty()
        projected = lapack.dtrtrs(triangle, correlations, trans=1)[0]
        x = solve_triangle(triangle, projected, self.problem.positive)
        # ‖b − A x‖² = 1 − 2cᵀx + xᵀH x. The last term covers the rounding in that sum.
        objective = 1 - np.vdot(x, 2 * correlations - block @ x) + EPS * np.vdot(x, x)
        rounding_bound = self.problem.gram.rounding * float(np.vdot(x, x))
        return Subset(columns, x, max(float(objective), 0.0), rounding_bound)


def _make_tableau(
    problem: Problem, block: Array, forced: Array, n_targets: int, capacity: int
) -> Tableau:
    mask, tolerances = forced.view(np.uint8), (MIN_PIVOT, NEGLIGIBLE)
    return Tableau(block, mask, n_targets, capacity, problem.positive, *tolerances)
