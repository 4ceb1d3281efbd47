"""Least squares on a stream: exact for few columns, and by averaged RK for many."""

import numpy as np

from ..._utils.threads import serial_blas
from ..._utils.typing import Array
from .. import dispatch
from ..solution import Solution, Start, Stop
from . import average
from .chunk import Call, Chunk
from .recursive import MAX_EXACT_COLUMNS, Factor
from .state import Stream

# When a stream gains too many columns to stay exact, averaging starts from a ridge fit.
# For a column of unit norm its penalty is this multiple of columns / rows, which is the
# best penalty at a signal-to-noise ratio of 10.
HANDOVER_RIDGE = 0.1


def learn(call: Call, positive: bool) -> tuple[Stream, Solution]:
    """Return the new state, and the new coefficients."""
    chunk, stream, _, progress, rng = call
    if chunk.n_live_columns <= MAX_EXACT_COLUMNS and "iterate" not in stream:
        return _learn_exactly(call, positive)
    if positive:
        raise ValueError(
            f"partial_fit honours positive=True for up to {MAX_EXACT_COLUMNS} "
            "features that vary, and this stream has more. Use fit, which reads "
            "memory maps and Dask arrays, or SparseKaczmarzRegressor.partial_fit."
        )
    if "factor" in stream:  # it was exact until this chunk
        stream = Stream(coef=_start_for_averaging(chunk, stream))
    update = average.learn(chunk, stream, progress, rng)
    # Averaging has no limit on its rounds to reach, so there is nothing to warn of.
    return update, Solution(update["coef"], Stop.TOLERANCE)


def _learn_exactly(call: Call, positive: bool) -> tuple[Stream, Solution]:
    chunk, stream, previous, progress, rng = call
    columns, coef = np.flatnonzero(chunk.scale), np.zeros(previous.shape)
    # On matrices this small, BLAS takes over twice as long with threads as without.
    with serial_blas:
        factor = Factor.resume(chunk, stream, columns).with_new_rows()
        coef[:, columns] = factor.solve()
    progress.n_steps += int(chunk.store.n_weighted_rows)
    update, stop = factor.save(), Stop.TOLERANCE
    # The stream keeps the unconstrained fit, since a later call may unset ``positive``.
    update["coef"] = coef.copy()
    if positive and (coef < 0).any():
        start = Start(previous[:, columns])
        solution = dispatch.solve(factor.design(), True, start, progress, rng)
        coef[:, columns], stop = solution.coef, solution.stop
    return update, Solution(coef, stop)


def _start_for_averaging(chunk: Chunk, stream: Stream) -> Array:
    """Return a ridge fit of the rows in the stream's factor.

    With about as many rows as columns, the exact fit magnifies the noise so much that
    projections would take many times those rows to undo it.
    """
    columns, coef = np.flatnonzero(chunk.earlier_norms), np.zeros(stream["coef"].shape)
    ridge = HANDOVER_RIDGE * len(columns) / stream["n_rows"]
    penalty = chunk.alpha + ridge * chunk.earlier_norms[columns] ** 2
    coef[:, columns] = Factor.resume(chunk, stream, columns).solve_ridge(penalty)
    return coef
