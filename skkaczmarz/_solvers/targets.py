"""Solvers that take the targets one after another, each with all the rounds."""

from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest

from .._utils.typing import Array
from .progress import Progress
from .solution import Stop


def solve_each_target(
    chosen: Array, solve: Callable[[int, Progress], Stop], progress: Progress
) -> Stop:
    """Call ``solve`` for each target in the mask; keep each round's worst measure."""
    histories, reasons = [], []
    for target in chosen.nonzero()[0]:
        if not progress.rounds_left:
            reasons.append(Stop.MAX_ITER)
            break
        own = replace(progress, max_iter=progress.rounds_left, history=[])
        reasons.append(solve(int(target), own))
        histories.append(own.history or [0.0])
        progress.n_steps, progress.cancelled = own.n_steps, own.cancelled
    progress.history += map(max, zip_longest(*histories, fillvalue=0.0))
    return Stop.worst(reasons)
