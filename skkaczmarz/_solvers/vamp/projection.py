"""The regularised projection onto all rows of A x = b as one block.

    p = Aᴴz,  where  (AAᴴ + ridge I) z = b − A u

For ridge = 0, u + p is the block Kaczmarz step: the solution nearest to u (Elfving,
"Block-iterative methods for consistent and inconsistent linear equations", 1980).
"""

from typing import NamedTuple, Protocol

import numpy as np

from ..._design.orthogonal import OrthogonalOperator, OrthogonalSystem
from ..._utils.typing import Array
from .prior import squared_norms

# The least ridge, relative to the mean eigenvalue of AAᴴ. Much smaller eigenvalues are
# lost in the rounding of a Gram matrix.
MIN_RIDGE = 1e-12


class Spectrum(NamedTuple):
    """The eigenvalues of AAᴴ, ascending and with zeros, and how often each occurs."""

    values: Array
    counts: Array

    def total(self, terms: Array) -> Array:
        """Return the sum over the eigenvalues of terms given for each of ``values``."""
        return terms @ self.counts

    def median(self, above: float) -> float:
        """Return the median of the eigenvalues above a bound."""
        ranks = np.cumsum(self.counts * (self.values > above))
        return float(self.values[np.searchsorted(ranks, ranks[-1] / 2)])


class Projection(Protocol):
    """All that the iteration knows of A and of the targets b, which have unit norm."""

    spectrum: Spectrum
    min_ridge: float
    n_columns: int
    dtype: np.dtype

    def project(self, u: Array, ridge: Array, targets: Array) -> tuple[Array, Array]:
        """Return p and ‖z‖² for each row of u, given the indices of their targets."""


class OrthogonalProjection:
    """With orthogonal rows, the block projection is the sum of those onto each row."""

    def __init__(self, system: OrthogonalSystem | OrthogonalOperator) -> None:
        self.system, self.n_columns, self.dtype = system, system.n_columns, system.dtype
        values = system.eigenvalues
        counts = np.full(len(values), system.rank / len(values))
        self._nullity = max(system.n_observations - system.rank, 0)
        self.spectrum = Spectrum(np.append(0, values), np.append(self._nullity, counts))
        self.min_ridge = MIN_RIDGE * float(values.mean())

    def project(self, u: Array, ridge: Array, targets: Array) -> tuple[Array, Array]:
        residuals, unreachable = self.system.residuals(u, targets)
        duals = residuals / (self.system.eigenvalues + ridge[:, np.newaxis])
        outside = unreachable / ridge**2 if self._nullity else 0
        return self.system.adjoint(duals), squared_norms(duals) + outside
