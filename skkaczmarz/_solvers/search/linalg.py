"""Small numerical helpers of the search."""

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from ..._utils.linalg import cholesky_upper, invert_upper
from ..._utils.typing import Array

# Ten times the default, at which SciPy's nnls would give up and raise.
NNLS_ROUNDS_PER_COLUMN = 30


def solve_triangle(triangle: Array, right: Array, positive: bool = False) -> Array:
    """Minimise ‖R x − right‖ for each column of ``right``, given the upper triangle."""
    if not len(triangle):
        return right
    x = lapack.dtrtrs(triangle, right)[0]
    if positive:
        for target in np.flatnonzero((x < 0).any(axis=0)):
            limit = NNLS_ROUNDS_PER_COLUMN * len(x)
            x[:, target] = nnls(triangle, right[:, target], maxiter=limit)[0]
    return x


def variances(triangle: Array) -> Array:
    """Return the diagonal of (RᵀR)⁻¹, given the upper triangle R."""
    return squared_norms(invert_upper(triangle))


def inflation(block: Array) -> float:
    """Return the largest diagonal entry of a Gram matrix's inverse, or infinity."""
    triangle, failed = cholesky_upper(block)
    return np.inf if failed else float(variances(triangle).max())


def top_indices(scores: Array, count: int) -> Array:
    """Return the indices of the highest finite scores, best first.

    Scores that differ only by rounding count as equal, and then the first wins.
    """
    with np.errstate(over="ignore"):
        coarse = scores.astype(np.float32)
    count = max(min(count, int(np.count_nonzero(coarse > -np.inf))), 0)
    if not count:
        return np.arange(0)
    (chosen,) = np.nonzero(coarse >= np.partition(coarse, -count)[-count])
    return chosen[np.argsort(-coarse[chosen], kind="stable")[:count]]


def squared_norms(values: Array, positive: bool = False) -> Array:
    """Return the squared norm of each row, of its positive part if ``positive``."""
    allowed = np.maximum(values, 0) if positive else values
    return np.einsum("ij,ij->i", allowed, allowed)
