"""The regularised projection onto all rows of A x = b as one block."""

from typing import NamedTuple, Protocol

import numpy as np

from ..._design.orthogonal import OrthogonalSystem
from ..._utils.typing import Array
from .prior import squared


class Spectrum(NamedTuple):
    """The eigenvalues of AAᵀ, zeros included, with how often each occurs."""

    values: Array
    counts: Array

    def total(self, terms: Array) -> Array:
        return terms @ self.counts


class Projection(Protocol):
    spectrum: Spectrum
    n_columns: int
    dtype: type

    def project(self, u: Array, ridge: Array, targets: Array) -> tuple[Array, Array]:
        """Return Aᵀz and ‖z‖², where (AAᵀ + ridge I) z = b − A u."""


class FactoredProjection:
    """With orthogonal rows, the block projection is the sum of those onto each row."""

    def __init__(self, system: OrthogonalSystem) -> None:
        self.system, self.n_columns = system, system.n_columns
        self.dtype = system.targets.dtype.type
        rank = len(system.eigenvalues)
        counts = np.append(np.ones(rank), max(system.n_rows - rank, 0))
        self.spectrum = Spectrum(np.append(system.eigenvalues, 0), counts)

    def project(self, u: Array, ridge: Array, targets: Array) -> tuple[Array, Array]:
        system = self.system
        duals = system.targets[targets] - system.forward(u)
        duals /= system.eigenvalues + ridge[:, np.newaxis]
        outside = system.unreachable[targets] * (self.spectrum.counts[-1] > 0)
        return system.adjoint(duals), squared(duals).sum(axis=1) + outside / ridge**2
