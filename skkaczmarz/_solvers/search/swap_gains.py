"""What each variable outside a subset would gain by its best swap into it.

If S loses column i and gains column j, the objective falls by

    (g[j] + T[i, j] x[i] / v[i])² / (d[j] + T[i, j]² / v[i]) − x[i]² / v[i]

where T = H[S, S]⁻¹ H[S, :], v is the diagonal of H[S, S]⁻¹, g is the gradient, and d
holds the pivots. These are the updates of stepwise regression (Breaux, "On stepwise
multiple linear regression", 1967). ``_kernels/group_exchange`` has those of groups.
"""

from typing import NamedTuple

import numpy as np

from ..._design.gram import Gram
from ..._kernels.exchange import best_swap_gains
from ..._kernels.group_exchange import GroupTableau
from ..._utils.linalg import cholesky_upper, invert_upper, product
from ..._utils.numerics import EPS
from ..._utils.typing import Array
from .linalg import squared_norms
from .problem import Problem
from .quadratic import DEPENDENT_PIVOT
from .variables import Groups
from .working_set import Subset, make_tableau

# Each attempt at a Cholesky factor adds this many times more to the diagonal.
SHIFT_GROWTH = 16


class Span(NamedTuple):
    """All columns projected on the span of those in a subset S."""

    rows: Array  # H[S, :]
    inverse_factor: Array  # R⁻¹, where H[S, S] = RᵀR
    coordinates: Array  # in an orthonormal basis of the span
    pivots: Array  # the squared norm of each column's part outside it


def project(gram: Gram, columns: Array) -> Span:
    rows, inverse_factor = gram.rows(columns), np.empty((0, 0))
    if len(columns):
        inverse_factor = invert_upper(_shifted_factor(rows[:, columns]))
    coordinates = product(inverse_factor.T, rows)
    pivots = gram.diagonal - squared_norms(coordinates.T)
    return Span(rows, inverse_factor, coordinates, pivots)


def _shifted_factor(block: Array) -> Array:
    """Return the Cholesky factor, with a little added to the diagonal if need be.

    A subset was independent in the block of H that chose it. Its rows of H are rounded
    otherwise, so a nearly dependent subset can have lost its last pivot in them.
    """
    (triangle, failed), shift = cholesky_upper(block), len(block) * EPS
    while failed:
        if shift > len(block):  # no entry of H is above 1, so they are not finite
            raise FloatingPointError("The products of the columns of X are not finite.")
        triangle, failed = cholesky_upper(block + shift * np.eye(len(block)))
        shift *= SHIFT_GROWTH
    return triangle


def weigh_swaps(problem: Problem, subset: Subset) -> tuple[Array, Array | None]:
    """Return what each variable gains by entering and, of columns, the slots' costs."""
    if isinstance(problem.variables, Groups):
        return weigh_group_swaps(problem, subset)[0], None
    return weigh_column_swaps(problem, subset)


def weigh_column_swaps(problem: Problem, subset: Subset) -> tuple[Array, Array]:
    """Return what each column gains by entering, and what it costs to vacate a slot.

    The gain is that of the best swap or addition, or -inf. The costs ascend.
    """
    columns, x = subset.columns, np.ascontiguousarray(subset.x)
    rows, inverse_factor, coordinates, pivots = project(problem.quadratic.gram, columns)
    gradient = problem.quadratic.correlations - rows.T @ x
    variances = squared_norms(inverse_factor)
    forced, positive = problem.forced[columns], problem.positive
    gains = best_swap_gains(
        product(inverse_factor, coordinates),
        variances,
        x,
        forced.view(np.uint8),
        pivots,
        gradient,
        positive,
        DEPENDENT_PIVOT,
    )
    losses = np.sort((squared_norms(x) / variances)[~forced])
    room = problem.n_optional - len(losses)
    (free,) = np.nonzero((problem.forced | (room > 0)) & (pivots > DEPENDENT_PIVOT))
    gains[free] = squared_norms(gradient[free], positive) / pivots[free]
    gains[columns] = -np.inf
    return gains, np.concatenate([np.zeros(room), losses])


def weigh_group_swaps(problem: Problem, subset: Subset) -> tuple[Array, Array]:
    """Return what each group gains by its best swap or addition, or -inf.

    With room for an addition, also return the independent columns that each brings.
    """
    groups, outside = problem.variables, np.ones(problem.variables.count, bool)
    outside[subset.variables] = False
    order = np.append(subset.variables, outside.nonzero()[0])
    columns = groups.columns_of(order)
    quadratic = problem.quadratic
    rows = quadratic.gram.rows(groups.columns_of(subset.variables)).take(
        columns, axis=1
    )
    tableau = make_tableau(quadratic, problem.constraints, rows, order, columns)
    assert isinstance(tableau, GroupTableau)
    tableau.reset(quadratic.correlations[columns], problem.n_optional)
    gains, ranks = tableau.weigh(len(subset.variables))
    positions = order.argsort()
    return gains[positions], ranks[positions]


def weigh_signed_swaps(problem: Problem, subset: Subset, target: int) -> Array:
    """Return how far each swap lowers the objective of one of several positive fits.

    Entry [i, j] is for column j replacing the i-th of the subset; the extra last row is
    for adding j. The target is fitted only on the columns where its x is positive, so
    it loses nothing with any other column, and j gains only with a positive gradient.
    """
    (used,) = subset.x[:, target].nonzero()
    x = subset.x[used, target]
    gram, correlations = problem.quadratic[:2]
    rows, inverse_factor, coordinates, pivots = project(gram, subset.columns[used])
    # Both T and x are divided by √v, and are zero for the columns not in use.
    T = np.zeros((len(subset.columns) + 1, problem.variables.n_columns))
    scaled_x, deviations = np.zeros((len(T), 1)), np.sqrt(squared_norms(inverse_factor))
    T[used] = inverse_factor @ coordinates / deviations[:, np.newaxis]
    scaled_x[used, 0] = x / deviations
    gradient = correlations[:, target] - x @ rows + T * scaled_x
    pivots = np.maximum(pivots + T**2, DEPENDENT_PIVOT)
    return np.maximum(gradient, 0) ** 2 / pivots - scaled_x**2
