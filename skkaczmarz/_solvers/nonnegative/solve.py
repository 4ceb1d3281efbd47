"""The least-squares or ridge solution of least norm with no coefficient below zero."""

from dataclasses import replace
from itertools import zip_longest

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._utils.typing import Array
from ..lstsq.stopping import MAX_ROUNDING_ERROR
from ..progress import Progress
from ..solution import Solution, Start, Stop
from . import ridge_path
from .active_set import ActiveSet
from .faces import FaceSolver

# The search alone ends in 5 to 80 rounds on most tall data. Where it drags on, it
# takes hundreds, and the path some dozens.
PATIENCE = 100


def solve_nonnegative(
    design: Design, start: Start | None, progress: Progress, rng: Generator
) -> Solution:
    """Solve for all targets.

    Each target has its own faces, so each is solved alone, with all the rounds.
    """
    x = np.zeros((design.n_targets, design.n_columns))
    if start is not None:
        x = design.from_coef(start.coef)
    histories, reasons = [[0.0]], []
    for k in np.flatnonzero(design.target_norms * design.n_live_columns):
        own = replace(progress, history=[])
        x[k], stop = _solve_target(design.for_targets(np.array([k])), x[k], own, rng)
        histories.append(own.history)
        reasons.append(stop)
        progress.n_steps = own.n_steps
    progress.history += map(max, zip_longest(*histories, fillvalue=0.0))
    return Solution(design.to_coef(x), Stop.worst(reasons))


def _solve_target(
    design: Design, start: Array, progress: Progress, rng: Generator
) -> tuple[Array, Stop]:
    faces = FaceSolver(progress, rng)
    columns: Array | None = design.scale > 0  # for the path to choose from
    if design.n_free_rows >= design.n_live_columns:
        search = ActiveSet(design, start, faces)
        finished = search.run(PATIENCE, find_ties=True)
        if finished or not progress.rounds_left:
            columns = search.ties
    if columns is not None:
        progress.report("following the path of ridge fits")
        start = ridge_path.follow(design.rescaled(design.scale * columns), faces)
        search = ActiveSet(design, start, faces)
        finished = search.run(progress.rounds_left, find_ties=False)
    if finished and not search.stop.converged:
        # It is caught on a singular face. One built up from a single column seldom is.
        again = ActiveSet(design, 0 * start, faces, first_batch=1)
        ended = again.run(progress.rounds_left, find_ties=False)
        if ended and again.point.objective <= search.point.objective:
            search = again
        progress.amend(search.point.violation)
    allowed = max(progress.tol, MAX_ROUNDING_ERROR) + design.column_noise.max()
    if not finished:
        return search.point.x, Stop.MAX_ITER
    if search.stop.converged and search.point.violation > 2 * allowed:
        return search.point.x, Stop.ILL_CONDITIONED
    return search.point.x, search.stop
