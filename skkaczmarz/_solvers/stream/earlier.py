"""A few equations R coef = c that take the place of a stream's earlier rows.

They have the same least-squares objective as those rows, up to a constant. An exact
stream has stored them. ``fit`` stores only the columns' norms, so after it their
correlations are estimated from the next chunk, with linear shrinkage towards the
identity (as in Ledoit and Wolf, 2004, but by an amount set by the chunk's shape).
"""

import numpy as np
from scipy import linalg

from ..._design.factor import append_rows
from ..._utils.numerics import reciprocal
from ..._utils.typing import Array
from .chunk import Chunk
from .state import Stream

# The correlations are always shrunk by this much, which keeps R invertible. Columns
# that depend on each other in one chunk need not have done so in the earlier rows.
MIN_SHRINKAGE = 1e-4


def earlier_equations(
    chunk: Chunk, stream: Stream, columns: Array
) -> tuple[Array, Array, Array]:
    """Return R on these columns, c, and the norm of each target that c leaves out."""
    if "factor" in stream:
        root = chunk.reweighting**0.5
        rows = _on_columns(stream["factor"] * root, stream["factor_columns"], columns)
        return rows, stream["rotated_targets"] * root, stream["residual_norms"] * root
    unknown = np.zeros(chunk.n_targets)
    if not chunk.earlier_norms[columns].any():
        return np.zeros((0, len(columns))), np.zeros((0, chunk.n_targets)), unknown
    factor = _estimate_correlation_factor(chunk, columns) * chunk.earlier_norms[columns]
    # The fit solved (Rᵀ R + alpha) coef = Rᵀ c, which gives c.
    coef = stream["coef"][:, columns].T
    invertible = factor + np.diag(factor.diagonal() == 0)
    shrunk = linalg.solve_triangular(invertible, chunk.alpha * coef, trans="T")
    return factor, factor @ coef + shrunk, unknown


def _on_columns(rows: Array, present: Array, wanted: Array) -> Array:
    """Return the wanted columns, with zeros for those that were constant so far."""
    if np.array_equal(present, wanted):
        return rows
    _, source, target = np.intersect1d(present, wanted, return_indices=True)
    result = np.zeros((len(rows), len(wanted)))
    result[:, target] = rows[:, source]
    return result


def _estimate_correlation_factor(chunk: Chunk, columns: Array) -> Array:
    factor = np.zeros((len(columns), len(columns)))
    for X, _ in chunk.batches(columns):
        factor = append_rows(factor, X)
    norms = np.linalg.norm(factor, axis=0)
    shrinkage = np.exp((1 - chunk.store.n_weighted_rows) / len(columns))
    kept = (norms > 0) * (1 - max(shrinkage, MIN_SHRINKAGE))
    correlated = factor * (np.sqrt(kept) * reciprocal(norms))
    return append_rows(np.diag(np.sqrt(1 - kept)), correlated)
