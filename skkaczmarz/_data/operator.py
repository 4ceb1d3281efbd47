"""A matrix or a linear operator, known by its products with vectors."""

from collections.abc import Iterator
from functools import reduce
from operator import matmul
from typing import Any

import numpy as np
from numpy.linalg import norm
from numpy.random import Generator
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._utils.threads import call_interruptibly
from .._utils.typing import Array, Matrix

# The two sides of ⟨A x, y⟩ = ⟨x, Aᴴy⟩ may differ by this fraction of their usual size.
ADJOINT_TOLERANCE = 1e-3
# Rows count as orthogonal if AAᴴ moves a probe off its line by no more than this.
ORTHOGONAL_TOLERANCE = 1e-4
# This many probes estimate a squared norm to a quarter.
PROBES = range(32)
# Columns are scaled if their norms spread by this many times the error of an estimate.
MIN_SPREAD = 1.5


class Operator:
    """A on its non-zero columns, each times ``scale`` to give it a norm of about 1.

    For a checked matrix, ``matrix`` is that product. An operator is only probed.
    ``row_square`` is c if AAᴴ = c I, and otherwise None.
    """

    def __init__(self, A: Matrix, is_complex: bool, rng: Generator) -> None:
        self.n_products, self._n_columns = 0, A.shape[1]
        self._is_real = np.dtype(A.dtype).kind != "c"
        self.dtype = np.dtype(complex if is_complex or not self._is_real else float)
        self.eps = _precision(A.dtype)
        self.matrix: Matrix = None
        self.row_square: float | None = None
        self._columns: Array | slice = slice(None)
        self._factors: Array | float = 1.0
        if isinstance(A, LinearOperator):
            self._A, self.shape = A, A.shape
            norms = self._probe(rng)
        else:
            norms = _column_norms(A)
        (live,) = norms.nonzero()
        self.scale, self.shape = 1 / norms[live], (A.shape[0], len(live))
        self.n_zero_columns = A.shape[1] - len(live)
        if self.n_zero_columns:
            self._columns = live
        if isinstance(A, LinearOperator):
            self._factors = self.scale
        else:
            self.matrix = _scaled(A[:, self._columns], self.scale)

    def dot(self, x: Array) -> Array:
        """Return A x."""
        if self.matrix is not None:
            return self._apply(self.matrix.dot, x)
        return self._call("matvec", self.expand(x * self._factors), self.shape[0])

    def adjoint_dot(self, y: Array) -> Array:
        """Return Aᴴy."""
        if self.matrix is not None:
            return self._apply(self.matrix.T.dot, y.conj()).conj()
        product = self._call("rmatvec", y.copy(), self._n_columns)
        return product[self._columns] * self._factors

    def expand(self, x: Array) -> Array:
        """Return x with zeros at the columns that are zero."""
        if isinstance(self._columns, slice):
            return x
        full = np.zeros(self._n_columns, x.dtype)
        full[self._columns] = x
        return full

    def smaller_gram(self) -> Array:
        """Return AAᴴ or, if the matrix is tall, AᴴA."""
        A, adjoint = self.matrix, self.matrix.conj().T
        left, right = (A, adjoint) if A.shape[0] <= A.shape[1] else (adjoint, A)
        gram = call_interruptibly(matmul, left, right, flops=A.size * min(A.shape))
        return gram.toarray() if sparse.issparse(gram) else gram

    def estimate_row_squares(self, rng: Generator) -> Array:
        """Return about the diagonal of AAᴴ."""
        return _mean_squares(self.dot(self._draw(self.shape[1], rng)) for _ in PROBES)

    def _draw(self, length: int, rng: Generator) -> Array:
        """Return Gaussian entries of unit variance."""
        if self._is_real:
            return rng.standard_normal(length)
        return rng.standard_normal(2 * length).view(complex) / 2**0.5

    def _probe(self, rng: Generator) -> Array:
        """Check the adjoint, look for orthogonal rows, and estimate column norms."""
        m, n = self.shape
        x, y = self._draw(n, rng), self._draw(m, rng)
        image, back = self.dot(x), self.adjoint_dot(y)
        unit = max(abs(back).max(), abs(image).max())
        if unit == 0:
            return np.zeros(n)
        image, back = image / unit, back / unit
        again = self.dot(back) / unit
        _check_adjoint(x, image, y, back, (norm(image) * norm(y)) / m**0.5)
        _check_adjoint(back, again, y, back, norm(back) ** 2)
        square = np.vdot(y, again).real / norm(y) ** 2
        if norm(again - square * y) <= ORTHOGONAL_TOLERANCE * norm(again):
            # Scaling the columns apart would cost the rows their orthogonality.
            self.row_square = np.count_nonzero(back) / m
            return unit * (square / self.row_square) ** 0.5 * (back != 0)
        squares = _mean_squares(
            self.adjoint_dot(self._draw(m, rng)) / unit for _ in PROBES
        )
        live = squares > 0
        if np.log(squares[live]).std() < MIN_SPREAD * (2 / len(PROBES)) ** 0.5:
            squares = squares[live].mean() * live
        return unit * np.sqrt(squares)

    def _call(self, method: str, vector: Array, length: int) -> Array:
        """Return a product of the user's operator, checked."""

        def product(part: Array) -> Array:
            try:
                result = np.asarray(getattr(self._A, method)(part))
            except NotImplementedError as error:
                raise TypeError(
                    f"The operator A does not define {method}. Recovery needs both "
                    "matvec and rmatvec, the product with the adjoint."
                ) from error
            except ValueError as error:
                raise ValueError(
                    f"A.{method} failed on a vector of length {len(part)}, for which "
                    f"A.shape promises a result of length {length}: {error}"
                ) from error
            if self._is_real and np.iscomplexobj(result):
                raise TypeError(
                    f"A.{method} gave complex values, but A.dtype is {self._A.dtype}. "
                    "Declare a complex dtype."
                )
            if not np.isfinite(result).all():
                raise ValueError(
                    f"A.{method} gave NaN or infinity for a finite vector."
                )
            self.eps = max(self.eps, _precision(result.dtype))
            # A copy, since an operator may write every result into one buffer.
            return result.astype(np.result_type(part, result)).reshape(length)

        return self._apply(product, vector)

    def _apply(self, product: Any, vector: Array) -> Array:
        """Keep complex vectors from a real A, which may drop their imaginary parts."""
        self.n_products += 1
        if self._is_real and np.iscomplexobj(vector):
            self.n_products += 1
            return product(vector.real.copy()) + 1j * product(vector.imag.copy())
        return product(vector)


def _check_adjoint(x: Array, image: Array, y: Array, back: Array, size: float) -> None:
    gap = abs(complex(np.vdot(y, image)) - complex(np.vdot(back, x)))
    if not gap <= ADJOINT_TOLERANCE * size:
        raise ValueError(
            "A.rmatvec is not the adjoint of A.matvec: vdot(y, A.matvec(x)) differs "
            "from vdot(A.rmatvec(y), x). It must be the conjugate transpose, not the "
            "inverse: check signs, conjugation and the normalisation of any transform."
        )


def _mean_squares(products: Iterator[Array]) -> Array:
    return reduce(np.add, (abs(product) ** 2 for product in products)) / len(PROBES)


def _precision(dtype: Any) -> float:
    inexact = np.dtype(dtype).kind in "fc"
    return max(
        float(np.finfo(kind).eps) for kind in (float, dtype if inexact else float)
    )


def _column_norms(A: Matrix) -> Array:
    """Return them without overflow, whatever the size of the entries."""
    sizes = abs(A).astype(np.float64, copy=False)
    peaks = sizes.max(axis=0)
    peaks = (peaks.toarray() if sparse.issparse(A) else peaks).ravel()
    peaks[peaks < np.finfo(np.float64).tiny] = 0
    sizes = _scaled(sizes, 1 / np.where(peaks, peaks, np.inf))
    return peaks * np.sqrt((sizes**2).sum(axis=0))


def _scaled(A: Matrix, scale: Array) -> Matrix:
    return A @ sparse.diags_array(scale) if sparse.issparse(A) else A * scale
