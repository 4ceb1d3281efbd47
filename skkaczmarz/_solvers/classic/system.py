"""A linear system as the paper's iterations see it: one row at a time."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from ..._kernels import passes, rk, srk_dense, srk_sparse
from ..._kernels.matrix_rows import MatrixRows
from ..._kernels.rows import Rows
from ..._utils.typing import Array, Matrix

# With squared row norms between this and its inverse, no step overflows.
SAFE_SQUARED_NORM = 1e100
# The largest entry of the scaled b, which leaves room for sums of such entries.
MAX_SCALED_TARGET = 2.0**900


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
        self.b_scale = self._target_scale(b) if b.any() else a_scale
        self.x_scale = self.b_scale / a_scale
        if not 0 < self.x_scale < np.inf:
            raise ValueError(
                "The matrix and the right-hand side differ so much in magnitude that "
                "the solution is outside the range of float64. Rescale one of them."
            )
        self.targets = b / self.b_scale

    def _target_scale(self, b: Array) -> float:
        return _power_of_two(b)

    def _weigh(self, squares: Array) -> Array:
        if self._weights is None:
            return squares
        # The squares of a deleted row may have overflowed.
        return np.where(self._weights, squares, 0) * self._weights

    @abstractmethod
    def _load(self, A: Matrix, a_scale: float) -> Array:
        """Take the rows of ``A / a_scale`` and return their squared norms."""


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
        self.target_norm = float(np.sqrt(self._weigh(self.targets**2).sum()))
        self._forced = np.zeros(self.n_columns, np.uint8)

    def _load(self, A: Matrix, a_scale: float) -> Array:
        self._inverse_scale = 1 / a_scale
        scales = None if a_scale == 1 else np.full(self.n_columns, self._inverse_scale)
        self._rows = Rows(A, self._shift, scales)
        return passes.squared_norms(self._rows)

    def residual_norm(self, x: Array) -> float:
        """Return the norm of b - A x, with weights scaled to a maximum of 1."""
        _, squares = passes.residual_products(
            self._rows,
            self._weights,
            self.targets[:, None],
            self._inverse_scale * x[None],
        )
        return float(np.sqrt(squares[0]))

    def project(self, order: Array, relaxation: float, x: Array) -> None:
        """Project x, in place, onto each row in ``order``."""
        rk.project(self._rows, order, self.targets[order][:, None], x[None], relaxation)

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
        kernel = srk_sparse if self.sparse else srk_dense
        steps = order, self.targets[order], off_weights, sizes, relaxation
        kernel.weighted_steps(self._rows, *steps, x, inside, self._forced, False)


class GeneralSystem(System):
    """The system ``A x = b``, real or complex, for the kernel that takes any option.

    A is a finite array or canonical CSR matrix, in single or double precision. It is
    copied only if it is not C-ordered, or is real in a complex system. The entries
    of b above a ``quantile`` may be corrupted, and do not set its scale.
    """

    def __init__(
        self, A: Matrix, b: Array, is_complex: bool, quantile: float | None
    ) -> None:
        self._quantile = quantile
        self.dtype = np.complex128 if is_complex else np.float64
        if is_complex:
            A = A.astype(np.result_type(A.dtype, np.complex64), copy=False)
        super().__init__(A, b, None)

    def _load(self, A: Matrix, a_scale: float) -> Array:
        self.matrix = MatrixRows(A, 1 / a_scale)
        return self.matrix.squared_norms

    def _target_scale(self, b: Array) -> float:
        largest = _power_of_two(b)
        if self._quantile is None:
            return largest
        sizes = np.maximum(abs(b.real), abs(b.imag))
        trusted = np.quantile(sizes[sizes > 0], [self._quantile], method="lower")
        return max(_power_of_two(trusted), largest / MAX_SCALED_TARGET)

    def residuals(self, x: Array) -> Array:
        """Return b - A x."""
        return self.targets - self.matrix.products(x)


def _power_of_two(values: Array) -> float:
    """Return a power of two near the largest magnitude, whose inverse is finite."""
    parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
    peak = max(max(float(v.max(initial=0)), -float(v.min(initial=0))) for v in parts)
    return 2.0 ** max(int(np.frexp(peak)[1]) - 1, np.finfo(np.float64).minexp)
