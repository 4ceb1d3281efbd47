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

# Entries are denoised this many at a time, so that the dozen temporaries of that size
# stay in cache together.
ENTRIES_DENOISED_AT_ONCE = 2**13
# Weights are kept above this, so that their logarithms are finite.
MIN_WEIGHT = 1e-12
# Log odds are kept above this. exp is slow where it underflows, and a responsibility
# this small has no effect.
MIN_LOG_RATIO = -200.0
# The bumps of the bimodal prior start with this variance, relative to μ² + s².
BUMP_VARIANCE = 0.05
# The heavy-tailed prior starts with components that are each four times as wide,
TAIL_VARIANCES = (1, 16, 256)
# and about a quarter as likely, as the one before.
TAIL_WEIGHTS = (0.75, 0.2, 0.05)


class Prior(NamedTuple):
    """The Gaussian components, each array of shape (n_components, n_runs)."""

    weights: Array
    means: Array  # if all start at zero, they are not learnt
    variances: Array
    learns_density: bool  # or else Σ wₖ is fixed


class Posterior(NamedTuple):
    """What v tells of each entry of x, one row a run."""

    mean: Array
    variance: Array
    inclusion: Array  # the probability that the entry is not zero


def gaussian_prior(densities: Array, learns_density: bool = False) -> Prior:
    """Return the Bernoulli-Gaussian prior. Like the others, it has E|x|² = 1."""
    weights = densities[np.newaxis]
    return Prior(weights, np.zeros_like(weights), 1 / weights, learns_density)


def bimodal_prior(densities: Array, learns_density: bool = False) -> Prior:
    """Return a prior with bumps at ±μ, for entries of nearly equal size."""
    squares = np.tile(1 / densities, (2, 1))
    means = np.sqrt((1 - BUMP_VARIANCE) * squares) * [[1], [-1]]
    return Prior(0.5 / squares, means, BUMP_VARIANCE * squares, learns_density)


def heavy_tailed_prior(densities: Array, learns_density: bool = False) -> Prior:
    """Return a scale mixture, for entries whose sizes span orders of magnitude."""
    weights = np.outer(TAIL_WEIGHTS, densities)
    variances = np.outer(TAIL_VARIANCES, 1 / (TAIL_VARIANCES @ weights))
    return Prior(weights, np.zeros_like(weights), variances, learns_density)


def squared(values: Array) -> Array:
    """Return |values|²."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values**2


def squared_norms(vectors: Array) -> Array:
    """Return the squared norm of each row."""
    return np.einsum("...i,...i->...", vectors.conj(), vectors).real


def denoise(prior: Prior, v: Array, tau: Array) -> tuple[Posterior, Prior]:
    """Return the posterior of x, and the prior after one step of EM."""
    posterior = Posterior(np.empty_like(v), np.empty(v.shape), np.empty(v.shape))
    sums = np.zeros((3, *prior.weights.shape))
    width = ENTRIES_DENOISED_AT_ONCE // min(len(v), 16)
    for start in range(0, v.shape[1], width):
        span = np.s_[:, start : start + width]
        chunk, chunk_sums = _denoise_chunk(prior, v[span], tau[:, np.newaxis])
        sums += chunk_sums
        for whole, part in zip(posterior, chunk, strict=True):
            whole[span] = part
    return posterior, _maximise(prior, tau, *sums / v.shape[1])


def _denoise_chunk(prior: Prior, v: Array, tau: Array) -> tuple[Posterior, list[Array]]:
    """Return the posterior, and each component's sums of r, r (v − μ), r |v − μ|²."""
    weights, centres, variances = (part[..., np.newaxis] for part in prior[:3])
    shifted = centres.any()
    deviations = v - centres if shifted else v[np.newaxis]
    squares = squared(deviations)
    # Find the log odds of each component against the spike.
    power, totals = 1.0 if np.iscomplexobj(v) else 0.5, variances + tau
    spike = np.maximum(1 - weights.sum(axis=0), MIN_WEIGHT)
    if shifted:
        odds = squared(v) * (power / tau) - squares * (power / totals)
    else:
        odds = squares * (power * variances / (totals * tau))
    odds += np.log(weights / spike) + power * np.log(tau / totals)
    r, zero = _responsibilities(odds)

    gains = variances / totals
    means = centres + gains * deviations if shifted else gains * deviations
    mean = _mix(r, means)
    variance = _mix(r, squared(means - mean) + gains * tau) + zero * squared(mean)
    counts = r.sum(axis=2)
    first = np.sum(r * deviations.real, axis=2) if shifted else 0 * counts
    sums = [counts, first, np.sum(r * squares, axis=2)]
    return Posterior(mean, variance, 1 - zero), sums


def _responsibilities(odds: Array) -> tuple[Array, Array]:
    """Return the probabilities of the components and of the spike, from log odds."""
    if len(odds) == 1:  # with one component, one exponential gives both
        ratio = np.exp(np.clip(odds, MIN_LOG_RATIO, -MIN_LOG_RATIO))
        zero = 1 / (1 + ratio[0])
        return ratio * zero, zero
    largest = np.maximum(odds.max(axis=0), 0)
    r = np.exp(np.maximum(odds - largest, MIN_LOG_RATIO))
    zero = np.exp(np.maximum(-largest, MIN_LOG_RATIO))
    total = zero + r.sum(axis=0)
    return r / total, zero / total


def _mix(responsibilities: Array, values: Array) -> Array:
    terms = responsibilities * values
    return terms[0] if len(terms) == 1 else terms.sum(axis=0)


def _maximise(
    prior: Prior, tau: Array, weights: Array, first: Array, second: Array
) -> Prior:
    gains = prior.variances / (prior.variances + tau)
    weights = np.maximum(weights, MIN_WEIGHT)
    shifts = gains * first / weights
    variances = np.maximum(gains**2 * second / weights - shifts**2, 0) + gains * tau
    if not prior.learns_density:
        weights *= prior.weights.sum(axis=0) / weights.sum(axis=0)
    return Prior(weights, prior.means + shifts, variances, prior.learns_density)
