"""A x = b rotated so that its rows are orthogonal, from the smaller Gram matrix.

With AAᴴ = U diag(λ) Uᴴ, the rotated system is UᴴA x = Uᴴb. A projection onto all its
rows is the sum of those onto each row, for any ridge. One factorisation thus serves
every prior and every target.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._data.operator import Operator
from .._data.standardised import StandardisedRows
from .._data.store import Block
from .._utils.linalg import product
from .._utils.numerics import EPS, MAX_SCRATCH_ENTRIES, ONLY_ROUNDING, spans
from .._utils.threads import call_interruptibly
from .._utils.typing import Array
from .design import Design, Standardisation
from .factor import rank_cutoffs
from .gram import Gram

# The largest order of a Gram matrix. Its eigendecomposition takes 2 GB, and about a
# minute.
MAX_ORDER = 8192
# Below this fraction of the largest, an eigenvalue has lost half of its digits.
WEAK_EIGENVALUE = EPS**0.5
# Columns of unit norm that cancel to this are dependent. Products with A keep only
# about two digits more.
MIN_CUTOFF = 1e-10
# A matrix is factorised if the cube of its shorter side is at most this many times its
# entries. Beyond that, the thousands of products of inner iterations cost less.
MAX_WORK_PER_ENTRY = 2**11
# Less than this of a unit b's squared norm may be lost to rounding in its rotation.
MIN_UNREACHABLE = 1e-13

# Maps vectors, held as the rows of an array, to vectors.
Product: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class OrthogonalSystem:
    """The rotated system of a design's columns that vary. Threads may share it."""

    eigenvalues: Array  # the squared norms of the rows, positive and ascending
    targets: Array  # (n_targets, rank)
    outside: Array  # the squared norm of the part of each target that no x can fit
    n_observations: float  # the independent terms of noise in a target
    squared_norms: Array  # of the columns
    cutoffs: Array  # a column this near to the span of others depends on them
    forward: Product  # by UᵀA
    adjoint: Product  # by AᵀU
    columns: Callable[[Array], Array]  # gives the columns at these indices
    dtype = np.dtype(float)

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)

    @property
    def n_columns(self) -> int:
        return len(self.squared_norms)

    def residuals(self, x: Array, targets: Array) -> tuple[Array, Array]:
        """Return Uᵀ(b − A x) for these targets, and the squared norm of the rest."""
        return self.targets[targets] - self.forward(x), self.outside[targets]


def can_orthogonalise(design: Design) -> bool:
    """Tell whether the smaller Gram matrix is small enough, and can be formed."""
    m, n = design.store.n_weighted_rows, design.n_live_columns
    return 0 < min(m, n) <= MAX_ORDER and (n <= m or m <= design.store.max_taken_rows)


def orthogonalise(design: Design) -> OrthogonalSystem:
    """Return the system of the columns whose scale is not zero, without the penalty."""
    design, (live,) = design.with_alpha(0.0), design.scale.nonzero()
    norms = (design.column_norms * design.scale)[live]
    cutoffs = np.maximum(rank_cutoffs(design.column_noise[live]), MIN_CUTOFF) * norms
    rotate = _from_columns if len(live) <= design.store.n_weighted_rows else _from_rows
    values, targets, outside, products = rotate(design, live, cutoffs)
    return OrthogonalSystem(
        values, targets, outside, design.n_free_rows, norms**2, cutoffs, *products
    )


# The eigenvalues, ``targets`` and ``outside`` of a system, and its three functions.
_Parts: TypeAlias = tuple[Array, Array, Array, tuple[Product, Product, Product]]


def _from_columns(design: Design, live: Array, cutoffs: Array) -> _Parts:
    """With AᵀA = V diag(λ) Vᵀ, the rotated rows are those of diag(√λ) Vᵀ."""

    def padded(x: Array) -> Array:
        whole = np.zeros((len(x), design.n_columns))
        whole[:, live] = x
        return whole

    values, vectors = accurate_eigenpairs(
        Gram(design).block(live),
        design.n_free_rows,
        lambda x: design.curvature(padded(x))[:, live],
        cutoffs,
    )
    roots, targets = np.sqrt(values), np.zeros((design.n_targets, len(values)))
    # The second pass starts from the first one's fit. It measures the residual itself,
    # where ‖b‖² less the fitted part would lose any noise below 1e-8 of b.
    for _ in range(2):
        gradients, squares = design.gradient(padded(targets / roots @ vectors.T))
        step = gradients[:, live] @ vectors / roots
        targets += step
    outside = np.maximum(squares - np.sum(step**2, axis=1), 0)
    vectors *= roots
    return values, targets, outside, _stored(vectors)


def _from_rows(design: Design, live: Array, cutoffs: Array) -> _Parts:
    """Rotate the rows of positive weight by the eigenvectors of AAᵀ."""
    parts = design.store.map(_weighted_targets, design.standardisation)
    rows, roots, b = map(np.concatenate, zip(*parts, strict=True))
    shift, scale = design.standardisation.shift[live], design.scale[live]
    X, rows = design.store.take(rows)
    A = StandardisedRows(X, rows, live, roots, shift, scale)

    def multiply(z: Array) -> Array:
        batches = spans(len(z), MAX_SCRATCH_ENTRIES // len(live))
        return np.vstack([A.dot(A.transposed_dot(z[batch])) for batch in batches])

    def columns(indices: Array) -> Array:
        chosen = X[:, live[indices]][rows]
        centred = (chosen.toarray() if A.sparse else chosen) - shift[indices]
        return product((centred * scale[indices]).T * roots, vectors)

    of_rows = np.full(len(rows), np.linalg.norm(cutoffs))
    values, vectors = accurate_eigenpairs(A.row_gram(), len(live), multiply, of_rows)
    targets = b.T @ vectors
    outside = np.sum((b.T - targets @ vectors.T) ** 2, axis=1)
    if A.sparse or len(values) * len(live) > MAX_SCRATCH_ENTRIES:
        products: tuple[Product, Product, Product] = (
            lambda x: A.dot(x) @ vectors,
            lambda z: A.transposed_dot(z @ vectors.T),
            columns,
        )
    else:
        products = _stored(A.transposed_dot(vectors.T).T.copy())
    return values, targets, outside, products


def _stored(columns: Array) -> tuple[Product, Product, Product]:
    """Return the functions of a system whose columns are the rows of an array."""
    return lambda x: x @ columns, lambda z: z @ columns.T, columns.__getitem__


def _weighted_targets(
    block: Block, standardisation: Standardisation
) -> tuple[Array, Array, Array]:
    weights = block.row_weights()
    (kept,) = weights.nonzero()
    roots = np.sqrt(weights[kept])
    b = standardisation.targets(block.y[kept]) * roots[:, np.newaxis]
    return block.first_row + kept, roots, b


def positive_eigenpairs(gram: Array, length: int) -> tuple[Array, Array]:
    """Return the eigenpairs above rounding, for a Gram matrix of vectors this long."""
    values, vectors, rounding = _eigenpairs(gram, length)
    first = np.searchsorted(values, rounding, side="right")
    return values[first:], vectors[:, first:]


def _eigenpairs(gram: Array, length: int) -> tuple[Array, Array, float]:
    """Return all eigenpairs, and the eigenvalue that rounding alone could give."""
    values, vectors = call_interruptibly(np.linalg.eigh, gram, flops=4 * len(gram) ** 3)
    return values, vectors, ONLY_ROUNDING * EPS * length**0.5 * values.max(initial=0)


def accurate_eigenpairs(
    gram: Array, length: int, multiply: Product, cutoffs: Array
) -> tuple[Array, Array]:
    """Return the positive eigenpairs, with those that the Gram matrix is too rough for.

    An end time can differ from a start time by 1e-8 of its norm, and the Gram matrix
    holds the square of that. ``multiply`` forms its products from A itself, where the
    columns cancel before they are squared. The weak eigenvectors are thus measured
    again, and rotated until their products with all others are zero. One is dropped if
    the data's own rounding, which ``cutoffs`` gives for each entry, explains it.
    """
    values, vectors, rounding = _eigenpairs(gram, length)
    del gram
    n_weak = np.searchsorted(values, WEAK_EIGENVALUE * values.max(initial=0))
    if not n_weak:
        return values, vectors
    weak, strong = vectors[:, :n_weak], vectors[:, n_weak:]
    products = product(multiply(weak.T), vectors)
    angles = products[:, n_weak:] / values[n_weak:]
    inner = products[:, :n_weak] - product(angles, products[:, n_weak:].T)
    small, rotation, least = _eigenpairs(inner, length)
    turned = product(weak - product(strong, angles.T), rotation)
    strong += product(weak, angles)
    kept = small > np.clip(cutoffs**2 @ turned**2, least, rounding)
    first = n_weak - np.count_nonzero(kept)
    values[first:n_weak], vectors[:, first:n_weak] = small[kept], turned[:, kept]
    return values[first:], vectors[:, first:]


class OrthogonalOperator:
    """What a projection needs of an ``OrthogonalSystem``, for an operator and one b.

    Each residual is formed before it is rotated, so that the rounding errors of the
    factorisation are relative to it and not to b.
    """

    def __init__(self, A: Operator, b: Array) -> None:
        (m, n), self._A, self._b = A.shape, A, b
        self.n_columns, self.dtype = n, A.dtype
        self._rotate: Product = lambda r: r
        self._adjoint: Product = A.adjoint_dot
        if A.row_square is not None:  # One eigenvalue stands for all, which are equal.
            self.eigenvalues, self.rank = np.array([A.row_square]), m
        else:
            self.eigenvalues, vectors = positive_eigenpairs(A.smaller_gram(), max(m, n))
            self.rank, roots = len(self.eigenvalues), np.sqrt(self.eigenvalues)
            if m <= n:
                self._rotate = lambda r: (r.conj() @ vectors).conj()
                self._adjoint = lambda z: A.adjoint_dot(vectors @ z)
            else:
                self._rotate = lambda r: (
                    (A.adjoint_dot(r).conj() @ vectors).conj() / roots
                )
                self._adjoint = lambda z: vectors @ (roots * z)
        unreachable = self._split(b)[1][0] if self.rank < m else 0.0
        self.n_observations = count_noisy_rows(A.shape, self.rank, unreachable)

    def residuals(self, x: Array, targets: Array) -> tuple[Array, Array]:
        return self._split(self._b - self._A.dot(x[0]))

    def adjoint(self, z: Array) -> Array:
        return self._adjoint(z[0])[np.newaxis]

    def _split(self, residual: Array) -> tuple[Array, Array]:
        rotated = self._rotate(residual)
        outside = np.linalg.norm(residual) ** 2 - np.linalg.norm(rotated) ** 2
        return rotated[np.newaxis], np.array([max(float(outside), 0)])


def orthogonalise_operator(A: Operator, b: Array) -> OrthogonalOperator | None:
    """Return the system, or None if that needs too large a factorisation."""
    small = (
        A.matrix is not None and min(A.shape) ** 3 <= MAX_WORK_PER_ENTRY * A.matrix.size
    )
    return OrthogonalOperator(A, b) if small or A.row_square is not None else None


def count_noisy_rows(shape: tuple[int, int], rank: int, unreachable: float) -> int:
    """Return the number of independent terms of noise in a b of unit norm.

    ``unreachable`` is the squared norm of b outside the range of A. If that is zero,
    the dependent rows only repeat the others' noise, and are no sign that it is small.
    With independent columns, though, it is taken to mean that b has no noise.
    """
    m, n = shape
    return m if unreachable > MIN_UNREACHABLE or rank == n else rank
