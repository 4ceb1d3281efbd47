"""Equal shares for columns that are equal, but for sign, once they are standardised.

The true posterior is symmetric in such columns. In VAMP that fixed point is unstable,
so rounding would decide which of them takes the coefficient and the probability.
"""

import numpy as np

from ..._design.orthogonal import OrthogonalSystem
from ..._utils.typing import Array

# Columns are told apart by their products with this many fixed random vectors,
N_KEYS = 3
# which agree to this much for duplicates. The products are standard normal.
EQUAL_KEYS = 1e-10


def share_among_duplicates(
    system: OrthogonalSystem, mean: Array, variance: Array, inclusion: Array
) -> None:
    """Average each of these over the duplicates of a column, in place. A row a run."""
    keys = system.adjoint(np.random.default_rng(0).normal(size=(N_KEYS, system.rank)))
    order = abs(keys[0]).argsort()
    signs = np.where(keys[0, order] < 0, -1, 1)
    gaps = abs(np.diff(keys[:, order] * signs, prepend=np.inf))
    (firsts,) = (gaps.max(axis=0) > EQUAL_KEYS).nonzero()
    sizes = np.diff(firsts, append=len(order))
    for values, factors in (mean, signs), (variance, 1), (inclusion, 1):
        shares = np.add.reduceat(values[:, order] * factors, firsts, axis=1) / sizes
        values[:, order] = shares.repeat(sizes, axis=1) * factors
