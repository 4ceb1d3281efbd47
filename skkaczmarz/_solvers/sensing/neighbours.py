"""Which entries of x are neighbours, found from x itself.

The user passes x as a flat vector, but it is often an image, or several signals with
one support. Then large entries lie close together, at fixed differences of index,
called lags: ±1 and ±width for an image. The autocorrelation shows them.
"""

import numpy as np
from scipy import fft

from ..._utils.typing import Array


def best_lags(energies: Array, count: int) -> Array:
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
