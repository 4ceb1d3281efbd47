"""Supports for a sequence of sizes, each search starting from its neighbours."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np

from .candidates import random_candidates, vamp_candidates
from .local_search import Outcome, local_search
from .problem import Problem, Subset
from .srk import SHORT_SCHEDULE, Schedule, srk_candidates
from .starts import (
    Start,
    best_outcomes,
    has_scarce_rows,
    is_large,
    is_narrow,
    propose,
    resume,
    run_starts,
    suits_vamp,
)
from .working_set import refit_and_prune

# A short, gentle run that lets the last size's fit take in new columns.
WARM_SCHEDULE = Schedule(slack=0.5, relaxations=(0.5,), sweeps=0.25, first_step=100)


def follow_path(
    problem: Problem,
    sizes: Sequence[int],
    seed: int,
    n_threads: int,
    show: Callable[[str, Outcome], None],
) -> list[Outcome]:
    """Search up the ascending sizes, then pass better supports down and up again."""
    problems, n_init = list(map(problem.with_size, sizes)), problem.data.options.n_init
    outcomes: list[Outcome] = []
    for sized in problems:
        if outcomes and (outcomes[-1].subset.exact or problem.progress.cancelled):
            outcomes.append(outcomes[-1]._replace(n_steps=0))
            continue
        found = run_starts(sized, n_init, seed, n_threads)
        if outcomes:
            grown = _grow(sized, outcomes[-1].subset, seed)
            found = chain(grown, found if n_init else ())
        agreement_ends = n_init is None and not outcomes
        outcomes += deque(best_outcomes(sized, found, agreement_ends), maxlen=1)
        show(f"size {sized.size}", outcomes[-1])
    if not problem.progress.cancelled:
        problem.progress.report("passing supports between the sizes")
        _pass_down_and_up(problems, outcomes)
    return outcomes


def _grow(problem: Problem, smaller: Subset, seed: int) -> Iterator[Outcome]:
    """Yield the outcome of a start from the smaller fit, and maybe one from zero."""
    rng = np.random.default_rng((seed, 0, problem.size))
    start = partial(srk_candidates, WARM_SCHEDULE, smaller)
    subset, n_steps = propose(problem, start, rng)
    warm = local_search(problem, subset if subset.beats(smaller, 0) else smaller)
    yield warm._replace(n_steps=n_steps)
    if (cold_start := _choose_cold_start(problem)) is not None:
        subset, n_steps = propose(problem, cold_start, rng)
        worth_improving = subset.beats(warm.subset, 0) or not is_large(problem)
        cold = local_search(problem, subset) if worth_improving else warm
        yield cold._replace(n_steps=n_steps)


def _choose_cold_start(problem: Problem) -> Start | None:
    """With scarce rows, a small size picks wrong columns, and larger ones keep them."""
    if is_narrow(problem):
        return random_candidates
    if suits_vamp(problem):
        return vamp_candidates
    if has_scarce_rows(problem) and not is_large(problem):
        return partial(srk_candidates, SHORT_SCHEDULE, None)
    return None


def _pass_down_and_up(problems: list[Problem], outcomes: list[Outcome]) -> None:
    def replace(at: int, outcome: Outcome) -> None:
        outcomes[at] = outcome._replace(n_steps=outcomes[at].n_steps)

    for at, problem in reversed(list(enumerate(problems[:-1]))):
        pruned = refit_and_prune(problem, outcomes[at + 1].subset.columns)
        if pruned.beats(outcomes[at].subset, problem.tol):
            replace(at, local_search(problem, pruned))
    for at, problem in enumerate(problems[1:], 1):
        smaller = outcomes[at - 1].subset
        if smaller.beats(outcomes[at].subset, 0):
            replace(at, resume(problem, smaller.columns))
