"""Scales and norms that keep squares within the range of float64.

A and b are divided by powers of two. That is exact, so it does not change the iterates.
"""

import numpy as np
from scipy import linalg, sparse

from ..._utils.typing import Array, Matrix

# With squared row norms between this and its inverse, no step overflows.
SAFE_SQUARED_NORM = 1e100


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
