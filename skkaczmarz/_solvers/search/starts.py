"""Independent starts of the search, and when to stop adding more."""

from collections.abc import Iterator, Sequence
from itertools import islice
from math import log

import numpy as np

from ..._design.gram import FEW_COLUMNS
from ..._utils.threads import map_on_threads
from ..._utils.typing import Array
from .local_search import Outcome, local_search
from .problem import Problem, Subset
from .srk import LONG_SCHEDULES, Schedule, SRKRun, choose_schedule, count_start_steps
from .working_set import refit_and_prune

# With n_init="auto" a search may do this much work, counted in entries of X read,
AUTO_WORK = 2**28
# but keeps the number of its starts within these limits.
MIN_STARTS, MAX_STARTS = 3, 32
# Rows are ample at this many per k·log(n/k), about twice what recovery needs.
AMPLE_ROWS = 3
# A search ends once this fraction of its starts, or two, agree on the best objective.
# With scarce rows, several starts can agree on a wrong support.
AGREEING_IF_AMPLE, AGREEING_IF_SCARCE = 1 / 8, 1 / 3
# A problem is large if the budget pays for fewer starts than this. If it also has
# ample rows, it gets a single start, since that nearly always finds the support.
FEW_STARTS = 8
# The work of a local search, per column of the support and entry of X.
LOCAL_SEARCH_WORK = 0.25


def run_start(
    problem: Problem,
    schedule: Schedule,
    seed: Sequence[int],
    origin: Subset | None = None,
) -> Outcome:
    """Run SRK, refit and prune after its stages, and improve the best subset."""
    run, best = SRKRun(problem, schedule, origin), origin or problem.empty()
    for columns in run.stages(np.random.default_rng(seed)):
        subset = refit_and_prune(problem, columns)
        if subset.beats(best, 0):
            best = subset
        if best.exact:
            break
    return local_search(problem, best)._replace(n_steps=run.n_steps)


def resume(problem: Problem, columns: Array) -> Outcome:
    """Improve the support of an earlier fit."""
    return local_search(problem, refit_and_prune(problem, columns))


def run_starts(
    problem: Problem, n_init: int | None, seed: int, n_threads: int
) -> Iterator[Outcome]:
    """Yield ``n_init`` starts or, for ``None``, as many as the budget allows.

    A start depends only on the seed and its index. The caller may stop early.
    """

    def run(index: int) -> Outcome:
        return run_start(problem, choose_schedule(index), (seed, index))

    indices = iter(range(n_init or _count_affordable_starts(problem)))
    while batch := list(islice(indices, n_threads)):
        yield from map_on_threads(run, batch, n_threads)


def best_outcome(
    problem: Problem, outcomes: Iterator[Outcome], stop_on_agreement: bool
) -> Outcome:
    """Return the first of the best outcomes, with the steps of all that were read."""
    best, tol = next(outcomes), problem.tol
    n_steps, n_agreeing = best.n_steps, 1
    fraction = AGREEING_IF_AMPLE if _has_ample_rows(problem) else AGREEING_IF_SCARCE
    enough = max(fraction * _count_affordable_starts(problem), 2)
    while not (best.subset.exact or (stop_on_agreement and n_agreeing >= enough)):
        outcome = next(outcomes, None)
        if outcome is None:
            break
        n_steps += outcome.n_steps
        if outcome.subset.beats(best.subset, tol):
            best, n_agreeing = outcome, 1
        elif not best.subset.beats(outcome.subset, tol):
            n_agreeing += 1
    return best._replace(n_steps=n_steps)


def count_path_starts(problem: Problem) -> int:
    """Return the starts from zero that ``n_init="auto"`` adds at a size of a path.

    With scarce rows, too small a size picks wrong columns, and larger ones keep them.
    """
    cheap = _count_affordable_starts(problem) >= FEW_STARTS
    return int(cheap and not _has_ample_rows(problem))


def _count_affordable_starts(problem: Problem) -> int:
    """Return the most starts for ``n_init="auto"``. Only shapes count, never time."""
    m, n = problem.design.store.n_weighted_rows, problem.design.n_columns
    steps = count_start_steps(problem, LONG_SCHEDULES[0]) * len(problem.targets)
    rows_read = min(m, n) if n <= FEW_COLUMNS else m
    affordable = AUTO_WORK / (
        n * (steps + LOCAL_SEARCH_WORK * problem.size * rows_read)
    )
    if affordable < FEW_STARTS and _has_ample_rows(problem):
        return 1
    return min(max(int(affordable), MIN_STARTS), MAX_STARTS)


def _has_ample_rows(problem: Problem) -> bool:
    m, n = problem.design.store.n_weighted_rows, problem.design.n_columns
    return m >= AMPLE_ROWS * problem.size * log(n / problem.size)
