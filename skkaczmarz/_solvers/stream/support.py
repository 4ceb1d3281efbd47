"""A support for a stream: SRK names candidates, and the search chooses among them."""

from math import ceil

import numpy as np
from numpy.random import Generator

from ..._design.row_sample import RowSample
from ..._utils.typing import Array
from ..progress import Progress
from ..search.sizes import clip_size
from ..search.solve import Options, solve
from ..solution import Solution, Stop
from .average import (
    absorb_outliers,
    cooled_relaxation,
    count_chunk_steps,
    resume,
    update_mean,
)
from .candidates import Candidates
from .scatter import MAX_TRACKED_COLUMNS
from .state import Chunk, Stream

# Candidates: this many for each place in a support, and the second number besides.
CANDIDATES_PER_PLACE, SPARE_CANDIDATES = 2, 64
# SRK's own support has this many entries for each place.
SLACK = 1.5
# The mean takes this many iterates from every run of as many steps as columns.
SNAPSHOTS = 2
# A chunk with less of the weight hardly changes the problem: one start is enough.
MIN_SHARE_FOR_RESTARTS = 0.2
# A candidate's score counts this much more, as a newcomer's past has to be guessed.
LOYALTY = 2


def learn(
    chunk: Chunk,
    stream: Stream,
    previous: Array,
    size: int,
    options: Options,
    progress: Progress,
    rng: Generator,
) -> tuple[Stream, Solution]:
    """Return the new state, and the coefficients that follow the ``previous`` ones."""
    n_supports = 1 if options.joint else chunk.n_targets
    count = CANDIDATES_PER_PLACE * size * n_supports + SPARE_CANDIDATES
    update, columns = Stream(coef=stream["coef"]), np.arange(chunk.n_columns)
    if chunk.n_columns > max(count, MAX_TRACKED_COLUMNS):
        update = _run_srk(chunk, stream, max(size, 1), options.forced, progress, rng)
        scores = _score_columns(chunk, update["coef"], options)
        scores[stream.get("candidates", [])] *= LOYALTY
        needed = options.forced | previous.any(axis=0)
        columns = np.flatnonzero(
            needed | _largest(np.where(needed, np.inf, scores), count)
        )
    if "candidates" not in stream:
        candidates = Candidates.begin(chunk, columns, previous)
    else:
        candidates = Candidates.resume(chunk, stream)
        if not candidates.recent_rows:
            candidates = candidates.replaced_by(columns)
    candidates = candidates.with_new_rows()
    update.update(candidates.save())
    return update, _search(candidates, previous, size, options, progress, rng)


def _run_srk(
    chunk: Chunk,
    stream: Stream,
    size: int,
    forced: Array,
    progress: Progress,
    rng: Generator,
) -> Stream:
    """Return SRK's iterate and the mean of the coefficients that it stands for.

    The paper's weight off the support falls to zero, and the support freezes. Here it
    stays where the columns on and off the support share each step equally.
    """
    mean, x = resume(chunk, stream)
    sample, n = chunk.sample(rng), chunk.n_columns
    if sample.total_weight:
        width = ceil(SLACK * size)
        off_weight = (width / n) ** 0.5
        inside = _largest(np.where(forced, np.inf, np.abs(x)), width).view(np.uint8)
        weights = np.where(inside, 1, off_weight)
        x += absorb_outliers(chunk, weights * x) / weights
        steps = count_chunk_steps(chunk, sample)
        n_runs = ceil(SNAPSHOTS * steps / n)
        run_steps = ceil(steps / n_runs)
        relaxation = cooled_relaxation(chunk) * steps / (n_runs * run_steps)
        total = np.zeros(x.shape)
        for _ in range(n_runs):
            for _, drawn in sample.draws(run_steps, rng):
                _project(sample, drawn, off_weight, relaxation, x, inside, forced)
            total += np.where(inside, x, off_weight * x)
        mean = update_mean(chunk, mean, total / n_runs)
        progress.n_steps += n_runs * run_steps * len(x)
    return Stream(coef=chunk.to_coef(mean), iterate=chunk.to_coef(x))


def _project(
    sample: RowSample,
    drawn: Array,
    off_weight: float,
    relaxation: float,
    x: Array,
    inside: Array,
    forced: Array,
) -> None:
    """Take the steps for each target, in place, with a support of constant size."""
    off_weights = np.full(len(drawn), off_weight)
    sizes = np.full(len(drawn), np.count_nonzero(inside[0]), np.intp)
    for k in range(len(x)):
        state = relaxation, x[k], inside[k], forced.view(np.uint8), False
        sample.project_weighted(drawn, k, off_weights, sizes, *state)


def _score_columns(chunk: Chunk, mean: Array, options: Options) -> Array:
    """Return the size of each column's standardised coefficients."""
    x = chunk.from_coef(mean)
    x = np.maximum(x, 0) if options.positive else np.abs(x)
    if not options.joint:
        return x.max(axis=0)
    shares = chunk.target_norms / (chunk.target_norms.max() or 1.0)
    return np.linalg.norm(x.T * shares, axis=1)


def _largest(scores: Array, count: int) -> Array:
    """Mark the highest scores along the last axis."""
    mask = np.zeros(scores.shape, bool)
    np.put_along_axis(mask, np.argpartition(scores, -count)[..., -count:], True, -1)
    return mask


def _search(
    candidates: Candidates,
    previous: Array,
    size: int,
    options: Options,
    progress: Progress,
    rng: Generator,
) -> Solution:
    columns, coef = candidates.eligible, np.zeros(previous.shape)
    forced = options.forced[columns]
    if forced.sum() < options.forced.sum():
        raise ValueError(
            "always_include has gained a column that this stream has not followed. "
            "Set it back, or start again with a clone."
        )
    if not len(columns):
        return Solution(coef, Stop.TOLERANCE)
    n_init = options.n_init
    if n_init is None and candidates.chunk.share < MIN_SHARE_FOR_RESTARTS:
        n_init = 1
    design = candidates.design()
    options = options._replace(forced=forced, n_init=n_init)
    start = previous[:, columns] if previous.any() else None
    size = clip_size(design, min(size, len(columns)), forced)
    coef[:, columns], stop, _ = solve(design, size, options, start, progress, rng)
    return Solution(coef, stop)
