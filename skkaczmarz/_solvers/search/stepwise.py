"""Stepwise selection of groups by an information criterion.

At each size, a path holds the groups with the least residual. Those are often the
widest, which a criterion then charges the most for, so a path alone can miss its best
model by far. Dropping, adding and swapping groups by the criterion itself finds it.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from ..._utils.typing import Array
from .problem import Problem
from .quadratic import RESOLUTION
from .swap_gains import weigh_group_swaps
from .working_set import Subset

# Takes objectives, numbers of independent columns and numbers of optional groups.
Criterion: TypeAlias = Callable[[Array, Array, Array], Array]

# A move must lower the criterion by this much, which is far above its rounding.
MIN_FALL = 1e-6


def descend(problem: Problem, groups: Array, criterion: Criterion) -> Subset:
    """Return the fit on groups from which no drop, addition or swap gains."""

    def value(subset: Subset) -> float:
        objective = max(subset.objective, RESOLUTION)
        counts = len(subset.columns), len(_optional(problem, subset))
        return float(criterion(np.array(objective), *map(np.array, counts)))

    def with_best_addition(base: Subset) -> Iterator[Subset]:
        size = _count_slots(problem, base.variables) + 1
        gains, ranks = weigh_group_swaps(problem.with_size(size), base)
        (outside,) = np.nonzero(gains > 0)
        objectives = np.maximum(base.objective - gains[outside], RESOLUTION)
        n_groups = np.array(len(_optional(problem, base)) + 1)
        values = criterion(objectives, len(base.columns) + ranks[outside], n_groups)
        if len(outside):
            yield _fit(problem, np.append(base.variables, outside[values.argmin()]))

    current = _fit(problem, groups)
    while not problem.progress.cancelled:
        members, bar = current.variables, value(current) - MIN_FALL
        smaller = [
            _fit(problem, members[members != g]) for g in _optional(problem, current)
        ]
        best = min(smaller, key=value, default=current)
        # Swaps cost the most, so they are weighed only if no drop or addition gains.
        for bases in [current], smaller:
            if value(best) >= bar:
                larger = (fit for base in bases for fit in with_best_addition(base))
                best = min(larger, key=value, default=current)
        if value(best) >= bar:
            break
        current = best
    return current


def _optional(problem: Problem, subset: Subset) -> Array:
    return subset.variables[~problem.forced[subset.variables]]


def _count_slots(problem: Problem, groups: Array) -> int:
    return len(np.union1d(groups, problem.forced.nonzero()[0]))


def _fit(problem: Problem, groups: Array) -> Subset:
    return problem.with_size(_count_slots(problem, groups)).refit(np.sort(groups))
