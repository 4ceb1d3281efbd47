"""The search for the size, and the support, that an information criterion prefers."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import lapack

from ..._design.design import Design
from ..._utils.numerics import EPS, reciprocal
from ..._utils.typing import Array
from ..progress import Progress
from .criteria import Criterion
from .problem import Options
from .proof import Prover
from .quadratic import DEPENDENT_PIVOT, Quadratic
from .sizes import count_forced, default_grid, largest_size
from .solve import Search, SearchResult, limit_blas, solve
from .stepwise import MIN_FALL, GroupSelection
from .variables import Groups

# Where larger sizes may prove needless, the path grows by this many sizes at a time.
SIZES_PER_STEP = 4
# A target of a joint support is weighted as if at least this fraction of it were noise.
# H could not show the gains of the others beside a greater weight.
MIN_NOISE_FRACTION = 1e-8


class Choice(NamedTuple):
    """The chosen fits, and how their sizes stand to those that were tried."""

    result: SearchResult
    sizes: Array  # for each target
    may_be_too_large: bool  # a target took the largest size, with variables to spare


def choose_size(
    design: Design,
    name: str,
    options: Options,
    progress: Progress,
    rng: Generator,
    quadratic: Quadratic | None = None,
) -> Choice:
    """Return the models with the lowest criterion, up to the default grid's sizes."""
    n_forced = count_forced(options.forced, options.groups)
    limit = largest_size(design, options.forced, options.groups)
    grid = np.minimum(default_grid(design, n_forced, options.groups), limit)
    grid = np.union1d(grid, n_forced)
    if not (design.n_live_columns and design.target_norms.any()):
        result = solve(design, n_forced, options, None, progress, rng)
        return Choice(result, np.full(design.n_targets, n_forced), False)
    with limit_blas(design):
        search = Search(design, grid[-1], options, progress, rng, quadratic)
        best = _BestModels(search, name)
        # The criterion adds the logarithms of the targets' RSS. Near a fit, that is
        # like weighing each by the inverse of its residual variance.
        search.target_weights = np.ones(design.n_targets)
        while _try_sizes(best, grid) and best.n_sharing > 1:
            search.target_weights = np.maximum(best.squares, MIN_NOISE_FRACTION) ** -0.5
        search.target_weights = design.target_norms
        result = best.confirmed()
        at_the_end = best.sizes.max() >= grid[-1] > n_forced and best.can_grow(limit)
    return Choice(result, best.sizes, bool(at_the_end))


def _try_sizes(best: "_BestModels", grid: Array) -> bool:
    """Fit the sizes of the grid, and those that it skips, as far as they can win.

    Tell whether that gave a better model.
    """
    search, before, largest = best.search, best.values.copy(), 0 * best.coef
    # No model of a size leaves less than the best one of any larger size.
    least = np.tile(best.squares_of_all_columns(), (grid[-1] + 1, 1))
    step = SIZES_PER_STEP if least.any() else len(grid)
    for untried in grid, np.setdiff1d(np.arange(grid[0], grid[-1]), grid):
        while len(untried := untried[best.could_lose_to(untried, least[untried])]):
            sizes, untried = untried[:step], untried[step:]
            coefs, _, kinds, optimal = search.fit(np.tile(sizes, (len(before), 1)).T)
            for size, *model in zip(sizes, coefs, kinds, optimal, strict=True):
                least[:size] = np.maximum(least[:size], best.offer(*model))
            largest = coefs[-1] if sizes[-1] in grid else largest
            if search.progress.cancelled:
                return False
    if isinstance(variables := search.constraints.variables, Groups):
        # Backward steps from the largest model are affordable only among few groups.
        best.select_groups([best.coef, 0 * largest, largest][: 2 + variables.is_narrow])
    return bool((best.values < before).any())


class _BestModels:
    """For each target, the first of the models with the lowest criterion so far."""

    def __init__(self, search: Search, name: str) -> None:
        self.search, design = search, search.design
        self._variables, self._forced, _ = search.constraints
        self._n_forced = int(np.count_nonzero(self._forced))
        n_optional = int(np.count_nonzero(self._variables.live & ~self._forced))
        self._criterion = Criterion(name, design, n_optional)
        self._unpenalised = design.with_alpha(0.0)
        self._varies = design.target_norms > 0
        self.n_sharing = int(self._varies.sum()) if search.options.joint else 1
        self.coef = np.zeros(design.coef_shape)
        self.kinds = np.full(design.n_targets, None)
        self.sizes, self._optimal = np.full(design.n_targets, -1), ~self._varies
        self.values = np.full(design.n_targets, np.inf)
        self.squares = np.ones(design.n_targets)  # each RSS over that of no column

    def offer(self, coef: Array, kinds: Array, optimal: Array) -> Array:
        """Keep each target's model if it is the best so far, and return its squares."""
        _, squares = self._unpenalised.gradient(self._unpenalised.from_coef(coef))
        supports = self._supports(coef)
        counts = np.count_nonzero(supports & ~self._forced, axis=1)
        ranks = np.array([self._rank(row) for row in self._used(coef)])
        values = self._value(squares, ranks, counts)
        better = (values < self.values - MIN_FALL) | (self.sizes < 0)
        self.coef[better], self.kinds[better] = coef[better], kinds[better]
        self.values[better], self.squares[better] = values[better], squares[better]
        self.sizes[better] = counts[better] + self._n_forced
        self._optimal[better] = optimal[better]
        return squares

    def could_lose_to(self, sizes: Array, least_squares: Array) -> Array:
        """Mark the sizes that could win for a target if they left these squares."""
        counts = sizes[:, np.newaxis] - self._n_forced
        # A group brings at least its columns but one, as a full one-hot code does.
        widths = self._variables.sums(self._variables.live_columns)[~self._forced]
        ranks = np.append(0, np.sort(np.maximum(widths - 1, 1)).cumsum())[counts]
        can_win = self._value(least_squares, ranks, counts) < self.values - MIN_FALL
        return (can_win[:, self._varies] | (self.sizes < 0).any()).any(axis=1)

    def squares_of_all_columns(self) -> Array:
        """Return each target's least squares, or zero where H cannot cheaply tell."""
        search = self.search
        (gram, correlations, *_), design = search.quadratic, search.starts.design
        if design.is_wide or (gram.work_of_whole and not gram.whole_fits):
            return np.zeros(design.n_targets)
        H = gram.whole() - np.diag(design.penalty)
        factor, order, rank, _ = lapack.dpstrf(H, tol=gram.rounding)
        if rank < design.n_live_columns:
            # Columns that depend on others in H may still explain much in the rows.
            problem = search.problem(self._varies.nonzero()[0])
            if Prover(design, problem, search.options).hidden.is_in_doubt:
                return np.zeros(design.n_targets)
        triangle, right = factor[:rank, :rank], correlations[order[:rank] - 1]
        projected, _ = lapack.dtrtrs(triangle, right, trans=1)
        x, _ = lapack.dtrtrs(triangle, projected)
        explained = np.sum(projected**2 + gram.rounding * x**2, axis=0)
        return np.maximum(1 - explained, 0) * self._varies

    def select_groups(self, starts: list[Array]) -> None:
        """Offer the models that the criterion itself selects, from these models."""
        search, x = self.search, np.zeros(self.coef.shape)
        value = partial(self._criterion.competing_value, n_targets=self.n_sharing)
        supports, kinds = list(map(self._supports, starts)), np.full(len(x), None)
        for sharing in search.list_supports(self._varies.nonzero()[0]):
            problem = search.problem(sharing)
            prover = Prover(search.starts.design, problem, search.options)
            own = [support[sharing[0]].nonzero()[0] for support in supports]
            subset = GroupSelection(problem, value).select(own, prover)
            size = len(np.union1d(subset.variables, self._forced.nonzero()[0]))
            subset = search.final_fit.fit(problem.with_size(size), subset)
            x[sharing], kinds[sharing] = problem.expand(subset), "greedy"
        self.offer(search.design.to_coef(x), kinds, ~self._varies)

    def confirmed(self) -> SearchResult:
        """Return the models, as optimal if none of their size has a lower objective."""
        search = self.search
        if search.progress.cancelled:  # A search would now make no start.
            self._optimal &= self.n_sharing == 1
        elif not self._optimal.all() or self.n_sharing > 1:
            earlier = search.design.from_coef(self.coef)
            coefs, _, kinds, optimal = search.fit(self.sizes[np.newaxis], earlier)
            self.offer(
                coefs[0], np.where(kinds[0] == "warm", self.kinds, kinds[0]), optimal[0]
            )
            same = (self._supports(coefs[0]) == self._supports(self.coef)).all(axis=1)
            self._optimal = optimal[0] & same
        return SearchResult(self.coef, search.stop, self.kinds, self._optimal)

    def can_grow(self, limit: int) -> bool:
        """Tell whether the largest model would gain from one more variable."""
        if (size := self.sizes.max()) >= limit:
            return False
        larger = np.where(self.sizes == size, size + 1, 0)
        (coef,) = self.search.fit(larger[np.newaxis]).coef
        return bool((self._supports(coef) | self._forced).sum(axis=1).max() > size)

    def _value(self, squares: Array, ranks: Array, counts: Array) -> Array:
        # Below the square of the rounding, one exact fit is no better than another.
        squares = np.maximum(squares, EPS**2)
        if self.search.options.joint:
            mean = np.log(squares[..., self._varies]).mean(axis=-1, keepdims=True)
            squares = np.broadcast_to(np.exp(mean), squares.shape)
        return self._criterion.competing_value(squares, ranks, counts, self.n_sharing)

    def _used(self, coef: Array) -> Array:
        """Return the mask of the columns in each target's model."""
        used = coef != 0
        if self.search.options.joint:
            used[:] = used.any(axis=0)
        return used

    def _supports(self, coef: Array) -> Array:
        return np.array([self._variables.mask_of(row) for row in self._used(coef)])

    def _rank(self, used: Array) -> int:
        """Count the independent columns. Only groups and a penalty let in others."""
        gram, variables = self.search.quadratic.gram, self._variables
        if not (gram.design.alpha or isinstance(variables, Groups)) or not used.any():
            return int(np.count_nonzero(used))
        columns = variables.columns_of(variables.mask_of(used).nonzero()[0])
        design = gram.design
        scale = reciprocal(design.column_norms[columns] * design.scale[columns])
        block = gram.block(columns) - np.diag(design.penalty[columns])
        block *= np.outer(scale, scale)
        return int(lapack.dpstrf(block, tol=DEPENDENT_PIVOT)[2])
