"""Sparse recovery from A x = b: VAMP under three priors, of which b chooses one."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._data.operator import Operator
from ..._design.orthogonal import orthogonalise_operator
from ..._utils.typing import Array
from .ambiguity import coherent_fraction, null_fractions
from .krylov import KrylovProjection
from .prior import (
    Posterior,
    Prior,
    bimodal_prior,
    gaussian_prior,
    heavy_tailed_prior,
    squared,
    squared_norms,
)
from .projection import OrthogonalProjection, Projection
from .runs import Runs

# Suits independent columns. Runs on others lower it for themselves.
DAMPING = 0.85
# Near the limit of recovery a run slows down on its way, but not to this change.
SETTLED = 3e-3
# The first prior has half of the rounds, and any prior at least this many.
ROUNDS_PER_PRIOR = 200
# A later prior must lower the misfit by this much: it has more parameters to fit with.
MIN_GAIN = 4.0
# Products are accurate to about this many units in the last place.
ROUNDING = 8
# An entry is firmly in the support at this many times the variance τ.
FIRM = 25


class Estimate(NamedTuple):
    """One run's last round, in the units of the scaled A and b."""

    posterior: Posterior
    noise: float
    tau: float
    misfit: float
    settled: bool
    exact: bool = False


class Recovery:
    """One problem, for an operator with scaled columns and a b of unit norm."""

    def __init__(
        self, A: Operator, b: Array, size: int | None, rtol: float, rng: Generator
    ) -> None:
        self._A, self._b, self._size, self._rng = A, b, size, rng
        self._rtol = max(rtol, ROUNDING * A.eps)
        system = orthogonalise_operator(A, b)
        self._projection: Projection = (
            OrthogonalProjection(system) if system else KrylovProjection(A, b, rng)
        )
        spectrum, least = self._projection.spectrum, self._projection.min_ridge
        self._rank = float(spectrum.total(spectrum.values / (spectrum.values + least)))
        # These bring squares back to the user's units, but for a factor.
        self._weights = (A.scale / A.scale.max()) ** 2
        self.n_iter = 0

    def solve(self, max_iter: int, show: Callable[[Array], object] | None) -> Estimate:
        """Return the first exact fit, or else the likeliest run."""
        best, damping = None, DAMPING
        for prior in self._priors():
            runs = Runs(self._projection, np.zeros(1, int), prior, damping, SETTLED)
            allowed = max(ROUNDS_PER_PRIOR, max_iter // 2 if best is None else 0)
            for _ in range(min(allowed, max_iter - self.n_iter)):
                runs.advance()
                self.n_iter += 1
                if show is not None:
                    show(runs.last.posterior.mean[0])
                if (exact := self._exact_fit(_estimate(runs))) is not None:
                    return exact
                if not len(runs.active):
                    break
            best = _better(best, _estimate(runs))
            if self.n_iter == max_iter:
                return best._replace(settled=False)
            if runs.settled[0]:
                damping = runs.damping[0]
        assert best is not None
        return best

    def sparsify(self, posterior: Posterior) -> tuple[Array, Array]:
        """Return x and a mask of its support, as sparse as rtol and the size ask."""
        mean, _, inclusion = posterior
        kept = inclusion > 0.5
        if squared_norms(mean[~kept]) <= self._rtol**2 * squared_norms(mean):
            mean = mean * kept
        if self._size is None:
            return mean, kept & (mean != 0)
        x, largest = np.zeros_like(mean), np.argsort(-abs(mean))[: self._size]
        x[largest] = mean[largest]
        return x, x != 0

    def relative_error(self, estimate: Estimate, x: Array) -> float:
        """Return the root of E‖x − truth‖² / ‖x‖², in the user's units."""
        mean, variance, inclusion = estimate.posterior
        weights = self._weights
        unsure = max(weights @ variance, weights @ self._unresolved(estimate))
        total = weights @ squared(x)
        if not total > 0:
            return np.inf
        error = (unsure + weights @ squared(mean - x)) / total
        if not estimate.exact:
            error += coherent_fraction(
                self._projection, x, estimate.noise / estimate.tau
            )
        # Entries whose columns are zero are as likely to be non-zero as the others.
        unseen = self._A.n_zero_columns / len(x)
        if self._size is not None:
            found = int(np.count_nonzero(inclusion > 0.5)) or 1
            unseen = min(unseen, max(self._size / found - 1, 0))
        return float(np.sqrt(error + unseen))

    def _priors(self) -> Iterator[Prior]:
        n = self._A.shape[1]
        # Unless told, start from a density that the rows could resolve.
        guess = np.array([self._rank / (4 * n)])
        if self._size is None or self._size >= min(self._rank, n):
            yield gaussian_prior(guess, learns_density=True)
            yield bimodal_prior(guess, learns_density=True)
        else:
            yield gaussian_prior(np.array([self._size / n]))
            yield bimodal_prior(np.array([self._size / n]))
        yield heavy_tailed_prior(2 * guess, learns_density=True)

    def _exact_fit(self, estimate: Estimate) -> Estimate | None:
        """Return the pruned estimate if its spread and residual both meet ``rtol``."""
        mean, variance, inclusion = estimate.posterior
        weights = self._weights
        if not weights @ variance < self._rtol**2 * (weights @ squared(mean)):
            return None
        x = mean * (inclusion > 0.5)
        if not (squares := self._squared_residual(x)) <= self._rtol**2:
            return None
        dropped = self._pruned(x, squares) != x
        mean, inclusion = np.where(dropped, 0, mean), np.where(dropped, 0, inclusion)
        posterior = Posterior(mean, variance, inclusion)
        return estimate._replace(posterior=posterior, settled=True, exact=True)

    def _squared_residual(self, x: Array) -> float:
        return float(squared_norms(self._b - self._A.dot(x)))

    def _pruned(self, x: Array, squares: float) -> Array:
        """Drop the smallest entries while that lowers the squared residual.

        A false entry can shrink only as fast as τ, and so never leave the support.
        """
        (support,) = x.nonzero()
        for entry in support[abs(x[support]).argsort()]:
            trial = x.copy()
            trial[entry] = 0
            if (trial_squares := self._squared_residual(trial)) >= squares:
                break
            x, squares = trial, trial_squares
        return x

    def _unresolved(self, estimate: Estimate) -> Array:
        """Return variances from the directions on the support that b does not fix."""
        squares = squared(estimate.posterior.mean)
        firm = (squares > FIRM * estimate.tau) & (estimate.posterior.inclusion > 0.5)
        if not firm.any():
            return 0 * squares
        if np.count_nonzero(firm) > self._rank - 0.5 and self._rank < len(firm) - 0.5:
            return squares  # any support of this size would fit b
        ridge = estimate.noise / squares[firm].mean()
        return squares * null_fractions(self._A, firm, ridge, self._rng)


def _estimate(runs: Runs) -> Estimate:
    posterior = Posterior._make(part[0] for part in runs.last.posterior)
    return Estimate(
        posterior, runs.noise[0], runs.last.tau[0], runs.last.misfit[0], runs.settled[0]
    )


def _better(best: Estimate | None, other: Estimate) -> Estimate:
    if best is None or other.settled > best.settled:
        return other
    gained = other.settled == best.settled and other.misfit < best.misfit - MIN_GAIN
    return other if gained else best
