"""Sparse randomized Kaczmarz (Mansour and Yılmaz, 2013), to screen a stream's columns.

Let the support be the k largest of the n entries of x. The weights w are 1 on it and
√(k / n) elsewhere. With u = w ⊙ a for a drawn row a, a step is

    x += relaxation · (b − u·x) / ‖u‖² · u

The paper lets the weight off the support fall to zero, after which the support can no
longer change. Here it stays at √(k / n), for which the columns on and off the support
make up about equal parts of ‖u‖². The coefficients are the mean of w ⊙ x over the
steps. That mean and the relaxation follow the rules in ``average``.
"""

from math import ceil

import numpy as np
from numpy.random import Generator

from ..._design.row_sample import RowSample
from ..._utils.typing import Array
from ..progress import Progress
from . import average
from .chunk import Chunk
from .state import Stream

# SRK works only if its support is larger than the true one, so its size is this
# multiple of ``support_size``.
SUPPORT_MULTIPLE = 1.5


def learn(
    chunk: Chunk,
    stream: Stream,
    sizes: Array,
    forced: Array,
    progress: Progress,
    rng: Generator,
) -> Stream:
    """Return SRK's iterate x and the mean of w ⊙ x, after steps on the chunk."""
    mean, x = average.resume(chunk, stream)
    sample, n = chunk.sample(rng), chunk.n_live_columns
    if sample.total_weight:
        srk_sizes = np.ceil(SUPPORT_MULTIPLE * np.maximum(sizes, 1)).astype(int)
        off_weights = np.sqrt(srk_sizes / n)[:, np.newaxis]
        scores = np.where(forced, np.inf, np.abs(x))
        # Each target's support, as bytes, which the kernel keeps up to date.
        inside = np.array(list(map(mark_largest, scores, srk_sizes))).view(np.uint8)
        weights = np.where(inside, 1, off_weights)
        x += average.absorb_outliers(chunk, weights * x) / weights
        steps = average.count_steps(chunk, sample)
        # Adding x to the mean touches n entries, so it is done only every n steps.
        n_runs = ceil(steps / n)
        run_steps = ceil(steps / n_runs)
        relaxation = average.decayed_relaxation(chunk) * steps / (n_runs * run_steps)
        total = np.zeros(x.shape)
        for _ in range(n_runs):
            for _, drawn in sample.draws(run_steps, rng):
                _project(sample, drawn, off_weights, relaxation, x, inside, forced)
            total += np.where(inside, x, off_weights * x)
        mean = average.update_mean(chunk, mean, total / n_runs)
        progress.n_steps += n_runs * run_steps * len(x)
    return Stream(coef=chunk.to_coef(mean), iterate=chunk.to_coef(x))


def mark_largest(scores: Array, count: int) -> Array:
    """Return a mask of the highest scores."""
    mask = np.zeros(len(scores), bool)
    mask[np.argpartition(scores, -count)[-count:]] = True
    return mask


def _project(
    sample: RowSample,
    drawn: Array,
    off_weights: Array,
    relaxation: float,
    x: Array,
    inside: Array,
    forced: Array,
) -> None:
    """Take the steps for each target, in place, with a support of constant size."""
    by_sign = False  # the support holds the entries largest in magnitude
    for k in range(len(x)):
        weights = np.full(len(drawn), off_weights[k])
        sizes = np.full(len(drawn), np.count_nonzero(inside[k]), np.intp)
        state = relaxation, x[k], inside[k], forced.view(np.uint8), by_sign
        sample.project_weighted(drawn, k, weights, sizes, *state)
