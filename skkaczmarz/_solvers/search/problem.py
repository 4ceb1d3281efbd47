"""The best-subset problem: minimise a quadratic on at most k variables."""

from math import inf
from typing import NamedTuple

import numpy as np

from ..._design.gram import FEW_COLUMNS
from ..._kernels.largest import top_indices
from ..._utils.typing import Array
from ..progress import Progress
from .linalg import squared_norms
from .quadratic import Quadratic
from .variables import Constraints
from .working_set import Subset, WorkingSet

# A refit of fewer multiplications than this costs less than a stage of SRK.
CHEAP_REFIT = 2**25
# A support of fewer columns than this is small: its swaps cost little beside a pass
# over X, so the search makes many of them. docs/recovery.md compares both kinds.
MIN_LARGE_SUPPORT = 16


class Options(NamedTuple):
    """What the user asks of the search, besides the size."""

    forced: Array  # a mask of the columns, which holds whole groups
    positive: bool = False
    joint: bool = False
    n_init: int | None = None  # None lets the search decide
    n_threads: int = 1
    groups: Array | None = None  # each column's group, numbered by first appearance
    exact: bool = False  # whether the proof may take any work, up to the deadline
    deadline: float = inf  # as ``time.monotonic`` tells it
    proof_effort: float = 1.0  # the fraction of the usual work that a proof may take
    is_fold: bool = False  # whether only the coefficients are wanted, for a score


class Proposal(NamedTuple):
    """A subset from which to swap, and how it was found."""

    subset: Subset
    kind: str  # what ``start_`` reports
    n_steps: int = 0  # the projections onto rows that its start has made so far


class Outcome(NamedTuple):
    """Where a start ended, with the relative fall of the objective in each round."""

    subset: Subset
    kind: str
    n_steps: int
    history: list[float]
    converged: bool  # whether no swap can improve it
    proved: bool = False  # whether no other support can


class Problem:
    """Choose at most ``size`` variables, the forced ones among them.

    A narrow table has one working set of all variables, ``whole``, which the sizes of a
    path share. Only one thread at a time may search such a problem.
    """

    def __init__(
        self,
        quadratic: Quadratic,
        constraints: Constraints,
        size: int,
        progress: Progress,
        whole: WorkingSet | None = None,
    ) -> None:
        self.quadratic, self.constraints, self.size = quadratic, constraints, size
        self.variables, self.forced, self.positive = constraints
        self.progress, self.tol, self.whole = progress, progress.tol, whole
        self.n_optional = size - int(np.count_nonzero(self.forced))
        # This is about how many columns a full support has.
        self.n_chosen_columns = round(size * self.variables.mean_width)
        # Many starts reach the same support, so this keeps where a round led from each.
        self.visited: dict[bytes, Subset] = {}

    def with_size(self, size: int) -> "Problem":
        if self.whole is None and self.variables.is_narrow:
            self.whole = self.working_set(np.arange(self.variables.count))
        return Problem(
            self.quadratic, self.constraints, size, self.progress, self.whole
        )

    @property
    def has_small_support(self) -> bool:
        return self.n_chosen_columns < MIN_LARGE_SUPPORT

    @property
    def max_refitted(self) -> int:
        """The most variables in one refit. Near the rank of A, any would fit y."""
        n_free_rows, variables = self.quadratic.n_free_rows, self.variables
        if n_free_rows > variables.n_live_columns:
            return variables.n_live
        spare = max(int(n_free_rows / variables.mean_width) - self.size, 0)
        return min(self.size + max(spare // 2, 1), variables.n_live)

    @property
    def refits_are_cheap(self) -> bool:
        work = self.quadratic.n_rows * (2 * self.n_chosen_columns) ** 2
        return work <= CHEAP_REFIT or self.variables.n_columns <= FEW_COLUMNS

    def working_set(self, variables: Array) -> WorkingSet:
        """Return a working set of these variables and the forced ones."""
        included = self.forced.copy()
        included[variables] = True
        working_set = WorkingSet(
            self.quadratic, self.constraints, included.nonzero()[0]
        )
        working_set.reset(self.n_optional)
        return working_set

    def refit(self, variables: Array) -> Subset:
        """Fit these variables, and drop the cheapest until the size is met.

        On a narrow table, the best of the others fill any places that are left.
        """
        if self.whole is None:
            working_set = self.working_set(variables)
            working_set.enter(working_set.members)
            return working_set.best()
        self.whole.reset(self.n_optional)
        self.whole.tabu.enter(variables)
        return self.whole.best()

    def expand(self, subset: Subset) -> Array:
        """Return x on all columns, a row for each target, in the design's units."""
        weights = self.quadratic.target_weights
        x = np.zeros((len(weights), self.variables.n_columns))
        x[:, subset.columns] = (subset.x / weights).T
        return x

    def scores(self, values: Array) -> Array:
        """Return each variable's squared norm of values with a row for each column."""
        scores = self.variables.sums(squared_norms(values, self.positive))
        if self.variables.n_live < self.variables.count:
            scores[~self.variables.live] = -np.inf
        return scores

    def largest_variables(self, x: Array, count: int) -> Array:
        """Return the forced variables and those where the rows of x are largest."""
        scores = self.scores(x.T * self.quadratic.target_weights)
        scores[self.forced] = np.inf
        largest = top_indices(scores, min(count, self.max_refitted))
        largest.sort()
        return largest

    def best_matches(self, subset: Subset, count: int) -> Array:
        """Return the variables outside the subset that best match its residual."""
        scores = self.scores(self.quadratic.gradient(subset.columns, subset.x))
        scores[subset.variables] = -np.inf
        return top_indices(scores, count)
