"""Supports for a sequence of sizes, each search starting from its neighbours."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

import numpy as np

from .local_search import local_search
from .narrow import NarrowSearch
from .problem import Outcome, Problem, Proposal, Subset
from .proposals import at_random
from .srk import Schedule, by_srk
from .starts import (
    best_outcomes,
    by_srk_then_vamp,
    has_scarce_rows,
    is_large,
    propose,
    relies_on_swaps,
    resume,
    run_starts,
    suits_vamp,
)
from .working_set import refit_and_prune

# A short, gentle run that lets the last size's fit take in new columns.
WARM_SCHEDULE = Schedule(slack=0.5, relaxations=(0.5,), sweeps=0.25, first_step=100)


def follow_path(
    problems: list[Problem],
    seed: int,
    n_threads: int,
    show: Callable[[str, Outcome], None],
) -> list[Outcome]:
    """Search up the ascending sizes, then pass better supports down and up again."""
    data, outcomes = problems[0].data, list[Outcome]()
    n_init, progress = data.options.n_init, data.progress
    narrow = None
    if data.is_narrow and not progress.cancelled:
        middle = problems[len(problems) // 2]
        narrow = NarrowSearch(middle, np.random.default_rng((seed, 0, 1)))
    for problem in problems:
        if outcomes and (outcomes[-1].subset.exact or progress.cancelled):
            outcomes.append(outcomes[-1]._replace(n_steps=0))
            continue
        smaller = outcomes[-1].subset if outcomes else None
        from_zero = run_starts(problem, n_init, seed, n_threads)
        if narrow is None and smaller is None:
            found = best_outcomes(problem, from_zero, stop_on_agreement=not n_init)
        else:
            own = _grow(problem, smaller, narrow, seed)
            starts = chain(own, from_zero) if n_init else own
            found = best_outcomes(problem, starts, stop_on_agreement=False)
        outcomes += deque(found, maxlen=1)
        show(f"size {problem.size}", outcomes[-1])
    if narrow is None and not progress.cancelled:
        progress.report("passing supports between the sizes")
        _pass_down_and_up(problems, outcomes)
    return outcomes


def _grow(
    problem: Problem, smaller: Subset | None, narrow: NarrowSearch | None, seed: int
) -> Iterator[Outcome]:
    """Yield the outcome of a start from the smaller fit, and maybe of one from zero.

    With scarce rows, a small size picks wrong columns, and larger ones would keep them.
    """
    if narrow is not None:
        variables = None if smaller is None else smaller.variables
        yield local_search(problem, narrow.propose(problem, variables))
        return
    assert smaller is not None
    rng = np.random.default_rng((seed, 0, problem.size))
    proposal = Proposal(smaller, "path")
    if not relies_on_swaps(problem):
        by_warm_srk = propose(problem, partial(by_srk, WARM_SCHEDULE, smaller), rng)
        better = by_warm_srk if by_warm_srk.subset.beats(smaller, 0) else proposal
        proposal = better._replace(n_steps=by_warm_srk.n_steps)
    yield (warm := local_search(problem, proposal))
    if suits_vamp(problem) or (has_scarce_rows(problem) and not is_large(problem)):
        proposer = at_random if relies_on_swaps(problem) else by_srk_then_vamp
        proposal = propose(problem, proposer, rng)
        if proposal.subset.beats(warm.subset, 0) or not is_large(problem):
            yield local_search(problem, proposal)
        else:
            yield warm._replace(n_steps=proposal.n_steps)


def _pass_down_and_up(problems: list[Problem], outcomes: list[Outcome]) -> None:
    def replace(at: int, outcome: Outcome) -> None:
        outcomes[at] = outcome._replace(n_steps=outcomes[at].n_steps)

    for at, problem in reversed(list(enumerate(problems[:-1]))):
        pruned = refit_and_prune(problem, outcomes[at + 1].subset.variables)
        if pruned.beats(outcomes[at].subset, problem.tol):
            replace(at, local_search(problem, Proposal(pruned, "path")))
    for at, problem in enumerate(problems[1:], 1):
        smaller = outcomes[at - 1].subset
        if smaller.beats(outcomes[at].subset, 0):
            replace(at, resume(problem, smaller.variables, "path"))
