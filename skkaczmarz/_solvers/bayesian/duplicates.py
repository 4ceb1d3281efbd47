"""Equal shares for columns that are equal, but for sign, once they are standardised.

The true posterior is symmetric in such columns. In VAMP that fixed point is unstable,
and a sampler visits them equally only in the long run, so rounding or chance would
decide which of them takes the coefficient and the probability.
"""

import numpy as np

from ..._utils.typing import Array
from .system import System

# Columns are told apart by their products with this many fixed random vectors.
N_KEYS = 3
# These products are standard normal, and those of duplicates agree to this much.
EQUAL_KEYS = 1e-10


class Duplicates:
    """The sets of equal columns of a system."""

    def __init__(self, system: System) -> None:
        vectors = np.random.default_rng(0).normal(size=(N_KEYS, system.rank))
        keys = system.adjoint(vectors)
        self._order = order = abs(keys[0]).argsort()
        self._signs = np.where(keys[0, order] < 0, -1, 1)
        gaps = abs(np.diff(keys[:, order] * self._signs, prepend=np.inf))
        (self._firsts,) = (gaps.max(axis=0) > EQUAL_KEYS).nonzero()
        self._sizes = np.diff(self._firsts, append=len(order))

    def share(self, values: Array, signed: bool = False) -> Array:
        """Return the values, one for each column, averaged within each set."""
        signs, shared = self._signs if signed else 1, np.empty_like(values)
        sums = np.add.reduceat(values[..., self._order] * signs, self._firsts, axis=-1)
        shared[..., self._order] = (sums / self._sizes).repeat(self._sizes, -1) * signs
        return shared
