"""Linear systems, real or complex, with one matrix and any number of right-hand sides.

With ``damp``, a system is [A, damp·I] (x, s) = b (Herman, Lent and Hurwitz, 1980). That
is always consistent, and its shortest solution minimises ‖b − A x‖² + damp² ‖x‖². The
*slack* s has one entry for each row. The *unknowns* are x and then any slack.

A and b are divided by powers of two, which keeps their squares within the range of
float64. That is exact, so it does not change the iterates.
"""

from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ..._kernels.matrix_rows import MatrixRows
from ..._utils.typing import Array, Matrix
from .options import StepOptions

# The largest entry of the scaled b, which leaves room for sums of such entries.
MAX_SCALED_TARGET = 2.0**900
# With squared row norms between this and its inverse, no step overflows.
SAFE_SQUARED_NORM = 1e100


class GeneralSystem(ABC):
    """The systems after A is divided by ``a_scale``, and each b by its ``b_scale``.

    b has the shape (m,) or (m, k). Here, every array has one row for each system: the
    ``targets`` are (k, m), and ``b_scale`` and ``x_scale`` are (k, 1). ``real_x`` tells
    that the unknowns are stored as complex numbers, but that x has to be real.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        a_scale: float,
        b: Array,
        is_complex: bool,
        options: StepOptions,
    ) -> None:
        self.shape = self.n_rows, self.n_columns = shape
        self.dtype = np.complex128 if is_complex else np.float64
        self.real_x = is_complex and options.real
        self.a_scale, self.damp = a_scale, options.damp / a_scale
        self.n_unknowns = self.n_columns + (self.n_rows if options.damp else 0)
        self._set_targets(b, options.quantile)

    def with_targets(self, b: Array) -> "GeneralSystem":
        """Return the system of the same matrix with another b."""
        other = copy(self)
        other._set_targets(b, None)
        return other

    def multiply(self, x: Array) -> Array:
        """Return A x for one x, without damping and in the user's units."""
        unknowns = np.zeros(self.n_unknowns, self.dtype)
        unknowns[: self.n_columns] = x
        return self.a_scale * self.products(unknowns, self.n_rows)

    @property
    @abstractmethod
    def row_norms(self) -> Array:
        """The norm of each row of the scaled [A, damp·I]."""

    @abstractmethod
    def products(self, unknowns: Array, n_rows: int) -> Array:
        """Return the products of the first rows with one system's unknowns."""

    @abstractmethod
    def count_nonzero(self, rows: Array) -> Array | None:
        """Count the masked rows that contain each column, or return None if unknown."""

    def _set_targets(self, b: Array, quantile: float | None) -> None:
        self.targets = np.array(b.T, self.dtype, order="C", ndmin=2)
        self.n_systems = len(self.targets)
        scales = [
            _target_scale(row, quantile) if row.any() else self.a_scale
            for row in self.targets
        ]
        self.b_scale = np.array([[scale] for scale in scales])
        self.x_scale = np.array([[solution_scale(s, self.a_scale)] for s in scales])
        self.targets /= self.b_scale


class MatrixSystem(GeneralSystem):
    """Systems whose A is a finite array or canonical CSR matrix, of either precision.

    A is copied only if it is not C-ordered, or is real in a complex system.
    """

    def __init__(
        self, A: Matrix, b: Array, is_complex: bool, options: StepOptions
    ) -> None:
        if is_complex:
            A = A.astype(np.result_type(A.dtype, np.complex64), copy=False)
        self.matrix, a_scale = scaled_rows(A, options.damp, options.real)
        super().__init__(A.shape, a_scale, b, is_complex, options)

    @cached_property
    def row_norms(self) -> Array:
        return np.sqrt(self.matrix.squared_norms)

    def products(self, unknowns: Array, n_rows: int) -> Array:
        return self.matrix.products(unknowns, n_rows)

    def count_nonzero(self, rows: Array) -> Array:
        return self.matrix.count_nonzero(np.flatnonzero(rows))


def scaled_rows(
    A: Matrix, damp: float = 0.0, real_x: bool = False
) -> tuple[MatrixRows, float]:
    """Return the rows of [A, damp·I], and the scale by which they were divided."""
    rows = MatrixRows(A, 1, damp, real_x)
    if are_in_safe_range(rows.squared_norms):
        return rows, 1.0
    a_scale = matrix_scale(A, damp)
    return MatrixRows(A, 1 / a_scale, damp, real_x), a_scale


def _target_scale(b: Array, quantile: float | None) -> float:
    """The entries above the quantile may be corrupted, so they do not set the scale."""
    largest = power_of_two(b)
    if quantile is None:
        return largest
    sizes = np.maximum(abs(b.real), abs(b.imag))
    trusted = np.quantile(sizes[sizes > 0], [quantile], method="lower")
    return max(power_of_two(trusted), largest / MAX_SCALED_TARGET)


def are_in_safe_range(squared_norms: Array) -> bool:
    return bool(1 / SAFE_SQUARED_NORM < squared_norms.max() < SAFE_SQUARED_NORM)


def matrix_scale(A: Matrix, damp: float = 0.0) -> float:
    """Return a power of two near the largest entry of ``[A, damp * I]``."""
    entries = A.data if sparse.issparse(A) else A
    return power_of_two(np.array([_largest_part(entries), damp]))


def solution_scale(b_scale: float, a_scale: float) -> float:
    x_scale = b_scale / a_scale
    if not 0 < x_scale < np.inf:
        raise ValueError(
            "The matrix and the right-hand side differ so much in magnitude that "
            "the solution is outside the range of float64. Rescale one of them."
        )
    return x_scale


def power_of_two(values: Array) -> float:
    """Return a power of two near the largest magnitude, whose inverse is finite."""
    exponent = int(np.frexp(_largest_part(values))[1]) - 1
    return 2.0 ** max(exponent, np.finfo(np.float64).minexp)


def norm(vector: Array) -> float:
    """Return the Euclidean norm, also where the squares overflow or underflow."""
    # np.vdot would wake BLAS's threads, which then spin on the cores that steps need.
    square = float(np.einsum("i,i", vector.conj(), vector).real)
    if 1 / SAFE_SQUARED_NORM < square < np.inf:
        return square**0.5
    return float(linalg.norm(vector, check_finite=False))  # slower, as it rescales


def _largest_part(values: Array) -> float:
    """Return the largest magnitude of a real or imaginary part, without a copy."""
    parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
    return max(max(float(v.max(initial=0)), -float(v.min(initial=0))) for v in parts)
