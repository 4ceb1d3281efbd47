"""RK on each chunk and a running mean of its iterates, for any number of columns.

On noisy rows the iterate never settles, but its mean does (Polyak and Ruppert).
"""

from math import ceil, exp, log1p

import numpy as np
from numpy.random import Generator

from ..._design.design import reciprocal
from ..._design.row_sample import RowSample
from ..._kernels import rk
from ..._utils.typing import Array
from ..progress import Progress
from .state import Chunk, Stream

# Draws of a typical row. Fewer would weigh the rows unevenly by chance.
STEPS_PER_ROW = 16
# At first those draws add up to about one full projection onto the row.
FIRST_RELAXATION = 0.15
# A heavy chunk, or a strong penalty, multiplies the steps by no more than this.
MAX_EXTRA_STEPS = 16
# The mean weighs an iterate by this power of the data seen, so the start fades.
LATENESS = 1
# The fraction of a first chunk's iterates that are still on their way.
BURN_IN = 0.25
# Earlier rows with this fraction of the squares due to them have met an outlier.
SURPRISE = 0.05
# With this fraction, the column has grown.
GROWTH = 0.9
# A fraction of the chunk's squared residual that chance seldom leaves.
CLEARLY_BETTER = 0.5


def learn(chunk: Chunk, stream: Stream, progress: Progress, rng: Generator) -> Stream:
    """Return the iterate and its mean after steps on the chunk's rows."""
    mean, x = resume(chunk, stream)
    sample = chunk.sample(rng)
    if sample.total_weight:
        x += absorb_outliers(chunk, x)
        steps, data_weight = count_chunk_steps(chunk, sample), sample.total_weight
        sample = sample.with_ridge_rows(chunk.penalty * _penalty_share(chunk))
        steps *= min(sample.total_weight / data_weight, MAX_EXTRA_STEPS)
        n_steps = ceil(steps)
        relaxation = cooled_relaxation(chunk) * steps / n_steps
        burn_in, lagged = int(BURN_IN * chunk.share * n_steps), np.zeros(x.shape)
        for taken, drawn in sample.draws(n_steps, rng, len(x)):
            rows = sample.rows, sample.indices[drawn], sample.targets[drawn]
            rk.project(*rows, x, relaxation, None, lagged, taken, burn_in)
        mean = update_mean(chunk, mean, x - lagged / (n_steps - burn_in))
        progress.n_steps += n_steps
    return Stream(coef=chunk.to_coef(mean), iterate=chunk.to_coef(x))


def resume(chunk: Chunk, stream: Stream) -> tuple[Array, Array]:
    """Return the mean and the iterate in the chunk's units.

    A column that was small so far can have a huge coefficient, which no steps could
    cancel. If the chunk shows that, columns that have grown keep their earlier effect.
    """
    mean = chunk.from_coef(stream["coef"])
    x = chunk.from_coef(stream.get("iterate", stream["coef"]))
    earlier = _earlier_share(chunk)
    grown = (earlier > 0) & (earlier < GROWTH * (1 - chunk.share))
    if not grown.any():
        return mean, x
    factors = np.where(grown, np.sqrt(earlier / (1 - chunk.share)), 1)
    gradient = chunk.with_alpha(0).gradient
    better = gradient(x * factors)[1] < CLEARLY_BETTER * gradient(x)[1]
    factors = np.where(better[:, np.newaxis], factors, 1)
    return mean * factors, x * factors


def absorb_outliers(chunk: Chunk, x: Array) -> Array:
    """Return a change of x in the columns that have had a value far out of range.

    Such a value can leave a huge residual, which a projection would spread over all
    columns. One step of steepest descent in the columns at fault takes it out first.
    """
    earlier = _earlier_share(chunk)
    surprised = (earlier > 0) & (earlier < SURPRISE * (1 - chunk.share))
    if not surprised.any():
        return np.zeros(x.shape)
    unpenalised = chunk.with_alpha(0)
    slope = unpenalised.gradient(x)[0] * surprised
    curvature = unpenalised.curvature(slope) + (earlier + chunk.penalty) * slope
    lengths = (slope**2).sum(axis=1) * reciprocal((slope * curvature).sum(axis=1))
    return lengths[:, np.newaxis] * slope


def count_chunk_steps(chunk: Chunk, sample: RowSample) -> float:
    """Return the steps that are due to the chunk's share of the mass of all rows."""
    weight_fraction = sample.total_weight / chunk.data_trace
    n_rows = min(
        weight_fraction * chunk.n_rows_seen,
        MAX_EXTRA_STEPS * len(sample.sampling_weights),
    )
    return STEPS_PER_ROW * float(n_rows)


def cooled_relaxation(chunk: Chunk) -> float:
    """Return a relaxation that falls as 1/√rows once they outnumber the columns."""
    return FIRST_RELAXATION * min(chunk.n_live_columns / chunk.n_rows_seen, 1) ** 0.5


def update_mean(chunk: Chunk, mean: Array, latest: Array) -> Array:
    """Mix the mean of the chunk's iterates into that of the earlier ones.

    Each column goes by its own sum of squares. So an outlier, or the first values of a
    column that was constant, outweigh the iterates that knew nothing of them.
    """
    return latest + _earlier_share(chunk) ** (LATENESS + 1) * (mean - latest)


def _earlier_share(chunk: Chunk) -> Array:
    return (chunk.earlier_norms * reciprocal(chunk.column_norms)) ** 2


def _penalty_share(chunk: Chunk) -> float:
    """Return the part of the penalty that gives the mean about Ridge's shrinkage."""
    share = chunk.share
    if share >= 1:
        return 1.0
    # Earlier iterates bore the whole penalty on fewer rows. This makes up for it, so
    # that the geometric mean of the penalty per row is right.
    fading = (1 - share) ** (LATENESS + 1)
    catching_up = exp(log1p(-share) * fading / max(1 - fading, share))
    # Repeated steps on a row pull less and less, unless other steps undo them. The
    # penalty must pull as much less.
    repeats = STEPS_PER_ROW * cooled_relaxation(chunk)
    repeats = min(repeats, chunk.data_trace / chunk.store.n_weighted_rows)
    return share * catching_up / (1 + (1 - share) * repeats / 2)
