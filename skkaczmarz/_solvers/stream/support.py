"""A support for a stream: the search of ``fit``, on a triangular factor of its rows.

A narrow stream keeps the exact factor of all columns (``recursive``). In a wide one,
SRK names candidates (``screening``), and the factor covers those (``candidates``).
"""

import numpy as np
from numpy.random import Generator

from ..._data.limits import check_factor_size
from ..._design.design import Design
from ..._utils.typing import Array
from ..progress import Progress
from ..search.sizes import largest_size
from ..search.solve import Options, SearchResult, solve
from ..solution import Stop
from . import screening
from .candidates import Candidates
from .chunk import Chunk
from .recursive import MAX_EXACT_COLUMNS, Factor
from .state import Stream

# A wide stream keeps this many candidates for each column that a support may hold, so
# that a column which SRK ranks too low can still be chosen.
CANDIDATES_PER_SLOT = 2
# It keeps this many more, since a small support would otherwise have too few.
SPARE_CANDIDATES = 64
# A chunk with less than this fraction of all weight hardly changes the problem. The
# search then makes only one new start, besides the one from the last support.
MIN_FRACTION_FOR_RESTARTS = 0.2
# A column must score this many times as high as a candidate to replace it, since the
# newcomer's earlier values are gone and have to be imputed.
HYSTERESIS = 2


def learn(
    chunk: Chunk,
    stream: Stream,
    previous: Array,
    size: int | Array,
    options: Options,
    progress: Progress,
    rng: Generator,
) -> tuple[Stream, SearchResult]:
    """Return the new state, and the coefficients that follow the ``previous`` ones.

    Unless the support is joint, ``size`` may have an entry for each target.
    """
    sizes = np.broadcast_to(size, chunk.n_targets)
    n_slots = int(sizes.max() if options.joint else sizes.sum())
    n_candidates = CANDIDATES_PER_SLOT * n_slots + SPARE_CANDIDATES
    if chunk.n_live_columns <= max(n_candidates, MAX_EXACT_COLUMNS):
        factor, columns = _factorise_all(chunk, stream, options.forced, progress)
        is_whole = stream.get("holds_all_rows", "n_rows" not in stream)
        update = Stream(holds_all_rows=is_whole)
    else:
        is_whole = False
        check_factor_size(n_candidates, chunk.n_targets)
        update = screening.learn(chunk, stream, sizes, options.forced, progress, rng)
        scores = _score_columns(chunk, update["coef"], options)
        scores[stream.get("candidates", [])] *= HYSTERESIS
        kept = options.forced | previous.any(axis=0)
        best = screening.mark_largest(np.where(kept, np.inf, scores), n_candidates)
        factor = _update_candidates(chunk, stream, np.flatnonzero(kept | best))
        columns = factor.eligible
    _check_forced(options.forced, columns)
    if options.exact and not is_whole:
        raise ValueError(
            "solver='exact' cannot prove the support of this stream, which keeps only "
            f"an estimate of its rows: it has more than {MAX_EXACT_COLUMNS} features "
            "that vary, or began with fit or in an older release. Use solver='auto'."
        )
    coef, stop = np.zeros(previous.shape), Stop.TOLERANCE
    kinds, optimal = np.full(chunk.n_targets, None), np.ones(chunk.n_targets, bool)
    if len(columns):
        options = _options_for(chunk, columns, options)
        coef[:, columns], stop, kinds, optimal = _search(
            factor.design(), previous[:, columns], sizes, options, progress, rng
        )
    update.update(factor.save())
    update.setdefault("coef", coef)
    return update, SearchResult(coef, stop, kinds, optimal & is_whole)


def _factorise_all(
    chunk: Chunk, stream: Stream, forced: Array, progress: Progress
) -> tuple[Factor | Candidates, Array]:
    """Return the updated factor of a narrow stream, and the columns to choose from."""
    wanted = forced | (chunk.scale > 0)
    wanted[stream.get("candidates", [])] = True
    columns = np.flatnonzero(wanted)
    # A narrow stream has candidates if it was pickled in format 1, or if it counted as
    # wide until a larger support size made every column a candidate.
    if "candidates" in stream:
        check_factor_size(len(columns), chunk.n_targets)
        candidates = _update_candidates(chunk, stream, columns)
        return candidates, candidates.eligible
    check_factor_size(len(columns))
    progress.n_steps += int(chunk.store.n_weighted_rows)
    return Factor.resume(chunk, stream, columns).with_new_rows(), columns


def _score_columns(chunk: Chunk, mean: Array, options: Options) -> Array:
    """Return the size of each column's standardised coefficients."""
    x = chunk.from_coef(mean)
    x = np.maximum(x, 0) if options.positive else np.abs(x)
    if not options.joint:
        return x.max(axis=0)
    target_weights = chunk.target_norms / (chunk.target_norms.max() or 1.0)
    return np.linalg.norm(x.T * target_weights, axis=1)


def _update_candidates(chunk: Chunk, stream: Stream, columns: Array) -> Candidates:
    """Make the columns the candidates, unless a trial is running, and add the rows."""
    if "candidates" not in stream:
        return Candidates.begin(chunk, stream, columns).with_new_rows()
    candidates = Candidates.resume(chunk, stream)
    if not candidates.trial_rows:
        candidates = candidates.replaced_by(columns)
    return candidates.with_new_rows()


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
) -> SearchResult:
    sizes = np.minimum(sizes, largest_size(design, options.forced))
    earlier = previous if previous.any() else None
    return solve(design, sizes, options, earlier, progress, rng)
