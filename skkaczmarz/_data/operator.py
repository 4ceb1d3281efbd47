"""A matrix or a linear operator with scaled columns, known by its products."""

from functools import partial
from operator import matmul

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.linalg import norm
from scipy.sparse.linalg import LinearOperator

from .._utils.numerics import EPS, MAX_SCRATCH_ENTRIES, ONLY_ROUNDING, reciprocal
from .._utils.threads import call_interruptibly
from .._utils.typing import Array, Matrix

# A system is small, and may be held as a dense matrix, if it fits in a scratch array
# and its entries times its shorter side, the cost of a factorisation, are at most this.
MAX_DENSE_WORK = 2**31
# Rows count as orthogonal if AAᴴ moves a probe off its line by no more than this.
ORTHOGONAL_TOLERANCE = 1e-4
# Products with this many random vectors estimate a squared norm to a quarter.
N_PROBES = 32
# Columns are scaled if their norms spread by this many times the error of an estimate.
MIN_SPREAD = 1.5


class Operator:
    """A on its non-zero columns, each times ``scale`` to give it a norm of about 1.

    For a matrix, ``matrix`` is that product. A ``LinearOperator`` is only probed, and
    ``eps`` is the precision of its products. ``row_square`` is c if AAᴴ = c I, and
    otherwise None. The vectors are of ``dtype``, which may be complex for a real A.
    """

    def __init__(
        self, A: Matrix, is_complex: bool, rng: Generator, eps: float = EPS
    ) -> None:
        self.n_products, self._n_columns = 0, A.shape[1]
        self.dtype = np.dtype(complex if is_complex or A.dtype.kind == "c" else float)
        self.eps = eps
        self.row_square: float | None = None
        norms = self._probe(A, eps, rng) if is_operator(A) else column_norms(A, rng)
        (live,) = norms.nonzero()
        self.scale, self.shape = 1 / norms[live], (A.shape[0], len(live))
        self.columns = live if len(live) < A.shape[1] else slice(None)
        self._A = A if is_operator(A) else scaled(A[:, self.columns], self.scale)
        self.matrix: Matrix = None if is_operator(A) else self._A

    def dot(self, x: Array) -> Array:
        """Return A x."""
        self._count(x)
        if self.matrix is None:
            x = self.expand(x * self.scale)
        return multiply(self._A, x)

    def adjoint_dot(self, y: Array) -> Array:
        """Return Aᴴy."""
        self._count(y)
        product = multiply(self._A, y, adjoint=True)
        return product[self.columns] * self.scale if self.matrix is None else product

    def column(self, index: int) -> Array:
        """Return one column, at the cost of a product."""
        return self.dot(np.eye(1, self.shape[1], index, self.dtype)[0])

    def expand(self, x: Array) -> Array:
        """Return x with zeros at the columns that are zero."""
        if isinstance(self.columns, slice):
            return x
        full = np.zeros(self._n_columns, x.dtype)
        full[self.columns] = x
        return full

    def to_array(self) -> Array:
        """Return the dense matrix. The caller has made sure that it is small."""
        if self.matrix is None:
            return to_array(self._A, 0)[:, self.columns] * self.scale
        return self.matrix.toarray() if sparse.issparse(self.matrix) else self.matrix

    def smaller_gram(self) -> Array:
        """Return AAᴴ or, if the matrix is tall, AᴴA."""
        A, adjoint = self.matrix, self.matrix.conj().T
        left, right = (A, adjoint) if A.shape[0] <= A.shape[1] else (adjoint, A)
        gram = call_interruptibly(matmul, left, right, flops=A.size * min(A.shape))
        return gram.toarray() if sparse.issparse(gram) else gram

    def column_squares(self, rng: Generator) -> Array:
        """Return about the diagonal of AᴴA. Orthogonal rows leave it uneven."""
        if self.row_square is None:
            return np.ones(self.shape[1])
        return (column_norms(self._A, rng)[self.columns] * self.scale) ** 2

    def row_squares(self, rng: Generator) -> Array:
        """Return about the diagonal of AAᴴ."""
        A = scaled(self._A, self.expand(self.scale)) if self.matrix is None else self._A
        return row_norms(A, rng) ** 2

    def _count(self, vector: Array) -> None:
        self.n_products += 1 + (self._A.dtype.kind != "c" and np.iscomplexobj(vector))

    def _probe(self, A: LinearOperator, eps: float, rng: Generator) -> Array:
        """Return the numbers to divide the columns by, and zero for zero columns."""
        if row_norm := common_row_norm(A, rng):
            # Scaling the columns apart would cost the rows their orthogonality.
            live = A.rmatvec(gaussian_vector(A.shape[0], False, rng)) != 0
            self.row_square = np.count_nonzero(live) / A.shape[0]
            return row_norm / self.row_square**0.5 * live
        norms = _without_rounding(column_norms(A, rng), eps)
        live = norms > 0
        if 2 * np.log(norms[live]).std() < MIN_SPREAD * (2 / N_PROBES) ** 0.5:
            return norm(norms) / np.count_nonzero(live) ** 0.5 * live
        return norms


def is_operator(A: object) -> bool:
    """Tell whether A is known by its products, as a ``LinearOperator`` is."""
    # A data frame may have a column of this name, but a column cannot be called.
    return callable(getattr(A, "matvec", None))


def gaussian_vector(length: int, is_complex: bool, rng: Generator) -> Array:
    """Return independent Gaussian entries of unit variance."""
    if is_complex:
        return rng.standard_normal(2 * length).view(complex) / 2**0.5
    return rng.standard_normal(length)


def is_small(shape: tuple[int, int]) -> bool:
    """Tell whether a system of this shape may be held densely and factorised often."""
    entries = int(shape[0]) * int(shape[1])
    return entries <= MAX_SCRATCH_ENTRIES and entries * min(shape) <= MAX_DENSE_WORK


def multiply(A: Matrix, vector: Array, adjoint: bool = False) -> Array:
    """Return A or Aᴴ times a vector, for a matrix or an operator."""
    if A.dtype.kind != "c" and np.iscomplexobj(vector):
        # A real operator may drop an imaginary part, and a real matrix would be copied.
        real, imaginary = vector.real.copy(), vector.imag.copy()
        return multiply(A, real, adjoint) + 1j * multiply(A, imaginary, adjoint)
    if is_operator(A):
        return A.rmatvec(vector) if adjoint else A.matvec(vector)
    return (A.T @ vector.conj()).conj() if adjoint else A @ vector


def restricted(A: Matrix, rows: Array) -> Matrix:
    """Return some rows of a matrix or a ``LinearOperator``."""
    if not is_operator(A):
        return A.tocsr()[rows] if sparse.issparse(A) else A[rows]

    def adjoint(y: Array) -> Array:
        full = np.zeros(A.shape[0], y.dtype)
        full[rows] = y
        return A.rmatvec(full)

    shape = len(rows), A.shape[1]
    return LinearOperator(shape, lambda x: A.matvec(x)[rows], adjoint, dtype=A.dtype)


def scaled(
    A: Matrix, columns: Array | None = None, rows: Array | None = None
) -> Matrix:
    """Return diag(rows) A diag(columns), for a matrix or a ``LinearOperator``."""
    if is_operator(A):
        left, right = (1.0 if part is None else part for part in (rows, columns))
        return LinearOperator(
            A.shape,
            lambda x: left * A.matvec(right * x),
            lambda y: right * A.rmatvec(left * y),
            dtype=A.dtype,
        )
    if rows is not None:
        A = sparse.diags_array(rows) @ A
    if columns is not None:
        A = A @ sparse.diags_array(columns) if sparse.issparse(A) else A * columns
    return A


def to_array(A: LinearOperator, eps: float) -> Array:
    """Return the matrix of an operator, by a product for each of its shorter side."""
    is_wide, order = A.shape[0] <= A.shape[1], min(A.shape)
    product = partial(multiply, A, adjoint=is_wide)
    vectors = np.array([product(np.eye(1, order, k)[0]) for k in range(order)])
    matrix = vectors.conj() if is_wide else vectors.T
    return matrix * (_without_rounding(_exact_column_norms(matrix), eps) > 0)


def common_row_norm(A: LinearOperator, rng: Generator) -> float | None:
    """Return c if AAᴴ = c² I, which a random vector shows, and otherwise None."""
    y = gaussian_vector(A.shape[0], A.dtype.kind == "c", rng)
    back = A.rmatvec(y)
    row_norm = norm(back) / norm(y)
    again = A.matvec(back / row_norm) / row_norm
    return (
        float(row_norm) if norm(again - y) <= ORTHOGONAL_TOLERANCE * norm(y) else None
    )


def column_norms(A: Matrix, rng: Generator, n_probes: int = N_PROBES) -> Array:
    """Return them exactly for a matrix, and as estimates for a ``LinearOperator``."""
    if not is_operator(A):
        return _exact_column_norms(A)
    squares, unit = np.zeros(A.shape[1]), 0.0
    for _ in range(n_probes):
        sizes = abs(A.rmatvec(gaussian_vector(A.shape[0], A.dtype.kind == "c", rng)))
        # Dividing by the first product's peak keeps the squares from overflowing.
        unit = unit or sizes.max()
        squares += (sizes / unit) ** 2
    return unit * np.sqrt(squares / n_probes)


def row_norms(A: Matrix, rng: Generator, n_probes: int = N_PROBES) -> Array:
    """Return them exactly for a matrix, and as estimates for a ``LinearOperator``."""
    return column_norms(A.H if is_operator(A) else A.T, rng, n_probes)


def _exact_column_norms(A: Matrix) -> Array:
    """Return them without overflow, whatever the size of the entries."""
    sizes = abs(A).astype(np.float64, copy=False)
    peaks = sizes.max(axis=0)
    peaks = (peaks.toarray() if sparse.issparse(A) else peaks).ravel()
    peaks[peaks < np.finfo(np.float64).tiny] = 0
    return peaks * np.sqrt((scaled(sizes, reciprocal(peaks)) ** 2).sum(axis=0))


def _without_rounding(norms: Array, eps: float) -> Array:
    """Return zero for the norms that scaling would blow up from rounding errors."""
    return norms * (norms > ONLY_ROUNDING * eps * norms.max())
