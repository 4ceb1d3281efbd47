"""The support size by an information criterion, from a path of fits on all rows.

With m rows, d independent columns in the model, and k of n variables chosen,

    BIC = m·log(RSS / m) + d·log m                   (Schwarz, 1978)
    EBIC = BIC + 2k·log n                            (Chen and Chen, 2008)

The last term stands for twice the logarithm of the number of subsets of size k. Without
it, the best of very many subsets lowers the RSS by more than BIC charges for it.
"""

from math import log
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import lapack

from ..._design.design import Design
from ..._design.gram import Gram
from ..._utils.numerics import EPS
from ..._utils.typing import Array
from ..progress import Progress
from ..solution import Stop
from .problem import MIN_PIVOT, Options
from .sizes import count_forced, default_grid, largest_size
from .solve import SearchResult, solve_path
from .variables import as_variables

CRITERIA = ("bic", "ebic")


class Choice(NamedTuple):
    """The chosen fits, and how their sizes stand to those that were tried."""

    result: SearchResult
    sizes: Array  # for each target
    may_be_too_large: bool  # a target took the largest size, with variables to spare


def choose_size(
    design: Design, extended: bool, options: Options, progress: Progress, rng: Generator
) -> Choice:
    """Fit the default grid of sizes, then those that it skips beside its best ones."""
    n_forced = count_forced(design, options.forced, options.groups)
    limit = largest_size(design, options.forced, options.groups)
    grid = np.minimum(default_grid(design, n_forced, options.groups), limit)
    sizes = np.union1d(grid, n_forced)
    criterion = _Criterion(design, extended, options)
    path = solve_path(design, sizes, options, progress, rng)
    values = np.array([criterion(coef) for coef in path.coef])
    skipped = _skipped_beside(sizes, values.argmin(axis=0))
    if len(skipped) and not progress.cancelled:
        history = progress.history
        more = solve_path(design, skipped, options, progress, rng)
        progress.merge(history, 0)
        values = np.vstack([values, [criterion(coef) for coef in more.coef]])
        sizes = np.append(sizes, skipped)
        path = SearchResult(
            np.concatenate([path.coef, more.coef]),
            Stop.worst([path.stop, more.stop]),
            np.concatenate([path.kinds, more.kinds]),
        )
    order = sizes.argsort()  # so that the smallest of equal models wins
    best = order[values[order].argmin(axis=0)], np.arange(design.n_targets)
    chosen = sizes[best[0]]
    spare = as_variables(design, options.groups).n_live > grid[-1] > n_forced
    result = SearchResult(path.coef[best], path.stop, path.kinds[best])
    return Choice(result, chosen, bool(spare and chosen.max() == grid[-1]))


def count_rows(design: Design) -> float:
    """Return the m of the criteria, in which a weight counts as so many rows."""
    return design.moments.weight * design.store.weight_unit


def _skipped_beside(sizes: Array, best: Array) -> Array:
    """Return the sizes between the neighbours of these entries of an ascending grid."""
    wanted = np.zeros(sizes[-1] + 1, bool)
    for at in np.unique(best):
        wanted[sizes[max(at - 1, 0)] : sizes[min(at + 1, len(sizes) - 1)]] = True
    wanted[sizes] = False
    return np.flatnonzero(wanted)


class _Criterion:
    """Gives each target's criterion for some coefficients, less a constant."""

    def __init__(self, design: Design, extended: bool, options: Options) -> None:
        self._design, self._options = design.with_alpha(0.0), options
        self._variables = as_variables(design, options.groups)
        self._has_ridge = design.alpha > 0
        self._gram, self._n_rows = Gram(self._design), count_rows(design)
        self._forced = self._variables.mask_of(options.forced)
        n_optional = int(np.count_nonzero(self._variables.live & ~self._forced))
        self._per_variable = 2 * log(max(n_optional, 1)) if extended else 0.0

    def __call__(self, coef: Array) -> Array:
        design = self._design
        _, squares = design.gradient(design.from_coef(coef))
        # Below the square of the rounding, one exact fit is no better than another.
        misfits = self._n_rows * np.log(np.maximum(squares, EPS**2))
        if not self._options.joint:
            return misfits + [self._charge(row != 0, 1) for row in coef]
        n_varying = int(np.count_nonzero(design.target_norms))
        total = misfits.sum() + self._charge(coef.any(axis=0), n_varying)
        return np.full(len(coef), total)

    def _charge(self, used: Array, n_targets: int) -> float:
        """Return the penalty of a support that so many targets share."""
        chosen = self._variables.mask_of(used)
        n_optional = np.count_nonzero(chosen & ~self._forced)
        (columns,) = used.nonzero()
        rank = len(columns)
        # Only groups and a ridge penalty let dependent columns into a fit.
        if rank and (self._options.groups is not None or self._has_ridge):
            rank = lapack.dpstrf(self._gram.block(columns), tol=MIN_PIVOT)[2]
        per_column = n_targets * log(self._n_rows)
        return rank * per_column + n_optional * self._per_variable
