"""An interval for each chosen column, and a test for each chosen group."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from ..._utils.threads import map_in_order
from ..._utils.typing import Array
from ..progress import Progress
from . import truncated
from .effects import Effect, SupportFit
from .line_search import find_region


@dataclass
class SelectiveInference:
    """Inference on a ``fit`` whose support a search chose, among very many.

    ``keeps_support(change)`` repeats the search on y + change, from any thread.
    """

    fit: SupportFit
    keeps_support: Callable[[Array], bool]
    log_n_supports: float
    n_threads: int
    progress: Progress

    def test_columns(self, level: float) -> Array:
        """Return the rows (lower, upper, p-value) of the chosen columns."""
        columns = range(len(self.fit.varies))
        rows = self._map("column", lambda column: self._column(column, level), columns)
        return np.reshape(rows, (-1, 3))

    def test_groups(self, groups: Array, column_p_values: Array) -> Array:
        """Return the p-value of each chosen column's group."""

        def test(group: int) -> float:
            members = groups == group
            if (effect := self.fit.group(members)) is None:
                return 1.0
            if np.count_nonzero(members) == 1:
                return column_p_values[members].item()
            return self._group_p_value(effect)

        distinct, positions = np.unique(groups, return_inverse=True)
        return np.array(self._map("group", test, distinct), float)[positions]

    def _column(self, column: int, level: float) -> tuple[float, float, float]:
        if not self.fit.varies[column]:  # Its coefficient is zero for any y.
            return 0.0, 0.0, 1.0
        effect, error = self.fit.coefficient(column)
        observed, df, log_count = effect.observed, self.fit.df, self.log_n_supports
        cap = truncated.cap(1, df, log_count)
        region = self._region(effect, observed - 2 * cap, observed + 2 * cap)
        if 1 - level > truncated.CAP_RISK:
            lower, upper = truncated.interval(region, observed, df, cap, level)
        else:  # No risk is left for anything but the Bonferroni bound.
            half_width = truncated.cap(1, df, log_count, 1 - level)
            lower, upper = observed - half_width, observed + half_width
        if abs(observed) < cap:
            p_value = truncated.p_value(region, observed, df, cap)
        else:
            p_value = truncated.bonferroni_p_value(observed, 1, df, log_count)
        return lower * error, upper * error, p_value

    def _group_p_value(self, effect: Effect) -> float:
        observed, rank, df = effect.observed, effect.rank, self.fit.df
        cap = truncated.cap(rank, df, self.log_n_supports)
        if observed >= cap:
            return truncated.bonferroni_p_value(observed, rank, df, self.log_n_supports)
        region = self._region(effect, 0, cap)
        return truncated.group_p_value(region, observed, rank, df, cap)

    def _region(self, effect: Effect, low: float, high: float) -> Array:
        def keeps_support(position: float) -> bool:
            change = (position - effect.observed) * effect.step
            return self.progress.cancelled or self.keeps_support(change)

        return find_region(keeps_support, effect.observed, low, high)

    def _map(self, kind: str, test: Callable[[Any], Any], items: Any) -> list[Any]:
        results, start = [], perf_counter()
        try:
            for done, result in enumerate(map_in_order(test, items, self.n_threads), 1):
                results.append(result)
                left = (perf_counter() - start) / done * (len(items) - done)
                self.progress.report(
                    f"{kind} {done} of {len(items)}, {left:.0f} s left"
                )
        except BaseException:
            self.progress.cancelled = True  # so that no thread searches on after Ctrl-C
            raise
        return results
