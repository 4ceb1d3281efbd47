"""A stream's triangular factor, as a small problem that the solvers of fit take."""

from dataclasses import dataclass
from functools import cached_property

from ..._data.memory import MemoryStore
from ..._design.design import Design
from ..._design.moments import MIN_SQUARES
from ..._utils.typing import Array
from .chunk import design_fields


@dataclass(frozen=True)
class ReducedDesign(Design):
    """The rows of a triangular factor, with the rounding error of the original data.

    The solvers judge whether columns are dependent against their rounding error, which
    is larger for float32 data and for columns with a large mean. The factor is float64
    and centred, so that error cannot be read from it, and is passed in as ``noise``.
    """

    noise: Array

    @classmethod
    def of(
        cls, rows: Array, targets: Array, alpha: float, noise: Array
    ) -> "ReducedDesign":
        store = MemoryStore(_without_faded(rows), _without_faded(targets), None)
        design = Design.measure(store, alpha=alpha, fit_intercept=False)
        return cls(**design_fields(design), noise=noise)

    @cached_property
    def column_noise(self) -> Array:
        return self.noise


def _without_faded(columns: Array) -> Array:
    """Set to zero the columns whose squares are close to underflow.

    They arise when the weights keep growing, so that the rows in which a column last
    varied count for almost nothing.
    """
    # Design.measure would refuse such columns. It tests the squared differences from
    # one row, which can be smaller than the squares here, so the threshold is higher.
    return columns * ((columns**2).sum(axis=0) > 4 * len(columns) * MIN_SQUARES)
