"""Fits and exchanges within a few variables, from their block of the Gram matrix."""

import numpy as np
from scipy.linalg import lapack

from ..._kernels.exchange import Tableau
from ..._kernels.group_exchange import GroupTableau
from ..._kernels.tabu import TabuSearch
from ..._utils.linalg import cholesky_upper
from ..._utils.numerics import EPS
from ..._utils.typing import Array
from .linalg import solve_triangle
from .problem import MIN_PIVOT, NEGLIGIBLE, Problem, Subset
from .variables import Groups


class WorkingSet:
    """Some columns, the forced ones included, whose subsets cost no pass over X.

    ``tabu`` searches among them, and knows each by its position in ``variables``.
    """

    def __init__(self, problem: Problem, variables: Array) -> None:
        self.problem, self.variables = problem, variables
        self._columns = problem.variables.columns_of(variables)
        self._block = np.ascontiguousarray(problem.gram.block(self._columns))
        self._correlations = problem.correlations[self._columns]
        self.tabu = self._make_tableau()
        self.reset(problem)

    def reset(self, problem: Problem) -> None:
        """Empty the subset, for the same problem or for another size of it."""
        self.problem = problem
        self.tabu.reset(self._correlations, problem.n_optional)

    def enter(self, variables: Array) -> None:
        """Add the forced variables, then these, to the current subset, and prune it."""
        self.tabu.enter(self.variables.searchsorted(variables))

    def best(self) -> Subset:
        """Return the best subset met, fitted afresh: many pivots gather rounding."""
        return self._fit_at(self.tabu.best())

    def fit(self, columns: Array, min_pivot: float) -> Subset:
        """Return the fit on some ascending columns, or none if they are dependent."""
        return self._fit_at(self.variables.searchsorted(columns), min_pivot)

    def _make_tableau(self) -> TabuSearch:
        diagonal, forced = self._block.diagonal(), self.problem.forced[self.variables]
        return _column_tableau(self.problem, self._block, diagonal.copy(), forced)

    def _fit_at(self, positions: Array, min_pivot: float = 0) -> Subset:
        if not len(positions):
            return self.problem.empty()
        block = self._block.take(positions, 0).take(positions, 1)
        triangle, failed = cholesky_upper(block)
        if failed or (min_pivot and triangle.diagonal().min() ** 2 < min_pivot):
            return self.problem.empty()
        correlations = self._correlations.take(positions, 0)
        projected = lapack.dtrtrs(triangle, correlations, trans=1)[0]
        x = solve_triangle(triangle, projected, self.problem.positive)
        # ‖b − A x‖² = 1 − 2cᵀx + xᵀH x. The last term covers the rounding in that sum.
        square = float(np.vdot(x, x))
        objective = 1 - float(np.vdot(x, 2 * correlations - block @ x)) + EPS * square
        rounding_bound = self.problem.gram.rounding * square
        return Subset(self._columns[positions], x, max(objective, 0.0), rounding_bound)


class GroupWorkingSet(WorkingSet):
    """The same for groups, whose columns may depend on each other."""

    def best(self) -> Subset:
        groups, members = self.problem.variables, self.tabu.best()
        assert isinstance(groups, Groups)
        chosen = np.zeros(len(self.variables), bool)
        chosen[members] = True
        (positions,) = chosen.repeat(groups.widths[self.variables]).nonzero()
        if not len(positions):
            return self.problem.empty()
        # Cholesky's factorisation with pivoting orders the independent columns first.
        block = self._block.take(positions, 0).take(positions, 1)
        _, order, rank, _ = lapack.dpstrf(block, tol=MIN_PIVOT)
        subset = self._fit_at(positions[order[:rank] - 1])
        if not len(subset.columns):  # the groups are constant
            return subset
        subset = subset._replace(groups=self.variables[members])
        if (change := self.problem.data.change_of_basis) is None:
            return subset
        columns = self._columns[positions]
        x = change[np.ix_(columns, subset.columns)] @ subset.x
        return subset._replace(columns=columns, x=x, n_dependent=len(columns) - rank)

    def _make_tableau(self) -> TabuSearch:
        return group_tableau(self.problem, self._block, self.variables, self._columns)


def open_working_set(problem: Problem, variables: Array | None = None) -> WorkingSet:
    """Return the working set of these variables and the forced ones, or of all."""
    if variables is None:
        variables = np.arange(problem.variables.count)
    else:
        included = problem.forced.copy()
        included[variables] = True
        (variables,) = included.nonzero()
    grouped = isinstance(problem.variables, Groups) and len(variables)
    return (GroupWorkingSet if grouped else WorkingSet)(problem, variables)


def refit_and_prune(problem: Problem, variables: Array) -> Subset:
    """Fit these variables, and drop the cheapest until the size is met."""
    working_set = open_working_set(problem, variables)
    working_set.enter(working_set.variables)
    return working_set.best()


def group_tableau(
    problem: Problem, rows: Array, variables: Array, columns: Array
) -> GroupTableau:
    """Return a tableau on some groups, given the first rows of their block of H."""
    groups, data = problem.variables, problem.data
    assert isinstance(groups, Groups)
    diagonal, none_forced = (
        data.diagonal[columns],
        np.zeros_like(columns, bool),
    )
    return GroupTableau(
        _column_tableau(problem, rows, diagonal, none_forced),
        groups.bounds(variables),
        data.group_blocks,
        data.block_starts[variables],
        problem.forced[variables].view(np.uint8),
    )


def _column_tableau(
    problem: Problem, rows: Array, diagonal: Array, forced: Array
) -> Tableau:
    return Tableau(
        rows,
        diagonal,
        forced.view(np.uint8),
        problem.correlations.shape[1],
        len(rows),
        problem.positive,
        MIN_PIVOT,
        NEGLIGIBLE,
        problem.gram.rounding,
    )
