"""The numerical rank of a few columns, and the space of least-norm coefficients.

The rank comes from QR with column pivoting (Businger and Golub, 1965).
"""

import numpy as np
from scipy import linalg

from .._utils.linalg import invert_upper, permuted_lower_factor
from .._utils.numerics import EPS
from .._utils.typing import Array

# A column that the others explain up to this fraction of its norm, or up to a multiple
# of its own rounding, depends on them. Sketching and QR leave errors near 1e-15.
MIN_RANK_CUTOFF, NOISE_MULTIPLE = 1e-13, 2
# A dependency can involve every column, as with one-hot codes beside an intercept, and
# each adds the rounding of its mean. So the cutoff grows by this much for each column.
CUTOFF_PER_COLUMN = 32 * EPS
# The rounding in an entry of a triangular factor, for a column of unit norm.
FACTOR_ROUNDING = 16 * EPS


def rank_cutoffs(noise: Array) -> Array:
    """Return the fraction of each column's norm up to which it counts as dependent."""
    least = max(MIN_RANK_CUTOFF, CUTOFF_PER_COLUMN * len(noise))
    return np.maximum(NOISE_MULTIPLE * noise, least)


def find_dependencies(rows: Array, cutoffs: Array) -> tuple[Array, Array, Array]:
    """Split columns of unit norm into independent ones and the rest.

    Returns their order, with the independent ones first; the combinations of those that
    give the rest, all divided by their cutoffs; and the distance of each independent
    column from the span of those before it.
    """
    factor, order = linalg.qr(rows / cutoffs, mode="r", pivoting=True)
    rank = int(np.count_nonzero(np.abs(factor.diagonal()) > 1))
    distances = np.abs(factor.diagonal()[:rank]) * cutoffs[order[:rank]]
    if rank == len(cutoffs):
        return order, np.empty((rank, 0)), distances
    inverse = invert_upper(factor[:rank, :rank])
    combinations = inverse @ factor[:rank, rank:]
    # In the user's units, rounding in a combination could outweigh its true terms.
    errors = np.maximum(
        np.linalg.norm(factor[rank:, rank:], axis=0),
        FACTOR_ROUNDING / cutoffs[order[rank:]],
    )
    bounds = np.outer(np.linalg.norm(inverse, axis=1), errors)
    combinations[np.abs(combinations) <= bounds] = 0
    return order, combinations, distances


def least_norm_span(rows: Array, norms: Array, cutoffs: Array) -> Array:
    """Return a basis of the points whose coefficients lie in the row space of X.

    ``rows`` has the Gram matrix of X / norms, and a point is coefficients × norms.
    """
    order, combinations, _ = find_dependencies(rows, cutoffs)
    if (rank := len(combinations)) == len(norms):
        return np.eye(rank)
    row_space = np.empty((len(norms), rank))
    row_space[order] = np.vstack([np.eye(rank), combinations.T])
    row_space *= (cutoffs * norms)[:, np.newaxis]
    # Elimination keeps unrelated groups of columns apart, whatever their scales.
    span = permuted_lower_factor(row_space) * norms[:, np.newaxis]
    return span / np.abs(span).max(axis=0)
