"""Exact fits on groups, whose columns are often dependent, by a QR factorisation."""

import numpy as np

from ..._design.factor import (
    append_rows,
    least_norm_span,
    rank_cutoffs,
    triangular_factor,
)
from ..._utils.typing import Array
from .linalg import solve_triangle
from .problem import Problem, Subset


class GroupFits:
    """Some groups and the targets, reduced in one pass to as many rows as columns."""

    def __init__(self, problem: Problem, groups: Array) -> None:
        self.problem, self._design = (
            problem,
            problem.design.for_targets(problem.targets),
        )
        self._columns = self._live_columns(groups)
        factor, width = (
            triangular_factor(self._design, self._columns),
            len(self._columns),
        )
        self._A, self._b = factor[:, :width], factor[:, width:] * problem.target_weights

    def fit(self, groups: Array) -> Subset:
        """Return the best x on some of the groups, with its true objective.

        Of several best fits, this is the one of least norm in the user's units. So each
        level of a full one-hot code has a coefficient, as in ``KaczmarzRegressor``.
        """
        design, columns = self._design, self._live_columns(groups)
        if not len(columns):
            return self.problem.empty()
        A = self._A[:, self._columns.searchsorted(columns)]
        # A includes the rows of the ridge penalty, which make the best fit unique.
        cutoffs = rank_cutoffs(design.column_noise[columns])
        span = least_norm_span(A, 1 / design.scale[columns], cutoffs)
        system, rank = np.hstack([A @ span, self._b]), span.shape[1]
        reduced = append_rows(np.zeros((system.shape[1],) * 2), system)[:rank]
        x = span @ solve_triangle(reduced[:, :rank], reduced[:, rank:])
        return Subset(columns, x, float(np.sum((self._b - A @ x) ** 2)), groups=groups)

    def _live_columns(self, groups: Array) -> Array:
        columns = self.problem.variables.columns_of(groups)
        return np.sort(columns[self._design.scale[columns] > 0])
