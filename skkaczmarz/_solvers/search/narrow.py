"""The start for a narrow X, whose whole Gram matrix makes swaps nearly free.

Swaps lead from SRK's support to a local minimum, and then from one random subset after
another. On strongly correlated columns all runs of SRK end near the same support, so
only subsets that owe nothing to the data can show that no better one is likely.
"""

from collections.abc import Iterator
from math import comb

import numpy as np
from numpy.random import Generator

from ..._utils.parameters import draw_seed
from ..._utils.typing import Array
from .local_search import search_from_each
from .problem import Problem, Proposal
from .srk import Schedule, run_srk
from .working_set import open_working_set

# The swaps cost less than further stages of SRK would.
SCHEDULE = Schedule(slack=0.25, relaxations=(0.5,), sweeps=1.0)
# On real tables, many short searches find the optimum sooner than a few long ones.
PATIENCE = 2
# The search ends once this many subsets have led to the best objective. A size on a
# path needs fewer, since it also starts from the size before.
AGREEING, AGREEING_ON_PATH = 24, 12
# It tries at most this many random subsets for each that must agree.
SUBSETS_PER_AGREEING = 8
# With large supports it tries fewer, so as to update about this many entries of the
# tableau, counted as k²n for each subset. It still tries the second number of them,
# unless there are hardly more subsets than variables.
RANDOM_WORK, MIN_RANDOM_SUBSETS = 2**20, 4


class NarrowSearch:
    """One run of SRK and one tableau, which all sizes of a path can share."""

    def __init__(self, problem: Problem, rng: Generator) -> None:
        x = problem.expand(problem.empty())
        (self._unreported_steps,) = run_srk(problem, SCHEDULE, x, rng)
        self._ranking = problem.largest_variables(x, problem.variables.count)
        self._working_set, self._seed = open_working_set(problem), draw_seed(rng)

    def propose(self, problem: Problem, smaller: Array | None = None) -> Proposal:
        """Return the best local minimum at the problem's size.

        ``smaller`` holds the variables of the size before, on a path.
        """
        given = {"srk": self._ranking[: problem.size]}
        if smaller is not None:
            given["path"] = smaller
        starts = np.full((len(given), problem.size), -1)
        for row, variables in zip(starts, given.values(), strict=True):
            row[: len(variables)] = variables
        enough = AGREEING if smaller is None else AGREEING_ON_PATH
        if problem.n_optional <= 1:
            enough = 1  # one round of swaps tries every support
        work = problem.n_chosen_columns**2 * problem.design.n_columns
        n_subsets = comb(problem.variables.count, problem.size)
        fewest = min(MIN_RANDOM_SUBSETS, n_subsets // problem.variables.count // 2)
        n_random = max(RANDOM_WORK // max(work, 1), fewest)
        self._working_set.reset(problem)
        best, winner = search_from_each(
            self._working_set,
            starts,
            PATIENCE,
            n_random=min(n_random, SUBSETS_PER_AGREEING * enough),
            enough=enough,
            seed=self._seed + problem.size,
        )
        n_steps, self._unreported_steps = self._unreported_steps, 0
        kind = list(given)[winner] if winner < len(starts) else "random"
        return Proposal(best, kind, n_steps)


def by_srk_then_at_random(problem: Problem, rng: Generator) -> Iterator[Proposal]:
    """Make one start at a single size."""
    yield NarrowSearch(problem, rng).propose(problem)
