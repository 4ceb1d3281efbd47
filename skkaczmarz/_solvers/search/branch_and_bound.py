"""The proof that a support is the best of its size, by branch and bound on H.

A little is added to the diagonal of H, in place of every test of rank. This jitter
makes H positive definite whatever its rounding, and overstates an objective by at most
jitter·‖x‖². So a finished search shows that no support is better by more than a small
multiple of jitter·(1 + ‖x‖²), where x holds the coefficients of either support.
"""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from math import comb, inf
from typing import NamedTuple

import numpy as np

from ..._kernels.subset_tree import Leaders, TreeSearch, distinct_variables
from ..._utils.linalg import cholesky_upper
from ..._utils.numerics import EPS, ROUNDING_MARGIN
from ..._utils.threads import call_interruptibly, map_in_order
from ..._utils.typing import Array

# The chosen variables of a node of the tree, and its candidates.
Node = tuple[list[int], list[int]]

# Work is counted in multiplications. A core with AVX-512 does about this many.
WORK_PER_MILLISECOND = 12_000_000
# A Cholesky factorisation's errors are those of changing H by about this much a column.
JITTER_PER_COLUMN = 8 * EPS
# Sums of many equal terms, as in sparse X, can round further than H's estimate says. If
# a pivot then fails, the search begins once more with a jitter this many times larger.
JITTER_GROWTH = 16
# Supports are compared as possible ties if they are within this many jitters,
# which is what the jitter adds to coefficients of norm 64.
WINDOW = 4096
# So many ties are compared. More of them come from columns that can replace each other.
MAX_TIES = 16
# A smaller ridge gives a perspective bound too weak to pay for itself.
MIN_RIDGE = 2e-3
# The work of finding the least eigenvalue of H, for each cube of its order.
EIGENVALUE_WORK = 4
# The least work for each entry of H, which even a search that prunes at once must read.
WORK_PER_ENTRY = 8
# The work of trying a support in the vector loops.
WORK_PER_SUPPORT = 4
# Counting supports of more variables than this would change no decision.
LARGE_SIZE = 16
# A search that has taken less work than this is not worth an eigenvalue or a thread.
LITTLE_WORK = WORK_PER_MILLISECOND // 4
# After this much work a thread puts back the nodes that it has left, for all to take.
WORK_PER_CALL = 4 * WORK_PER_MILLISECOND
# Progress is reported after rounds of this many seconds.
ROUND_SECONDS = 0.1
# A thread that finds no node waits so long for another thread to put some back.
IDLE_SECONDS = 5e-4


class Subsets(NamedTuple):
    """The best supports found, as ascending variables, and whether that is proved."""

    supports: list[Array]
    objectives: list[float]
    finished: bool


def least_work(n_variables: int, size: int, max_rank: int, ridge: float) -> float:
    """Return work below which no search finishes, unless a support fits exactly."""
    work = WORK_PER_ENTRY * n_variables**2
    if ridge > MIN_RIDGE:
        return work
    # Any ``max_rank`` columns fit exactly, so nothing prunes the supports of the rest.
    beyond = max(n_variables - max_rank, 0)
    return work + WORK_PER_SUPPORT * comb(beyond, min(size, beyond // 2, LARGE_SIZE))


def count_numbers(n_columns: int, n_targets: int, n_chosen_columns: int) -> int:
    """Return a bound on the float64 numbers that each thread of a search takes.

    Most are the rows of one factor, of which a node touches only those that it needs.
    """
    return (n_columns + 16) * (n_columns + 4 * n_chosen_columns + 8 * n_targets + 24)


class BranchAndBound:
    """Searches of any size on one H, which has a unit diagonal or a zero row.

    ``correlations`` is Aᵀb, with a column for each target, scaled so that the empty
    support has the objective 1. Variable j has the columns from ``bounds[j]`` up to
    ``bounds[j + 1]``, and ``forced`` masks those that every support holds. ``rounding``
    is the error in an entry of H, and ``ridge`` a lower bound on its least eigenvalue.
    Unless X ``is_wide``, a long search looks for a better one.
    """

    def __init__(
        self,
        H: Array,
        correlations: Array,
        *,
        forced: Array | None = None,
        bounds: Array | None = None,
        ridge: float = 0.0,
        rounding: float = ROUNDING_MARGIN * EPS,
        is_wide: bool = False,
    ) -> None:
        n = len(H)
        self.H, self._correlations = map(np.ascontiguousarray, (H, correlations))
        is_live = H.diagonal() > 0
        self._live_columns = is_live
        if bounds is None:
            self.bounds = np.arange(n + 1, dtype=np.intc)
        else:
            self.bounds = bounds.astype(np.intc)
            is_live = np.logical_or.reduceat(is_live, bounds[:-1])
        self.forced: list[int] = [] if forced is None else forced.nonzero()[0].tolist()
        if forced is not None:
            is_live = is_live > forced
        self._live: list[int] = is_live.nonzero()[0].tolist()
        distinct = distinct_variables(
            self.H,
            self._correlations,
            self.bounds,
            self.forced + self._live,
            rounding,
        )
        self._distinct = sorted(set(distinct).difference(self.forced))
        # Random errors of size ε in its entries move H's eigenvalues by up to 2ε√n.
        self.jitter = JITTER_PER_COLUMN * n + 2 * rounding * n**0.5
        self.ridge, self.rounding = ridge, rounding
        self._has_groups = len(self.bounds) <= n
        self._seeks_eigenvalue = not (self._has_groups or is_wide)
        self._may_retry = True

    def search(
        self,
        size: int,
        *,
        start: Array | None = None,
        cutoff: float = inf,
        n_best: int = 1,
        max_work: float = inf,
        deadline: float = inf,
        n_threads: int = 1,
        on_progress: Callable[[Subsets], bool | None] | None = None,
    ) -> Subsets:
        """Return the ``n_best`` best supports of this size.

        A known support, as ``start``, saves work if ``n_best`` is 1. Supports that are
        clearly worse than ``cutoff`` are left out, so there may then be none.
        A support has fewer than ``size`` variables only if the others are constant or,
        for ``n_best=1``, duplicates. Of supports that tie, the earliest comes first.

        The search ends unfinished after ``max_work``, at ``deadline`` on the clock of
        ``time.monotonic``, at a second pivot that is not positive, or when
        ``on_progress``, which gets the best so far, returns True.
        """
        candidates = self._distinct if n_best == 1 else self._live
        n_free = min(max(size - len(self.forced), 0), len(candidates))
        if n_best > 1:
            n_best = min(n_best, comb(len(candidates), n_free))
        window = WINDOW * self.jitter
        leaders = Leaders(
            len(self.forced) + n_free,
            n_best,
            n_best + MAX_TIES,
            min(cutoff, 1) + 2 * window,
            window,
            self.jitter,
        )

        def new_search() -> TreeSearch:
            return TreeSearch(
                self.H, self._correlations, self.bounds, leaders, self.jitter
            )

        searches, nodes = [new_search()], deque([(self.forced, candidates)])
        try:
            if start is not None and n_best == 1:
                # The start itself is not kept, so that it has no say among ties.
                rest = [j for j in start.tolist() + candidates if j not in self.forced]
                known = self.forced + list(dict.fromkeys(rest))[:n_free]
                searches[0].lower_threshold(known)
            self._begin(searches[0], nodes, max_work, deadline)
            if nodes and max_work == inf:
                searches += [new_search() for _ in range(n_threads - 1)]
            while nodes and searches[0].work < max_work and time.monotonic() < deadline:
                end = min(time.monotonic() + ROUND_SECONDS, deadline)
                self._run_round(searches, nodes, max_work, end)
                if (
                    nodes
                    and on_progress
                    and on_progress(self.rank(leaders.entries(), n_best))
                ):
                    break
            entries = leaders.entries()
            found = self.rank(entries, n_best)
            if not nodes and n_best == 1 and len(entries) > MAX_TIES:
                found = self._earliest_tie(searches[0], found, candidates)
        except FloatingPointError:
            if not self._may_retry:
                return self.rank(leaders.entries(), n_best)
            self.jitter, self._may_retry = JITTER_GROWTH * self.jitter, False
            return self.search(
                size,
                start=start,
                cutoff=cutoff,
                n_best=n_best,
                max_work=max_work - searches[0].work,
                deadline=deadline,
                n_threads=n_threads,
                on_progress=on_progress,
            )
        return found._replace(finished=not nodes)

    def _explore(
        self, search: TreeSearch, nodes: deque[Node], work: float, max_work: float
    ) -> None:
        """Take the last node, which is the deepest, and put back what is left of it."""
        ridge = self.ridge if self.ridge > MIN_RIDGE and not self._has_groups else 0
        limits = int(min(work, WORK_PER_CALL)), int(min(max_work, sys.maxsize))
        nodes.extend(search.explore(*nodes.pop(), *limits, ridge))

    def _begin(
        self, search: TreeSearch, nodes: deque[Node], max_work: float, deadline: float
    ) -> None:
        """Search until it is worth finding H's least eigenvalue, and then find it."""
        cost = EIGENVALUE_WORK * len(self.H) ** 3
        limit = min(max(cost // 8, LITTLE_WORK), max_work)
        if self.ridge <= MIN_RIDGE and cost > 24 * LITTLE_WORK:
            limit = 0  # Without a bound, the first node alone would cost as much.
        while nodes and search.work < limit and time.monotonic() < deadline:
            self._explore(search, nodes, limit - search.work, max_work)
        in_time = 1000 * WORK_PER_MILLISECOND * (deadline - time.monotonic())
        if nodes and self._seeks_eigenvalue and 2 * cost < min(max_work, in_time):
            self._seeks_eigenvalue = False
            H = self.H[np.ix_(self._live_columns, self._live_columns)]
            # Most often there is no better ridge, and a factorisation soon shows that.
            if cholesky_upper(H - max(2 * self.ridge, MIN_RIDGE) * np.eye(len(H)))[1]:
                return
            least = call_interruptibly(np.linalg.eigvalsh, H, flops=cost)[0]
            self.ridge = max(self.ridge, least - len(H) * self.jitter)

    def _run_round(
        self,
        searches: list[TreeSearch],
        nodes: deque[Node],
        max_work: float,
        end: float,
    ) -> None:
        """Let each search take nodes on its own thread, until the time ``end``."""
        busy: set[TreeSearch] = set()

        def run(search: TreeSearch) -> None:
            while search.work < max_work and time.monotonic() < end:
                busy.add(search)
                try:
                    self._explore(search, nodes, WORK_PER_CALL, max_work)
                    continue
                except IndexError:
                    pass
                finally:
                    busy.remove(search)
                if not busy:
                    return
                time.sleep(IDLE_SECONDS)

        list(map_in_order(run, searches, len(searches)))

    def rank(
        self, entries: Iterable[tuple[float, Sequence[int]]], n_best: int
    ) -> Subsets:
        """Order supports by their objectives, and those that tie by their variables."""
        keyed, least = [], -inf
        for objective, support in sorted(entries):
            if objective > least + self.jitter:
                least = objective
            keyed.append((least, support, objective))
        best = sorted(keyed)[:n_best]
        return Subsets(
            [np.array(support, np.intp) for _, support, _ in best],
            [max(objective, 0.0) for _, _, objective in best],
            False,
        )

    def _earliest_tie(
        self, search: TreeSearch, found: Subsets, candidates: list[int]
    ) -> Subsets:
        """Swap each variable for the earliest that does as well, until none is left."""
        support = found.supports[0].tolist()
        limit = search.objective(support) + self.jitter
        earlier = None
        while support != earlier:
            earlier = support
            for entering in candidates:
                if entering in support:
                    continue
                for leaving in reversed(support):
                    if leaving < entering:
                        break
                    swapped = sorted({*support, entering} - {leaving})
                    if (
                        leaving not in self.forced
                        and search.objective(swapped) <= limit
                    ):
                        support = swapped
                        break
        objective = max(search.objective(support), 0.0)
        return Subsets([np.array(support, np.intp)], [objective], False)
