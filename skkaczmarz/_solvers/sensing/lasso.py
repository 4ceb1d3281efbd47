"""A rough lasso solution, from which the reweighted projections take their weights.

The lasso is convex, so it cannot be caught at a wrong column early on, as reweighting
can. It is solved by Douglas-Rachford splitting, which takes turns at a block projection
and at soft thresholding (Eckstein and Bertsekas, Mathematical Programming 55, 1992).
"""

import numpy as np

from ..._utils.typing import Array
from ..vamp.prior import squared, squared_norms
from .weighted import WeightedProjection

MAX_ROUNDS = 300
# Over-relaxation, from 1 to 2, shortens the way.
RELAXATION = 1.5
# The penalty is on x in the user's units, but no entry's is below this fraction of the
# typical one. The splitting would converge too slowly for it.
MIN_UNIT = 0.1
# x is compared with an earlier one after these rounds. A change in one round would be
# small also where convergence is slow.
CHECKS = (5, 10, 20, 40, 80, 160)


def lasso(
    projection: WeightedProjection, least_norm: Array, ridge: float, units: Array
) -> Array:
    """Return x, starting from the plain projection of zero with this ridge."""
    x = least_norm
    threshold = np.sqrt(squared(x).mean()) * np.maximum(units, MIN_UNIT)
    # ``removed`` is what the last thresholding took from v.
    earlier = removed = np.zeros_like(x)
    for count in range(1, MAX_ROUNDS + 1):
        v = x + removed + RELAXATION * (projection.step(x - removed, ridge) - removed)
        removed = v * (threshold / np.maximum(abs(v), threshold))
        x = v - removed
        if count in CHECKS:
            change, earlier = squared_norms(x - earlier), x
            if change < projection.lasso_tolerance**2 * squared_norms(x):
                break
    return x
