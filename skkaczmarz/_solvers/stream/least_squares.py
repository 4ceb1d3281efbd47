"""Least squares on a stream, by the route that its number of columns allows."""

from numpy.random import Generator

from ..._utils.typing import Array
from ..progress import Progress
from ..solution import Solution, Stop
from . import average, metric
from .scatter import MAX_TRACKED_COLUMNS
from .state import Chunk, Stream


def learn(
    chunk: Chunk,
    stream: Stream,
    previous: Array,
    positive: bool,
    progress: Progress,
    rng: Generator,
) -> tuple[Stream, Solution]:
    """Return the new state, and the coefficients that follow the ``previous`` ones."""
    if chunk.n_columns <= MAX_TRACKED_COLUMNS:
        update = metric.learn(chunk, stream, progress, rng)
        if positive:
            return update, metric.constrain(update, previous, progress, rng)
    elif positive:
        raise ValueError(
            f"partial_fit honours positive=True for up to {MAX_TRACKED_COLUMNS} "
            f"features, and X has {chunk.n_columns}. Use fit, which also reads memory "
            "maps and Dask arrays, or SparseKaczmarzRegressor.partial_fit."
        )
    else:
        update = average.learn(chunk, stream, progress, rng)
    return update, Solution(update["coef"], Stop.TOLERANCE)
