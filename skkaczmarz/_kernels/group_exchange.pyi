from .._utils.typing import Array
from .exchange import Tableau
from .tabu import TabuSearch

class GroupTableau(TabuSearch):
    def __init__(
        self,
        columns: Tableau,
        bounds: Array,
        blocks: Array,
        block_starts: Array,
        forced: Array,
    ) -> None: ...
    def weigh(self, count: int) -> tuple[Array, Array]: ...
