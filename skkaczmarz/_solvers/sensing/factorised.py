"""The weighted projection of a small system, by a Cholesky factorisation each round."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..._data.operator import Operator, multiply
from ..._design.orthogonal import count_noisy_rows, positive_eigenpairs
from ..._utils.numerics import EPS
from ..._utils.typing import Array
from ..vamp.prior import squared, squared_norms
from .weighted import Projected

# σ² is at least this fraction of the mean eigenvalue of AΓAᴴ. Below it, rounding could
# make the factorisation fail.
MIN_NOISE = 1e-13


class FactorisedProjection:
    """Works on Uᴴ A x = Uᴴ b, where U is an orthonormal basis of the range of A.

    Those rows are orthogonal, and no more than the columns.
    """

    # Rounds of the lasso are cheap here beside the weighted ones.
    lasso_tolerance = 1e-4

    def __init__(self, A: Operator, b: Array) -> None:
        matrix = A.to_array()
        basis = _range_basis(matrix)
        self._A, self._b = basis.conj().T @ matrix, basis.conj().T @ b
        self._row_squares = squared_norms(self._A)
        self._column_squares = squared_norms(matrix.T)
        self._unreachable = float(squared_norms(b - basis @ self._b))
        self.rank = len(self._b)
        self.n_rows = count_noisy_rows(A.shape, self.rank, self._unreachable)

    def restart(self) -> None:
        """Each projection is exact, so there is nothing to forget."""

    def step(self, u: Array, ridge: float) -> Array:
        residual = self._b - multiply(self._A, u)
        return multiply(self._A, residual / (self._row_squares + ridge), adjoint=True)

    def project(self, gamma: Array, noise: float, lags: Array) -> Projected:
        """With C = AΓAᴴ + σ²I and aⱼ a column, τⱼ is 1 / (aⱼᴴ C⁻¹ aⱼ) − γⱼ."""
        weighted = self._A * np.sqrt(gamma)
        covariance = weighted @ weighted.conj().T
        noise = max(noise, MIN_NOISE * np.trace(covariance).real / self.rank)
        factor = np.linalg.cholesky(covariance + noise * np.eye(self.rank))
        whitener, _ = get_lapack_funcs("trtri", [factor])(factor, lower=True)
        A, b = whitener @ self._A, multiply(whitener, self._b)
        # The difference loses its digits where γ is large. τ cannot be less than it
        # would be if all other entries were known.
        precisions = np.maximum(squared_norms(A.T), EPS**2 * self._column_squares)
        tau = np.maximum(1 / precisions - gamma, noise / self._column_squares)
        # The residual is σ² C⁻¹ b, whose expected squared norm is σ⁴ trace(C⁻¹).
        residual = noise * multiply(whitener, b, adjoint=True)
        n_free = noise * squared(whitener).sum() + self.n_rows - self.rank
        excess = (squared_norms(residual) + self._unreachable) / (noise * n_free)
        return Projected(gamma * multiply(A, b, adjoint=True), tau, noise, excess)


def _range_basis(A: Array) -> Array:
    """Return the left singular vectors, from the smaller Gram matrix."""
    m, n = A.shape
    if m <= n:
        return positive_eigenpairs(A @ A.conj().T, n)[1]
    _, right_vectors = positive_eigenpairs(A.conj().T @ A, m)
    # The QR factorisation restores the orthogonality that rounding takes from the
    # smaller singular vectors, so the largest go first.
    return np.linalg.qr(A @ right_vectors[:, ::-1])[0]
