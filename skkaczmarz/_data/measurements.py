"""The user's A and b as a system that is linear over one field, real or complex."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.linalg import norm
from scipy.sparse.linalg import LinearOperator

from .._utils.numerics import EPS, ONLY_ROUNDING
from .._utils.typing import Array, Matrix
from .checked_operator import CheckedOperator, precision
from .operator import (
    common_row_norm,
    gaussian_vector,
    is_operator,
    is_small,
    multiply,
    restricted,
    to_array,
)

# Two measurements are copies of each other if they agree to this relative difference.
SAME = 1e-12


class Measurements:
    """The informative rows of A x = b, in the form that the solvers take.

    ``A`` is a matrix or a ``LinearOperator``. If x is real, or the user's operator is
    linear over the reals only, then each complex row is two real rows, and each
    complex unknown is two real ones that follow each other: ``parts_per_unknown`` is 2.
    A small operator is stored as a matrix, unless its rows are orthogonal.

    ``eps`` is the relative precision of the products, and ``data_eps`` that with which
    b is likely to have been computed.
    """

    def __init__(self, A: Matrix, b: Array, real: bool, rng: Generator) -> None:
        self.n_unknowns, self.parts_per_unknown = A.shape[1], 1
        self.checked = None
        if is_operator(A):
            self.checked = A = CheckedOperator(A, "A", rng)
            A.check_adjoint(real, rng)
        # Operators declare half precision by accident, as the least type that holds an
        # integer probe. One that really has it shows it in its results.
        declared = np.dtype(float) if A.dtype == np.float16 else A.dtype
        self.eps = self.checked.eps if self.checked else EPS
        self.data_eps = max(self.eps, precision(declared), precision(b.dtype))
        self._columns: Array | slice = slice(None)
        b = b.astype(np.result_type(b, float))
        A, b = (
            self._from_operator(self.checked, b, real)
            if self.checked
            else self._from_matrix(A, b, real)
        )
        rows = _informative_rows(A, b, rng)
        self._all_rows = A, b
        if len(rows) < len(b):
            A, b = restricted(A, rows), b[rows]
        self.has_orthogonal_rows = False
        if is_operator(A) and len(b):
            self.has_orthogonal_rows = common_row_norm(A, rng) is not None
            if is_small(A.shape) and not self.has_orthogonal_rows:
                A = to_array(A, self.eps)
        self.A, self.b = A, b

    def in_user_form(self, x: Array) -> Array:
        """Return a solution of this system as the user's vector of unknowns."""
        full = np.zeros(self.n_unknowns * self.parts_per_unknown, x.dtype)
        full[self._columns] = x
        return full.view(complex) if self.parts_per_unknown == 2 else full

    def user_indices(self, mask: Array) -> Array:
        """Return the user's unknowns that have a part in a mask of the columns."""
        indices = np.flatnonzero(mask.reshape(-1, self.parts_per_unknown).any(axis=1))
        if isinstance(self._columns, slice):
            return indices
        return self._columns[indices].astype(np.intp)

    def residual_norm(self, x: Array) -> float:
        """Return ‖b − A x‖ over all of the user's rows."""
        A, b = self._all_rows
        return float(norm(b - multiply(A, x), check_finite=False))

    def _from_matrix(self, A: Matrix, b: Array, real: bool) -> tuple[Matrix, Array]:
        if sparse.issparse(A) and A.nnz < A.shape[1]:
            # Nothing of the length of a row is allocated for a very wide matrix.
            self._columns, indices = np.unique(A.indices, return_inverse=True)
            shape = A.shape[0], len(self._columns)
            A = sparse.csr_array((A.data, indices, A.indptr), shape=shape)
        if not (np.iscomplexobj(A) or np.iscomplexobj(b)):
            return A, b
        if not real:
            return A, b.astype(complex)
        stack: Any = sparse.vstack if sparse.issparse(A) else np.vstack
        return stack([A.real, A.imag]), np.concatenate([b.real, b.imag])

    def _from_operator(
        self, A: CheckedOperator, b: Array, real: bool
    ) -> tuple[LinearOperator, Array]:
        if A.is_complex_linear:
            operator = LinearOperator(A.shape, A.matvec, A.rmatvec, dtype=complex)
            return operator, b.astype(complex)
        is_real = not (A.takes_complex or A.gives_complex)
        splits_b = A.gives_complex or (np.iscomplexobj(b) and (real or not is_real))
        splits_x = A.takes_complex and not real
        self.parts_per_unknown = 1 + splits_x

        def forward(x: Array) -> Array:
            return _as_reals(A.matvec(_from_reals(x, splits_x)), splits_b)

        def adjoint(y: Array) -> Array:
            return _as_reals(A.rmatvec(_from_reals(y, splits_b)), splits_x)

        shape = A.shape[0] * (1 + splits_b), A.shape[1] * (1 + splits_x)
        operator = LinearOperator(shape, forward, adjoint, dtype=float)
        return operator, _as_reals(b, True) if splits_b else b


def _as_reals(vector: Array, split: bool) -> Array:
    """Return real and imaginary parts in turn if ``split``, or else the real parts."""
    return np.ascontiguousarray(vector, complex).view(float) if split else vector.real


def _from_reals(vector: Array, split: bool) -> Array:
    return np.ascontiguousarray(vector).view(complex) if split else vector


def _informative_rows(A: Matrix, b: Array, rng: Generator) -> Array:
    """Return the rows that are neither zero nor, with their entry of b, a copy.

    Those others fit every x equally well, or exactly as well as their original. Left
    in, they would count as evidence that there is little noise. A row measured again
    with new noise is kept.

    The products with two random vectors identify a row. A copy may have another sign
    or phase, as do the rows of opposite frequencies for a real x.
    """
    first, second = (
        multiply(A, gaussian_vector(A.shape[1], False, rng) / max(A.shape[1], 1))
        for _ in range(2)
    )
    sizes = np.maximum(abs(first), abs(second))
    least = ONLY_ROUNDING * EPS * sizes.max() if is_operator(A) else 0
    (rows,) = np.nonzero(sizes > least)
    rows = rows[np.argsort(sizes[rows], kind="stable")]
    phases = np.exp(-1j * np.angle(first[rows]))
    marks = np.array([first[rows], second[rows], b[rows]]) * phases
    is_copy = np.all(abs(np.diff(marks)) <= SAME * abs(marks[:, 1:]), axis=0)
    return np.sort(np.delete(rows, 1 + np.flatnonzero(is_copy)))
