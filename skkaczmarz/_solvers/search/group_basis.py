"""Orthonormal columns for groups that a Gram matrix cannot resolve.

The cube of a year differs from a combination of the year and its square by a millionth
of its norm. H holds the square of that, which is lost in rounding, so the search would
not see what the group can fit. A QR factorisation keeps those digits, and any basis of
a group's span gives the same fits.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._design.design import Design
from ..._design.factor import rank_cutoffs, triangular_factor
from ..._utils.linalg import invert_upper, product
from ..._utils.typing import Array
from .variables import Groups

# A group with a pivot below this is nearly dependent, and its next may be out of reach.
# Pivots within the second number of H's rounding are those of exact dependence.
SMALL_PIVOT, ROUNDING_MULTIPLE = 1e-6, 10
# The change of basis factorises all columns, so it is made only up to this many.
MAX_COLUMNS = 2048


class GroupBasis(NamedTuple):
    """The problem in other coordinates z, where x = ``change`` @ z."""

    gram: Array
    correlations: Array  # a row for each target
    change: Array


def find_nearly_dependent(
    groups: Groups, blocks: Array, starts: Array, rounding: float
) -> list[int]:
    """Return the groups that need a better basis, given their own blocks of H."""
    if len(groups.labels) > MAX_COLUMNS:
        return []
    found = []
    for group in np.flatnonzero(groups.widths > 1).tolist():
        width = groups.widths[group]
        block = blocks[starts[group] :][: width**2].reshape(width, width)
        factor, _, rank, _ = linalg.lapack.dpstrf(
            block, tol=ROUNDING_MULTIPLE * rounding
        )
        if rank and factor[rank - 1, rank - 1] ** 2 < SMALL_PIVOT:
            found.append(group)
    return found


def orthonormalise(design: Design, groups: Groups, chosen: list[int]) -> GroupBasis:
    """Replace the columns of the chosen groups by orthonormal ones and by zeros."""
    n = design.n_columns
    factor, change = triangular_factor(design, np.arange(n)), np.eye(n)
    A, b = factor[:, :n], factor[:, n:]
    for group in chosen:
        columns = groups.columns_of(np.array([group]))
        cutoffs = rank_cutoffs(design.column_noise[columns])
        Q, R, order = linalg.qr(A[:, columns] / cutoffs, mode="economic", pivoting=True)
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > 1))
        kept = columns[order[:rank]]
        A[:, columns] = change[:, columns] = 0
        A[:, kept] = Q[:, :rank]
        inverse = invert_upper(R[:rank, :rank])
        change[np.ix_(kept, kept)] = inverse / cutoffs[order[:rank], np.newaxis]
    return GroupBasis(product(A.T, A), b.T @ A, change)
