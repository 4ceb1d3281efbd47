"""A few rows that stand for all of a stream's, as a problem for the other solvers."""

from dataclasses import dataclass
from functools import cached_property

from ..._data.memory import MemoryStore
from ..._design.design import Design
from ..._design.moments import MIN_SQUARES
from ..._utils.typing import Array
from .chunk import design_fields


@dataclass(frozen=True)
class ReducedDesign(Design):
    """Rows of a triangular factor, which carry the rounding of the rows that are gone.

    The factor is float64 and centred, so it would not show that rounding itself.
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
    """Zero the columns that ever heavier rows have left too small to square."""
    # Design.measure refuses those. It sums the squares of the differences from one row,
    # which may be smaller than these, hence the margin.
    return columns * ((columns**2).sum(axis=0) > 4 * len(columns) * MIN_SQUARES)
