"""A support for a stream: the search of ``fit``, on a triangular factor of its rows.

A narrow stream keeps the exact factor of all columns (``recursive``). In a wide one,
SRK names candidates (``screening``), and the factor covers those (``candidates``).
"""

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._utils.typing import Array
from ..progress import Progress
from ..search.sizes import clip_size
from ..search.solve import Options, solve
from ..solution import Solution, Stop
from . import screening
from .candidates import Candidates
from .chunk import Chunk
from .recursive import MAX_EXACT_COLUMNS, Factor
from .state import Stream

# Candidates: this many for each slot in a support, and the second number besides.
CANDIDATES_PER_SLOT, SPARE_CANDIDATES = 2, 64
# A chunk with less of the weight hardly changes the problem: one start is enough.
MIN_FRACTION_FOR_RESTARTS = 0.2
# A candidate's score is multiplied by this, as its successor's past must be imputed.
HYSTERESIS = 2


def learn(
    chunk: Chunk,
    stream: Stream,
    previous: Array,
    size: int | Array,
    options: Options,
    progress: Progress,
    rng: Generator,
) -> tuple[Stream, Solution]:
    """Return the new state, and the coefficients that follow the ``previous`` ones.

    Unless the support is joint, ``size`` may have an entry for each target.
    """
    sizes = np.broadcast_to(size, chunk.n_targets)
    n_slots = int(sizes.max() if options.joint else sizes.sum())
    count = CANDIDATES_PER_SLOT * n_slots + SPARE_CANDIDATES
    narrow = chunk.n_live_columns <= max(count, MAX_EXACT_COLUMNS)
    if narrow:
        update, wanted = Stream(), options.forced | (chunk.scale > 0)
        wanted[stream.get("candidates", [])] = True
    else:
        update = screening.learn(chunk, stream, sizes, options.forced, progress, rng)
        scores = _score_columns(chunk, update["coef"], options)
        scores[stream.get("candidates", [])] *= HYSTERESIS
        wanted = options.forced | previous.any(axis=0)
        wanted |= screening.mark_largest(np.where(wanted, np.inf, scores), count)
    columns = np.flatnonzero(wanted)
    factor: Factor | Candidates
    if narrow and "candidates" not in stream:
        factor = Factor.resume(chunk, stream, columns).with_new_rows()
        progress.n_steps += int(chunk.store.n_weighted_rows)
    else:
        factor = _choose_candidates(chunk, stream, columns).with_new_rows()
        columns = factor.eligible
        _check_forced(options.forced, columns)
    coef, stop = np.zeros(previous.shape), Stop.TOLERANCE
    if len(columns):
        options = _options_for(chunk, columns, options)
        coef[:, columns], stop = _search(
            factor.design(), previous[:, columns], sizes, options, progress, rng
        )
    update.update(factor.save())
    update.setdefault("coef", coef)
    return update, Solution(coef, stop)


def _score_columns(chunk: Chunk, mean: Array, options: Options) -> Array:
    """Return the size of each column's standardised coefficients."""
    x = chunk.from_coef(mean)
    x = np.maximum(x, 0) if options.positive else np.abs(x)
    if not options.joint:
        return x.max(axis=0)
    target_weights = chunk.target_norms / (chunk.target_norms.max() or 1.0)
    return np.linalg.norm(x.T * target_weights, axis=1)


def _choose_candidates(chunk: Chunk, stream: Stream, columns: Array) -> Candidates:
    """Make the columns the candidates, unless a trial is still running."""
    if "candidates" not in stream:
        return Candidates.begin(chunk, stream, columns)
    candidates = Candidates.resume(chunk, stream)
    return candidates if candidates.trial_rows else candidates.replaced_by(columns)


def _check_forced(forced: Array, eligible: Array) -> None:
    if forced[eligible].sum() < forced.sum():
        raise ValueError(
            "always_include has gained a column that this stream has not followed. "
            "Set it back, or start again with a clone."
        )


def _options_for(chunk: Chunk, columns: Array, options: Options) -> Options:
    n_init = options.n_init
    if n_init is None and chunk.weight_fraction < MIN_FRACTION_FOR_RESTARTS:
        n_init = 1
    return options._replace(forced=options.forced[columns], n_init=n_init)


def _search(
    design: Design,
    previous: Array,
    sizes: Array,
    options: Options,
    progress: Progress,
    rng: Generator,
) -> tuple[Array, Stop]:
    sizes = np.array([clip_size(design, size, options.forced) for size in sizes])
    start = previous if previous.any() else None
    solution = solve(design, sizes, options, start, progress, rng)
    return solution.coef, solution.stop
