"""What the search chooses among: single columns, or groups that enter whole."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._design.design import Design
from ..._utils.typing import Array

# A table is narrow if it has at most this many variables. Swaps are then weighed among
# all of them at once, and random subsets cover a good part of them.
MAX_NARROW_VARIABLES = 64
# Those swaps need all of H, which with this many columns takes 32 MiB.
MAX_NARROW_COLUMNS = 2048


class Variables:
    """The columns of a design, each a variable of its own."""

    def __init__(self, live_columns: Array) -> None:
        self.live = self.mask_of(live_columns)  # the variables that are not constant
        self.live_columns, self.n_columns = live_columns, len(live_columns)
        self.count, self.n_live = len(self.live), int(np.count_nonzero(self.live))
        self.n_live_columns = int(np.count_nonzero(live_columns))
        self.mean_width = self.n_live_columns / self.n_live if self.n_live else 1.0
        self.is_narrow = (
            self.count <= MAX_NARROW_VARIABLES and self.n_columns <= MAX_NARROW_COLUMNS
        )

    def columns_of(self, variables: Array) -> Array:
        """Return the columns of these variables, in their order."""
        return variables

    def sums(self, values: Array) -> Array:
        """Add up one value for each column to one for each variable."""
        return values

    def mask_of(self, columns: Array) -> Array:
        """Return the mask of the variables that have a column in this mask."""
        return columns

    def spread(self, values: Array) -> Array:
        """Give each column the value of its variable."""
        return values


class Groups(Variables):
    """Variables of several columns. ``labels`` numbers each column's group from 0."""

    def __init__(self, live_columns: Array, labels: Array) -> None:
        self.labels, self.widths = labels, np.bincount(labels)
        super().__init__(live_columns)
        self._order = labels.argsort(kind="stable")
        self._firsts = self.widths.cumsum() - self.widths  # in that order

    @cached_property
    def block_starts(self) -> Array:
        """Where each group's own square block of H begins, if they lie end to end."""
        return (self.widths**2).cumsum() - self.widths**2

    def columns_of(self, variables: Array) -> Array:
        bounds, widths = self.bounds(variables), self.widths[variables]
        offsets = (self._firsts[variables] - bounds[:-1]).repeat(widths)
        return self._order[offsets + np.arange(bounds[-1])]

    def sums(self, values: Array) -> Array:
        return np.bincount(self.labels, values, len(self.widths))

    def mask_of(self, columns: Array) -> Array:
        return self.sums(columns) > 0

    def spread(self, values: Array) -> Array:
        return values[self.labels]

    def bounds(self, variables: Array) -> Array:
        """Return where each group begins in ``columns_of``, and where the last ends."""
        bounds = np.zeros(len(variables) + 1, np.intp)
        self.widths[variables].cumsum(out=bounds[1:])
        return bounds


class Constraints(NamedTuple):
    """What every support must respect, whatever its size."""

    variables: Variables
    forced: Array  # a mask of the variables
    positive: bool


def as_variables(design: Design, labels: Array | None) -> Variables:
    """Return the groups of these labels or, if none has two columns, the columns."""
    if labels is None or labels.max() + 1 == len(labels):
        return Variables(design.scale > 0)
    return Groups(design.scale > 0, labels)
