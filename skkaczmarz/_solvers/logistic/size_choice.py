"""The size that a criterion prefers, with the deviance in place of m·log(RSS / m)."""

from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from ..._design.gram import FEW_COLUMNS, Gram
from ..._utils.typing import Array
from ..search.criteria import Criterion
from ..search.quadratic import DEPENDENT_PIVOT
from ..search.variables import Groups
from .subsets import SubsetSearch, Support

# Without a bound from the model of all columns, a path ends when this many of its steps
# in a row have each gained far less than the criterion charges for them.
PATIENCE = 2
# Far less means less than this fraction. Columns that only gain together, or that hide
# each other as noise, can make the criterion rise a little before it falls.
POOR_GAIN = 0.5


def choose_size(search: SubsetSearch, name: str, grid: Array) -> tuple[Support, int]:
    """Return the support with the lowest criterion, and its size.

    The ascending ``grid`` begins with the number of forced variables.
    """
    values, progress = _Values(search, name), search.progress
    path = _follow(search, values, grid.tolist())
    # Halve the grid's gaps on both sides of the best size, until there are none.
    while True:
        sizes = sorted(path)
        at = int(np.argmin([values.of(path[size]) for size in sizes]))
        gaps = [
            (a, b) for a, b in pairwise(sizes[max(at - 1, 0) : at + 2]) if b > a + 1
        ]
        if progress.cancelled or not gaps:
            break
        for low, high in gaps:
            path[(low + high) // 2] = search.extend(path[low], (low + high) // 2)
    best = path[sizes[at]]
    # A path can keep the wrong columns of a small size, so start again from nothing.
    if (size := values.size(best)) > grid[0] and not progress.cancelled:
        best = min(best, search.fit(size), key=values.of)
    return best, values.size(best)


def _follow(
    search: SubsetSearch, values: "_Values", grid: list[int]
) -> dict[int, Support]:
    """Return the supports of the grid's sizes, as far as a larger one might win."""
    path = {grid[0]: search.fit(grid[0])}
    least, unit = _deviance_of_all_columns(search), values.unit
    last = lowest = values.of(path[grid[0]])
    n_poor = 0
    for smaller, size in pairwise(grid):
        if search.progress.cancelled or (n_poor >= PATIENCE and not least):
            break
        if values.bound(smaller + 1, least) >= lowest:
            break
        path[size] = search.extend(path[smaller], size)
        gain = (path[smaller].model.deviance - path[size].model.deviance) * unit
        value = values.of(path[size])
        n_poor = n_poor + 1 if gain <= POOR_GAIN * (value - last + gain) else 0
        last, lowest = value, min(lowest, value)
    return path


class _Values:
    """The criterion of the supports of one search."""

    def __init__(self, search: SubsetSearch, name: str) -> None:
        variables, self._forced = search.variables, search.forced
        self._design, self._grouped = (
            search.deviance.design,
            isinstance(variables, Groups),
        )
        self.unit = self._design.store.weight_unit  # of the models' deviances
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
        return deviance * self.unit + float(charge)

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
