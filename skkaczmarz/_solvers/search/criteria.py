"""The support size by an information criterion, from a path of fits on all rows.

With m rows, d independent columns in the model, and k of n variables chosen,

    BIC = m·log(RSS / m) + d·log m                   (Schwarz, 1978)
    EBIC = BIC + 2k·log n                            (Chen and Chen, 2008)

The last term stands for twice the logarithm of the number of subsets of size k. Without
it, the best of very many subsets lowers the RSS by more than BIC charges for it.
"""

from functools import partial
from math import log
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._design.factor import find_dependencies, rank_cutoffs, triangular_factor
from ..._utils.numerics import EPS
from ..._utils.threads import serial_blas
from ..._utils.typing import Array
from ..progress import Progress
from ..solution import Stop
from .problem import Options, SearchData
from .refine import refine
from .sizes import count_forced, default_grid, largest_size
from .solve import SearchResult, prepare, solve_path
from .stepwise import MIN_FALL, descend
from .variables import Groups, as_variables

CRITERIA = ("bic", "ebic")
# A model with as many columns as rows fits anything, and so has a criterion of minus
# infinity. One with more columns than this fraction of the rows is therefore left out.
MAX_COLUMNS_PER_ROW = 0.75


class Choice(NamedTuple):
    """The chosen fits, and how their sizes stand to those that were tried."""

    result: SearchResult
    sizes: Array  # for each target
    may_be_too_large: bool  # a target took the largest size, with variables to spare


def choose_size(
    design: Design, extended: bool, options: Options, progress: Progress, rng: Generator
) -> Choice:
    """Fit the default grid of sizes, then those that it skips beside its best ones."""
    # The criterion does not depend on the targets' units, so the search must not.
    options = options._replace(equal_targets=True)
    n_forced = count_forced(design, options.forced, options.groups)
    limit = largest_size(design, options.forced, options.groups)
    grid = np.minimum(default_grid(design, n_forced, options.groups), limit)
    best = _BestModels(_Criterion(design, extended, options))

    def try_sizes(sizes: Array) -> SearchResult:
        history = progress.history
        path = solve_path(design, sizes, options, progress, rng)
        progress.merge(history, 0)
        for coef, kinds in zip(path.coef, path.kinds, strict=True):
            best.offer(coef, kinds)
        return path

    sizes = np.union1d(grid, n_forced)
    path = try_sizes(sizes)
    skipped, stop = _skipped_beside(sizes, best.sizes), path.stop
    if len(skipped) and not progress.cancelled:
        stop = Stop.worst([stop, try_sizes(skipped).stop])
    variables = as_variables(design, options.groups)
    if isinstance(variables, Groups) and path.coef.any():
        data = prepare(design, 1, options, progress, rng)
        # Backward steps from the largest model are affordable only among few groups.
        starts = [best.coef.copy(), path.coef[0], *path.coef[-1:][: data.is_narrow]]
        with serial_blas:
            for coef in starts:
                found = _descend_from(data, coef, best.criterion)
                best.offer(found, np.full(len(found), "greedy", object))
    at_the_end = best.sizes.max() >= grid[-1] > n_forced and variables.n_live > grid[-1]
    result = SearchResult(best.coef, stop, best.kinds)
    return Choice(result, best.sizes, bool(at_the_end))


def count_rows(design: Design) -> float:
    """Return the m of the criteria, in which a weight counts as so many rows."""
    return design.moments.weight * design.store.weight_unit


def _skipped_beside(grid: Array, sizes: Array) -> Array:
    """Return the sizes that an ascending grid skips on either side of these."""
    wanted = np.zeros(grid[-1] + 1, bool)
    for at in np.unique(grid.searchsorted(sizes)):
        wanted[grid[max(at - 1, 0)] : grid[min(at + 1, len(grid) - 1)]] = True
    wanted[grid] = False
    return np.flatnonzero(wanted)


def _descend_from(data: SearchData, coef: Array, criterion: "_Criterion") -> Array:
    """Return the coefficients to which stepwise selection leads from these."""
    design, x = data.design, np.zeros(coef.shape)
    (targets,) = design.target_norms.nonzero()
    for sharing in [targets] if data.options.joint else list(targets[:, np.newaxis]):
        (groups,) = data.variables.mask_of(coef[sharing].any(axis=0)).nonzero()
        problem = data.problem(sharing, data.variables.count)
        subset = descend(problem, groups, partial(criterion.value, len(sharing)))
        size = len(np.union1d(subset.variables, data.forced.nonzero()[0]))
        x[sharing] = problem.expand(refine(problem.with_size(size), subset))
    return design.to_coef(x)


class _Criterion:
    """The criterion of a model, less a constant."""

    def __init__(self, design: Design, extended: bool, options: Options) -> None:
        self.design, self._joint = design.with_alpha(0.0), options.joint
        self._variables = as_variables(design, options.groups)
        self._forced = self._variables.mask_of(options.forced)
        # Only groups and a ridge penalty let dependent columns into a fit.
        self._may_be_dependent = options.groups is not None or design.alpha > 0
        self._n_rows = count_rows(design)
        n_optional = int(np.count_nonzero(self._variables.live & ~self._forced))
        self._per_variable = 2 * log(max(n_optional, 1)) if extended else 0.0

    def value(self, n_targets: int, squares: Array, rank: Array, count: Array) -> Array:
        """Return it for targets that share ``count`` optional variables.

        ``squares`` is the geometric mean of their RSS, each over that of no column.
        """
        m = self._n_rows
        fit = m * np.log(squares) + rank * log(m)
        too_wide = (rank > MAX_COLUMNS_PER_ROW * self.design.n_free_rows) & (count > 0)
        return np.where(too_wide, np.inf, n_targets * fit + count * self._per_variable)

    def of_models(self, coef: Array) -> tuple[Array, Array]:
        """Return the criterion and the support size of each target's coefficients."""
        design, used = self.design, coef != 0
        _, squares = design.gradient(design.from_coef(coef))
        # Below the square of the rounding, one exact fit is no better than another.
        squares, n_targets = np.maximum(squares, EPS**2), 1
        if self._joint and (varies := design.target_norms > 0).any():
            squares = np.exp(np.log(squares[varies]).mean(keepdims=True))
            used, n_targets = used.any(axis=0, keepdims=True), int(varies.sum())
        chosen = [self._variables.mask_of(row) & ~self._forced for row in used]
        counts = np.count_nonzero(chosen, axis=1)
        ranks = np.array([self._rank(row.nonzero()[0]) for row in used])
        values = self.value(n_targets, squares, ranks, counts)
        sizes = counts + np.count_nonzero(self._forced)
        return np.broadcast_to(values, len(coef)), np.broadcast_to(sizes, len(coef))

    def _rank(self, columns: Array) -> int:
        if len(columns) < 2 or not self._may_be_dependent:
            return len(columns)
        design = self.design.homogeneous
        norms = design.column_norms[columns] * design.scale[columns]
        rows = triangular_factor(design, columns) / norms
        cutoffs = rank_cutoffs(design.column_noise[columns])
        _, combinations, _ = find_dependencies(rows, cutoffs)
        return len(combinations)  # it has a row for each independent column


class _BestModels:
    """For each target, the first of the models with the lowest criterion so far."""

    def __init__(self, criterion: _Criterion) -> None:
        self.criterion, n_targets = criterion, criterion.design.n_targets
        self.coef = np.zeros((n_targets, criterion.design.n_columns))
        self.kinds, self.sizes = np.full(n_targets, None), np.zeros(n_targets, int)
        self._values = np.full(n_targets, np.inf)

    def offer(self, coef: Array, kinds: Array) -> None:
        values, sizes = self.criterion.of_models(coef)
        better = values < self._values - MIN_FALL
        self.coef[better], self.kinds[better] = coef[better], kinds[better]
        self._values[better], self.sizes[better] = values[better], sizes[better]
