"""A x = b rotated so that its rows are orthogonal, from the smaller Gram matrix."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._data.standardised import StandardisedRows
from .._data.store import Block
from .._utils.threads import call_interruptibly
from .._utils.typing import Array
from .design import Design, Standardisation
from .gram import Gram
from .moments import EPS

# The largest Gram matrix. Its eigendecomposition takes 2 GB, and about a minute.
MAX_ORDER = 8192
# A smaller one is decomposed too quickly for Ctrl-C to need a thread.
MIN_INTERRUPTIBLE_ORDER = 512
# Rotated rows of up to this many entries are stored, which saves a product each way.
MAX_STORED_ENTRIES = 2**22

# Maps vectors, held as the rows of an array, to vectors.
Product: TypeAlias = Callable[[Array], Array]


class OrthogonalSystem(NamedTuple):
    """UᵀA x = Uᵀb, where AAᵀ = U diag(eigenvalues) Uᵀ. Threads may share it."""

    eigenvalues: Array  # (rank,), the squared norms of the rotated rows
    forward: Product  # by UᵀA
    adjoint: Product  # by AᵀU
    targets: Array  # Uᵀb, (n_targets, rank)
    unreachable: Array  # (n_targets,), the squared norm of b outside the range of A
    n_rows: float  # of A: the number of independent noise terms
    n_columns: int


def can_orthogonalise(design: Design) -> bool:
    """Tell whether the smaller Gram matrix is within the limit, and within reach."""
    m, n = design.store.n_weighted_rows, design.n_live_columns
    return 0 < min(m, n) <= MAX_ORDER and (n <= m or m <= design.store.max_taken_rows)


def orthogonalise(design: Design) -> OrthogonalSystem:
    """Return the system of the columns whose scale is not zero, without the penalty."""
    tall = design.n_live_columns <= design.store.n_weighted_rows
    return (_from_columns if tall else _from_rows)(design.with_alpha(0.0))


def positive_eigenpairs(gram: Array, length: int) -> tuple[Array, Array]:
    """Return the eigenpairs above rounding, for a Gram matrix of vectors this long."""
    if len(gram) < MIN_INTERRUPTIBLE_ORDER:
        values, vectors = np.linalg.eigh(gram)
    else:
        values, vectors = call_interruptibly(np.linalg.eigh, gram)
    rounding = EPS * (len(gram) + length**0.5) * values[-1]
    first = np.searchsorted(values, 16 * rounding, side="right")
    return values[first:], vectors[:, first:]


def _from_columns(design: Design) -> OrthogonalSystem:
    """With AᵀA = V diag(λ) Vᵀ, the rotated rows are those of diag(√λ) Vᵀ."""
    (live,) = design.scale.nonzero()
    values, vectors = positive_eigenpairs(Gram(design).block(live), design.n_free_rows)
    origin = np.zeros((design.n_targets, design.n_columns))
    correlations, squares = design.gradient(origin)
    targets = correlations[:, live] @ vectors / np.sqrt(values)
    vectors *= np.sqrt(values)
    return OrthogonalSystem(
        values,
        lambda x: x @ vectors,
        lambda z: z @ vectors.T,
        targets,
        np.maximum(squares - np.sum(targets**2, axis=1), 0),
        design.n_free_rows,
        len(live),
    )


def _from_rows(design: Design) -> OrthogonalSystem:
    A, b = weighted_rows(design)
    values, vectors = positive_eigenpairs(A.row_gram(), A.shape[1])
    targets = b @ vectors
    unreachable = np.sum((b - targets @ vectors.T) ** 2, axis=1)
    rest = targets, unreachable, design.n_free_rows, A.shape[1]
    if A.sparse or len(values) * A.shape[1] > MAX_STORED_ENTRIES:
        return OrthogonalSystem(
            values,
            lambda x: A.dot(x) @ vectors,
            lambda z: A.transposed_dot(z @ vectors.T),
            *rest,
        )
    rotated = A.transposed_dot(vectors.T)
    return OrthogonalSystem(
        values, lambda x: x @ rotated.T, lambda z: z @ rotated, *rest
    )


def weighted_rows(design: Design) -> tuple[StandardisedRows, Array]:
    """Return A and the targets b, on the rows of positive weight and live columns."""
    parts = zip(
        *design.store.map(_weighted_targets, design.standardisation), strict=True
    )
    rows, roots, b = map(np.concatenate, parts)
    (live,) = design.scale.nonzero()
    shift, scale = design.standardisation.shift[live], design.scale[live]
    return StandardisedRows(*design.store.take(rows), live, roots, shift, scale), b.T


def _weighted_targets(
    block: Block, standardisation: Standardisation
) -> tuple[Array, Array, Array]:
    weights = block.row_weights()
    (kept,) = weights.nonzero()
    roots = np.sqrt(weights[kept])
    b = standardisation.targets(block.y[kept]) * roots[:, np.newaxis]
    return block.first_row + kept, roots, b
