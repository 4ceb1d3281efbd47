"""When the search tries for a proof, for how long, and what it makes of the result."""

import time
from collections.abc import Callable
from functools import cached_property
from math import comb, inf

import numpy as np

from ..._data.limits import can_allocate
from ..._design.design import Design
from ..._utils.numerics import ENTRIES_PER_CHUNK
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array
from .branch_and_bound import (
    WORK_PER_MILLISECOND,
    BranchAndBound,
    Subsets,
    count_numbers,
    least_work,
)
from .hidden_directions import HIDDEN_COPIES, HiddenDirections
from .local_search import local_search
from .problem import Options, Outcome, Problem, Proposal
from .qr import fit_by_qr
from .quadratic import NEGLIGIBLE
from .swap_gains import weigh_swaps
from .variables import Groups
from .working_set import Subset

# An attempt that is not asked for may take this much work, which no user would notice.
DEFAULT_WORK = 3 * WORK_PER_MILLISECOND
# In a longer fit, it may take this fraction of the fit's work.
SHARE_OF_FIT = 1 / 5
# A fold's proof is not reported, so it gets only the work of the starts that it spares.
FOLD_EFFORT = 0.1
# Reading an entry of X takes as long as this much of the proof's work.
WORK_PER_ENTRY_READ = 2
# A multiplication by BLAS takes as long as this much of it.
WORK_PER_PRODUCT = 0.5
# A proof may take memory for this many numbers (4 GiB).
MAX_NUMBERS = 2**29
# Forming H takes the memory of this many copies of it.
GRAM_COPIES = 3
# A fit that seems exact is in doubt if its objective may be off by more than this.
EXACT_ROUNDING = 1e-10
# A long proof shows its progress at intervals of this many seconds.
SECONDS_PER_REPORT = 1.0

OUT_OF_TIME = (
    "It reached time_limit. Raise that, lower the size, set alpha > 0 or pass fewer "
    "columns."
)
NEARLY_DEPENDENT = (
    "Some columns depend on others too nearly for rounding to allow a proof. Replace "
    "them by their differences, or centre a variable before taking its powers."
)


class Prover:
    """The attempts at a proof for one quadratic of a design, at any size."""

    def __init__(self, design: Design, problem: Problem, options: Options) -> None:
        self._design, self._problem, self._options = design, problem, options
        self.try_again()

    def try_again(self) -> None:
        """Forget any failed attempt, which rules out those with more supports."""
        self._out_of_reach: float = inf

    @cached_property
    def tree(self) -> BranchAndBound:
        """The branch and bound, which needs all of H."""
        (gram, correlations, *_), columns = self._problem.quadratic, self._columns
        H, bounds = call_interruptibly(gram.whole, flops=gram.work_of_whole), None
        if isinstance(groups := self._problem.variables, Groups):
            bounds = groups.bounds(np.arange(groups.count))
            H, correlations = gram.block(columns), correlations[columns]
        return BranchAndBound(
            H,
            correlations,
            forced=self._problem.forced,
            bounds=bounds,
            ridge=gram.least_penalty,
            rounding=gram.rounding,
            is_wide=self._design.is_wide,
        )

    @cached_property
    def hidden(self) -> HiddenDirections:
        """The check of the tree's results against the rows of X."""
        design, quadratic = self._design, self._problem.quadratic
        if len(quadratic.targets) < design.n_targets:
            design = design.for_targets(quadratic.targets)
        return HiddenDirections(
            design, self.tree, self._columns, quadratic.target_weights
        )

    @property
    def _columns(self) -> Array:
        variables = self._problem.variables
        return variables.columns_of(np.arange(variables.count))

    def prove(
        self,
        problem: Problem,
        outcome: Outcome,
        entries_read: float,
        show: Callable[[str, Outcome], None],
    ) -> Outcome:
        """Return the outcome, or a better one, marked as proved if the proof ends.

        ``entries_read`` estimates the work of the whole fit.
        """
        progress = problem.progress
        if outcome.proved or problem.positive or progress.max_iter == 1:
            return outcome
        # An exact fit needs no proof, unless rounding may make it seem exact.
        trusted = outcome.subset.rounding_bound <= EXACT_ROUNDING
        if progress.cancelled or (
            outcome.subset.exact and (trusted or self._design.is_wide)
        ):
            return outcome
        if not problem.n_optional:
            return outcome._replace(proved=True)
        if problem.size == 1 and problem.whole is None:
            return _adopt(problem, outcome, _best_variable(problem), NEGLIGIBLE)
        max_work, deadline = self._limits(problem, entries_read)
        if not (max_work and (n_threads := self._count_threads(problem.size))):
            return outcome
        next_report = 0.0

        def on_progress(found: Subsets) -> bool:
            nonlocal next_report
            if time.monotonic() >= next_report:
                next_report = time.monotonic() + SECONDS_PER_REPORT
                show("branch and bound", _adopt(problem, outcome, found, NEGLIGIBLE))
            return progress.cancelled

        found = self.tree.search(
            problem.size,
            start=outcome.subset.variables,
            max_work=max_work,
            deadline=deadline,
            n_threads=n_threads,
            on_progress=on_progress if max_work == inf else None,
        )
        settled = found
        if self._options.is_fold:
            max_work /= FOLD_EFFORT  # It must see the supports that a fit would see.
        # A fold reports no proof, so it checks only where that may change its score.
        if not self._options.is_fold or self.hidden.shows_a_gain(max_work):
            settled = self.hidden.settle(
                found, problem.size, max_work=max_work, deadline=deadline
            )
        if not (settled.finished or self._is_late()):
            self._out_of_reach = comb(problem.variables.count, problem.size)
        if settled.supports is found.supports:
            return _adopt(problem, outcome, settled, self.tree.jitter)
        # Only the rows can tell such supports apart.
        own = fit_by_qr(self._design, problem, outcome.subset.variables)
        best = fit_by_qr(self._design, problem, settled.supports[0])
        return _take_better(
            problem, outcome._replace(subset=own), best, settled.finished
        )

    def list_best(self, size: int, n_best: int) -> Subsets:
        """Return the best supports of one size, or those that the tree met in time."""
        max_work, deadline = self._limits(self._problem.with_size(size), 0)
        if not (max_work and (n_threads := self._count_threads(size))):
            return Subsets([], [], False)
        found = self.tree.search(
            size,
            n_best=n_best,
            max_work=max_work,
            deadline=deadline,
            n_threads=n_threads,
        )
        found = self.hidden.settle(
            found, size, n_best=n_best, max_work=max_work, deadline=deadline
        )
        self._is_late()
        return found

    def _limits(self, problem: Problem, entries_read: float) -> tuple[float, float]:
        """Return the most work and the deadline of an attempt."""
        if self._options.exact and not self._is_late():
            return inf, self._options.deadline
        # Past its deadline, the exact solver still tries as a default fit does.
        return self.allowance(problem, entries_read), inf

    def allowance(
        self, problem: Problem, entries_read: float, least: float = DEFAULT_WORK
    ) -> float:
        """Return the work left for the tree once H is formed, or 0 if too little."""
        gram, variables = problem.quadratic.gram, problem.variables
        if (
            self._out_of_reach < inf
            and comb(variables.count, problem.size) >= self._out_of_reach
        ):
            return 0
        work = max(least, SHARE_OF_FIT * WORK_PER_ENTRY_READ * entries_read)
        work *= self._options.proof_effort
        work *= FOLD_EFFORT if self._options.is_fold else 1
        work -= WORK_PER_PRODUCT * gram.work_of_whole
        rank = int(problem.quadratic.n_free_rows / variables.mean_width)
        needed = least_work(
            variables.n_live, problem.n_optional, rank, gram.least_penalty
        )
        return work if work > needed else 0

    def _is_late(self) -> bool:
        if is_late := time.monotonic() >= self._options.deadline:
            self._problem.progress.diagnosis = OUT_OF_TIME
        return is_late

    def _count_threads(self, size: int) -> int:
        """Return for how many threads there is memory. If for none, say so."""
        problem, variables = self._problem, self._problem.variables
        n, n_targets = problem.quadratic.correlations.shape
        if n * (n + n_targets) <= ENTRIES_PER_CHUNK:
            return self._options.n_threads
        widest = int(variables.widths.max()) if isinstance(variables, Groups) else 1
        each = count_numbers(n, n_targets, min(size * widest, n))
        shared = (GRAM_COPIES if self._design.is_wide else HIDDEN_COPIES) * n * n
        count = min(self._options.n_threads, (MAX_NUMBERS - shared) // each)
        if count > 0 and can_allocate(shared + count * each):
            return count
        if self._options.exact:
            problem.progress.diagnosis = (
                f"A proof among {n} columns would take {(shared + each) / 2**27:.1f} "
                f"GiB of memory. The limit is {MAX_NUMBERS // 2**27} GiB, or what "
                "this process may allocate. Pass fewer columns."
            )
        return 0


def _best_variable(problem: Problem) -> Subsets:
    """Return the best support of size 1, for which the gains need no more of H."""
    gains, _ = weigh_swaps(problem, Subset.empty(problem.quadratic))
    first = np.argmax(gains >= gains.max() - NEGLIGIBLE, keepdims=True)
    return Subsets([first], [1 - float(gains[first[0]])], finished=True)


def _adopt(
    problem: Problem, outcome: Outcome, found: Subsets, jitter: float
) -> Outcome:
    """Return the better of the outcome and of what was found, with the proof if any."""
    if not found.supports:
        return outcome
    if (support := found.supports[0]).tobytes() == outcome.subset.variables.tobytes():
        return Outcome(
            *outcome[:4], outcome.converged or found.finished, found.finished
        )
    rival = problem.refit(support)
    if len(rival.variables) < len(support):
        # The swaps' fit also leaves out columns that are independent by very little.
        working_set = problem.working_set(support)
        whole = working_set.fit(np.arange(len(working_set.members)))
        rival = whole if whole.beats(rival, 0) else rival
    margin = jitter * (1 + float(np.vdot(rival.x, rival.x))) + rival.rounding_bound
    reached = (
        min(rival.objective, outcome.subset.objective) <= found.objectives[0] + margin
    )
    return _take_better(problem, outcome, rival, found.finished and reached)


def _take_better(
    problem: Problem, outcome: Outcome, rival: Subset, proved: bool
) -> Outcome:
    """Of supports that tie, a proved one is the same for every seed, so it is taken."""
    if rival.beats(outcome.subset, 0):
        proposal = Proposal(rival, "exact", outcome.n_steps)
        if not proved:
            return local_search(problem, proposal)
        return Outcome(*proposal, [1.0, 0.0], converged=True, proved=True)
    if not proved:
        return outcome
    subset = outcome.subset if outcome.subset.beats(rival, 0) else rival
    return outcome._replace(subset=subset, converged=True, proved=True)
