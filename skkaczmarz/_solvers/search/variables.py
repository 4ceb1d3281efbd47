"""What the search chooses among: single columns, or groups that enter whole."""

from functools import cached_property

import numpy as np

from ..._design.design import Design
from ..._design.gram import Gram
from ..._utils.typing import Array

# The groups' own blocks of H are cut from blocks of about this many columns. Wider ones
# would waste more products between groups, and narrower ones would need more passes.
COLUMNS_PER_PASS = 256


class Variables:
    """The columns of a design, each a variable of its own."""

    def __init__(self, design: Design) -> None:
        self._design, self.count = design, design.n_columns

    @cached_property
    def live(self) -> Array:
        """The mask of the variables that are not constant."""
        return self.mask_of(self._design.scale > 0)

    @cached_property
    def n_live(self) -> int:
        return int(np.count_nonzero(self.live))

    @property
    def mean_width(self) -> float:
        """The columns that vary, for each variable that does."""
        return self._design.n_live_columns / self.n_live if self.n_live else 1.0

    def columns_of(self, variables: Array) -> Array:
        """Return the columns of these variables, in their order."""
        return variables

    def sums(self, values: Array) -> Array:
        """Add up one value for each column to one for each variable."""
        return values

    def mask_of(self, columns: Array) -> Array:
        """Return the mask of the variables that have a column in this mask."""
        return columns


class Groups(Variables):
    """Variables of several columns. ``labels`` numbers each column's group from 0."""

    def __init__(self, design: Design, labels: Array) -> None:
        super().__init__(design)
        self.labels, self.widths = labels, np.bincount(labels)
        self.count = len(self.widths)

    @cached_property
    def _order(self) -> Array:
        return self.labels.argsort(kind="stable")

    @cached_property
    def _firsts(self) -> Array:
        """Where each group begins in ``_order``."""
        return self.widths.cumsum() - self.widths

    def columns_of(self, variables: Array) -> Array:
        bounds, widths = self.bounds(variables), self.widths[variables]
        offsets = np.repeat(self._firsts[variables] - bounds[:-1], widths)
        return self._order[offsets + np.arange(bounds[-1])]

    def sums(self, values: Array) -> Array:
        return np.bincount(self.labels, values, self.count)

    def mask_of(self, columns: Array) -> Array:
        return self.sums(columns) > 0

    def bounds(self, variables: Array) -> Array:
        """Return where each group begins in ``columns_of``, and where the last ends."""
        return np.concatenate([[0], self.widths[variables].cumsum()], dtype=np.intp)

    def own_blocks(self, gram: Gram) -> tuple[Array, Array]:
        """Return the groups' blocks of H in one vector, and where each begins."""
        ends = (self.widths**2).cumsum()
        blocks, starts = np.empty(ends[-1]), ends - self.widths**2
        (cuts,) = np.diff(self._firsts // COLUMNS_PER_PASS).nonzero()
        for groups in np.split(np.arange(self.count), cuts + 1):
            labels = self.labels[columns := self.columns_of(groups)]
            own = gram.block(columns)[labels[:, np.newaxis] == labels]
            blocks[starts[groups[0]] : ends[groups[-1]]] = own
        return blocks, starts


def as_variables(design: Design, labels: Array | None) -> Variables:
    """Return the groups of these labels or, if none has two columns, the columns."""
    if labels is None or labels.max() + 1 == len(labels):
        return Variables(design)
    return Groups(design, labels)
