"""The objective of a support, as a quadratic function of its coefficients."""

from typing import NamedTuple

import numpy as np

from ..._design.design import Design
from ..._design.gram import Gram
from ..._utils.typing import Array

# H cannot tell a column from a dependent one if its pivot, the squared norm of its part
# orthogonal to the others, is below this. The swaps only compare fits, so they can go
# on with fewer digits than a solver needs.
DEPENDENT_PIVOT = 1e-11
# The objective of the empty subset is 1, so a change this small is only rounding.
NEGLIGIBLE = 1e-14
# An objective that is computed from H cannot be told from zero below this.
RESOLUTION = 1e-13
# The least weight of a target in a joint objective, which keeps it from underflowing.
MIN_TARGET_WEIGHT = 1e-100


class Quadratic(NamedTuple):
    """‖b − A x‖² + penalty = 1 − 2cᵀx + xᵀH x, where c = Aᵀb.

    ``gram`` holds H whole, or forms its rows on demand if X is wide. Targets that share
    a support have a column each in c and x, and their objectives are added.
    """

    gram: Gram
    correlations: Array  # c, of shape (n_columns, n_targets)
    targets: Array  # which of the design's targets these are
    target_weights: Array  # b times these has unit norm
    n_rows: int
    n_free_rows: int  # the most rank that the rows can give A
    group_blocks: Array | None = None  # the groups' own blocks of H, end to end

    @classmethod
    def of(
        cls,
        design: Design,
        gram: Gram | None = None,
        correlations: Array | None = None,
        *,
        whole: bool = False,
    ) -> "Quadratic":
        """Return the quadratic of all targets. It reads X only for what is not given.

        With ``whole``, all of H is formed at once.
        """
        gram = gram or Gram(design)
        if whole:
            gram.whole()
        if correlations is None:
            correlations = design.gradient(np.zeros(design.coef_shape))[0].T
        targets, n_rows = np.arange(design.n_targets), design.store.n_weighted_rows
        weights = np.ones(len(targets))
        return cls(gram, correlations, targets, weights, n_rows, design.n_free_rows)

    def for_targets(self, targets: Array, weights: Array) -> "Quadratic":
        """Return the quadratic of these targets, with b in the given proportions."""
        correlations = self.correlations.take(targets, axis=1)
        if len(targets) == 1:
            weights = self.target_weights[:1]
        else:
            weights = np.maximum(weights / weights.max(), MIN_TARGET_WEIGHT)
            weights /= np.linalg.norm(weights)
            correlations *= weights
        return Quadratic(self.gram, correlations, targets, weights, *self[4:])

    def gradient(self, columns: Array, x: Array) -> Array:
        """Return c − H x, for an x that is given on some columns."""
        return self.correlations - self.gram.times(columns, x)
