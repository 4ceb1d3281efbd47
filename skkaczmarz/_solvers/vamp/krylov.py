"""The block projection of an operator, by conjugate gradients.

The eigenvalues that VAMP needs come from stochastic Lanczos quadrature (Ubaru, Chen and
Saad, "Fast estimation of tr(f(A)) via stochastic Lanczos quadrature", 2017).
"""

from itertools import islice

import numpy as np
from numpy.random import Generator
from scipy.linalg import eigh_tridiagonal

from ..._data.operator import Operator
from ..._design.orthogonal import MIN_UNREACHABLE
from ..._utils.typing import Array
from ..conjugate import conjugate_directions
from .prior import squared_norms
from .projection import Spectrum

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
