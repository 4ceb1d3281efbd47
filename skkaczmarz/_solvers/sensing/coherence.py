"""Tests for coherence: columns of A that point in nearly the same direction.

Blur, tomography and regular subsampling all have such columns. One of them can stand in
for another, which VAMP overlooks: it settles on one x of many and is sure of it.
"""

import numpy as np

from ..._data.operator import Operator
from ..._utils.typing import Array
from ..vamp.projection import RidgeProjection

# A test compares this many columns with all the others.
N_COMPARED = 8
# Any method may take one column for another if their cosine is above this.
SIMILAR_COSINE = 0.7
# VAMP may take one column for another if their cosine is above this,
MIN_STAND_IN_COSINE = 0.5
# and is also this many times the largest one that chance would give.
MIN_OVER_CHANCE = 1.5


def has_similar_columns(
    A: Operator, columns: Array, cosine: float = SIMILAR_COSINE
) -> bool:
    """Tell whether any of these columns has more than this cosine with another."""
    return any(
        _best_cosine(A.adjoint_dot(A.column(column)), column) > cosine
        for column in columns
    )


def has_stand_ins(projection: RidgeProjection, x: Array, ridge: float) -> bool:
    """Tell whether another column could carry one of the largest entries of x.

    The cosines are those that the projection sees: it removes the correlation of rows.
    """
    ridge = max(ridge, projection.min_ridge)
    dof = projection.spectrum.degrees_of_freedom(ridge)
    chance = np.sqrt(2 * np.log(len(x)) / dof)
    bound = max(MIN_STAND_IN_COSINE, MIN_OVER_CHANCE * chance)
    from_zero = step_from(projection, np.zeros_like(x), ridge)
    for column in largest_entries(x):
        step = step_from(projection, np.eye(1, len(x), column, x.dtype)[0], ridge)
        if _best_cosine(from_zero - step, column) > bound:
            return True
    return False


def step_from(projection: RidgeProjection, u: Array, ridge: float) -> Array:
    """Return the step of the projection from one vector."""
    steps, _ = projection.project(u[np.newaxis], np.array([ridge]), np.zeros(1, int))
    return steps[0]


def largest_entries(x: Array) -> Array:
    return np.argsort(-abs(x))[:N_COMPARED]


def _best_cosine(overlaps: Array, column: int) -> float:
    """Return about the largest cosine, from a column's inner products with all."""
    sizes = abs(overlaps)
    return np.delete(sizes, column).max(initial=0) / (sizes.max() or 1.0)
