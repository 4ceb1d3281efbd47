"""A x = b rotated so that its rows are orthogonal, from the smaller Gram matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._data.operator import Operator
from .._data.standardised import StandardisedRows
from .._data.store import Block
from .._utils.numerics import EPS
from .._utils.threads import call_interruptibly
from .._utils.typing import Array
from .design import Design, Standardisation
from .gram import Gram

# The largest order of a Gram matrix. Its eigendecomposition takes 2 GB, and about a
# minute.
MAX_ORDER = 8192
# An eigenvalue counts as zero below this many times the rounding error of the Gram
# matrix, which is about EPS √length times the largest eigenvalue.
EIGENVALUE_ROUNDING = 16
# Rotated rows of up to this many entries are stored, which saves a product each way.
MAX_STORED_ENTRIES = 2**22
# A matrix is factorised if the cube of its shorter side is at most this many times its
# entries. Beyond that, the thousands of products of inner iterations cost less.
MAX_WORK_PER_ENTRY = 2**11

# Less than this of a unit b's squared norm may be lost to rounding in its rotation.
MIN_UNREACHABLE = 1e-13

# Maps vectors, held as the rows of an array, to vectors.
Product: TypeAlias = Callable[[Array], Array]


class OrthogonalSystem(NamedTuple):
    """UᴴA x = Uᴴb, where AAᴴ = U diag(eigenvalues) Uᴴ. Threads may share it."""

    eigenvalues: Array  # the positive ones, ascending; a single one if all are equal
    # For x and the indices of its targets: Uᴴ(b − A x), and the squared norm of the
    # rest of b − A x, which is outside the range of A.
    residuals: Callable[[Array, Array], tuple[Array, Array]]
    adjoint: Product  # by AᴴU
    rank: int
    n_rows: float  # of A: the number of independent terms of noise
    n_columns: int
    dtype: np.dtype[Any]


def can_orthogonalise(design: Design) -> bool:
    """Tell whether the smaller Gram matrix is small enough, and can be formed."""
    m, n = design.store.n_weighted_rows, design.n_live_columns
    return 0 < min(m, n) <= MAX_ORDER and (n <= m or m <= design.store.max_taken_rows)


def orthogonalise(design: Design) -> OrthogonalSystem:
    """Return the system of the columns whose scale is not zero, without the penalty."""
    tall = design.n_live_columns <= design.store.n_weighted_rows
    return (_from_columns if tall else _from_rows)(design.with_alpha(0.0))


def positive_eigenpairs(gram: Array, length: int) -> tuple[Array, Array]:
    """Return the eigenpairs above rounding, for a Gram matrix of vectors this long."""
    values, vectors = call_interruptibly(np.linalg.eigh, gram, flops=4 * len(gram) ** 3)
    rounding = EIGENVALUE_ROUNDING * EPS * length**0.5 * values[-1]
    first = np.searchsorted(values, rounding, side="right")
    return values[first:], vectors[:, first:]


def _from_columns(design: Design) -> OrthogonalSystem:
    """With AᵀA = V diag(λ) Vᵀ, the rotated rows are those of diag(√λ) Vᵀ."""
    (live,) = design.scale.nonzero()
    values, vectors = positive_eigenpairs(Gram(design).block(live), design.n_free_rows)
    origin = np.zeros((design.n_targets, design.n_columns))
    correlations, squares = design.gradient(origin)
    b = correlations[:, live] @ vectors / np.sqrt(values)
    unreachable = np.maximum(squares - np.sum(b**2, axis=1), 0)
    vectors *= np.sqrt(values)
    products = lambda x: x @ vectors, lambda z: z @ vectors.T
    return _with_rotated_targets(design, values, *products, b, unreachable)


def _from_rows(design: Design) -> OrthogonalSystem:
    A, targets = weighted_rows(design)
    values, vectors = positive_eigenpairs(A.row_gram(), A.shape[1])
    b = targets @ vectors
    unreachable = np.sum((targets - b @ vectors.T) ** 2, axis=1)
    if A.sparse or len(values) * A.shape[1] > MAX_STORED_ENTRIES:
        products = (
            lambda x: A.dot(x) @ vectors,
            lambda z: A.transposed_dot(z @ vectors.T),
        )
    else:
        rotated = A.transposed_dot(vectors.T)
        products = lambda x: x @ rotated.T, lambda z: z @ rotated
    return _with_rotated_targets(design, values, *products, b, unreachable)


def _with_rotated_targets(
    design: Design,
    values: Array,
    forward: Product,
    adjoint: Product,
    b: Array,
    unreachable: Array,
) -> OrthogonalSystem:
    def residuals(x: Array, targets: Array) -> tuple[Array, Array]:
        return b[targets] - forward(x), unreachable[targets]

    shape = design.n_free_rows, design.n_live_columns
    return OrthogonalSystem(values, residuals, adjoint, len(values), *shape, b.dtype)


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


def orthogonalise_operator(A: Operator, b: Array) -> OrthogonalSystem | None:
    """Return the system of one target, or None if that needs too large a factorisation.

    Each residual is formed before it is rotated, so that the rounding errors of the
    factorisation are relative to it and not to b.
    """
    m, n = A.shape
    adjoint: Product
    if A.row_square is not None:
        values, rank = np.array([A.row_square]), m
        rotate, adjoint = lambda r: r, A.adjoint_dot
    elif A.matrix is None or min(m, n) ** 3 > MAX_WORK_PER_ENTRY * A.matrix.size:
        return None
    else:
        values, rotate, adjoint = _factorise_matrix(A)
        rank = len(values)

    def residuals(x: Array, targets: Array) -> tuple[Array, Array]:
        residual = b - A.dot(x[0])
        rotated = rotate(residual)
        outside = np.vdot(residual, residual).real - np.vdot(rotated, rotated).real
        return rotated[np.newaxis], np.array([max(outside, 0)])

    if rank < m:
        unreachable = np.vdot(b, b).real - np.linalg.norm(rotate(b)) ** 2
        m = count_noisy_rows(A.shape, rank, unreachable)
    return OrthogonalSystem(
        values, residuals, lambda z: adjoint(z[0])[np.newaxis], rank, m, n, A.dtype
    )


def count_noisy_rows(shape: tuple[int, int], rank: int, unreachable: float) -> int:
    """Return the number of independent terms of noise in a b of unit norm.

    ``unreachable`` is the squared norm of b outside the range of A. If that is zero,
    the dependent rows only repeat the others' noise, and are no sign that it is small.
    With independent columns, though, it is taken to mean that b has no noise.
    """
    m, n = shape
    return m if unreachable > MIN_UNREACHABLE or rank == n else rank


def _factorise_matrix(A: Operator) -> tuple[Array, Product, Product]:
    """Return the eigenvalues, and the products of one vector by Uᴴ and by AᴴU."""
    values, vectors = positive_eigenpairs(A.smaller_gram(), max(A.shape))
    if A.shape[0] <= A.shape[1]:
        return (
            values,
            lambda r: (r.conj() @ vectors).conj(),
            lambda z: A.adjoint_dot(vectors @ z),
        )
    roots = np.sqrt(values)
    return (
        values,
        lambda r: (A.adjoint_dot(r).conj() @ vectors).conj() / roots,
        lambda z: vectors @ (roots * z),
    )
