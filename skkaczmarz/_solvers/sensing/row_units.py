"""Rows that are in different units, told apart from rows that are weak.

If a row and its entry of b were multiplied by a large number, so was its noise, and the
row should be scaled back. If instead a row is small because it measures little, as does
a ray that grazes an image, its noise is like the others', and scaling would blow that
up. Only b can tell the two cases apart.
"""

import numpy as np
from numpy.random import Generator
from scipy.special import fdtri

from ..._data.operator import column_norms, row_norms, scaled
from ..._utils.numerics import reciprocal
from ..._utils.typing import Array, Matrix
from ..vamp.prior import squared

# Rows are uneven if the mean of their squared norms is this many times the geometric
# mean. Norms that spread evenly over a factor of ten are at about this limit.
MAX_UNEVENNESS = 2.0
# Products with this many random vectors tell whether an operator's rows are uneven.
N_PROBES = 12
# Scaling has blown up noise if the rows that it enlarged hold this many times the
# mean square of the others,
MAX_EXCESS = 3.0
# and an F-test finds that excess significant at this level.
SIGNIFICANCE = 1e-3


def balancing_weights(A: Matrix, b: Array, rng: Generator) -> Array | None:
    """Return factors that give all rows one norm, or None if they should stay."""
    norms = row_norms(A, rng, N_PROBES)
    if not (norms.all() and _are_uneven(norms)):
        return None
    # A few large columns make the rows uneven too. Scaling the columns undoes that.
    weights = norms.min() / norms
    for _ in range(3):
        columns = reciprocal(column_norms(scaled(A, rows=weights), rng))
        weights /= row_norms(scaled(A, columns, weights), rng)
        weights /= weights.max()
    if not _are_uneven(1 / weights) or enlarges_noise(weights, b):
        return None
    return weights


def enlarges_noise(weights: Array, values: Array) -> bool:
    """Tell whether b or a residual, once weighted, is larger where the weights are."""
    logs, weighted = np.log(weights), weights * values
    enlarged = logs > logs.mean()
    squares = squared(weighted / (abs(weighted).max() or 1.0))
    by_chance = fdtri(enlarged.sum(), (~enlarged).sum(), 1 - SIGNIFICANCE)
    excess = max(MAX_EXCESS, by_chance)
    return bool(squares[enlarged].mean() > excess * squares[~enlarged].mean())


def _are_uneven(sizes: Array) -> bool:
    logs = 2 * (np.log(sizes) - np.log(sizes.max()))
    return bool(np.log(np.exp(logs).mean()) - logs.mean() > np.log(MAX_UNEVENNESS))
