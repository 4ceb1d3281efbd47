"""The projection of zero onto all rows of A x = b, with a weight for each entry.

    x = Γ Aᴴ(A Γ Aᴴ + σ² I)⁻¹ b,  Γ = diag(γ)

This minimises ‖b − A x‖² / σ² + Σ |xⱼ|² / γⱼ. It is the posterior mean if each xⱼ is
Gaussian with variance γⱼ, and the noise has variance σ². The projection shrinks each
entry: xⱼ is γⱼ / (γⱼ + τⱼ) times a value vⱼ, which is the truth plus an error of
variance τⱼ. That error comes from the noise and from the uncertainty of the others.
"""

from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator
from scipy.linalg import get_lapack_funcs
from scipy.special import digamma

from ..._data.operator import Operator, multiply
from ..._design.orthogonal import count_noisy_rows, positive_eigenpairs
from ..._utils.numerics import EPS
from ..._utils.typing import Array
from ..conjugate import conjugate_directions
from ..vamp.prior import squared, squared_norms
from .mixture import neighbour_mean

# σ² is at least this fraction of the mean eigenvalue of AΓAᴴ. Below it, rounding could
# make the factorisation fail.
MIN_NOISE = 1e-13
# The number of simulated problems. A complex one counts as two.
N_SIMULATED = 4
# A projection ends when the later half of its steps have lowered the objective by less
# than this times σ², for each degree of freedom of the fit,
MIN_IMPROVEMENT = 0.02
# or after this many steps.
MAX_STEPS = 100
# The mean of −log(χ² / N_SIMULATED), for a χ² of that many degrees of freedom.
LOG_BIAS = np.log(N_SIMULATED / 2) - digamma(N_SIMULATED / 2)
# A measured log τ has a standard deviation of about 1. What lies further than this from
# its neighbours' is real, as where two nearly equal columns are both in the support.
MAX_SCATTER = 3.0
# The plain projection ends when its squared residual has fallen to this fraction,
PLAIN_TOLERANCE = 1e-3
# or after this many steps. The next one continues from there.
MAX_PLAIN_STEPS = 4
# Keeps the logarithm of a ratio of squares finite.
TINY = 1e-150
# The last step of Jacobi's method is weighted by this power of the ridge's share of the
# diagonal, which confines it to the entries where the ridge is nearly all of that.
JACOBI_POWER = 8


class Projected(NamedTuple):
    """The result of a weighted projection."""

    x: Array
    tau: Array
    noise: float  # the σ² that was used, which may have been raised to be within reach
    excess: float  # ‖b − A x‖², over what it is expected to be if γ and σ² are right


class WeightedProjection(Protocol):
    """All that the reweighted iteration knows of A and b."""

    n_rows: int  # the number of independent terms of noise in b
    rank: int  # of A, or an upper bound
    lasso_tolerance: float  # the relative change at which the lasso start may end

    def restart(self) -> None:
        """Forget the earlier weighted projections, from which the next would start."""

    def step(self, u: Array, ridge: float) -> Array:
        """Return the step of the plain projection, Aᴴ(AAᴴ + ridge I)⁻¹(b − A u)."""

    def project(self, gamma: Array, noise: float, lags: Array) -> Projected:
        """Return the weighted projection. ``lags`` lead to entries of similar τ."""


class FactorisedProjection:
    """The projection of a small system, by a Cholesky factorisation each round.

    It works on Uᴴ A x = Uᴴ b, where U is an orthonormal basis of the range of A. Those
    rows are orthogonal, and no more than the columns.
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


class IterativeProjection:
    """The projection of a large system, by conjugate gradients.

    The variances τ are the diagonal of an inverse that is never formed. They are
    measured on simulated problems instead: draw x from N(0, Γ), make its b, project,
    and see how much of each entry the projection missed. The draws stay the same from
    round to round, so each projection starts close to its answer.
    """

    # A round of the lasso costs up to nine products, so a rough start has to do.
    lasso_tolerance = 0.05

    def __init__(self, A: Operator, b: Array, rng: Generator) -> None:
        self._A, self._b = A, b
        (m, n), is_complex = A.shape, A.dtype.kind == "c"
        self.n_rows, self.rank = m, min(m, n)
        count = N_SIMULATED // 2 if is_complex else N_SIMULATED
        self._signals = _random_signs((count, n), is_complex, rng)
        self._noises = _random_signs((count, m), is_complex, rng)
        self._column_squares = A.column_squares(rng)
        self._dual, self._step = np.zeros_like(b), np.zeros(n, A.dtype)
        self.restart()

    def restart(self) -> None:
        # From the last round: x, τ, and the error of v in each simulated problem.
        self._x = np.zeros_like(self._step)
        self._tau: Array | None = None
        self._errors = np.zeros_like(self._signals)
        self._least_noise = 0.0

    def step(self, u: Array, ridge: float) -> Array:
        """Approach (AAᴴ + ridge I) z = b − A u from the last z, and return Aᴴz."""
        A = self._A
        if A.row_square is not None:
            return A.adjoint_dot(self._b - A.dot(u)) / (A.row_square + ridge)
        residual = self._b - A.dot(u + self._step) - ridge * self._dual
        bound, back = PLAIN_TOLERANCE * squared_norms(residual), self._step

        def multiply(direction: Array) -> Array:
            nonlocal back
            back = A.adjoint_dot(direction)
            return A.dot(back) + ridge * direction

        steps = conjugate_directions(multiply, residual, lambda r: r)
        for length, direction, left in islice(steps, MAX_PLAIN_STEPS):
            self._dual = self._dual + length * direction
            self._step = self._step + length * back
            if squared_norms(left) <= bound:
                break
        return self._step

    def project(self, gamma: Array, noise: float, lags: Array) -> Projected:
        if self._tau is None:
            kept, n_fitted = np.zeros_like(gamma), self.rank / 2
        else:
            kept = gamma / (gamma + self._tau)
            n_fitted = kept.sum()
        noise = max(noise, self._least_noise)
        ridges, enough = noise / gamma, MIN_IMPROVEMENT * noise * n_fitted
        misfit, _ = self._improve(self._x, self._b, ridges, enough)

        truths = self._signals * np.sqrt(gamma)
        found = kept * (truths + self._errors)
        misfits, finished = np.transpose(
            [
                self._improve(
                    x, self._A.dot(truth) + noise**0.5 * signs, ridges, enough
                )
                for x, truth, signs in zip(found, truths, self._noises, strict=True)
            ]
        )
        # A lower σ² would make the projections harder still, and their τ wrong.
        self._least_noise = 0.0 if finished.any() else noise
        self._tau = self._measure_tau(gamma, truths, found, lags)
        self._errors = found * (1 + self._tau / gamma) - truths
        return Projected(self._x.copy(), self._tau, noise, misfit / misfits.mean())

    def _improve(
        self, x: Array, b: Array, ridges: Array, enough: float
    ) -> tuple[float, bool]:
        """Lower ‖b − A x‖² + Σ ridges |x|² in place, until it falls by too little.

        This is conjugate gradients for least squares, with Jacobi's preconditioner.
        Return ‖b − A x‖², and whether the steps allowed were enough.
        """
        A, inverses = self._A, 1 / (self._column_squares + ridges)
        residual = b - A.dot(x)
        gradient = A.adjoint_dot(residual) - ridges * x
        image = residual

        def multiply(direction: Array) -> Array:
            nonlocal image
            image = A.dot(direction)
            return A.adjoint_dot(image) + ridges * direction

        steps = conjugate_directions(multiply, gradient, lambda g: g * inverses)
        falls: list[float] = []
        for length, direction, following in islice(steps, MAX_STEPS):
            x += length * direction
            residual -= length * image
            falls.append(length * np.vdot(gradient, direction).real)
            gradient = following
            if len(falls) > 1 and sum(falls[len(falls) // 2 :]) < enough:
                break
        # Entries of very low weight hardly count in the objective, so the steps leave
        # them inaccurate, and dividing by γ / (γ + τ) would magnify that. They hardly
        # affect the others either, so one step of Jacobi's method puts them right.
        x += (ridges * inverses) ** JACOBI_POWER * inverses * gradient
        return float(squared_norms(residual)), len(falls) < MAX_STEPS

    def _measure_tau(
        self, gamma: Array, truths: Array, found: Array, lags: Array
    ) -> Array:
        """Return τ = γ E|truth − found|² / E|found|², averaged over neighbours.

        A few draws measure each ratio only roughly. Neighbours have nearly the same
        τ ‖column‖², so its geometric mean over them is used.
        """
        missed, caught = (
            squared(z).sum(axis=0) + TINY for z in (truths - found, found)
        )
        logs = np.log(gamma * self._column_squares * missed / caught)
        # The larger of the two sums is nearly constant, as every |truth|² is γ. The
        # smaller is a χ², whose logarithm is too low on average.
        logs += LOG_BIAS * (caught - missed) / (caught + missed)
        pooled = neighbour_mean(logs, lags)
        logs = np.clip(pooled, logs - MAX_SCATTER, logs + MAX_SCATTER)
        return np.exp(logs) / self._column_squares


def _random_signs(shape: tuple[int, int], is_complex: bool, rng: Generator) -> Array:
    """Return entries of modulus one, which measure a variance better than Gaussians."""
    if is_complex:
        return np.exp(2j * np.pi * rng.random(shape))
    return rng.choice([-1.0, 1.0], shape)
