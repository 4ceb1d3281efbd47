"""Fits and exchanges on a QR factorisation, where a Gram matrix is too coarse."""

from typing import Any

import numpy as np

from ..._design.factor import triangular_factor
from ..._utils.linalg import product
from ..._utils.numerics import EPS
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array
from .linalg import solve_triangle, squared_norms, top_indices, variances
from .problem import Problem, Subset

# A column is new only if its independent part is this many times its rounding.
INDEPENDENCE_MARGIN = 100


class QRWorkingSet:
    """Some columns and the targets, reduced in one pass to as many rows."""

    def __init__(self, problem: Problem, columns: Array) -> None:
        self.problem, self.columns = problem, columns
        factor = triangular_factor(problem.design.for_targets(problem.targets), columns)
        self._A = factor[:, : len(columns)]
        self._b = factor[:, len(columns) :] * problem.target_weights

    def fit(self, columns: Array) -> Subset:
        """Return the best x on some of the columns, with its true objective."""
        A, size = self._take(columns), len(columns)
        factor = _qr(np.hstack([A, self._b]), "r")[:size]
        x = solve_triangle(factor[:, :size], factor[:, size:], self.problem.positive)
        return Subset(columns, x, float(np.sum((self._b - A @ x) ** 2)))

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

    def _take(self, columns: Array) -> Array:
        return self._A[:, self.columns.searchsorted(columns)]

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
        norms, noise = np.linalg.norm(rest, axis=0), self.problem.design.column_noise
        inherited = noise[columns] @ np.abs(solve_triangle(triangle, coordinates))
        new = norms > INDEPENDENCE_MARGIN * (noise[self.columns] + inherited)
        residual = self._b - basis @ (basis.T @ self._b)
        return new, (rest[:, new] / norms[new]).T @ residual


def _qr(A: Array, mode: str) -> Any:
    return call_interruptibly(np.linalg.qr, A, mode, flops=2 * A.size * A.shape[1])
