"""The regression problem, rotated so that its rows are orthogonal.

A projection onto all rows is then the sum of those onto each row, for any ridge. One
factorisation of the smaller Gram matrix thus serves every prior and every target.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._data.store import Block
from ..._design.design import Design
from ..._design.gram import Gram
from ..._design.orthogonal import positive_eigenpairs, weighted_rows
from ..._utils.linalg import product
from ..._utils.numerics import EPS
from ..._utils.typing import Array
from .observations import count_noise_terms

# A wide system of up to this many entries is stored, which saves a product each way.
MAX_STORED_ENTRIES = 2**22
# The squared residual of a target of unit norm is only rounding below this.
MIN_OBJECTIVE = (1000 * EPS) ** 2


@dataclass(frozen=True)
class System:
    """A x ≈ b with orthogonal rows. Vectors are the rows of 2-D arrays."""

    eigenvalues: Array  # the squared norms of the rows, positive and ascending
    targets: Array  # (n_targets, rank)
    outside: Array  # the squared norm of the part of each target that no x can fit
    n_observations: float  # the independent terms of noise in a target
    squared_norms: Array  # of the columns
    forward: Callable[[Array], Array]  # gives A x
    adjoint: Callable[[Array], Array]  # gives Aᵀz
    columns: Callable[[Array], Array]  # gives the columns at these indices

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)

    @property
    def n_columns(self) -> int:
        return len(self.squared_norms)


def rotate(design: Design) -> System:
    """Return the system of the columns that vary."""
    tall = design.n_live_columns <= design.store.n_weighted_rows
    system = _from_columns(design) if tall else _from_rows(design)
    n_observations = count_noise_terms(design, system.rank, system.outside)
    return replace(system, n_observations=n_observations)


def _stored(values: Array, targets: Array, outside: Array, columns: Array) -> System:
    """Return the system whose rotated columns are the rows of an array."""
    return System(
        *(values, targets, outside, len(values), np.ones(len(columns))),
        forward=lambda x: x @ columns,
        adjoint=lambda z: z @ columns.T,
        columns=columns.__getitem__,
    )


def _from_columns(design: Design) -> System:
    """With AᵀA = V diag(λ) Vᵀ, the rotated rows are those of diag(√λ) Vᵀ."""
    (live,) = design.scale.nonzero()
    values, vectors = positive_eigenpairs(Gram(design).block(live), design.n_free_rows)
    roots, x = np.sqrt(values), np.zeros((design.n_targets, design.n_columns))
    targets = np.zeros((design.n_targets, len(values)))
    # The second pass starts from the first one's fit. It measures the residual itself,
    # where ‖b‖² less the fitted part would lose any noise below 1e-8 of b.
    for _ in range(2):
        x[:, live] = targets / roots @ vectors.T
        gradients, squares = design.gradient(x)
        step = gradients[:, live] @ vectors / roots
        targets += step
    outside = np.maximum(squares - np.sum(step**2, axis=1), 0)
    vectors *= roots
    return _stored(values, targets, outside, vectors)


def _from_rows(design: Design) -> System:
    """With AAᵀ = U diag(λ) Uᵀ, the rotated system is UᵀA x ≈ Uᵀb."""
    A, b = weighted_rows(design)
    values, vectors = positive_eigenpairs(A.row_gram(), A.shape[1])
    targets = b @ vectors
    outside = np.sum((b - targets @ vectors.T) ** 2, axis=1)
    if not A.sparse and len(values) * A.shape[1] <= MAX_STORED_ENTRIES:
        return _stored(values, targets, outside, A.transposed_dot(vectors.T).T.copy())
    read = _column_reader(design)
    return System(
        *(values, targets, outside, len(values), np.ones(A.shape[1])),
        forward=lambda x: A.dot(x) @ vectors,
        adjoint=lambda z: A.transposed_dot(z @ vectors.T),
        columns=lambda indices: product(read(indices), vectors),
    )


def _column_reader(design: Design) -> Callable[[Array], Array]:
    """Return a function that gives a few of the standardised columns that vary."""
    weights = np.concatenate(list(design.store.map(Block.row_weights)))
    (live,), roots = design.scale.nonzero(), np.sqrt(weights[weights > 0])
    X, rows = design.store.take(np.flatnonzero(weights))

    def read(indices: Array) -> Array:
        chosen = live[indices]
        values = X[:, chosen][rows]
        values = values.toarray() if sparse.issparse(values) else values
        centred = values - design.standardisation.shift[chosen]
        return (centred * design.scale[chosen]).T * roots

    return read
