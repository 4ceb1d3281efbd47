"""The best-subset problem: minimise ‖b − A x‖² + penalty with at most k non-zeros."""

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
from .linalg import squared_norms, top_indices

# A Gram matrix cannot tell a column from a dependent one if its pivot, the squared
# norm of its part orthogonal to the others, is below this.
MIN_PIVOT = 1e-11
# Changes this small in an objective that starts at 1 are rounding.
NEGLIGIBLE = 1e-14
# An objective taken from a Gram matrix, if below this, may as well be zero.
RESOLUTION = 1e-13
# A refit of fewer multiplications than this costs less than a stage of SRK.
CHEAP_REFIT = 2**25
# The least weight of a target in a joint objective, which keeps it from underflowing.
MIN_TARGET_WEIGHT = 1e-100


class Subset(NamedTuple):
    """Ascending, independent columns, the best x on them, and its objective."""

    columns: Array
    x: Array  # (len(columns), n_targets)
    objective: float  # 1 for the empty subset
    # How far rounding may have lowered the objective. Without this charge, the search
    # would pick a nearly singular subset out of those that tie.
    rounding_bound: float = 0.0

    @property
    def exact(self) -> bool:
        return self.objective <= RESOLUTION

    def beats(self, other: "Subset", tol: float) -> bool:
        """Tell whether the objective is lower by more than rounding and ``tol``."""
        bar = (other.objective + other.rounding_bound) * (1 - tol) - NEGLIGIBLE
        return self.objective + self.rounding_bound < bar


class Candidate(NamedTuple):
    """Columns worth a refit, and the row projections that their start has made."""

    columns: Array
    n_steps: int = 0


class Options(NamedTuple):
    """What the user asks of the search, besides the size."""

    forced: Array  # a mask of the columns
    positive: bool
    joint: bool
    n_init: int | None  # None lets the search decide
    n_threads: int


class SearchData:
    """What all targets, sizes and starts of one fit share. Threads may use it."""

    def __init__(
        self, design: Design, sample: RowSample, options: Options, progress: Progress
    ) -> None:
        self.design, self.sample, self.gram = design, sample, Gram(design)
        self.options, self.progress = options, progress
        origin = np.zeros((design.n_targets, design.n_columns))
        self.correlations, _ = design.gradient(origin)  # Aᵀb, a row for each target
        self._vamp: list[Proposals | None] = []
        self._lock = threading.Lock()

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
        weights /= np.linalg.norm(weights)
        correlations = np.ascontiguousarray(self.correlations[targets].T * weights)
        return Problem(self, targets, weights, correlations, self.options.forced, size)


@dataclass(frozen=True)
class Problem:
    """Choose at most ``size`` columns, ``forced`` among them, for some targets."""

    data: SearchData
    targets: Array  # the design's targets that share this support
    target_weights: Array  # of unit norm: b times this keeps the targets in proportion
    correlations: Array  # Aᵀb times those weights, (n_columns, n_targets)
    forced: Array  # a mask of the columns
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
    def positive(self) -> bool:
        return self.data.options.positive

    @property
    def progress(self) -> Progress:
        return self.data.progress

    @property
    def tol(self) -> float:
        return self.progress.tol

    @cached_property
    def n_optional(self) -> int:
        """How many columns the search may choose, besides the forced ones."""
        return self.size - int(self.forced.sum())

    @cached_property
    def max_width(self) -> int:
        """The most columns to refit at once: near the rank, all would fit the noise."""
        design = self.design
        if design.n_free_rows > design.n_live_columns:
            return design.n_live_columns
        spare = max(design.n_free_rows - self.size, 0)
        return min(self.size + max(spare // 2, 1), design.n_live_columns)

    @cached_property
    def refits_are_cheap(self) -> bool:
        design = self.design
        work = design.store.n_weighted_rows * (2 * self.size) ** 2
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

    def largest_columns(self, x: Array, count: int) -> Array:
        """Return the forced columns and those where the rows of x are largest."""
        scores = squared_norms(x.T * self.target_weights, self.positive)
        scores[self.design.scale == 0] = -np.inf
        scores[self.forced] = np.inf
        return top_indices(scores, min(count, self.max_width))

    def gradient(self, subset: Subset) -> Array:
        """Return Aᵀr times the targets' weights, from the true residual r."""
        design = self.design.for_targets(self.targets)
        return design.gradient(self.expand(subset))[0].T * self.target_weights
