"""A spike at zero plus a mixture of Gaussians, learnt by expectation maximisation.

    p(x) = (1 − Σ wₖ) δ(x) + Σ wₖ N(x; μₖ, sₖ²)

Given v = x + noise of variance τ, component k has a responsibility rₖ proportional to
wₖ N(v; μₖ, sₖ² + τ), and under it x has the mean μₖ + gₖ (v − μₖ) and the variance
gₖ τ, where gₖ = sₖ² / (sₖ² + τ).

Vila and Schniter, "Expectation-maximization Gaussian-mixture approximate message
passing", IEEE Transactions on Signal Processing 61(19), 2013.
"""

from typing import NamedTuple

import numpy as np

from ..._utils.typing import Array

# Entries are denoised this many at a time, so that the temporaries stay in cache.
ENTRIES_PER_CHUNK = 2**14
# No weight is zero, so that its logarithm is finite.
MIN_WEIGHT = 1e-12
# exp is slow where it underflows, and a responsibility this small counts for nothing.
MIN_LOG_RATIO = -200.0


class Prior(NamedTuple):
    """The Gaussian components, each array of shape (n_components, n_runs)."""

    weights: Array
    means: Array  # zeros stay zero
    variances: Array
    learns_density: bool  # or else Σ wₖ is fixed

    def of_runs(self, runs: Array) -> "Prior":
        weights, means, variances = (part[:, runs] for part in self[:3])
        return Prior(weights, means, variances, self.learns_density)


class Posterior(NamedTuple):
    """What v tells of x, one row a run."""

    mean: Array
    inclusion: Array  # the probability that an entry is not zero
    variance: Array  # the mean over the entries


def squared(values: Array) -> Array:
    """Return |values|²."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values**2


def denoise(prior: Prior, v: Array, noise: Array) -> tuple[Posterior, Prior]:
    """Return the posterior of x, and the prior after one step of EM."""
    n_runs, n = v.shape
    mean, inclusion = np.empty_like(v), np.empty(v.shape)
    gains = prior.variances / (prior.variances + noise)
    counts, first, second = np.zeros((3, *gains.shape))
    spread = np.zeros(n_runs)
    width = max(ENTRIES_PER_CHUNK // n_runs, ENTRIES_PER_CHUNK // 16)
    shifted = prior.means.any()
    for start in range(0, n, width):
        span = np.s_[:, start : start + width]
        deviations = v[span] - prior.means[..., np.newaxis] if shifted else v[span]
        squares = squared(deviations)
        of_spike = squared(v[span]) if shifted else squares
        r, zero = _responsibilities(prior, noise, squares, of_spike, np.iscomplexobj(v))
        means = gains[..., np.newaxis] * deviations
        if shifted:
            means += prior.means[..., np.newaxis]
            first += np.sum(r * deviations.real, axis=2)
        mean[span], inclusion[span] = np.sum(r * means, axis=0), r.sum(axis=0)
        counts += r.sum(axis=2)
        second += np.sum(r * squares, axis=2)
        spread += np.sum(r * squared(means - mean[span]), axis=(0, 2))
        spread += np.sum(zero * squared(mean[span]), axis=1)
    variance = (spread + noise * np.sum(counts * gains, axis=0)) / n
    counts = np.maximum(counts, MIN_WEIGHT * n)
    shifts = gains * first / counts
    variances = np.maximum(gains**2 * second / counts - shifts**2, 0) + gains * noise
    weights = counts / n
    if not prior.learns_density:
        weights *= prior.weights.sum(axis=0) / weights.sum(axis=0)
    learnt = Prior(weights, prior.means + shifts, variances, prior.learns_density)
    return Posterior(mean, inclusion, variance), learnt


def _responsibilities(
    prior: Prior, noise: Array, squares: Array, of_spike: Array, is_complex: bool
) -> tuple[Array, Array]:
    """Return those of the Gaussians and of the spike, from the squared deviations."""
    power = 1.0 if is_complex else 0.5
    totals = prior.variances + noise
    spike = np.maximum(1 - prior.weights.sum(axis=0), MIN_WEIGHT)
    offsets = np.log(prior.weights / spike) + power * np.log(noise / totals)
    odds = of_spike * (power / noise)[:, np.newaxis]
    odds = odds - squares * (power / totals)[..., np.newaxis]
    odds += offsets[..., np.newaxis]
    largest = np.maximum(odds.max(axis=0), 0)
    r = np.exp(np.maximum(odds - largest, MIN_LOG_RATIO))
    zero = np.exp(np.maximum(-largest, MIN_LOG_RATIO))
    total = zero + r.sum(axis=0)
    return r / total, zero / total


def gaussian_prior(densities: Array, powers: Array, learns_density: bool) -> Prior:
    """Return the Bernoulli-Gaussian prior whose entries have these mean squares."""
    weights = densities[np.newaxis]
    return Prior(weights, np.zeros_like(weights), powers / weights, learns_density)


def bimodal_prior(densities: Array, powers: Array, learns_density: bool) -> Prior:
    """Return a prior with bumps at ±μ, for entries of nearly equal size."""
    squares = np.tile(powers / densities, (2, 1))
    means = np.sqrt(0.95 * squares) * [[1], [-1]]
    return Prior(np.tile(densities / 2, (2, 1)), means, 0.05 * squares, learns_density)
