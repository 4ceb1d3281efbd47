"""Fits and exchanges on a QR factorisation, where a Gram matrix is too coarse."""

from typing import Any

import numpy as np

from ..._design.design import Design
from ..._design.factor import (
    append_rows,
    least_norm_span,
    rank_cutoffs,
    triangular_factor,
)
from ..._kernels.largest import top_indices
from ..._utils.linalg import pivoted_qr, product
from ..._utils.numerics import EPS
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array
from .linalg import solve_triangle, squared_norms, variances
from .problem import Problem
from .variables import Groups
from .working_set import Subset

# A column is new only if its independent part is this many times its rounding.
INDEPENDENCE_MARGIN = 100


class ReducedRows:
    """The columns of some variables, and the targets, reduced to as many rows."""

    def __init__(self, design: Design, problem: Problem, variables: Array) -> None:
        self.design, self.problem = design, problem
        self.columns, quadratic = self._columns_of(variables), problem.quadratic
        factor = triangular_factor(design.for_targets(quadratic.targets), self.columns)
        self._A = factor[:, : len(self.columns)]
        self._b = factor[:, len(self.columns) :] * quadratic.target_weights

    def _columns_of(self, variables: Array) -> Array:
        columns = self.problem.variables.columns_of(variables)
        return np.sort(columns[self.design.scale[columns] > 0])

    def _take(self, columns: Array) -> Array:
        return self._A[:, self.columns.searchsorted(columns)]


class GroupFits(ReducedRows):
    """Exact fits on groups, whose columns are often dependent."""

    def fit(self, groups: Array) -> Subset:
        """Return the best x on some of the groups, with its true objective.

        Of several best fits, this is the one of least norm in the user's units. So each
        level of a full one-hot code has a coefficient, as in ``KaczmarzRegressor``.
        """
        design, columns = self.design, self._columns_of(groups)
        if not len(columns):
            return Subset.empty(self.problem.quadratic)
        # A includes the rows of the ridge penalty, which make the best fit unique.
        A, cutoffs = self._take(columns), rank_cutoffs(design.column_noise[columns])
        span = least_norm_span(A, 1 / design.scale[columns], cutoffs)
        system, rank = np.hstack([A @ span, self._b]), span.shape[1]
        reduced = append_rows(np.zeros((system.shape[1],) * 2), system)[:rank]
        x = span @ solve_triangle(reduced[:, :rank], reduced[:, rank:])
        return Subset(groups, columns, x, float(np.sum((self._b - A @ x) ** 2)))


class ColumnFits(ReducedRows):
    """Exact fits and exchanges of single columns."""

    def fit(self, columns: Array) -> Subset:
        """Return the best x on some of the columns, with its true objective."""
        A, size = self._take(columns), len(columns)
        factor = _qr(np.hstack([A, self._b]), "r")[:size]
        x = solve_triangle(factor[:, :size], factor[:, size:], self.problem.positive)
        return Subset(columns, columns, x, float(np.sum((self._b - A @ x) ** 2)))

    def independent_columns(self) -> Array:
        cutoffs = rank_cutoffs(self.design.column_noise[self.columns])
        _, _, order, rank = pivoted_qr(self._A, cutoffs, with_q=False)
        return np.sort(self.columns[order[:rank]])

    def losses(self, subset: Subset) -> Array:
        """Return the rise of the objective if each column alone were dropped."""
        triangle = _qr(self._take(subset.columns), "r")
        return squared_norms(subset.x) / variances(triangle)

    def exchange(self, subset: Subset) -> Subset:
        """Add or swap columns while that helps, if any lies outside the span."""
        spare = len(self.columns) > len(subset.columns)
        if not (spare and self._project(subset.columns)[0].any()):
            return subset
        while True:
            columns, forced = subset.columns, self.problem.forced[subset.columns]
            fewer = [np.delete(columns, slot) for slot in np.flatnonzero(~forced)]
            has_room = len(fewer) < self.problem.n_optional
            bases = [columns] if has_room else [columns, *fewer]
            fits = (
                self.fit(np.union1d(base, self._best_addition(base))) for base in bases
            )
            best = min(fits, key=lambda fit: fit.objective)
            rounding = INDEPENDENCE_MARGIN * EPS * np.abs(best.x).sum()
            if best.objective**0.5 >= subset.objective**0.5 - rounding:
                return subset
            subset = best

    def _best_addition(self, columns: Array) -> Array:
        """Return the column with room to enter that would add most, or none."""
        new, gradient = self._project(columns)
        problem = self.problem
        gains = squared_norms(gradient, problem.positive)
        if np.count_nonzero(~problem.forced[columns]) >= problem.n_optional:
            gains[~problem.forced[self.columns[new]]] = -np.inf
        return self.columns[new][top_indices(gains, 1)]

    def _project(self, columns: Array) -> tuple[Array, Array]:
        """Return a mask of the columns outside this span, and their gradients."""
        basis, triangle = _qr(self._take(columns), "reduced")
        coordinates = product(basis.T, self._A)
        rest = self._A - product(basis, coordinates)
        norms, noise = np.linalg.norm(rest, axis=0), self.design.column_noise
        inherited = noise[columns] @ np.abs(solve_triangle(triangle, coordinates))
        new = norms > INDEPENDENCE_MARGIN * (noise[self.columns] + inherited)
        residual = self._b - basis @ (basis.T @ self._b)
        return new, (rest[:, new] / norms[new]).T @ residual


def fit_by_qr(design: Design, problem: Problem, variables: Array) -> Subset:
    """Return the fit on some variables, but for single columns that add nothing."""
    if not len(variables):
        return Subset.empty(problem.quadratic)
    if isinstance(problem.variables, Groups):
        return GroupFits(design, problem, variables).fit(variables)
    fits = ColumnFits(design, problem, variables)
    return fits.fit(fits.independent_columns())


def _qr(A: Array, mode: str) -> Any:
    return call_interruptibly(np.linalg.qr, A, mode, flops=2 * A.size * A.shape[1])
