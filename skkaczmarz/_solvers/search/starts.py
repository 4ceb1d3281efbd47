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
from .local_search import local_search
from .narrow import by_srk_then_at_random
from .problem import Outcome, Problem, Proposal
from .proposals import at_random, by_correlation, by_pursuit, by_vamp
from .srk import LONG_SCHEDULE, SHORT_SCHEDULE, by_srk, count_start_steps
from .working_set import refit_and_prune

# With n_init="auto" a search may do this much work, counted in entries of X read.
AUTO_WORK = 2**28
# If it makes several starts, their number stays within these limits.
MIN_STARTS, MAX_STARTS = 3, 32
# A start for a small support weighs so many more swaps that it replaces this many.
STARTS_PER_SMALL_START = 3
# The work of a local search, per column of the support and entry of X.
LOCAL_SEARCH_WORK = 0.25
# A problem is large if that work pays for fewer starts than this.
FEW_STARTS = 8
# To find k of n columns, ℓ1 minimisation and a short run of SRK need about the first
# number times k·log(n/k) rows. With the second, one start nearly always finds them.
ENOUGH_ROWS, AMPLE_ROWS = 2, 3
# A search ends once this fraction of its starts, and at least two, agree on the best
# objective. Unless the rows are scarce, when several starts can agree on a wrong
# support, the second number of them is always enough.
AGREEING_FRACTION, AGREEING_IF_AMPLE = 1 / 3, 4
# The rows tell SRK enough only if a column has at least this times log(n) entries.
AMPLE_COLUMN_ENTRIES = 4
# For a smaller support, VAMP costs as much as ten other starts and does no better.
MIN_VAMP_SIZE = 25

# Proposes supports, the best of which begins a local search.
Proposer: TypeAlias = Callable[[Problem, Generator], Iterator[Proposal]]


def list_proposers(problem: Problem) -> Iterator[Proposer]:
    """Yield the proposer of each start, the likeliest to succeed for its cost first."""
    if problem.progress.cancelled:  # the targets not yet reached still need a model
        return repeat(by_correlation)
    if problem.data.is_narrow:
        return repeat(by_srk_then_at_random)
    leading = [by_srk_then_vamp, *([by_pursuit] if _has_thin_columns(problem) else [])]
    if relies_on_swaps(problem):
        return chain(leading, repeat(at_random))
    return chain(leading, repeat(partial(by_srk, LONG_SCHEDULE, None)))


def by_srk_then_vamp(problem: Problem, rng: Generator) -> Iterator[Proposal]:
    """Propose by a short run of SRK and, where rows are too few for that, by VAMP."""
    yield from by_srk(SHORT_SCHEDULE, None, problem, rng)
    if suits_vamp(problem):
        yield from by_vamp(problem, rng)


def propose(problem: Problem, proposer: Proposer, rng: Generator) -> Proposal:
    """Return the first of the best proposals, with the steps that all of them took."""
    best, n_steps = None, 0
    for proposal in proposer(problem, rng):
        n_steps = max(n_steps, proposal.n_steps)
        if best is None or proposal.subset.beats(best.subset, 0):
            best = proposal
        if best.subset.exact:
            break
    assert best is not None
    return best._replace(n_steps=n_steps)


def resume(problem: Problem, variables: Array, kind: str) -> Outcome:
    """Improve the support of another fit."""
    return local_search(problem, Proposal(refit_and_prune(problem, variables), kind))


def run_starts(
    problem: Problem, n_init: int | None, seed: int, n_threads: int
) -> Iterator[Outcome]:
    """Yield ``n_init`` starts or, for ``None``, as many as the budget allows.

    A start depends only on the seed and its index. The caller may stop early.
    """

    def run(numbered: tuple[int, Proposer]) -> Outcome:
        index, proposer = numbered
        rng = np.random.default_rng((seed, index))
        return local_search(problem, propose(problem, proposer, rng))

    count = n_init or _count_auto_starts(problem)
    starts = zip(range(count), list_proposers(problem), strict=False)
    if suits_vamp(problem):  # it may be exact long before a start beside it has failed
        yield run(next(starts))
    while batch := list(islice(starts, n_threads)):
        yield from map_on_threads(run, batch, n_threads)


def best_outcomes(
    problem: Problem, outcomes: Iterator[Outcome], stop_on_agreement: bool
) -> Iterator[Outcome]:
    """After each outcome read, yield the first of the best, with the steps of all."""
    best, tol = next(outcomes), problem.tol
    n_steps, n_agreeing = best.n_steps, 1
    while True:
        yield best._replace(n_steps=n_steps)
        agreed = stop_on_agreement and _suffice(problem, n_agreeing)
        if best.subset.exact or agreed or problem.progress.cancelled:
            return
        if (outcome := next(outcomes, None)) is None:
            return
        n_steps += outcome.n_steps
        if outcome.subset.beats(best.subset, tol):
            best, n_agreeing = outcome, 1
        elif not best.subset.beats(outcome.subset, tol):
            n_agreeing += 1


def _suffice(problem: Problem, n_agreeing: int) -> bool:
    """Tell whether so many starts that agree on the best objective end the search."""
    if n_agreeing < 2:
        return False
    if n_agreeing >= AGREEING_IF_AMPLE and not _is_hard(problem):
        return True
    return n_agreeing >= AGREEING_FRACTION * _count_auto_starts(problem)


def relies_on_swaps(problem: Problem) -> bool:
    """Tell whether swaps from any subset do as well as further runs of SRK would."""
    return problem.has_small_support and problem.progress.max_iter > 1


def suits_vamp(problem: Problem) -> bool:
    """Tell whether the rows are so few that SRK often fails, and cheap to factorise."""
    large = problem.n_chosen_columns >= MIN_VAMP_SIZE
    return large and has_scarce_rows(problem, ENOUGH_ROWS)


def is_large(problem: Problem) -> bool:
    return _count_affordable_starts(problem) < FEW_STARTS


def has_scarce_rows(problem: Problem, factor: float = AMPLE_ROWS) -> bool:
    m, n = problem.design.store.n_weighted_rows, problem.design.n_columns
    k = problem.n_chosen_columns
    return m < factor * k * log(n / k)


def _has_thin_columns(problem: Problem) -> bool:
    """Tell whether X is wide and mostly zero, with few entries in a column."""
    store, n = problem.design.store, problem.design.n_live_columns
    few = min(AMPLE_COLUMN_ENTRIES * log(n), store.n_rows / 2)
    return store.n_rows < n and store.n_entries < few * n


def _is_hard(problem: Problem) -> bool:
    return has_scarce_rows(problem) or _has_thin_columns(problem)


def _count_auto_starts(problem: Problem) -> int:
    """Return the most starts for ``n_init="auto"``. Only shapes count, never time."""
    if problem.data.is_narrow:
        return 1  # which holds many random subsets
    if problem.n_optional <= 1:
        return 1  # one round of swaps tries every support
    if is_large(problem) and not _is_hard(problem):
        return 1
    count = _count_affordable_starts(problem)
    if problem.has_small_support:
        count /= STARTS_PER_SMALL_START
    return min(max(int(count), MIN_STARTS), MAX_STARTS)


def _count_affordable_starts(problem: Problem) -> float:
    m, n = problem.design.store.n_weighted_rows, problem.design.n_columns
    steps = count_start_steps(problem, LONG_SCHEDULE) * len(problem.targets)
    rows_read = min(m, n) if n <= FEW_COLUMNS else m
    swaps = LOCAL_SEARCH_WORK * problem.n_chosen_columns * rows_read
    return AUTO_WORK / (n * (steps + swaps))
