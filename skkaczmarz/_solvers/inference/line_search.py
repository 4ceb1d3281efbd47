"""Where on a line through y does the search keep choosing the same support?"""

from collections.abc import Callable

import numpy as np

from ..._utils.typing import Array

# Positions on a line are in standard errors. The search is repeated at these distances
# on either side of the data, which are closest where the probability is greatest.
DISTANCES = np.array([0.5, 1, 2, 3, 4.5, 6.5, 9, 13, 20, 30])
# A column is lost where its coefficient is near zero, however far that is from the
# data. So the search is also repeated at these positions.
NEAR_ZERO = np.arange(-6.0, 7.0, 1.5)
# If the support stays as far as this on one side, what lies beyond it has too little
# probability to change the result.
SAFE_DISTANCE = 6
# An edge of the region is located to within this many standard errors.
EDGE_TOLERANCE = 0.05
# The result depends on the logarithm of the distance from the data to a near edge. So
# an edge is also located to within this fraction of that distance.
RELATIVE_EDGE_TOLERANCE = 0.125
# At this distance from an edge the interval has long reached its cap.
MIN_EDGE_TOLERANCE = 1e-4


def find_region(
    keeps_support: Callable[[float], bool], observed: float, low: float, high: float
) -> Array:
    """Return the stretches of a line on which the support stays, as rows (from, to).

    The data is at ``observed``. Only positions from ``low`` to ``high`` matter, and the
    stretches at the ends are taken to go on for ever.
    """
    around = observed + np.concatenate([-DISTANCES, DISTANCES])
    grid = np.union1d(around, NEAR_ZERO[np.abs(NEAR_ZERO - observed) > DISTANCES[3]])
    grid = grid[(low <= grid) & (grid <= high)]
    below = _edges_outwards(keeps_support, observed, grid[grid < observed][::-1])
    above = _edges_outwards(keeps_support, observed, grid[grid > observed])
    below += [] if len(below) % 2 else [-np.inf]
    above += [] if len(above) % 2 else [np.inf]
    return np.reshape(below[::-1] + above, (-1, 2))


def _edges_outwards(
    keeps_support: Callable[[float], bool], observed: float, positions: Array
) -> list[float]:
    """Return where the support is in turn lost and found, on one side of the data."""
    edges: list[float] = []
    last, was_kept = observed, True
    for position in positions:
        is_kept = keeps_support(position)
        if is_kept != was_kept:
            inside, outside = (position, last) if is_kept else (last, position)
            edges.append(_bisect(keeps_support, inside, outside, observed))
        elif not edges and abs(position - observed) > SAFE_DISTANCE:
            break
        last, was_kept = position, is_kept
    return edges


def _bisect(
    keeps_support: Callable[[float], bool],
    inside: float,
    outside: float,
    observed: float,
) -> float:
    while True:
        middle = (inside + outside) / 2
        relative = RELATIVE_EDGE_TOLERANCE * abs(middle - observed)
        tolerance = max(min(EDGE_TOLERANCE, relative), MIN_EDGE_TOLERANCE)
        if abs(outside - inside) <= tolerance:
            return middle
        if keeps_support(middle):
            inside = middle
        else:
            outside = middle
