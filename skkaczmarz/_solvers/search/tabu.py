"""Tabu search over swaps of columns (Glover, "Tabu search, part I", 1989).

Each move is the swap S ← S − {i} + {j} that leaves the lowest objective, even if that
is higher than before. The columns i and j then may not move again for some moves, the
tenure, so that the search leaves a local minimum and does not turn back.
"""

from collections import defaultdict

from ..._kernels.exchange import Tableau
from ..._utils.typing import Array
from .problem import NEGLIGIBLE

# Moves for which a column that left stays out. One that entered stays half as long.
TENURE = 7
# An exact fit explains 1. Far above that, rounding has taken over the tableau.
MAX_EXPLAINED = 2


class TabuSearch:
    """Moves on a tableau, and the best subset that they have passed through."""

    def __init__(self, tableau: Tableau, size: int, n_outside: int) -> None:
        self.best: frozenset[int] = frozenset()
        self._tableau, self._record = tableau, -1.0
        self._earlier_bests: set[frozenset[int]] = set()
        # Short tenures in a small tableau, which would otherwise run out of moves.
        self._tenures = min(TENURE, n_outside // 2), min(TENURE, size) // 2

    def enter(self, columns: Array) -> None:
        """Add these columns to the current subset, and bring it to size."""
        self._tableau.enter(columns)
        self._keep_if_best()

    def run(self, patience: int) -> None:
        """Move until ``patience`` moves in a row have found nothing better."""
        locked, swap = self._tableau.locked, self._tableau.swap
        time_out, time_in = self._tenures
        expiring = defaultdict(list)
        move, last_move = 0, patience
        while move < last_move and (pair := swap()):
            leaving, entering = pair
            locked[leaving] = locked[entering] = True
            expiring[move + time_out].append(leaving)
            expiring[move + time_in].append(entering)
            for column in expiring.pop(move, ()):
                locked[column] = False
            move += 1
            if self._keep_if_best():
                last_move = move + patience
        locked[:] = False

    def _keep_if_best(self) -> bool:
        explained = self._tableau.explained
        if not self._record + NEGLIGIBLE < explained < MAX_EXPLAINED:
            return False
        # Rounding can raise a subset's value at each visit, and renew the patience.
        if (subset := frozenset(self._tableau.subset())) in self._earlier_bests:
            return False
        self._earlier_bests.add(subset)
        self.best, self._record = subset, explained
        return True
