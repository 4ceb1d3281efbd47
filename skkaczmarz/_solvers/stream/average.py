"""Randomized Kaczmarz with Polyak–Ruppert averaging, for any number of columns.

Each step draws a row a of the chunk, in proportion to its squared norm, and takes

    x += relaxation · (b − a·x) / ‖a‖² · a

(Strohmer and Vershynin, 2009). On noisy rows x never settles, but its mean does (Polyak
and Juditsky, 1992). The mean gives late iterates more weight, so that the poor ones at
the start are soon forgotten.
"""

from math import ceil, exp, log1p

import numpy as np
from numpy.random import Generator

from ..._design.row_sample import RowSample
from ..._utils.numerics import reciprocal
from ..._utils.typing import Array
from ..progress import Progress
from .chunk import Chunk
from .state import Stream

# The number of times that a row of average norm is drawn. With fewer draws, chance
# would give some rows much more influence than others.
STEPS_PER_ROW = 16
# The relaxation while there are fewer rows than columns. A row's draws then add up to
# about one full projection: 1 − (1 − 0.15)¹⁶ = 0.93.
FIRST_RELAXATION = 0.15
# A chunk of large weights or values gets more steps, and so does a strong penalty. Each
# multiplies the steps by at most this factor, which bounds the time of a call.
MAX_EXTRA_STEPS = 16
# The mean leaves out this fraction of the first chunk's iterates, which are still far
# from the answer. Later chunks leave out less, in proportion to their weight.
BURN_IN = 0.25
# A column's values have grown if its mean square before the chunk is below this
# fraction of that over all rows.
GROWTH_RATIO = 0.9
# Below this fraction, the chunk is taken to hold an outlier in that column.
OUTLIER_RATIO = 0.05
# ``resume`` shrinks coefficients only if that cuts the chunk's squared residual to this
# fraction, since noise alone seldom makes so large a difference.
CLEARLY_BETTER = 0.5


def learn(chunk: Chunk, stream: Stream, progress: Progress, rng: Generator) -> Stream:
    """Return the iterate and its mean after steps on the chunk's rows."""
    mean, x = resume(chunk, stream)
    sample = chunk.sample(rng)
    if sample.total_weight:
        x += absorb_outliers(chunk, x)
        steps, data_weight = count_steps(chunk, sample), sample.total_weight
        sample = sample.with_ridge_rows(chunk.penalty * _penalty_fraction(chunk))
        steps *= min(sample.total_weight / data_weight, MAX_EXTRA_STEPS)
        n_steps = ceil(steps)
        # The number of steps was rounded up, so each is shortened to make up for it.
        relaxation = decayed_relaxation(chunk) * steps / n_steps
        burn_in = int(BURN_IN * chunk.weight_fraction * n_steps)
        latest = sample.average(x, n_steps, burn_in, rng, relaxation)
        mean = update_mean(chunk, mean, latest)
        progress.n_steps += n_steps
    return Stream(coef=chunk.to_coef(mean), iterate=chunk.to_coef(x))


def resume(chunk: Chunk, stream: Stream) -> tuple[Array, Array]:
    """Return the mean and the iterate in the chunk's units.

    A column whose values were tiny so far can have a huge coefficient. Once ordinary
    values arrive, a chunk's steps are too few to correct it. So a coefficient shrinks
    by the factor by which its column has grown, if that fits the chunk clearly better.
    """
    mean = chunk.from_coef(stream["coef"])
    x = chunk.from_coef(stream.get("iterate", stream["coef"]))
    grown = _has_grown(chunk, GROWTH_RATIO)
    if not grown.any():
        return mean, x
    earlier_squares = _earlier_fraction(chunk) / (1 - chunk.weight_fraction)
    factors = np.where(grown, np.sqrt(earlier_squares), 1)
    shrunk_errors, errors = map(chunk.squared_errors, (x * factors, x))
    better = shrunk_errors < CLEARLY_BETTER * errors
    factors = np.where(better[:, np.newaxis], factors, 1)
    return mean * factors, x * factors


def absorb_outliers(chunk: Chunk, x: Array) -> Array:
    """Return a change of x in the columns that have had a value far out of range.

    Such a value can leave a huge residual, which a projection would spread over the
    coefficients of all columns. One step of steepest descent, on only the columns with
    such values, removes that residual before the projections begin.
    """
    outlying = _has_grown(chunk, OUTLIER_RATIO)
    if not outlying.any():
        return np.zeros(x.shape)
    unpenalised = chunk.with_alpha(0)
    step = unpenalised.gradient(x)[0] * outlying
    earlier_diagonal = _earlier_fraction(chunk) + chunk.penalty
    curvature = unpenalised.curvature(step) + earlier_diagonal * step
    lengths = (step**2).sum(axis=1) * reciprocal((step * curvature).sum(axis=1))
    return lengths[:, np.newaxis] * step


def count_steps(chunk: Chunk, sample: RowSample) -> float:
    """Return the number of steps to take on the chunk, which need not be whole.

    The chunk's squared norm equals that of some number of the stream's average rows,
    and it gets ``STEPS_PER_ROW`` for each of those.
    """
    n_typical_rows = sample.total_weight / chunk.data_trace * chunk.n_rows_seen
    most = MAX_EXTRA_STEPS * len(sample.sampling_weights)
    # For a first chunk this is a whole number. Rounding to 8 decimals keeps a tiny
    # floating-point excess from adding a step when the caller rounds up.
    return round(STEPS_PER_ROW * float(min(n_typical_rows, most)), 8)


def decayed_relaxation(chunk: Chunk) -> float:
    """Return a relaxation that falls as 1/√rows once they outnumber the columns."""
    return FIRST_RELAXATION * min(chunk.n_live_columns / chunk.n_rows_seen, 1) ** 0.5


def update_mean(chunk: Chunk, mean: Array, latest: Array) -> Array:
    """Mix the mean of the chunk's iterates into that of the earlier ones.

    An iterate's weight is proportional to the amount of data seen before it. So if the
    earlier chunks hold the fraction e of the data, their iterates hold e² of the mean.
    Each column measures e by its own sum of squares. When a column meets an outlier,
    or varies for the first time, its earlier coefficients are thus mostly forgotten.
    """
    return latest + _earlier_fraction(chunk) ** 2 * (mean - latest)


def _earlier_fraction(chunk: Chunk) -> Array:
    """Return the fraction of each column's sum of squares from before the chunk."""
    return (chunk.earlier_norms * reciprocal(chunk.column_norms)) ** 2


def _has_grown(chunk: Chunk, threshold: float) -> Array:
    earlier = _earlier_fraction(chunk)
    return (earlier > 0) & (earlier < threshold * (1 - chunk.weight_fraction))


def _penalty_fraction(chunk: Chunk) -> float:
    """Return the fraction of alpha that the steps on this chunk should apply.

    The aim is that the mean of the iterates shrinks about as much as Ridge does. A
    chunk with the fraction f of all weight would naturally get the fraction f of alpha.
    Two heuristics correct that, and ``benchmarks/streaming.py ridge`` checks them.
    """
    f = chunk.weight_fraction
    if f >= 1:
        return 1.0
    # The earlier iterates applied all of alpha to fewer rows, so their penalty for each
    # row was too high by the factor 1 / (1 − f). They make up (1 − f)² of the mean (see
    # ``update_mean``). The new iterates get a lower penalty, such that the geometric
    # mean of the two penalties, under those weights, is the right one.
    earlier_weight = (1 - f) ** 2
    compensation = exp(log1p(-f) * earlier_weight / max(1 - earlier_weight, f))
    # A row's residual shrinks each time that it is drawn, so its later draws move x
    # less than new rows would. The penalty is weakened by about as much, or else it
    # would pull harder against the data than it does in Ridge.
    repeats = STEPS_PER_ROW * decayed_relaxation(chunk)
    repeats = min(repeats, chunk.data_trace / chunk.store.n_weighted_rows)
    return f * compensation / (1 + (1 - f) * repeats / 2)
