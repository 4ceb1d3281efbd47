"""The Gram matrix of sparse rows, where it is about as small as they are.

A sweep of projections needs only the products of the rows with each other. With these
at hand it reads fewer entries, and only vectors that have one entry for each row.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...._kernels.sparse_gram import lower_gram
from ...._utils.threads import call_interruptibly
from ...._utils.typing import Array, Matrix

# The triangle may hold this many entries for each of the matrix's own, and a small
# matrix counts as having the second number.
MAX_GROWTH, MIN_ENTRIES = 2, 2**16
# Forming it may take this many multiplications for each entry, or some 30 sweeps.
MAX_PRODUCTS_PER_ENTRY = 64


class Compressed(NamedTuple):
    """The arrays of a CSR or CSC matrix, in the types that the kernels read."""

    starts: Array
    indices: Array
    values: Array

    @classmethod
    def of(cls, matrix: Matrix) -> "Compressed":
        indices = matrix.indices.astype(np.intc, copy=False)
        return cls(matrix.indptr.astype(np.int64), indices, matrix.data)


class Triangle(NamedTuple):
    entries: Compressed  # As CSR, and without the diagonal.
    is_upper: bool


def gram_triangle(matrix: Matrix, transposed: Matrix) -> Triangle | None:
    """Return the triangle of S Sᵀ that is quicker to read, unless it is too large.

    Each row that is not empty costs a mispredicted branch, so the fewer the better.
    """
    if (lower := lower_triangle(matrix, transposed)) is None:
        return None
    n = matrix.shape[0]
    filled = np.zeros(n, bool)
    filled[lower.indices] = True
    if 2 * np.count_nonzero(filled) >= np.count_nonzero(np.diff(lower.starts)):
        return Triangle(lower, False)
    return Triangle(Compressed.of(sparse.csr_array(lower[::-1], (n, n)).tocsc()), True)


def lower_triangle(matrix: Matrix, transposed: Matrix) -> Compressed | None:
    """Return S Sᵀ below its diagonal, for a CSR array S, unless it is too large."""
    n, n_entries = matrix.shape[0], max(matrix.nnz, MIN_ENTRIES)
    if (
        matrix.nnz > 2 * MAX_PRODUCTS_PER_ENTRY * matrix.shape[1]
        and n_entries > MIN_ENTRIES
    ):
        return None  # The mean length of the columns rules it out, without a copy.
    transposed = transposed.tocsr()
    if not transposed.has_sorted_indices:  # The kernel stops at the diagonal.
        transposed = transposed.sorted_indices()
    counts = np.diff(transposed.indptr).astype(float)
    n_products = (counts @ counts - matrix.nnz) / 2
    if n_products > MAX_PRODUCTS_PER_ENTRY * n_entries:
        return None
    given = *Compressed.of(matrix), *Compressed.of(transposed)
    starts, indices, values = (
        np.zeros(n + 1, np.int64),
        np.empty(0, np.intc),
        np.empty(0),
    )
    n_done, capacity = 0, n_entries // 2
    while n_done < n:
        if capacity > MAX_GROWTH * n_entries:
            return None
        indices.resize(capacity + n, refcheck=False)
        values.resize(capacity + n, refcheck=False)
        n_done = call_interruptibly(
            lower_gram, *given, n_done, starts, indices, values, flops=n_products
        )
        capacity *= 2
    indices.resize(starts[n], refcheck=False)
    values.resize(starts[n], refcheck=False)
    return Compressed(starts, indices, values)
