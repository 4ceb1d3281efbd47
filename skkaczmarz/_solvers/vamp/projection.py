"""The regularised projection onto all rows of A x = b as one block.

    p = Aᴴz,  where  (AAᴴ + ridge I) z = b − A u

For ridge = 0, u + p is the block Kaczmarz step: the solution nearest to u (Elfving,
"Block-iterative methods for consistent and inconsistent linear equations", 1980).

Orthogonal rows give z at once. Others take conjugate gradients, and the eigenvalues
that VAMP needs then come from stochastic Lanczos quadrature (Ubaru, Chen and Saad,
"Fast estimation of tr(f(A)) via stochastic Lanczos quadrature", 2017).
"""

from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator
from scipy.linalg import eigh_tridiagonal

from ..._data.operator import Operator
from ..._design.orthogonal import MIN_UNREACHABLE, OrthogonalOperator, OrthogonalSystem
from ..._utils.typing import Array
from ..conjugate import conjugate_directions
from .prior import squared_norms

# The least ridge, relative to the mean eigenvalue of AAᴴ. Much smaller eigenvalues are
# lost in the rounding of a Gram matrix.
MIN_RIDGE = 1e-12
# Each round of VAMP corrects the error of the last, so a projection is solved only to
# this relative residual.
INNER_TOLERANCE = 1e-4
# A projection counts as quick if it takes at most this many steps.
QUICK_STEPS = 32
# The most steps of a Lanczos process. They cannot resolve eigenvalues that are very
# small, so the ridge is kept above those.
MAX_STEPS = 256
# A Lanczos process ends at this relative residual. The error of its quadrature is about
# the square of that.
QUADRATURE_TOLERANCE = 0.03
# The random vectors that start the processes have this many entries in all, which
# estimates a trace to about 2%,
PROBE_ENTRIES = 2**11
# but there are no more of them than this.
MAX_PROBES = 16
# The columns count as independent if the estimated rank is this fraction of them.
FULL_RANK = 0.9
# The candidates for the least ridge, relative to the largest eigenvalue.
RIDGES = np.geomspace(1e-10, 1, 41)


class Spectrum(NamedTuple):
    """The eigenvalues of AAᴴ, ascending and with zeros, and how often each occurs."""

    values: Array
    counts: Array

    def total(self, terms: Array) -> Array:
        """Return the sum over the eigenvalues of terms given for each of ``values``."""
        return terms @ self.counts

    def degrees_of_freedom(self, ridge: float) -> float:
        """Return Σ λ / (λ + ridge), the rank that a projection with this ridge sees."""
        return float(self.total(self.values / (self.values + ridge)))

    def median(self, above: float) -> float:
        """Return the median of the eigenvalues above a bound."""
        ranks = np.cumsum(self.counts * (self.values > above))
        return float(self.values[np.searchsorted(ranks, ranks[-1] / 2)])


class RidgeProjection(Protocol):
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


class KrylovProjection:
    """The projection for one b. It keeps its last solution, to start the next from."""

    def __init__(
        self, A: Operator, b: Array, row_squares: Array, rng: Generator
    ) -> None:
        self._A, self._b = A, b
        (m, self.n_columns), self.dtype = A.shape, A.dtype
        n_probes = min(-(-PROBE_ENTRIES // m), MAX_PROBES)
        probes = rng.choice([-1.0, 1.0], (n_probes, m)) / m**0.5
        nodes, weights, ridges = zip(*(_quadrature(A, q) for q in probes), strict=True)
        values, counts = np.concatenate(nodes), np.concatenate(weights) * m / n_probes
        zero = RIDGES[0] * values.max()
        rank = counts[values > zero].sum()
        if values.min() <= zero and rank < FULL_RANK * self.n_columns:
            # If b lies in the range of A, the dependent rows only repeat the others'
            # noise. Counting them would make it seem smaller than it is.
            b_nodes, b_weights, _ = _quadrature(A, b)
            if b_weights[b_nodes <= zero].sum() <= MIN_UNREACHABLE:
                counts *= values > zero
        order = values.argsort()
        self.spectrum = Spectrum(values[order], counts[order])
        self.min_ridge = max(ridges)
        self._row_squares = row_squares
        self._duals = np.zeros_like(b)

    def project(self, u: Array, ridge: Array, targets: Array) -> tuple[Array, Array]:
        A, shift = self._A, ridge.item()
        residual = self._b - A.dot(u[0])
        bound = INNER_TOLERANCE**2 * squared_norms(residual)

        def multiply(z: Array) -> Array:
            return A.dot(A.adjoint_dot(z)) + shift * z

        # Start from the best multiple of the last solution, as measured in the norm
        # that conjugate gradients minimise.
        z, image = self._duals, multiply(self._duals)
        if (curvature := np.vdot(z, image).real) > 0:
            factor = np.vdot(z, residual) / curvature
            z, residual = factor * z, residual - factor * image
        diagonal = self._row_squares + shift
        steps = conjugate_directions(multiply, residual, lambda r: r / diagonal)
        for length, direction, left in islice(steps, 4 * MAX_STEPS):
            z = z + length * direction
            if squared_norms(left) <= bound:
                break
        self._duals = z
        return A.adjoint_dot(z)[np.newaxis], squared_norms(z[np.newaxis])


def projects_quickly(A: Operator, row_squares: Array, rng: Generator) -> bool:
    """Tell whether the projection of a random problem takes few steps."""
    image = A.dot(rng.standard_normal(A.shape[1]).astype(A.dtype))
    steps = conjugate_directions(
        lambda z: A.dot(A.adjoint_dot(z)), image, lambda r: r / row_squares
    )
    bound = INNER_TOLERANCE**2 * squared_norms(image)
    return any(squared_norms(left) <= bound for *_, left in islice(steps, QUICK_STEPS))


def _quadrature(A: Operator, start: Array) -> tuple[Array, Array, float]:
    """Return Gauss nodes and weights for AAᴴ, and the least ridge that they resolve.

    The weights are the shares of a unit vector's squared norm along each eigenvalue.
    """
    q = start.astype(A.dtype)
    previous, diagonal, norms = np.zeros_like(q), [], [0.0]
    while True:
        w = A.dot(A.adjoint_dot(q)) - norms[-1] * previous
        diagonal.append(np.vdot(q, w).real)
        w -= diagonal[-1] * q
        norms.append(float(np.linalg.norm(w)))
        exhausted = norms[-1] <= RIDGES[0] * max(diagonal)
        if exhausted or len(diagonal) % 8 == 0:
            # Rounding makes the process repeat eigenvalues. The QL method takes such
            # clusters; stemr, the default of SciPy 1.15, often fails on them.
            nodes, vectors = eigh_tridiagonal(
                diagonal, norms[1:-1], lapack_driver="stev"
            )
            nodes = np.maximum(nodes, 0)
            ridges = RIDGES * (nodes[-1] or 1.0)
            # This is the residual that conjugate gradients would have at each ridge.
            left = (
                norms[-1] * vectors[0] * vectors[-1] @ (1 / np.add.outer(nodes, ridges))
            )
            (unresolved,) = np.nonzero(abs(left[:-1]) > QUADRATURE_TOLERANCE)
            if exhausted or not len(unresolved) or len(diagonal) >= MAX_STEPS:
                return nodes, vectors[0] ** 2, ridges[unresolved.max(initial=-1) + 1]
        previous, q = q, w / norms[-1]
