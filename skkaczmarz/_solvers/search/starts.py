"""Multi-start local search: which starts a problem gets, and when to stop."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice, repeat
from math import log
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from ..._design.gram import FEW_COLUMNS
from ..._utils.threads import map_on_threads
from ..._utils.typing import Array
from .candidates import (
    correlated_candidates,
    pursuit_candidates,
    random_candidates,
    vamp_candidates,
)
from .local_search import Outcome, local_search
from .problem import Candidate, Problem, Subset
from .srk import LONG_SCHEDULE, SHORT_SCHEDULE, count_start_steps, srk_candidates
from .working_set import refit_and_prune

# With n_init="auto" a search may do this much work, counted in entries of X read,
AUTO_WORK = 2**28
# but keeps the number of its starts within these limits.
MIN_STARTS, MAX_STARTS = 3, 32
# The work of a local search, per column of the support and entry of X.
LOCAL_SEARCH_WORK = 0.25
# A problem is large if that work pays for fewer starts than this.
FEW_STARTS = 8
# Rows per k·log(n/k). ℓ1 minimisation needs about the first number, and so does a short
# run of SRK. With the second, one start nearly always finds the support.
ENOUGH_ROWS, AMPLE_ROWS = 2, 3
# A search ends once this fraction of its starts, or two, agree on the best objective.
# With scarce rows, several starts can agree on a wrong support.
AGREEING_IF_AMPLE, AGREEING_IF_SCARCE = 1 / 8, 1 / 3
# Those rules assume full columns, or at least this many entries in each per log(n).
AMPLE_COLUMN_ENTRIES = 4
# With more columns than this, random subsets cover too little of them.
MAX_COLUMNS_FOR_RANDOM = 64
# For a smaller support, VAMP costs as much as ten other starts and does no better.
MIN_VAMP_SIZE = 25

# Proposes supports. The best of them, refitted and pruned, begins a local search.
Start: TypeAlias = Callable[[Problem, Generator], Iterator[Candidate]]


def list_starts(problem: Problem) -> Iterator[Start]:
    """Yield starts without end, the likeliest to succeed for its cost first."""
    if problem.progress.cancelled:  # the targets not yet reached still need a model
        return repeat(correlated_candidates)
    leading: list[Start] = [vamp_candidates] if suits_vamp(problem) else []
    leading.append(partial(srk_candidates, SHORT_SCHEDULE, None))
    if is_narrow(problem):
        leading.append(random_candidates)
    if _has_thin_columns(problem):
        leading.append(pursuit_candidates)
    return chain(leading, repeat(partial(srk_candidates, LONG_SCHEDULE, None)))


def propose(problem: Problem, start: Start, rng: Generator) -> tuple[Subset, int]:
    """Return the best of a start's candidates, and the steps that it took."""
    best, n_steps = problem.empty(), 0
    for candidate in start(problem, rng):
        subset, n_steps = refit_and_prune(problem, candidate.columns), candidate.n_steps
        if subset.beats(best, 0):
            best = subset
        if best.exact:
            break
    return best, n_steps


def resume(problem: Problem, columns: Array) -> Outcome:
    """Improve the support of an earlier fit."""
    return local_search(problem, refit_and_prune(problem, columns))


def run_starts(
    problem: Problem, n_init: int | None, seed: int, n_threads: int
) -> Iterator[Outcome]:
    """Yield ``n_init`` starts or, for ``None``, as many as the budget allows.

    A start depends only on the seed and its index. The caller may stop early.
    """

    def run(numbered: tuple[int, Start]) -> Outcome:
        index, start = numbered
        subset, n_steps = propose(problem, start, np.random.default_rng((seed, index)))
        return local_search(problem, subset)._replace(n_steps=n_steps)

    count = n_init or _count_auto_starts(problem)
    starts = zip(range(count), list_starts(problem), strict=False)
    if suits_vamp(problem):  # it may be exact long before SRK beside it has failed
        yield run(next(starts))
    while batch := list(islice(starts, n_threads)):
        yield from map_on_threads(run, batch, n_threads)


def best_outcomes(
    problem: Problem, outcomes: Iterator[Outcome], stop_on_agreement: bool
) -> Iterator[Outcome]:
    """After each outcome read, yield the first of the best, with the steps of all."""
    best, tol = next(outcomes), problem.tol
    n_steps, n_agreeing = best.n_steps, 1
    fraction = AGREEING_IF_SCARCE if _is_hard(problem) else AGREEING_IF_AMPLE
    enough = max(fraction * _count_auto_starts(problem), 2)
    while True:
        yield best._replace(n_steps=n_steps)
        agreed = stop_on_agreement and n_agreeing >= enough
        if best.subset.exact or agreed or problem.progress.cancelled:
            return
        if (outcome := next(outcomes, None)) is None:
            return
        n_steps += outcome.n_steps
        if outcome.subset.beats(best.subset, tol):
            best, n_agreeing = outcome, 1
        elif not best.subset.beats(outcome.subset, tol):
            n_agreeing += 1


def suits_vamp(problem: Problem) -> bool:
    """With so few rows SRK often fails, and they are cheap to factorise."""
    return problem.size >= MIN_VAMP_SIZE and has_scarce_rows(problem, ENOUGH_ROWS)


def is_narrow(problem: Problem) -> bool:
    return problem.design.n_columns <= MAX_COLUMNS_FOR_RANDOM


def is_large(problem: Problem) -> bool:
    return _count_affordable_starts(problem) < FEW_STARTS


def has_scarce_rows(problem: Problem, factor: float = AMPLE_ROWS) -> bool:
    m, n = problem.design.store.n_weighted_rows, problem.design.n_columns
    return m < factor * problem.size * log(n / problem.size)


def _has_thin_columns(problem: Problem) -> bool:
    """Tell whether X is wide and mostly zero, with few entries in a column."""
    store, n = problem.design.store, problem.design.n_live_columns
    few = min(AMPLE_COLUMN_ENTRIES * log(n), store.n_rows / 2)
    return store.n_rows < n and store.n_entries < few * n


def _is_hard(problem: Problem) -> bool:
    return has_scarce_rows(problem) or _has_thin_columns(problem)


def _count_auto_starts(problem: Problem) -> int:
    """Return the most starts for ``n_init="auto"``. Only shapes count, never time."""
    if is_large(problem) and not _is_hard(problem):
        return 1
    return min(max(int(_count_affordable_starts(problem)), MIN_STARTS), MAX_STARTS)


def _count_affordable_starts(problem: Problem) -> float:
    m, n = problem.design.store.n_weighted_rows, problem.design.n_columns
    steps = count_start_steps(problem, LONG_SCHEDULE) * len(problem.targets)
    rows_read = min(m, n) if n <= FEW_COLUMNS else m
    return AUTO_WORK / (n * (steps + LOCAL_SEARCH_WORK * problem.size * rows_read))
