"""Supports for a sequence of sizes, each search starting from its neighbours."""

from collections.abc import Sequence
from itertools import chain

from .local_search import Outcome, local_search
from .problem import Problem
from .srk import Schedule
from .starts import best_outcome, count_path_starts, resume, run_start, run_starts
from .working_set import refit_and_prune

# A short, gentle run that lets the last size's fit take in new columns.
WARM_SCHEDULE = Schedule(slack=0.5, relaxations=(0.5,), sweeps=0.25, first_step=100)


def follow_path(
    sizes: Sequence[int],
    n_init: int | None,
    problem: Problem,
    seed: int,
    n_threads: int,
) -> list[Outcome]:
    """Search up the ascending sizes, then pass better supports down and up again."""
    problems = [problem.with_size(size) for size in sizes]
    first = run_starts(problems[0], n_init, seed, n_threads)
    outcomes = [best_outcome(problems[0], first, n_init is None)]
    for sized in problems[1:]:
        warm = _grow(sized, outcomes[-1], seed)
        n_cold = n_init or count_path_starts(sized)
        cold = run_starts(sized, n_cold, seed, n_threads) if n_cold else ()
        outcomes.append(best_outcome(sized, chain([warm], cold), False))
    for at in reversed(range(len(sizes) - 1)):
        pruned = refit_and_prune(problems[at], outcomes[at + 1].subset.columns)
        if pruned.beats(outcomes[at].subset, problem.tol):
            outcomes[at] = _replace(outcomes[at], local_search(problems[at], pruned))
    for at in range(1, len(sizes)):
        smaller = outcomes[at - 1].subset
        if smaller.beats(outcomes[at].subset, 0):
            outcomes[at] = _replace(outcomes[at], resume(problems[at], smaller.columns))
    return outcomes


def _grow(problem: Problem, smaller: Outcome, seed: int) -> Outcome:
    if smaller.subset.exact:
        return smaller._replace(n_steps=0)
    return run_start(problem, WARM_SCHEDULE, (seed, 0, problem.size), smaller.subset)


def _replace(old: Outcome, new: Outcome) -> Outcome:
    return new._replace(n_steps=old.n_steps)
