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
# VAMP may take one column for another if their cosine is above this,
MIN_STAND_IN_COSINE = 0.5
# and is also this many times the largest one that chance would give.
MIN_OVER_CHANCE = 1.5


def has_similar_columns(A: Operator, columns: Array, cosine: float) -> bool:
    """Tell whether any of these columns has more than this cosine with another."""
    return any(
        _best_cosine(A.adjoint_dot(A.dot(_unit_vector(A, column))), column) > cosine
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

    def step_from(u: Array) -> Array:
        steps, _ = projection.project(u[None], np.array([ridge]), np.zeros(1, int))
        return steps[0]

    from_zero = step_from(np.zeros_like(x))
    return any(
        _best_cosine(from_zero - step_from(_unit_vector(x, column)), column) > bound
        for column in largest_entries(x)
    )


def largest_entries(x: Array) -> Array:
    return np.argsort(-abs(x))[:N_COMPARED]


def _unit_vector(like: Array | Operator, index: int) -> Array:
    return np.eye(1, like.shape[-1], index, like.dtype)[0]


def _best_cosine(overlaps: Array, column: int) -> float:
    """Return about the largest cosine, from a column's inner products with all."""
    sizes = abs(overlaps)
    return np.delete(sizes, column).max(initial=0) / (sizes.max() or 1.0)
