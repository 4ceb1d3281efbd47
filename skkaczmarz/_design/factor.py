"""QR factors of a few columns, which keep digits that H would lose, and their rank."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._data.store import Block
from .._utils.linalg import invert_upper, panels, permuted_lower_factor, pivoted_qr
from .._utils.numerics import ENTRIES_PER_CHUNK, EPS, ONLY_ROUNDING
from .._utils.typing import Array
from .design import Design, Standardisation

# The reflections that LAPACK applies at once.
PANEL_WIDTH = 16
# A column that the others explain up to this fraction of its norm depends on them.
# Sketching and QR leave errors near 1e-15.
MIN_RANK_CUTOFF = 1e-13
# So does a column that they explain up to this multiple of the rounding in its values.
NOISE_MULTIPLE = 2
# A dependency can involve every column, as with one-hot codes beside an intercept, and
# each adds the rounding of its mean. So the cutoff grows by this much for each column.
CUTOFF_PER_COLUMN = 32 * EPS
# The rounding of a column's values has a norm below this fraction of its cutoff. That
# of many columns, as of float32 shares that sum to 1, adds up to more than one cutoff.
ROUNDING_PER_CUTOFF = 0.25


def triangular_factor(design: Design, columns: Array) -> Array:
    """Return R of the QR factorisation of [A[:, columns], b], in one pass.

    It is square, and includes the rows that turn ridge into least squares.
    """
    ridge = np.diag(np.pad(np.sqrt(design.penalty[columns]), (0, design.n_targets)))
    factors = design.store.map(_factor_block, design.standardisation, columns)
    return reduce(append_rows, factors, ridge)


def append_rows(factor: Array, rows: Array) -> Array:
    """Return the factor of a triangle with further rows beneath it."""
    no_targets = np.empty((len(factor), 0)), np.empty((len(rows), 0))
    return append_equations(factor, no_targets[0], rows, no_targets[1])[0]


def append_equations(
    factor: Array, rotated: Array, rows: Array, targets: Array, triangular: bool = False
) -> tuple[Array, Array, Array]:
    """Add rows x = targets to R x = c; return R, c and the norms of the new residuals.

    LAPACK's dtpqrt factorises a triangle above rows, sparing their zeros if they are
    ``triangular`` too. Its dtpmqrt applies the same reflections to the targets.
    """
    if not rows.size:
        return factor, rotated, np.linalg.norm(targets, axis=0)
    width, norms = min(PANEL_WIDTH, len(factor)), np.zeros(targets.shape[1])
    height = len(rows) if triangular else 0  # of the triangle among the rows
    flops_each = 2 * factor.size + 4 * rotated.size
    for panel in [slice(None)] if triangular else panels(len(rows), flops_each):
        factor, *reflections, _ = lapack.dtpqrt(height, width, factor, rows[panel])
        if len(norms):
            rotated, residuals, _ = lapack.dtpmqrt(
                height, *reflections, rotated, targets[panel], trans="T"
            )
            norms = np.hypot(norms, np.linalg.norm(residuals, axis=0))
    return factor, rotated, norms


def dense_batches(
    block: Block,
    standardisation: Standardisation,
    columns: Array,
    height: int,
    shift_error: Array | float = 0.0,
) -> Iterator[tuple[Array, Array]]:
    """Yield the weighted rows of A[:, columns] and of b, ``height`` at a time.

    ``shift_error`` holds the digits of the columns' centres that the shift lacks.
    """
    shift, scale = standardisation.shift[columns], standardisation.scale[columns]
    weights = block.row_weights()
    (kept,) = weights.nonzero()
    for start in range(0, len(kept), height):
        rows = kept[start : start + height]
        roots = np.sqrt(weights[rows, np.newaxis])
        if sparse.issparse(block.X):
            X = block.X[rows][:, columns].toarray()
        else:
            X = block.X[rows[:, np.newaxis], columns]
        A = (X - shift - shift_error) * scale
        yield A * roots, standardisation.targets(block.y[rows]) * roots


def _factor_block(
    block: Block, standardisation: Standardisation, columns: Array
) -> Array:
    width = len(columns) + len(standardisation.target_columns)
    batches = dense_batches(
        block, standardisation, columns, max(ENTRIES_PER_CHUNK // width, width)
    )
    return reduce(append_rows, map(np.hstack, batches), np.zeros((width, width)))


def rank_cutoffs(noise: Array) -> Array:
    """Return the fraction of each column's norm up to which it counts as dependent."""
    return np.maximum(NOISE_MULTIPLE * noise, least_cutoff(len(noise)))


def least_cutoff(n_columns: int) -> float:
    """Return the cutoff of columns whose own values are exact."""
    return max(MIN_RANK_CUTOFF, CUTOFF_PER_COLUMN * n_columns)


def find_dependencies(rows: Array, cutoffs: Array) -> tuple[Array, Array, Array]:
    """Split columns of unit norm into independent ones and the rest.

    Returns their order, with the independent ones first; the combinations of those that
    give the rest, all divided by their cutoffs; and the distance of each independent
    column from the span of those before it.
    """
    _, factor, order, rank = pivoted_qr(rows, cutoffs, with_q=False)
    if (is_coarse := cutoffs[order[:rank]] > least_cutoff(len(cutoffs))).any():
        # Column k of R⁻¹ is the combination that leaves the k-th distance, over it.
        terms = invert_upper(factor[:rank, :rank])[is_coarse]
        is_clear = ROUNDING_PER_CUTOFF * np.linalg.norm(terms, axis=0) < 1
        rank = int(np.append(is_clear, False).argmin())
    distances = np.abs(factor.diagonal()[:rank]) * cutoffs[order[:rank]]
    if rank == len(cutoffs):
        return order, np.empty((rank, 0)), distances
    inverse = invert_upper(factor[:rank, :rank])
    combinations = inverse @ factor[:rank, rank:]
    # In the user's units, rounding in a combination could outweigh its true terms.
    errors = np.maximum(
        np.linalg.norm(factor[rank:, rank:], axis=0),
        ONLY_ROUNDING * EPS / cutoffs[order[rank:]],
    )
    bounds = np.outer(np.linalg.norm(inverse, axis=1), errors)
    combinations[np.abs(combinations) <= bounds] = 0
    return order, combinations, distances


def least_norm_span(rows: Array, norms: Array, cutoffs: Array) -> Array:
    """Return a basis of the points whose coefficients lie in the row space of X.

    ``rows`` has the Gram matrix of X / norms, and a point is coefficients × norms.
    """
    order, combinations, _ = find_dependencies(rows, cutoffs)
    if (rank := len(combinations)) == len(norms):
        return np.eye(rank)
    row_space = np.empty((len(norms), rank))
    row_space[order] = np.vstack([np.eye(rank), combinations.T])
    row_space *= (cutoffs * norms)[:, np.newaxis]
    # Elimination keeps unrelated groups of columns apart, whatever their scales.
    span = permuted_lower_factor(row_space) * norms[:, np.newaxis]
    return span / np.abs(span).max(axis=0)
