"""A prior for each entry of x: a mixture of Gaussians, with learnt weights.

All components have mean zero. Some have one variance for all entries: these run from
zero to the largest entry's square, so they can describe a sparse x and a compressible
one. The variances of the others are multiples of the mean energy E|x|² of the entry's
neighbours. If large entries do not cluster, those components get no weight.

The user passes x as a flat vector, but it is often an image, or several signals with
one support. Then neighbours lie at fixed differences of index, called lags: ±1 and
±width for an image. The autocorrelation of x shows them.

Given v = x + an error of variance τ, a component of variance s has a likelihood of
N(v; 0, s + τ), and under it x has the mean g v and the variance g τ, where the gain g
is s / (s + τ). The weights are learnt by expectation maximisation (EM), as in Stephens,
"False discovery rates: a new deal", Biostatistics 18(2), 2017.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._utils.typing import Array
from ..vamp.prior import MIN_LOG_RATIO, Prior, squared

# The number of components whose variance is positive and the same for all entries.
N_LEVELS = 8
# The least of them, over the typical τ. A smaller one could not be told from zero.
LOWEST_LEVEL = 0.5
# The neighbours are those at the best few lags, and those at the best many,
LAG_COUNTS = (4, 16)
# and each of the two mean energies is multiplied by each of these.
RATIOS = (0.1, 1, 4)
# An entry is surely not zero if |v|² exceeds this many times τ: five deviations.
SURE = 25
# A column is weak if its norm is this many times less than those of the sure entries.
WEAK = 2.0
# Its odds fall with the fourth power of its weakness, down to this factor.
MIN_DISCOUNT = 1e-4
# The weights carry over from round to round, so a few steps of EM in each will do.
EM_STEPS = 6
# Each component keeps the weight of this fraction of an entry, so that it can return.
MIN_COUNT = 1e-3


class Shrinkage(NamedTuple):
    """The posterior of each entry, in terms that do not depend on its units."""

    gain: Array  # E[x | v] / v
    rest: Array  # 1 − gain, without the loss of digits in that difference
    doubt: Array  # the variance of the components' means, over τ
    spread: Array  # Var[x | v] / τ
    log_likelihood: float


class Mixture:
    """The prior of the entries in the user's units, where x is ``units`` times ours.

    In our units all columns have the same norm. A prior in those would expect huge
    values at the columns that A barely sees, and would turn noise into them.
    """

    def __init__(self, units: Array) -> None:
        self._squared_units = units**2
        sizes = np.array([1 + N_LEVELS, len(LAG_COUNTS) * len(RATIOS)])
        self._weights = np.repeat(0.5 / sizes, sizes)
        self.lags = 1 + np.arange(max(LAG_COUNTS)) % len(units)

    def shrink(
        self, v: Array, tau: Array, energies: Array, n_steps: int = EM_STEPS
    ) -> Shrinkage:
        """Learn the weights from v and τ, and return the posterior."""
        scores = squared(v) / tau
        tau, energies = tau * self._squared_units, energies * self._squared_units
        levels = _levels(scores, tau)
        # At a column that A barely sees, the energy is only that of the last prior. It
        # could grow without end if it were not bounded by what has been seen.
        most = max(levels[-1], energies[self._squared_units <= 1].max())
        local = self._local_variances(np.minimum(energies, most))
        variances: list[Array | float] = [*levels, *local]
        likelihoods, offset = _likelihoods(variances, scores, tau, np.iscomplexobj(v))
        for _ in range(n_steps):
            counts = self._weights * (likelihoods @ (1 / (self._weights @ likelihoods)))
            self._weights = (counts + MIN_COUNT) / (counts + MIN_COUNT).sum()

        totals = self._weights @ likelihoods
        probabilities = likelihoods
        probabilities *= self._weights[:, np.newaxis] / totals
        gain, rest, doubt = _moments(probabilities, variances, scores, tau)
        spread = gain + doubt
        if (discounts := self._discounts(scores)).min() < 1:
            probabilities[1 : len(levels)] *= discounts
            probabilities /= probabilities.sum(axis=0)
            gain, rest, doubt = _moments(probabilities, variances, scores, tau)
        return Shrinkage(gain, rest, doubt, spread, np.log(totals).sum() + offset)

    def _discounts(self, scores: Array) -> Array:
        """Return factors for the odds of the levels, which are below 1 at weak columns.

        Where a typical non-zero would barely show above the noise, the posterior mean
        turns noise into errors as large as the entries. So such an entry needs more
        evidence than the others. Its variance is still taken without the discount.
        """
        units, sure = self._squared_units, scores > SURE
        typical = np.median(units[sure] if sure.any() else units)
        return np.clip(WEAK**2 * typical / units, MIN_DISCOUNT**0.5, 1) ** 2

    def _local_variances(self, energies: Array) -> list[Array]:
        if len(energies) > 1:
            self.lags = _best_lags(energies, max(LAG_COUNTS))
        means = [neighbour_mean(energies, self.lags[:count]) for count in LAG_COUNTS]
        return [ratio * mean for mean in means for ratio in RATIOS]


def _moments(
    probabilities: Array, variances: Sequence[Array | float], scores: Array, tau: Array
) -> tuple[Array, Array, Array]:
    """Return the gain, the rest and the doubt, given each component's probability."""
    gain, rest, products = np.zeros((3, len(tau)))
    for probability, variance in zip(probabilities, variances, strict=True):
        inverse = 1 / (variance + tau)
        share = probability * inverse
        gain += share * variance
        rest += share * tau
        products += share * variance * (tau * inverse)
    # Var g = E g E(1 − g) − E g (1 − g) keeps its digits for g near 0 and near 1.
    return gain, rest, np.maximum(gain * rest - products, 0) * scores


def log_likelihood_under(prior: Prior, v: Array, tau: Array) -> float:
    """Return the ``log_likelihood`` under one run's prior in VAMP, of zero means."""
    weights, variances = prior.weights[:, 0], prior.variances[:, 0]
    likelihoods, offset = _likelihoods(
        [0.0, *variances], squared(v) / tau, tau, np.iscomplexobj(v)
    )
    spike = max(1 - weights.sum(), 0)
    return np.log(np.append(spike, weights) @ likelihoods).sum() + offset


def _levels(scores: Array, tau: Array) -> list[float]:
    """Return zero, and variances from below the errors' up to the largest entry's."""
    sure = scores > SURE
    # The sure entries count apart, since A may barely see most of the others.
    typical = min(np.median(tau), np.median(tau[sure]) if sure.any() else np.inf)
    highest = max(np.max((scores - SURE) * tau), SURE * typical)
    return [0.0, *np.geomspace(LOWEST_LEVEL * typical, highest, N_LEVELS)]


def _likelihoods(
    variances: Sequence[Array | float], scores: Array, tau: Array, is_complex: bool
) -> tuple[Array, float]:
    """Return a row for each component, and the log of the factor left out of them all.

    The scores are |v|² / τ. With h = τ / (s + τ), the likelihood of a complex entry is
    proportional to h exp(−h score), and that of a real one to the root of this.
    """
    logs = np.empty((len(variances), len(tau)))
    for row, variance in zip(logs, variances, strict=True):
        rest = tau / (variance + tau)
        np.subtract(np.log(rest), rest * scores, out=row)
    if not is_complex:
        logs /= 2
    largest = logs.max(axis=0)
    logs -= largest
    np.maximum(logs, MIN_LOG_RATIO, out=logs)
    return np.exp(logs, out=logs), largest.sum()


def _best_lags(energies: Array, count: int) -> Array:
    """Return the positive lags at which the log energies agree most, the best first."""
    logs, n = np.log(energies), len(energies)
    autocorrelation = fft.irfft(abs(fft.rfft(logs - logs.mean())) ** 2, n)
    candidates = autocorrelation[1 : n // 2 + 1]
    best = np.argpartition(-candidates, min(count, len(candidates)) - 1)[:count]
    # A very short x has fewer lags than asked for, so they are repeated.
    return np.resize(1 + best[np.argsort(-candidates[best])], count)


def neighbour_mean(values: Array, lags: Array) -> Array:
    """Return the mean of the values at ± each lag from each index, wrapping round."""
    n, twice = len(values), np.tile(values, 2)
    total = np.zeros(n)
    for lag in lags:
        total += twice[lag : n + lag]
        total += twice[n - lag : 2 * n - lag]
    return total / (2 * len(lags))
