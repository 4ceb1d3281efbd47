"""The best-subset problem: minimise ‖b − A x‖² + penalty on at most k variables."""

import threading
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._design.design import Design
from ..._design.gram import FEW_COLUMNS, Gram
from ..._design.row_sample import RowSample
from ..._utils.typing import Array
from ..progress import Progress
from ..vamp.proposals import Proposals
from .group_basis import find_nearly_dependent, orthonormalise
from .linalg import inflation, squared_norms, top_indices
from .variables import Groups, Variables, as_variables

# A Gram matrix cannot tell a column from a dependent one if its pivot, the squared
# norm of its part orthogonal to the others, is below this.
MIN_PIVOT = 1e-11
# The objective of the empty subset is 1, so a change this small is only rounding.
NEGLIGIBLE = 1e-14
# An objective that is computed from a Gram matrix cannot be told from zero below this.
RESOLUTION = 1e-13
# A refit of fewer multiplications than this costs less than a stage of SRK.
CHEAP_REFIT = 2**25
# The least weight of a target in a joint objective, which keeps it from underflowing.
MIN_TARGET_WEIGHT = 1e-100
# A problem is narrow if it has at most so many variables and columns. Swaps are then
# weighed among all variables at once, and random subsets cover a good part of them.
MAX_NARROW_VARIABLES, MAX_NARROW_COLUMNS = 64, 2048
# A support of fewer columns than this is small: its swaps cost little beside a pass
# over X, so the search makes many of them. docs/recovery.md compares both kinds.
MIN_LARGE_SUPPORT = 16


class Subset(NamedTuple):
    """Columns, the best x on them, and its objective. Only groups may be dependent."""

    columns: Array
    x: Array  # (len(columns), n_targets)
    objective: float  # 1 for the empty subset
    # How far rounding may have lowered the objective. Without this charge, the search
    # would pick a nearly singular subset out of those that tie.
    rounding_bound: float = 0.0
    groups: Array | None = None  # those that the columns span, if there are groups
    n_dependent: int = 0  # of the columns; only the search counts them

    @property
    def rank(self) -> int:
        return len(self.columns) - self.n_dependent

    @property
    def variables(self) -> Array:
        """The chosen columns or groups, in ascending order."""
        return self.columns if self.groups is None else self.groups

    @property
    def exact(self) -> bool:
        return self.objective <= RESOLUTION

    def beats(self, other: "Subset", tol: float) -> bool:
        """Tell whether the objective is lower by more than rounding and ``tol``."""
        bar = (other.objective + other.rounding_bound) * (1 - tol) - NEGLIGIBLE
        return self.objective + self.rounding_bound < bar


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


class Options(NamedTuple):
    """What the user asks of the search, besides the size."""

    forced: Array  # a mask of the columns, which holds whole groups
    positive: bool
    joint: bool
    n_init: int | None  # None lets the search decide
    n_threads: int
    groups: Array | None = None  # each column's group, numbered by first appearance
    equal_targets: bool = False  # whether a joint objective ignores the targets' units


class SearchData:
    """What all targets, sizes and starts of one fit share. Threads may use it."""

    def __init__(
        self, design: Design, sample: RowSample, options: Options, progress: Progress
    ) -> None:
        self.design, self.sample, self.gram = design, sample, Gram(design)
        self.options, self.progress = options, progress
        self.variables = as_variables(design, options.groups)
        self.forced = self.variables.mask_of(options.forced)
        self.is_narrow = (
            self.variables.count <= MAX_NARROW_VARIABLES
            and design.n_columns <= MAX_NARROW_COLUMNS
        )
        # The variance inflation of all columns together bounds that of any subset.
        self.most_inflation = np.inf
        if self.is_narrow:
            H = self.gram.whole()
            if not isinstance(self.variables, Groups):  # only columns consult it
                self.most_inflation = inflation(H)
        origin = np.zeros((design.n_targets, design.n_columns))
        self.correlations, _ = design.gradient(origin)  # Aᵀb, a row for each target
        self.diagonal = design.diagonal  # of H
        # If H and Aᵀb are in other coordinates, this matrix takes those to x.
        self.change_of_basis: Array | None = None
        if isinstance(self.variables, Groups):
            self._prepare_groups(self.variables)
        self._vamp: list[Proposals | None] = []
        self._lock = threading.Lock()

    def _prepare_groups(self, groups: Groups) -> None:
        self.group_blocks, self.block_starts = groups.own_blocks(self.gram)
        blocks = self.group_blocks, self.block_starts
        if chosen := find_nearly_dependent(groups, *blocks, self.gram.rounding):
            H, self.correlations, self.change_of_basis = orthonormalise(
                self.design, groups, chosen
            )
            self.gram, self.diagonal = Gram(self.design, whole=H), H.diagonal()
            self.group_blocks, _ = groups.own_blocks(self.gram)

    def vamp(self) -> Proposals | None:
        """Return VAMP on the rows, factorised at the first call, if they allow it."""
        with self._lock:
            if not self._vamp:
                self.progress.report("factorising the rows")
                self._vamp.append(Proposals.if_possible(self.design))
            return self._vamp[0]

    def problem(self, targets: Array, size: int) -> "Problem":
        """Return the choice of one support for these targets."""
        norms = self.design.target_norms[targets]
        weights = np.maximum(norms / norms.max(), MIN_TARGET_WEIGHT)
        if self.options.equal_targets:
            weights[:] = 1
        weights /= np.linalg.norm(weights)
        correlations = np.ascontiguousarray(self.correlations[targets].T * weights)
        return Problem(self, targets, weights, correlations, self.forced, size)


@dataclass(frozen=True)
class Problem:
    """Choose at most ``size`` variables, ``forced`` among them, for some targets."""

    data: SearchData
    targets: Array  # the design's targets that share this support
    target_weights: Array  # of unit norm: b times this keeps the targets in proportion
    correlations: Array  # Aᵀb times those weights, (n_columns, n_targets)
    forced: Array  # a mask of the variables
    size: int
    # Where a round of swaps led from each support, since many starts reach the same.
    visited: dict[bytes, Subset] = field(default_factory=dict, init=False)

    @property
    def design(self) -> Design:
        return self.data.design

    @property
    def gram(self) -> Gram:
        return self.data.gram

    @property
    def variables(self) -> Variables:
        return self.data.variables

    @property
    def positive(self) -> bool:
        return self.data.options.positive

    @property
    def progress(self) -> Progress:
        return self.data.progress

    @property
    def tol(self) -> float:
        return self.progress.tol

    @property
    def n_optional(self) -> int:
        """How many variables the search may choose, besides the forced ones."""
        return self.size - int(np.count_nonzero(self.forced))

    @cached_property
    def n_chosen_columns(self) -> int:
        """About how many columns a full support has."""
        return round(self.size * self.variables.mean_width)

    @property
    def has_small_support(self) -> bool:
        return self.n_chosen_columns < MIN_LARGE_SUPPORT

    @cached_property
    def max_refitted(self) -> int:
        """The most variables in one refit. Near the rank of A, any would fit y."""
        design, variables = self.design, self.variables
        if design.n_free_rows > design.n_live_columns:
            return variables.n_live
        spare = max(int(design.n_free_rows / variables.mean_width) - self.size, 0)
        return min(self.size + max(spare // 2, 1), variables.n_live)

    @cached_property
    def refits_are_cheap(self) -> bool:
        design = self.design
        work = design.store.n_weighted_rows * (2 * self.n_chosen_columns) ** 2
        return work <= CHEAP_REFIT or design.n_columns <= FEW_COLUMNS

    def with_size(self, size: int) -> "Problem":
        return replace(self, size=size)

    def empty(self) -> Subset:
        return Subset(np.arange(0), np.zeros((0, len(self.targets))), 1.0)

    def expand(self, subset: Subset) -> Array:
        """Return x on all columns, a row for each target, in the design's units."""
        x = np.zeros((len(self.targets), self.design.n_columns))
        x[:, subset.columns] = (subset.x / self.target_weights).T
        return x

    def scores(self, values: Array) -> Array:
        """Return each variable's squared norm of values with a row for each column."""
        scores = self.variables.sums(squared_norms(values, self.positive))
        scores[~self.variables.live] = -np.inf
        return scores

    def largest_variables(self, x: Array, count: int) -> Array:
        """Return the forced variables and those where the rows of x are largest."""
        scores = self.scores(x.T * self.target_weights)
        scores[self.forced] = np.inf
        return top_indices(scores, min(count, self.max_refitted))

    def gradient(self, subset: Subset) -> Array:
        """Return Aᵀr times the targets' weights, from the true residual r."""
        design = self.design.for_targets(self.targets)
        gradient = design.gradient(self.expand(subset))[0].T * self.target_weights
        change = self.data.change_of_basis
        return gradient if change is None else change.T @ gradient
