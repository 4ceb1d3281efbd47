"""Fits and exchanges within a few variables, from their block of H."""

from typing import NamedTuple

import numpy as np

from ..._kernels.exchange import Tableau
from ..._kernels.group_exchange import GroupTableau
from ..._kernels.tabu import TabuSearch
from ..._utils.linalg import cholesky_upper, solve_triangular
from ..._utils.typing import Array
from .linalg import solve_triangle
from .quadratic import DEPENDENT_PIVOT, NEGLIGIBLE, RESOLUTION, Quadratic
from .variables import Constraints, Groups


class Subset(NamedTuple):
    """Some variables, the best x on them, and its objective."""

    variables: Array  # ascending
    columns: Array  # those of x; of groups, the swaps keep only independent columns
    x: Array  # (len(columns), n_targets)
    objective: float  # 1 for the empty subset
    # How far rounding may have lowered the objective. Without this charge, the search
    # would pick a nearly singular subset out of those that tie.
    rounding_bound: float = 0.0
    inflation: float = np.inf  # the largest diagonal entry of H[S, S]⁻¹, if known

    @classmethod
    def empty(cls, quadratic: Quadratic) -> "Subset":
        nothing = np.arange(0)
        return cls(nothing, nothing, np.zeros((0, len(quadratic.targets))), 1.0)

    @property
    def exact(self) -> bool:
        return self.objective <= RESOLUTION

    def beats(self, other: "Subset", tol: float) -> bool:
        """Tell whether the objective is lower by more than rounding and ``tol``."""
        bar = (other.objective + other.rounding_bound) * (1 - tol) - NEGLIGIBLE
        return self.objective + self.rounding_bound < bar


class WorkingSet:
    """Some variables, the forced ones included, whose subsets cost no pass over X.

    ``tabu`` searches among them, and knows each by its position in ``members``, which
    ascend. Their block of H has the columns of each group side by side.
    """

    def __init__(
        self, quadratic: Quadratic, constraints: Constraints, members: Array
    ) -> None:
        self.members, self._quadratic = members, quadratic
        self._positive = constraints.positive
        self._columns = constraints.variables.columns_of(members)
        self._block = quadratic.gram.block(self._columns)
        self._correlations = quadratic.correlations.take(self._columns, axis=0)
        self.tabu = make_tableau(
            quadratic, constraints, self._block, members, self._columns
        )

    def reset(self, n_optional: int) -> None:
        """Empty the subset, which may hold so many variables that are not forced."""
        self.tabu.reset(self._correlations, n_optional)

    def enter(self, variables: Array) -> None:
        """Add the forced variables, then these, and bring the subset to its size."""
        self.tabu.enter(self.members.searchsorted(variables))

    def best(self) -> Subset:
        """Return the fit on the best subset met."""
        return self.fit(self.tabu.best())

    def fit(self, positions: Array, min_pivot: float = 0.0) -> Subset:
        """Return the fit on the members at these ascending positions.

        It is the empty subset if they are single columns that depend on each other.
        """
        if (found := self.tabu.fit(positions, min_pivot)) is None:
            return Subset.empty(self._quadratic)
        kept, x, objective, square, inflation = found
        if self._positive and x.min() < 0:
            block, correlations = (
                self._block[np.ix_(kept, kept)],
                self._correlations[kept],
            )
            triangle, failed = cholesky_upper(block)
            if failed:
                return Subset.empty(self._quadratic)
            projected = solve_triangular(triangle, correlations, trans="T")
            free, x = x, solve_triangle(triangle, projected, positive=True)
            objective += float(np.sum((triangle @ (x - free)) ** 2))
        variables, rounding = (
            self.members[positions],
            self._quadratic.gram.rounding * square,
        )
        return Subset(variables, self._columns[kept], x, objective, rounding, inflation)


def make_tableau(
    quadratic: Quadratic,
    constraints: Constraints,
    rows: Array,
    members: Array,
    columns: Array,
) -> TabuSearch:
    """Return a tableau on some variables and their columns.

    ``rows`` are the rows of their block of H, or the first ones if no other will enter.
    """
    variables, forced = (
        constraints.variables,
        constraints.forced[members].view(np.uint8),
    )
    grouped = isinstance(variables, Groups) and len(members)
    tableau = Tableau(
        rows,
        quadratic.gram.diagonal[columns],
        np.zeros(len(columns), np.uint8) if grouped else forced,
        len(quadratic.targets),
        len(rows),
        constraints.positive,
        DEPENDENT_PIVOT,
        NEGLIGIBLE,
        quadratic.gram.rounding,
    )
    if not (grouped and isinstance(variables, Groups)):
        return tableau
    bounds, starts = variables.bounds(members), variables.block_starts[members]
    assert quadratic.group_blocks is not None
    return GroupTableau(tableau, bounds, quadratic.group_blocks, starts, forced)
