"""The size that a criterion prefers, with the deviance in place of m·log(RSS / m)."""

import numpy as np
from scipy.linalg import lapack

from ..._design.gram import FEW_COLUMNS, Gram
from ..._utils.typing import Array
from ..search.criteria import Criterion
from ..search.quadratic import DEPENDENT_PIVOT
from ..search.variables import Groups
from .subsets import SubsetSearch, Support


def choose_size(search: SubsetSearch, name: str, grid: Array) -> tuple[Support, int]:
    """Return the support with the lowest criterion, and its size.

    The ascending ``grid`` begins with the number of forced variables. Its sizes, and
    then those that it skips, are fitted as far as they can win.
    """
    values = _Values(search, name)
    best = search.fit(n_forced := int(grid[0]))
    path, lowest = {n_forced: best}, values.of(best)
    # No model of a size has a lower deviance than the best one of any larger size.
    least = np.full(grid[-1] + 1, _deviance_of_all_columns(search))
    skipped = np.setdiff1d(np.arange(n_forced, grid[-1]), grid)
    for size in np.append(grid[1:], skipped).tolist():
        if search.progress.cancelled or values.bound(size, least[size]) >= lowest:
            continue
        smaller = path[max(known for known in path if known < size)]
        path[size] = support = search.extend(smaller, size)
        least[:size] = np.maximum(least[:size], support.model.deviance)
        if (value := values.of(support)) < lowest:
            best, lowest = support, value
    # A path can keep the wrong columns of a small size, so start again from nothing.
    if (size := values.size(best)) > n_forced and not search.progress.cancelled:
        best = min(best, search.fit(size), key=values.of)
    return best, values.size(best)


class _Values:
    """The criterion of the supports of one search."""

    def __init__(self, search: SubsetSearch, name: str) -> None:
        variables, self._forced = search.variables, search.forced
        self._design, self._grouped = (
            search.deviance.design,
            isinstance(variables, Groups),
        )
        self._n_forced = int(np.count_nonzero(self._forced))
        optional = variables.live & ~self._forced
        self._criterion = Criterion(name, self._design, int(np.count_nonzero(optional)))
        # A group brings at least its columns but one, as a full one-hot code does.
        widths = variables.sums(variables.live_columns)[optional]
        self._least_ranks = np.append(0, np.sort(np.maximum(widths - 1, 1)).cumsum())

    def size(self, support: Support) -> int:
        return self._n_forced + int(np.count_nonzero(~self._forced[support.variables]))

    def of(self, support: Support) -> float:
        model, count = support.model, self.size(support) - self._n_forced
        return self._value(model.deviance, self._rank(model.columns), count)

    def bound(self, size: int, deviance: float) -> float:
        """Return the least value at this size, given a bound on the deviance."""
        count = size - self._n_forced
        return self._value(deviance, self._least_ranks[count], count)

    def _value(self, deviance: float, rank: int, count: int) -> float:
        charge = self._criterion.competing_value(1.0, rank, count)
        return deviance * self._design.store.weight_unit + float(charge)

    def _rank(self, columns: Array) -> int:
        if not (self._grouped and len(columns)):
            return len(columns)
        block = Gram(self._design.with_user_alpha(0.0)).block(columns)
        return int(lapack.dpstrf(block, tol=DEPENDENT_PIVOT)[2])


def _deviance_of_all_columns(search: SubsetSearch) -> float:
    """Return that deviance, or zero where it would take long or tell nothing."""
    deviance, (columns,) = search.deviance, search.variables.live_columns.nonzero()
    if deviance.design.is_wide or len(columns) > FEW_COLUMNS:
        return 0.0
    return deviance.fit(
        columns, np.zeros(len(columns)), deviance.null.intercept
    ).deviance
