"""The suppliers of starts: which ones a problem gets, how many, and what each proposes.

SRK always comes first. How much work the others may do follows from shapes alone, and
never from the clock.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from math import ceil, inf, log
from typing import NamedTuple

import numpy as np
from numpy.random import Generator, default_rng

from ..._design.design import Design
from ..._design.gram import FEW_COLUMNS
from ..._design.row_sample import RowSample
from ..._utils.parameters import draw_seed
from ..progress import Progress
from ..vamp.proposals import Proposals
from . import srk
from .local_search import count_restarts, search_from_random
from .problem import Problem, Proposal
from .working_set import Subset

# With n_init="auto" a search may do this much work, counted in entries of X read.
AUTO_WORK = 2**28
# A hard problem gets this many starts however large it is, so that two can agree.
MIN_STARTS = 3
# However small the problem is, more starts than this seldom find a better support.
MAX_STARTS = 32
# A start for a small support weighs so many more swaps that it replaces this many.
STARTS_PER_SMALL_START = 3
# Its restarts among the candidates, which only columns get, replace this many again.
STARTS_PER_RESTARTED = 2
# The work of a local search, per column of the support and entry of X.
LOCAL_SEARCH_WORK = 0.25
# Every fit reads X for its moments, for Aᵀb, for its rows' norms and for rows of H.
PASSES_PER_FIT = 4
# A problem is large if AUTO_WORK pays for fewer starts than this.
FEW_STARTS = 8
# A search ends once this many starts agree on the best objective.
AGREEING = 4
# On a hard problem, starts can agree on a wrong support, so this fraction of all must.
AGREEING_FRACTION = 1 / 3
# To find k of n columns, ℓ1 minimisation and a short run of SRK need about this many
# times k·log(n/k) rows.
ENOUGH_ROWS = 2
# With this many times k·log(n/k) rows, one start nearly always finds those columns.
AMPLE_ROWS = 3
# The rows tell SRK enough only if a column has at least this times log(n) entries.
AMPLE_COLUMN_ENTRIES = 4
# For a smaller support, VAMP costs as much as ten other starts and does no better.
MIN_VAMP_SIZE = 25
# VAMP's ranking is refitted with this fraction more variables than the support has.
VAMP_SLACK = 0.5
# Matching pursuit takes several variables at a time rather than make more passes.
MAX_PURSUIT_PASSES = 64
# The random subsets of a narrow table may update this many entries of its tableau in
# all, counted as k²n for each.
RANDOM_WORK = 2**20
# A start on a narrow table is the best of up to this many, since each costs less than
# a call from Python.
SUBSETS_PER_START = 16
# A narrow table gets up to this many such starts.
MAX_NARROW_STARTS = 12


class Start(NamedTuple):
    """One start, which is yet to be made."""

    propose: Callable[[], Proposal]
    must_lead: bool = False  # whether it gets swaps only if it beats the starts before


class Starts:
    """What the starts of all targets and sizes share. Threads may use it.

    A start depends only on the seed, the size and its own number.
    """

    def __init__(
        self, design: Design, largest_size: int, progress: Progress, rng: Generator
    ) -> None:
        self.seed, self.design, self._progress = draw_seed(rng), design, progress
        self._largest_size, self._rng = largest_size, rng
        self._vamp: list[Proposals | None] = []
        self._lock = threading.Lock()

    @cached_property
    def sample(self) -> RowSample:
        """The rows that SRK draws from. Read this once before any threads do."""
        self._progress.report("sampling the rows")
        return srk.sample_rows(self.design, self._largest_size, self._rng)

    def first(self, problem: Problem, smaller: Subset | None) -> Proposal:
        """Make the first start. On a path it extends the fit of a ``smaller`` size."""
        if self._progress.cancelled:  # the targets not yet reached still need a model
            matches = problem.best_matches(
                Subset.empty(problem.quadratic), problem.size
            )
            return Proposal(problem.refit(matches), "greedy")
        if smaller is None and problem.whole is not None:
            # A lone target can spare a new generator, a twentieth of a small fit.
            rng = self._rng if self.design.n_targets == 1 else default_rng(self.seed)
            return next(
                srk.by_srk(self.sample, srk.NARROW_SCHEDULE, None, problem, rng)
            )
        if smaller is None:
            return _best(self._by_srk_then_vamp, problem, self.seed, 0)
        if problem.progress.max_iter == 1 and problem.whole is not None:
            return Proposal(problem.refit(smaller.variables), "path")
        if problem.whole is not None or relies_on_swaps(problem):
            return Proposal(smaller, "path")
        by_srk = partial(srk.by_srk, self.sample, srk.WARM_SCHEDULE, smaller)
        warm = _best(by_srk, problem, self.seed, 0, problem.size)
        if warm.subset.beats(smaller, 0):
            return warm
        return Proposal(smaller, "path", warm.n_steps)

    def further(
        self, problem: Problem, on_path: bool, n_init: int | None
    ) -> tuple[list[Start], float]:
        """Return the other starts, and how many in all must agree to end the search."""
        if problem.whole is not None and problem.progress.max_iter > 1:
            return self._of_narrow_table(problem, on_path, n_init or 1)
        count, hard = n_init or self.count_auto(problem), self.is_hard(problem)
        later = partial(srk.by_srk, self.sample, srk.LONG_SCHEDULE, None)
        proposers: list[Proposer] = [self._by_srk_then_vamp]
        proposers += [by_pursuit] if self._has_thin_columns() else []
        proposers += [at_random if relies_on_swaps(problem) else later] * count
        starts = [
            Start(partial(_best, proposer, problem, self.seed, number))
            for number, proposer in enumerate(proposers[:count])
        ]
        if on_path:
            return self._afresh(problem) + (starts if n_init else []), inf
        agreeing = min(AGREEING_FRACTION * count, inf if hard else AGREEING)
        return starts[1:], inf if n_init else max(agreeing, 2)

    def vamp(self) -> Proposals | None:
        """Return VAMP on the rows, factorised at the first call, if they allow it."""
        with self._lock:
            if not self._vamp:
                self._progress.report("factorising the rows")
                self._vamp.append(Proposals.if_possible(self.design))
            return self._vamp[0]

    def is_hard(self, problem: Problem) -> bool:
        return has_scarce_rows(problem) or self._has_thin_columns()

    def count_auto(self, problem: Problem) -> int:
        """Return the most starts for ``n_init="auto"``."""
        if problem.n_optional <= 1 or problem.whole is not None:
            return 1  # with one place to fill, one round of swaps tries every support
        if is_large(problem) and not self.is_hard(problem):
            return 1
        count = AUTO_WORK / start_work(problem)
        if problem.has_small_support:
            count /= STARTS_PER_SMALL_START
            count /= STARTS_PER_RESTARTED if count_restarts(problem) else 1
        return min(max(int(count), MIN_STARTS), MAX_STARTS)

    def estimate_work(self, problem: Problem) -> float:
        """Return about how many entries of X a fit reads if its starts soon agree."""
        passes = PASSES_PER_FIT * self.design.store.n_entries
        if problem.whole is not None:
            return passes
        return passes + min(self.count_auto(problem), AGREEING) * start_work(problem)

    def _of_narrow_table(
        self, problem: Problem, on_path: bool, effort: int
    ) -> tuple[list[Start], float]:
        """Return starts that each search from several random subsets."""
        if problem.n_optional <= 1:
            return [], inf
        work = max(problem.n_chosen_columns**2 * problem.variables.n_columns, 1)
        n_subsets = max(RANDOM_WORK // work, AGREEING)
        per_start = min(max(n_subsets // AGREEING, 1), SUBSETS_PER_START)
        count = min(n_subsets // per_start, MAX_NARROW_STARTS)

        def propose(number: int) -> Proposal:
            seed = self.seed + number * (problem.variables.count + 1) + problem.size
            return Proposal(search_from_random(problem, per_start, seed), "random")

        starts = [Start(partial(propose, number)) for number in range(effort * count)]
        # A size on a path needs less confirming, since its neighbours check it too.
        return starts, effort * (AGREEING // 2 if on_path else AGREEING)

    def _afresh(self, problem: Problem) -> list[Start]:
        """Return a start from nothing, if a size on a path needs one.

        With scarce rows, a small size picks wrong columns, and larger ones keep them.
        """
        large = is_large(problem)
        if not (suits_vamp(problem) or (has_scarce_rows(problem) and not large)):
            return []
        proposer = at_random if relies_on_swaps(problem) else self._by_srk_then_vamp
        propose = partial(_best, proposer, problem, self.seed, 1, problem.size)
        return [Start(propose, must_lead=large)]

    def _by_srk_then_vamp(self, problem: Problem, rng: Generator) -> Iterator[Proposal]:
        """Propose by a short run of SRK and, where rows are too few for that, by VAMP.

        VAMP ranks the variables by their posterior means under a Gaussian prior, and
        then under a bimodal one, which suits coefficients of nearly equal size.
        """
        yield from srk.by_srk(self.sample, srk.SHORT_SCHEDULE, None, problem, rng)
        if not suits_vamp(problem) or (vamp := self.vamp()) is None:
            return
        targets, width = problem.quadratic.targets, problem.n_chosen_columns
        for bimodal in (False, True):
            (x,) = deque(vamp.iterates(targets, width, bimodal=bimodal), maxlen=1)
            count = ceil((1 + VAMP_SLACK) * problem.size)
            yield Proposal(problem.refit(problem.largest_variables(x, count)), "vamp")

    def _has_thin_columns(self) -> bool:
        """Tell whether X is wide and mostly zero, with few entries in a column."""
        store, n = self.design.store, self.design.n_live_columns
        few = min(AMPLE_COLUMN_ENTRIES * log(n), store.n_rows / 2)
        return store.n_rows < n and store.n_entries < few * n


Proposer = Callable[[Problem, Generator], Iterator[Proposal]]


def at_random(problem: Problem, rng: Generator) -> Iterator[Proposal]:
    """Propose a random subset.

    On strongly correlated columns, all runs of SRK end near the same support. A subset
    that owes nothing to the data lets the swaps explore elsewhere, and costs no pass.
    """
    (optional,) = np.nonzero(problem.variables.live & ~problem.forced)
    drawn = rng.choice(optional, min(problem.n_optional, len(optional)), replace=False)
    yield Proposal(problem.refit(drawn), "random")


def by_pursuit(problem: Problem, rng: Generator) -> Iterator[Proposal]:
    """Propose the support of orthogonal matching pursuit.

    It adds the variable that best matches the residual, and refits. Where a column has
    few entries, few rows involve it, and row projections rank it badly.
    """
    subset = problem.refit(np.arange(0))
    n_added = ceil(problem.size / MAX_PURSUIT_PASSES)
    for _ in range(ceil(problem.n_optional / n_added)):
        matches = problem.best_matches(subset, n_added)
        subset = problem.refit(np.append(subset.variables, matches))
        if subset.exact:
            break
    yield Proposal(subset, "greedy")


def _best(proposer: Proposer, problem: Problem, *seed: int) -> Proposal:
    """Return the first of the best proposals, with the steps that all of them took."""
    best, n_steps = None, 0
    for proposal in proposer(problem, default_rng(seed)):
        n_steps = max(n_steps, proposal.n_steps)
        if best is None or proposal.subset.beats(best.subset, 0):
            best = proposal
        if best.subset.exact:
            break
    assert best is not None
    return Proposal(best.subset, best.kind, n_steps)


def relies_on_swaps(problem: Problem) -> bool:
    """Tell whether swaps from any subset do as well as further runs of SRK would."""
    return problem.has_small_support and problem.progress.max_iter > 1


def suits_vamp(problem: Problem) -> bool:
    """Tell whether the rows are so few that SRK often fails, and cheap to factorise."""
    large = problem.n_chosen_columns >= MIN_VAMP_SIZE
    return large and has_scarce_rows(problem, ENOUGH_ROWS)


def has_scarce_rows(problem: Problem, factor: float = AMPLE_ROWS) -> bool:
    k, n = problem.n_chosen_columns, problem.variables.n_columns
    return problem.quadratic.n_rows < factor * k * log(n / k)


def is_large(problem: Problem) -> bool:
    return FEW_STARTS * start_work(problem) > AUTO_WORK


def start_work(problem: Problem) -> float:
    """Return the work of a long start with its swaps, in entries of X read."""
    m, n = problem.quadratic.n_rows, problem.variables.n_columns
    n_targets = len(problem.quadratic.targets)
    steps = srk.count_start_steps(problem, srk.LONG_SCHEDULE) * n_targets
    rows_read = min(m, n) if n <= FEW_COLUMNS else m
    return n * (steps + LOCAL_SEARCH_WORK * problem.n_chosen_columns * rows_read)
