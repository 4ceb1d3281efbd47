"""The first half of extended Kaczmarz: a minimiser, by projections on the columns.

A step is r ← r − (aⱼ·r / ‖aⱼ‖²) aⱼ, with the matching change of xⱼ. The levels of a
one-hot factor are orthogonal, so their steps add up to one exact block projection.
"""

import numpy as np
from numpy.linalg import norm

from ...._data.compressed import scaled_rows, sparse_copy, targets_and_weights
from ...._design.design import Design
from ...._utils.typing import Array
from ..stopping import ASSUMED_SINGULAR_VALUE, COEF_SLACK, stopping_measure
from .equations import CentredMatrix, Equations
from .gram import MAX_PRODUCTS_PER_ENTRY

# A smaller penalty, on a column of unit norm, is too weak to decide among equal fits:
# its pull in the null space is lost in the rounding of the gradient.
MIN_DECISIVE_PENALTY = COEF_SLACK * ASSUMED_SINGULAR_VALUE**2


class Columns:
    """A design on its live columns and its rows of some weight, for all targets."""

    def __init__(self, design: Design) -> None:
        self.design = design = _in_sparse_memory(design)
        y, weights = targets_and_weights(design.store)
        roots = np.sqrt(weights)
        rows = scaled_rows(design.store, roots, design.scale)
        (self.indices,), kept = design.scale.nonzero(), roots > 0
        self.roots = roots[kept]
        q = self.roots / norm(self.roots) if design.fit_intercept else None
        # Short rows are kept until they have given the Gram matrix.
        short = design.entries_per_row <= MAX_PRODUCTS_PER_ENTRY
        stored, transposed = rows.tocsc().T, rows if short else None
        del rows
        self.matrix = CentredMatrix(stored, q, transposed)
        self.penalty = design.penalty[self.indices]
        self.scale = design.relative_scale[self.indices]
        self._targets = design.standardisation.targets(y if kept.all() else y[kept])

    def equations(self, target: int, positive: bool) -> Equations:
        b, zeros = self._targets[:, target] * self.roots, np.zeros(len(self.indices))
        return Equations(self.matrix, self.penalty, zeros, b, bound_u=positive)

    def measure(self, gradient: Array, x: Array) -> float:
        """Estimate the errors, with the penalty or an assumed eigenvalue for H."""
        least = np.maximum(self.penalty, ASSUMED_SINGULAR_VALUE**2)
        error = self.scale * gradient / np.maximum(least, MIN_DECISIVE_PENALTY)
        sizes = norm([gradient / np.sqrt(least), error, self.scale * x], axis=1)
        return float(stopping_measure(*sizes))


def _in_sparse_memory(design: Design) -> Design:
    """Return the design, on a sparse copy of X if X is dense or elsewhere."""
    store = design.store
    if store.sparse and store.in_place:
        return design
    alpha, centred = design.alpha * store.weight_unit, design.fit_intercept
    return Design.measure(sparse_copy(store), alpha=alpha, fit_intercept=centred)
