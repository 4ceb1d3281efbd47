"""The one driver of the search, which finds the best support of each size in turn.

A single fit is a path of one size. At each size, swaps improve a first start, and
branch and bound tries to prove the result. Only if that fails are further starts made.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from ..._kernels.largest import top_indices
from ..._utils.threads import map_in_order
from ..._utils.typing import Array
from .local_search import local_search, resume
from .problem import Options, Outcome, Problem, Proposal
from .proof import Prover
from .starts import Start, Starts, relies_on_swaps
from .working_set import Subset

# Takes the name of a step that has ended, and the best outcome so far.
Show: TypeAlias = Callable[[Problem, str, Outcome], None]


def _show_nothing(problem: Problem, step: str, outcome: Outcome) -> None:
    pass


class Driver:
    """The search for one support, which may serve several targets.

    It remembers the outcome of each size, so a later call goes on along the same path.
    """

    def __init__(self, problem: Problem, starts: Starts, options: Options) -> None:
        self._problem, self._starts, self._options = problem, starts, options
        self._prover = Prover(starts.design, problem, options)
        self._outcomes: dict[int, Outcome] = {}

    def follow(
        self,
        sizes: Sequence[int],
        earlier: Array | None = None,
        kind: str = "warm",
        show: Show = _show_nothing,
    ) -> list[tuple[Problem, Outcome]]:
        """Search the ascending sizes, also from an ``earlier`` x of the given kind."""
        problems, outcomes = list(map(self._problem.with_size, sizes)), self._outcomes
        each_start = len(sizes) == 1
        self._work = self._starts.estimate_work(problems[-1])
        for problem in problems:
            resumed = None
            if earlier is not None:
                resumed = resume(problem, support_of(problem, earlier), kind)
            outcomes[problem.size] = self._search(problem, resumed, show, each_start)
            if not each_start:
                show(problem, f"size {problem.size}", outcomes[problem.size])
        if len(sizes) > 1 and not self._problem.progress.cancelled:
            self._pass_down_and_up(problems)
        return [(problem, outcomes[problem.size]) for problem in problems]

    def _search(
        self, problem: Problem, resumed: Outcome | None, show: Show, each_start: bool
    ) -> Outcome:
        """Return the best outcome at one size, with the steps of all its starts."""
        nearest = problem.size
        while nearest and nearest not in self._outcomes:
            nearest -= 1
        known = self._outcomes.get(nearest)
        if known and (known.subset.exact or problem.progress.cancelled):
            return known._replace(n_steps=0, proved=False)
        if known and nearest == problem.size:
            self._prover.try_again()
            return self._prove(problem, known._replace(n_steps=0), show)
        tally = _Tally(problem, show if each_start else _show_nothing)
        smaller = known and known.subset
        if (
            self._options.is_fold
            and problem.n_optional <= 1
            and relies_on_swaps(problem)
        ):
            # One round tries every support, so a fold need not read the rows for SRK.
            smaller = smaller or problem.refit(problem.forced.nonzero()[0])
        if resumed:
            tally.add(resumed)
            tally.show()
        if resumed and tally.is_final:
            return resumed
        tally.add(local_search(problem, self._starts.first(problem, smaller)))
        # Where starts often fail, an unlimited proof needs the cutoff of them all.
        proof_waits = self._options.exact and self._starts.is_hard(problem)
        if not proof_waits:
            tally.best = self._prove(problem, tally.best, show)
        tally.show()
        if not tally.is_final:
            self._start_again(problem, tally, on_path=smaller is not None)
        if proof_waits:
            tally.best = self._prove(problem, tally.best, show)
        return tally.best

    def _prove(self, problem: Problem, outcome: Outcome, show: Show) -> Outcome:
        return self._prover.prove(problem, outcome, self._work, partial(show, problem))

    def _start_again(self, problem: Problem, tally: "_Tally", on_path: bool) -> None:
        """Make further starts, until enough of them agree."""
        starts, enough = self._starts.further(problem, on_path, self._options.n_init)
        n_threads = 1 if problem.whole else self._options.n_threads
        run = partial(_run_start, problem, tally.best.subset)
        outcomes = _map_in_batches(run, starts, n_threads)
        while not tally.is_final and tally.n_agreeing < enough:
            if (outcome := next(outcomes, None)) is None:
                return
            tally.add(outcome)
            tally.show()

    def _pass_down_and_up(self, problems: list[Problem]) -> None:
        """Prune each support to the size below, and extend the better ones again."""
        outcomes = self._outcomes

        def keep(problem: Problem, better: Outcome) -> None:
            n_steps = outcomes[problem.size].n_steps
            outcomes[problem.size] = better._replace(n_steps=n_steps)

        for larger, problem in pairwise(reversed(problems)):
            if not (own := outcomes[problem.size]).proved:
                pruned = problem.refit(outcomes[larger.size].subset.variables)
                if pruned.beats(own.subset, problem.tol):
                    keep(problem, local_search(problem, Proposal(pruned, "path")))
        for smaller, problem in pairwise(problems):
            subset = outcomes[smaller.size].subset
            if subset.beats(outcomes[problem.size].subset, 0):
                keep(problem, resume(problem, subset.variables, "path"))


class _Tally:
    """The first of the best outcomes at one size, and how many starts agree with it."""

    best: Outcome

    def __init__(self, problem: Problem, show: Show) -> None:
        self._problem, self._show = problem, show
        self.n_starts = self.n_agreeing = 0

    @property
    def is_final(self) -> bool:
        best = self.best
        return best.proved or best.subset.exact or self._problem.progress.cancelled

    def add(self, outcome: Outcome) -> None:
        self.n_starts += 1
        if self.n_starts == 1:
            self.best, self.n_agreeing = outcome, 1
            return
        best, tol = self.best, self._problem.tol
        if outcome.subset.beats(best.subset, tol):
            best, self.n_agreeing = outcome, 1
        elif not best.subset.beats(outcome.subset, tol):
            self.n_agreeing += 1
        self.best = best._replace(n_steps=self.best.n_steps + outcome.n_steps)

    def show(self) -> None:
        self._show(self._problem, f"start {self.n_starts}", self.best)


def support_of(problem: Problem, x: Array) -> Array:
    """Return the support of an x of all targets, or as much as can be refitted."""
    scores = problem.variables.sums((x[problem.quadratic.targets] ** 2).sum(axis=0))
    scores[(scores == 0) | ~problem.variables.live] = -np.inf
    return np.sort(top_indices(scores, problem.max_refitted))


def _run_start(problem: Problem, first: Subset, start: Start) -> Outcome:
    proposal = start.propose()
    if start.must_lead and not proposal.subset.beats(first, 0):
        return Outcome(*proposal, [1.0], converged=False)
    return local_search(problem, proposal)


def _map_in_batches(
    run: Callable[[Start], Outcome], starts: list[Start], n_threads: int
) -> Iterator[Outcome]:
    """Give each thread one start at a time, since the caller may need no more."""
    for first in range(0, len(starts), n_threads):
        yield from list(map_in_order(run, starts[first : first + n_threads], n_threads))
