"""The proof that a support is the best of its size, by branch and bound on H.

A little is added to the diagonal of H, in place of every test of rank. This jitter
makes H positive definite whatever its rounding, and overstates an objective by at most
jitter·‖x‖². So a finished search shows that no support is better by more than a small
multiple of jitter·(1 + ‖x‖²), where x holds the coefficients of either support.
"""

import time
from collections import deque
from collections.abc import Callable
from math import comb, inf
from typing import NamedTuple

import numpy as np

from ..._kernels.leaders import Leaders
from ..._kernels.subset_tree import Table, TreeSearch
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
    if ridge > MIN_RIDGE or n_variables <= max_rank:
        return work
    # Any ``max_rank`` columns fit exactly, so nothing prunes the supports of the rest.
    beyond = n_variables - max_rank
    return work + WORK_PER_SUPPORT * comb(beyond, min(size, beyond // 2, LARGE_SIZE))


def count_numbers(n_columns: int, n_targets: int, n_chosen_columns: int) -> int:
    """Return a bound on the float64 numbers that each thread of a search takes.

    Most are the rows of one factor, of which a node touches only those that it needs.
    """
    return (n_columns + 16) * (n_columns + 4 * n_chosen_columns + 8 * n_targets + 24)


def eigenvalues_exceed(H: Array, least: float) -> bool:
    """Tell whether all eigenvalues do, among the columns that vary."""
    shifted = H.copy()
    shifted.reshape(-1)[:: len(H) + 1] = 1 - least
    return not cholesky_upper(shifted.T)[1]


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
        self.H, n = np.ascontiguousarray(H), len(H)
        self.bounds = np.asarray(
            np.arange(n + 1) if bounds is None else bounds, np.intp
        )
        self.forced: list[int] = [] if forced is None else forced.nonzero()[0].tolist()
        self.correlations = np.ascontiguousarray(correlations)
        self._table = Table(
            self.H, self.correlations, self.bounds, self.forced, rounding
        )
        # Random errors of size ε in its entries move H's eigenvalues by up to 2ε√n.
        self.jitter = JITTER_PER_COLUMN * n + 2 * rounding * n**0.5
        self.ridge, self.rounding, self._may_retry = ridge, rounding, True
        # The perspective bound knows no groups.
        has_groups = len(self.bounds) <= n
        self._bound_ridge = 0 if has_groups or ridge <= MIN_RIDGE else ridge
        self._seeks_eigenvalue = not (has_groups or is_wide)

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
        table, forced, window = self._table, self.forced, WINDOW * self.jitter
        candidates = table.distinct if n_best == 1 else table.live
        n_free = min(max(size - len(forced), 0), len(candidates))
        if n_best > 1:
            n_best = min(n_best, comb(len(candidates), n_free))
        leaders = Leaders(
            len(forced) + n_free,
            n_best,
            n_best + MAX_TIES,
            min(cutoff, 1) + 2 * window,
            window,
            self.jitter,
        )
        search, left = TreeSearch(table, leaders), [(forced, candidates)]
        try:
            if start is not None and n_best == 1:
                # The start itself is not kept, so that it has no say among ties.
                search.lower_threshold(forced + start.tolist() + candidates)
            # Most searches end here. On a large H, the eigenvalue comes first.
            if self._bound_ridge or len(self.H) ** 3 < 6 * LITTLE_WORK:
                left = search.explore(
                    *left[0], LITTLE_WORK, max_work, self._bound_ridge
                )
            if left:
                self._raise_ridge(max_work, deadline)
                n_others = n_threads - 1 if max_work == inf else 0
                searches = [
                    search,
                    *(TreeSearch(table, leaders) for _ in range(n_others)),
                ]
                while left and search.work < max_work and time.monotonic() < deadline:
                    left = self._run_round(searches, left, max_work, deadline)
                    if (
                        left
                        and on_progress
                        and on_progress(self.rank(leaders.entries(), n_best))
                    ):
                        break
            entries = leaders.entries()
            if not left and n_best == 1 and len(entries) > MAX_TIES:
                entries = [self._earliest_tie(search, min(entries)[1], candidates)]
        except FloatingPointError:
            if not self._may_retry:
                return self.rank(leaders.entries(), n_best)
            self.jitter, self._may_retry = JITTER_GROWTH * self.jitter, False
            return self.search(
                size,
                start=start,
                cutoff=cutoff,
                n_best=n_best,
                max_work=max_work - search.work,
                deadline=deadline,
                n_threads=n_threads,
                on_progress=on_progress,
            )
        return self.rank(entries, n_best, not left)

    def _raise_ridge(self, max_work: float, deadline: float) -> None:
        """Find the least eigenvalue of H, if there is time and it may be of use."""
        work = EIGENVALUE_WORK * len(self.H) ** 3
        in_time = 1000 * WORK_PER_MILLISECOND * (deadline - time.monotonic())
        if not self._seeks_eigenvalue or 2 * work > min(max_work, in_time):
            return
        self._seeks_eigenvalue = False
        # Most often there is no better ridge, and a factorisation soon shows that.
        if eigenvalues_exceed(self.H, max(2 * self.ridge, MIN_RIDGE)):
            values = call_interruptibly(np.linalg.eigvalsh, self.H, flops=work)
            n_constant = np.count_nonzero(self.H.diagonal() == 0)
            self.ridge = values[n_constant] - len(values) * self.jitter
            self._bound_ridge = self.ridge

    def _run_round(
        self,
        searches: list[TreeSearch],
        left: list[Node],
        max_work: float,
        deadline: float,
    ) -> list[Node]:
        """Let each search take nodes on its own thread, and return those that are left.

        The last node is the deepest, so taking it first keeps the list short.
        """
        nodes, end = deque(left), min(time.monotonic() + ROUND_SECONDS, deadline)
        limits = WORK_PER_CALL, max_work, self._bound_ridge
        busy: set[TreeSearch] = set()

        def run(search: TreeSearch) -> None:
            while True:
                if nodes and search.work < max_work and time.monotonic() < end:
                    busy.add(search)
                    try:
                        nodes.extend(search.explore(*nodes.pop(), *limits))
                    except IndexError:  # Another thread has just taken the last node.
                        pass
                    finally:
                        busy.remove(search)
                elif busy:  # Waiting here, the caller's thread still hears Ctrl-C.
                    time.sleep(IDLE_SECONDS)
                else:
                    return

        list(map_in_order(run, searches, len(searches)))
        return list(nodes)

    def rank(
        self,
        entries: list[tuple[float, list[int]]],
        n_best: int,
        finished: bool = False,
    ) -> Subsets:
        """Order supports by their objectives, and those that tie by their variables."""
        if len(entries) > 1:
            keyed, least = [], -inf
            for objective, support in sorted(entries):
                if objective > least + self.jitter:
                    least = objective
                keyed.append((least, support, objective))
            entries = [(objective, support) for _, support, objective in sorted(keyed)]
        found = Subsets([], [], finished)
        for objective, support in entries[:n_best]:
            found.supports.append(np.array(support, np.intp))
            found.objectives.append(max(objective, 0.0))
        return found

    def _earliest_tie(
        self, search: TreeSearch, support: list[int], candidates: list[int]
    ) -> tuple[float, list[int]]:
        """Swap each variable for the earliest that does as well, until none is left."""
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
        return search.objective(support), support
