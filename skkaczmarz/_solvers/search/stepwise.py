"""The selection of groups by an information criterion itself.

At each size, a path holds the groups with the least residual. Those are often the
widest, which a criterion then charges the most for, so a path alone can miss its best
model by far. Steps that drop, add and swap groups by the criterion find that model or a
good one, and branch and bound lists the few supports that could still beat it.
"""

from collections.abc import Callable, Iterator
from math import e, exp
from typing import Any, TypeAlias

import numpy as np

from ..._utils.typing import Array
from .problem import Problem
from .proof import Prover
from .quadratic import RESOLUTION
from .swap_gains import weigh_group_swaps
from .working_set import Subset

# Takes objectives, numbers of independent columns and numbers of optional groups.
Value: TypeAlias = Callable[[Any, Any, Any], Array]

# A move must lower the criterion by this much, which is far above its rounding.
MIN_FALL = 1e-6
# So many supports of each size are listed, which are all of them among ten groups.
MAX_RIVALS = 256


class GroupSelection:
    """The choice of one support, of any size, by the ``value`` of a criterion."""

    def __init__(self, problem: Problem, value: Value) -> None:
        self._problem, self._value = problem, value
        self._n_forced = int(np.count_nonzero(problem.forced))

    def select(self, starts: list[Array], prover: Prover) -> Subset:
        """Return the best model that steps reach from the starts or from its rivals."""
        best = min(
            (self._descend(self._fit(start)) for start in starts), key=self._value_of
        )
        rival = min(
            self._list_rivals(self._value_of(best), prover),
            key=self._value_of,
            default=best,
        )
        return (
            self._descend(rival)
            if self._value_of(rival) < self._value_of(best)
            else best
        )

    def _descend(self, current: Subset) -> Subset:
        """Return the fit on groups from which no drop, addition or swap gains."""
        while not self._problem.progress.cancelled:
            members, bar = current.variables, self._value_of(current) - MIN_FALL
            smaller = [
                self._fit(members[members != g]) for g in self._optional(current)
            ]
            best = min(smaller, key=self._value_of, default=current)
            # Swaps cost the most, so they wait until no drop or addition gains.
            for bases in [current], smaller:
                if self._value_of(best) >= bar:
                    larger = (fit for base in bases for fit in self._extend(base))
                    best = min(larger, key=self._value_of, default=current)
            if self._value_of(best) >= bar:
                break
            current = best
        return current

    def _extend(self, base: Subset) -> Iterator[Subset]:
        """Yield the fit with the best further group, if any gains."""
        gains, ranks = self._weigh_additions(base)
        if len(outside := np.flatnonzero(gains > 0)):
            objectives = np.maximum(base.objective - gains[outside], RESOLUTION)
            count = len(self._optional(base)) + 1
            values = self._value(objectives, len(base.columns) + ranks[outside], count)
            yield self._fit(np.append(base.variables, outside[values.argmin()]))

    def _list_rivals(self, bar: float, prover: Prover) -> Iterator[Subset]:
        """Yield for each size the likeliest support to have a value below the bar."""
        forced = self._fit(np.arange(0))
        _, ranks = self._weigh_additions(forced)
        least_ranks = len(forced.columns) + np.sort(ranks[ranks > 0]).cumsum()
        for count, least_rank in enumerate(least_ranks, 1):
            # The criterion is linear in the logarithm of the objective.
            at_one, at_e = self._value(np.array([1, e]), least_rank, count)
            size = self._n_forced + count
            work = prover.allowance(self._problem.with_size(size), 0)
            if not (work and at_one < np.inf):
                return
            cutoff = exp(min((bar - at_one) / (at_e - at_one), 0))
            found = prover.tree.search(
                size, cutoff=cutoff, n_best=MAX_RIVALS, max_work=work
            )
            if found.supports:
                rank = len(forced.columns) + ranks[np.array(found.supports)].sum(axis=1)
                values = self._value(
                    np.maximum(found.objectives, RESOLUTION), rank, count
                )
                yield self._fit(found.supports[values.argmin()])
            if not found.finished:
                return

    def _weigh_additions(self, base: Subset) -> tuple[Array, Array]:
        size = self._n_forced + len(self._optional(base)) + 1
        return weigh_group_swaps(self._problem.with_size(size), base)

    def _value_of(self, subset: Subset) -> float:
        objective = max(subset.objective, RESOLUTION)
        count = len(self._optional(subset))
        return float(self._value(objective, len(subset.columns), count))

    def _optional(self, subset: Subset) -> Array:
        return subset.variables[~self._problem.forced[subset.variables]]

    def _fit(self, groups: Array) -> Subset:
        size = self._n_forced + int(np.count_nonzero(~self._problem.forced[groups]))
        return self._problem.with_size(size).refit(np.sort(groups))
