"""Training data as blocks of rows that tasks are sent to."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._utils.typing import Array, Matrix

Result = TypeVar("Result")


class Block(NamedTuple):
    """Consecutive rows, at least one, in a form that the kernels read."""

    X: Matrix  # C-ordered or canonical CSR, float32 or float64
    y: Array  # (n_rows, n_targets), float32 or float64
    weights: Array | None  # float64, in units of ``Store.weight_unit``
    first_row: int

    def row_weights(self) -> Array:
        return np.ones(len(self.y)) if self.weights is None else self.weights


class Store(ABC):
    """The blocks of one data set, wherever they live.

    A task is a module-level function of a block and some small arguments. It changes
    neither, since a store may run it on any thread or machine, and more than once.
    """

    n_rows: int
    n_columns: int
    n_targets: int
    n_entries: int  # stored in X
    n_weighted_rows: int  # with a weight above zero
    bounds: list[int]  # block k holds the rows from bounds[k] up to bounds[k + 1]
    dtype: np.dtype[Any]
    sparse: bool
    weight_unit: float  # the largest of the user's weights
    in_place: bool  # whether ``take`` reaches any row without a copy
    max_taken_rows: int  # The most rows that ``take`` should be asked for.
    n_threads: int = 1  # The threads of this process that a pass keeps busy.

    @abstractmethod
    def run(self, index: int, task: Callable[..., Result], *args: Any) -> Result:
        """Return ``task(block, *args)`` for one block."""

    @abstractmethod
    def map(self, task: Callable[..., Result], *args: Any) -> Iterable[Result]:
        """Give ``task(block, *args)`` for every block, in order."""

    @abstractmethod
    def total(
        self, task: Callable[..., None], shape: tuple[int, ...], *args: Any
    ) -> Array:
        """Return the sum of all that ``task(block, out, *args)`` adds to ``out``."""

    @abstractmethod
    def take(self, indices: Array) -> tuple[Matrix, Array]:
        """Return a matrix with these rows, which ascend, and their indices in it."""

    @abstractmethod
    def transformed(
        self, function: Callable[..., Matrix], *args: Any, n_columns: int | None = None
    ) -> "Store":
        """Return a store of ``function(X, *args)``, which treats each row alone.

        Give ``n_columns`` if the function changes their number.
        """
