"""The final coefficients on chosen groups, whose columns are often dependent."""

import numpy as np

from ..._design.factor import append_rows, triangular_factor
from ..._design.rank import least_norm_span, rank_cutoffs
from .linalg import solve_triangle
from .problem import Problem, Subset


def fit_groups(problem: Problem, subset: Subset) -> Subset:
    """Return the exact fit on all columns of the subset's groups, by QR.

    Of several best fits, this is the one of least norm in the user's units. So each
    level of a full one-hot code has a coefficient, as in ``KaczmarzRegressor``.
    """
    design = problem.design.for_targets(problem.targets)
    columns = problem.variables.columns_of(subset.variables)
    columns = columns[design.scale[columns] > 0]
    factor = triangular_factor(design, columns)
    A, b = factor[:, : len(columns)], factor[:, len(columns) :] * problem.target_weights
    # A penalty makes the columns independent, and so is part of what the rank is of.
    cutoffs = rank_cutoffs(design.column_noise[columns])
    span = least_norm_span(A, 1 / design.scale[columns], cutoffs)
    system, rank = np.hstack([A @ span, b]), span.shape[1]
    reduced = append_rows(np.zeros((system.shape[1],) * 2), system)[:rank]
    x = span @ solve_triangle(reduced[:, :rank], reduced[:, rank:])
    return Subset(columns, x, float(np.sum((b - A @ x) ** 2)), groups=subset.groups)
