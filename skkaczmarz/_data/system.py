"""A linear system as the paper's iterations see it: one row at a time."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from .._kernels import complex_rows, passes, rk, srk_dense, srk_sparse
from .._kernels.rows import Rows
from .._utils.typing import Array, Matrix

# With squared row norms between this and its inverse, no step overflows.
SAFE_SQUARED_NORM = 1e100


class System(ABC):
    """A x = b, rescaled by powers of two so that squares stay in range.

    The methods take x divided by ``x_scale`` and give residuals divided by ``b_scale``.
    They trust their arguments. ``sampling_weights`` are the weighted squared norms of
    the rows.
    """

    dtype: type

    def __init__(self, A: Matrix, b: Array, weights: Array | None) -> None:
        self.n_rows, self.n_columns = A.shape
        self.sparse = sparse.issparse(A)
        self.longest_row = int(np.diff(A.indptr).max()) if self.sparse else A.shape[1]
        self._weights = None if weights is None else weights / np.float64(weights.max())

        a_scale = 1.0
        self.sampling_weights = self._weigh(self._load(A, a_scale))
        if not 1 / SAFE_SQUARED_NORM < self.sampling_weights.max() < SAFE_SQUARED_NORM:
            a_scale = _power_of_two(A.data if self.sparse else A)
            self.sampling_weights = self._weigh(self._load(A, a_scale))

        b = np.asarray(b if weights is None else np.where(weights, b, 0), self.dtype)
        self.b_scale = _power_of_two(b) if b.any() else a_scale
        self.x_scale = self.b_scale / a_scale
        if not 0 < self.x_scale < np.inf:
            raise ValueError(
                "The matrix and the right-hand side differ so much in magnitude that "
                "the solution is outside the range of float64. Rescale one of them."
            )
        self._targets = b / self.b_scale
        self.target_norm = float(np.sqrt(self._weigh(abs(self._targets) ** 2).sum()))

    def _weigh(self, squares: Array) -> Array:
        if self._weights is None:
            return squares
        # The squares of a deleted row may have overflowed.
        return np.where(self._weights, squares, 0) * self._weights

    @abstractmethod
    def _load(self, A: Matrix, a_scale: float) -> Array:
        """Take the rows of ``A / a_scale`` and return their squared norms."""

    @abstractmethod
    def residual_norm(self, x: Array) -> float:
        """Return the norm of b - A x, with weights scaled to a maximum of 1."""

    @abstractmethod
    def project(self, order: Array, relaxation: float, x: Array) -> None:
        """Project x, in place, onto each row in ``order``."""

    @abstractmethod
    def project_weighted(
        self,
        order: Array,
        off_weights: Array,
        sizes: Array,
        relaxation: float,
        x: Array,
        inside: Array,
    ) -> None:
        """Project onto rows weighted off the support: see ``srk_dense``."""


class RealSystem(System):
    """The system ``(X - shift) x = b`` with optional weights on its equations.

    X is a finite array or canonical CSR matrix. It is never densified, nor copied if
    it is C-ordered float32 or float64. A weight leaves its row's hyperplane where it
    is, so it counts only in the sampling weights and the residual.
    """

    dtype = np.float64

    def __init__(
        self,
        X: Matrix,
        b: Array,
        shift: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        self._shift = shift
        super().__init__(X, b, weights)
        self._forced = np.zeros(self.n_columns, np.uint8)

    def _load(self, A: Matrix, a_scale: float) -> Array:
        self._inverse_scale = 1 / a_scale
        scales = None if a_scale == 1 else np.full(self.n_columns, self._inverse_scale)
        self._rows = Rows(A, self._shift, scales)
        return passes.squared_norms(self._rows)

    def residual_norm(self, x: Array) -> float:
        _, squares = passes.residual_products(
            self._rows,
            self._weights,
            self._targets[:, None],
            self._inverse_scale * x[None],
        )
        return float(np.sqrt(squares[0]))

    def project(self, order: Array, relaxation: float, x: Array) -> None:
        rk.project(
            self._rows, order, self._targets[order][:, None], x[None], relaxation
        )

    def project_weighted(
        self,
        order: Array,
        off_weights: Array,
        sizes: Array,
        relaxation: float,
        x: Array,
        inside: Array,
    ) -> None:
        kernel = srk_sparse if self.sparse else srk_dense
        steps = order, self._targets[order], off_weights, sizes, relaxation
        kernel.weighted_steps(self._rows, *steps, x, inside, self._forced, False)


class ComplexSystem(System):
    """The system ``A x = b`` for a finite array or canonical CSR matrix A."""

    dtype = np.complex128

    def __init__(self, A: Matrix, b: Array) -> None:
        super().__init__(A, b, None)

    def _load(self, A: Matrix, a_scale: float) -> Array:
        data = np.require(A.data if self.sparse else A, self.dtype, ["C", "A"]).ravel()
        self._data = data if a_scale == 1 else data / a_scale
        if self.sparse:
            self._columns: Array | None = np.require(A.indices, np.intc, ["C", "A"])
            self._starts = np.require(A.indptr, np.int64, ["C", "A"])
            self._matrix = sparse.csr_array((self._data, A.indices, A.indptr), A.shape)
        else:
            self._columns = None
            self._starts = np.arange(self.n_rows + 1, dtype=np.int64) * self.n_columns
            self._matrix = self._data.reshape(A.shape)
        with np.errstate(over="ignore"):
            return (abs(self._matrix) ** 2).sum(axis=1)

    def residual_norm(self, x: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.linalg.norm(self._targets - self._matrix @ x))

    def project(self, order: Array, relaxation: float, x: Array) -> None:
        sizes = np.full(len(order), self.n_columns, np.intp)
        inside = np.ones(self.n_columns, np.uint8)
        self.project_weighted(order, np.ones(len(order)), sizes, relaxation, x, inside)

    def project_weighted(
        self,
        order: Array,
        off_weights: Array,
        sizes: Array,
        relaxation: float,
        x: Array,
        inside: Array,
    ) -> None:
        steps = order, self._targets[order], off_weights, sizes, relaxation
        complex_rows.weighted_steps(
            self._data, self._columns, self._starts, *steps, x, inside
        )


def _power_of_two(values: Array) -> float:
    """Return a power of two near the largest magnitude, whose inverse is finite."""
    parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
    peak = max(max(float(v.max(initial=0)), -float(v.min(initial=0))) for v in parts)
    return 2.0 ** max(int(np.frexp(peak)[1]) - 1, np.finfo(np.float64).minexp)
