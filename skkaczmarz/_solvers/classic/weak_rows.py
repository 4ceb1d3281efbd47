"""Rows of tiny norm, whose steps magnify the noise in b.

A step moves x by |b − a·x| / ‖a‖. A ray that only grazes an image has as much noise as
the others, so its step can be longer than the whole image. Draws by norm hardly ever
take such a row, but the other rules take it as often as any.
"""

import numpy as np

from ..._utils.typing import Array
from .scaling import norm

# A row is weak if its norm is below this fraction of the median norm.
WEAK_NORM = 0.1
# In a consistent system, the hyperplanes of weak rows are as near as any others. Noise
# shows when they are this many times farther, in the root mean square.
MIN_DISTANCE_RATIO = 5
# It does harm when one sweep over those rows moves x by this fraction of its norm.
MIN_HARM = 0.05
# A damped row's slack takes up its residual, so it does not repeat its step in each
# sweep.
MIN_DAMPED_HARM = 0.5


def find_weak_rows(row_norms: Array) -> Array:
    """Return a mask of the weak rows. Zero rows take no step, and do not count."""
    live = row_norms > 0
    if not live.any() or row_norms[live].min() >= WEAK_NORM * row_norms.max():
        return np.zeros(len(live), bool)
    return live & (row_norms < WEAK_NORM * np.median(row_norms[live]))


def magnify_noise(
    weak: Array, row_norms: Array, damp: float, x: Array, b: Array, residuals: Array
) -> bool:
    """Tell whether the weak rows' steps are long, from x or from zero.

    Zero is tried as well because x may have been thrown onto a weak row's hyperplane,
    and is then far from all the others. The norms include the damping.
    """
    strong = (row_norms > 0) & ~weak
    harmful = (MIN_DAMPED_HARM if damp else MIN_HARM) * norm(x)

    def length_of_steps(misfit: Array, rows: Array) -> float:
        # Of a damped row's step, x takes the part ‖a‖ / ‖[a, damp]‖.
        parts = np.sqrt(np.maximum(1 - (damp / row_norms[rows]) ** 2, 0))
        with np.errstate(over="ignore"):
            return norm(parts * misfit[rows] / row_norms[rows])

    share = (np.count_nonzero(weak) / np.count_nonzero(strong)) ** 0.5
    return any(
        length_of_steps(misfit, weak)
        > max(MIN_DISTANCE_RATIO * share * length_of_steps(misfit, strong), harmful)
        for misfit in (residuals, b)
    )
