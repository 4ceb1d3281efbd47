"""One choice of a support, and the exact fit on any candidate for it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from ..._design.design import Design
from ..._design.gram import FEW_COLUMNS, Gram
from ..._design.moments import EPS
from ..._design.row_sample import RowSample
from ..._kernels.exchange import NEGLIGIBLE, Tableau
from ..._utils.typing import Array

# An objective taken from a Gram matrix, if below this, may as well be zero.
RESOLUTION = 1e-13
# A refit of fewer multiplications than this costs less than a stage of SRK.
CHEAP_REFIT = 2**25
# Ten times the default, at which SciPy's nnls would give up and raise.
NNLS_ROUNDS_PER_COLUMN = 30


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


@dataclass(frozen=True)
class Problem:
    """Choose at most ``size`` columns, ``forced`` among them, for some targets."""

    gram: Gram
    sample: RowSample
    targets: Array  # the design's targets that share this support
    shares: Array  # of unit norm: b times this keeps the targets in proportion
    correlations: Array  # Aᵀb times the shares, (n_columns, n_targets)
    forced: Array  # a mask of the columns
    size: int
    positive: bool
    tol: float
    max_rounds: int
    # Where a round of swaps led from each support, since many starts meet.
    visited: dict[bytes, Subset] = field(default_factory=dict, init=False)

    @property
    def design(self) -> Design:
        return self.gram.design

    @cached_property
    def n_free(self) -> int:
        """The places that the search may fill."""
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

    def spread(self, subset: Subset) -> Array:
        """Return x on all columns, a row for each target, in the design's units."""
        x = np.zeros((len(self.targets), self.design.n_columns))
        x[:, subset.columns] = (subset.x / self.shares).T
        return x

    def gradient(self, subset: Subset) -> Array:
        """Return Aᵀr times the shares, from the true residual, in one pass."""
        design = self.design.for_targets(self.targets)
        return design.gradient(self.spread(subset))[0].T * self.shares

    def prune(self, columns: Array) -> Subset:
        """Refit on these columns and drop the cheapest until the size is met."""
        workspace = Workspace(self, columns)
        workspace.enter(workspace.columns)
        return workspace.best()


class Workspace:
    """Some columns, the forced ones included, whose subsets cost no pass over X."""

    def __init__(self, problem: Problem, columns: Array) -> None:
        self.problem = problem
        self.columns = np.union1d(columns, problem.forced.nonzero()[0])
        self._forced = problem.forced[self.columns]
        self._block = problem.gram.block(self.columns)
        self._correlations = problem.correlations[self.columns]
        self._tableau = Tableau(
            np.hstack([self._block, self._correlations]),
            self._forced.view(np.uint8),
            problem.n_free,
            problem.positive,
        )

    def enter(self, columns: Array) -> None:
        """Add the forced columns, then these, to the current subset, and prune it."""
        places = self.columns.searchsorted(columns)
        self._tableau.enter(np.concatenate([self._forced.nonzero()[0], places]))

    def walk(self, patience: int) -> None:
        """Swap columns until ``patience`` swaps in a row have found nothing better."""
        self._tableau.walk(patience)

    def best(self) -> Subset:
        """Return the best subset met, fitted afresh: a long walk gathers rounding."""
        return self.fit(self.columns[self._tableau.best_subset()])

    def fit(self, columns: Array, min_pivot: float = 0) -> Subset:
        """Return the fit on some ascending columns, or none if they are dependent."""
        places = self.columns.searchsorted(columns)
        if not len(places):
            return self.problem.empty()
        block, correlations = self._block[places][:, places], self._correlations[places]
        triangle, failed = lapack.dpotrf(block)
        if failed or triangle.diagonal().min() ** 2 < min_pivot:
            return self.problem.empty()
        projected = lapack.dtrtrs(triangle, correlations, trans=1)[0]
        x = solve_triangle(triangle, projected, self.problem.positive)
        # The last term is the rounding in the others, lest it pass for a gain.
        objective = 1 - np.vdot(x, 2 * correlations - block @ x) + EPS * np.vdot(x, x)
        rounding_bound = self.problem.gram.rounding * float(np.vdot(x, x))
        return Subset(columns, x, max(float(objective), 0.0), rounding_bound)


def solve_triangle(triangle: Array, right: Array, positive: bool) -> Array:
    """Minimise ‖R x − right‖ for each column of ``right``, given the upper triangle."""
    if not len(triangle):
        return right
    x = lapack.dtrtrs(triangle, right)[0]
    if positive:
        for target in np.flatnonzero((x < 0).any(axis=0)):
            limit = NNLS_ROUNDS_PER_COLUMN * len(x)
            x[:, target] = nnls(triangle, right[:, target], maxiter=limit)[0]
    return x


def variances(triangle: Array) -> Array:
    """Return the diagonal of (RᵀR)⁻¹, given the upper triangle R."""
    return strengths(lapack.dtrtri(triangle)[0], False)


def strongest(scores: Array, count: int) -> Array:
    """Return the indices of the highest finite scores, best first.

    Scores that differ only by rounding count as equal, and then the first wins.
    """
    with np.errstate(over="ignore"):
        coarse = scores.astype(np.float32)
    count = max(min(count, int(np.count_nonzero(coarse > -np.inf))), 0)
    if not count:
        return np.arange(0)
    (chosen,) = np.nonzero(coarse >= np.partition(coarse, -count)[-count])
    return chosen[np.argsort(-coarse[chosen], kind="stable")[:count]]


def strengths(values: Array, positive: bool) -> Array:
    """Return the squared norm of each row, of its positive part if ``positive``."""
    allowed = np.maximum(values, 0) if positive else values
    return np.einsum("ij,ij->i", allowed, allowed)
