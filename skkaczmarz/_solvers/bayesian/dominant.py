"""The sampled posterior and the ridges, with a prior of its own for a dominant effect.

These priors give all coefficients one variance. If one effect is a million times the
others, they expect the others to be as large, and take them for noise. So a column that
is certain and dwarfs the noise gets a flat prior, and the rest are fitted again. That
stands in for a slab with heavy tails.
"""

import numpy as np

from ..._utils.typing import Array
from ..progress import Progress
from .forced import ForcedColumns
from .posterior import Posteriors
from .ridge import fit_ridges
from .sampler import sample
from .system import MIN_OBJECTIVE, System

# A dominant column has this t-statistic. A slab that suits a smaller one lowers the
# odds of a modest effect by less than a factor of twenty.
DOMINANT = 100
# Its probability is above this.
CERTAIN = 0.99
# An objective below this leaves nothing but rounding for the other columns.
ONLY_ROUNDING = 100 * MIN_OBJECTIVE


def fit_by_scales(
    system: System, target: int, start: Array, n_draws: int, progress: Progress
) -> tuple[Posteriors, Array]:
    """Return the sampled posterior followed by the ridges, and its probabilities."""
    sampled, inclusion = sample(system, target, start, n_draws, progress)
    (mean,), (variance,), (noise,), _ = sampled
    dominant = (mean**2 > DOMINANT**2 * variance) & (inclusion > CERTAIN)
    noisy = noise * system.n_observations > ONLY_ROUNDING
    if noisy and 0 < dominant.sum() < system.rank and not progress.cancelled:
        split, start = ForcedColumns(system, dominant), inclusion[~dominant] > 0.5
        posteriors, inclusion = fit_by_scales(
            split.rest, target, np.flatnonzero(start), n_draws, progress
        )
        return split.complete(target, posteriors), split.probabilities(inclusion)
    return Posteriors.stack(sampled, fit_ridges(system, target)), inclusion
