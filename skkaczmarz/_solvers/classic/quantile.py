"""The quantile rule (Haddock, Needell, Rebrova and Swartworth, 2022).

The distance of a row is that from x to its hyperplane, |b − a·x| / ‖a‖. A row beyond a
quantile of all the distances is taken for an outlier. Convergence is judged on the
others.
"""

import numpy as np

from ..._utils.typing import Array
from .general_system import GeneralSystem

# The quantile is raised by this fraction, so that the row which sets it is kept even if
# a kernel rounds its distance differently.
ROUNDING = 1e-14
# Were the outliers spread evenly, each column would keep the quantile's fraction of its
# rows. If it keeps less than this part of that, its entry of x is more likely wrong
# than all those rows.
MIN_KEPT_PART = 0.5


def find_outliers(
    residuals: Array, row_norms: Array, quantile: float
) -> tuple[Array, float]:
    """Return a mask of the rows beyond the quantile, and the distance at the quantile.

    A zero row is infinitely far or, if it reads 0 = 0, has no part in the quantile.
    """
    with np.errstate(all="ignore"):
        distances = abs(residuals) / row_norms
    known = distances[~np.isnan(distances)]
    limit = (
        float(np.quantile(known, quantile, method="lower")) if known.size else np.inf
    )
    max_distance = (1 + ROUNDING) * limit
    return distances > max_distance, max_distance


def leaves_enough_rows(system: GeneralSystem, unmet: Array, quantile: float) -> bool:
    """Tell whether each column keeps a fair part of its rows, less the unmet ones.

    In a sparse A, nearly all the rows that contain a wrong entry of x can be skipped as
    if they were corrupted, while the others converge.
    """
    kept, lost = system.count_nonzero(~unmet), system.count_nonzero(unmet)
    if kept is None or lost is None:
        return True
    return bool((kept >= MIN_KEPT_PART * quantile * (kept + lost)).all())
