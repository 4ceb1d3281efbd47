"""The posteriors under Gaussian priors, in which every column has an effect.

Each mean is one regularised projection of x = 0 onto all rows.
"""

import numpy as np
from scipy.special import softmax

from ..._utils.numerics import EPS
from .posterior import Posteriors
from .slab import slab_prior, weigh_slabs
from .system import System

N_RIDGES = 2
# With this slab, all columns together explain a negligible part of the target.
LEAST_TOTAL_SLAB = 0.01


def fit_ridges(system: System, target: int) -> Posteriors:
    """Return ridge regression by its evidence, and by generalised cross-validation.

    The evidence takes the coefficients to be of like size, and so gives up a weak
    direction of X that has a large one, such as the difference of two similar columns.
    Generalised cross-validation (Golub, Heath and Wahba, 1979) assumes nothing of them,
    and approaches least squares where that predicts best.
    """
    values, b, m = system.eigenvalues, system.targets[target], system.n_observations
    slabs = slab_prior(LEAST_TOTAL_SLAB / system.n_columns, m)
    outside = system.outside[target] * (m > system.rank)
    logs, objectives = weigh_slabs(slabs, values, b, outside, m)
    unfitted = 1 / (1 + np.outer(slabs.values, values))
    squares = outside + unfitted**2 @ b**2
    freedom = m - system.rank + unfitted.sum(axis=1)
    errors = np.where(freedom > EPS, squares / np.maximum(freedom, EPS) ** 2, np.inf)
    weights = np.array([softmax(logs), np.arange(len(errors)) == errors.argmin()])
    mean = system.adjoint(weights @ (1 - unfitted) * b / values)
    noise = objectives / m
    # All columns get the mean of their variances.
    unknown = system.n_columns - system.rank + unfitted.sum(axis=1)
    variance = weights @ (noise * slabs.values * unknown) / system.n_columns
    variance = np.broadcast_to(variance[:, np.newaxis], mean.shape)
    return Posteriors(mean, variance, weights @ noise, np.ones(N_RIDGES, bool))
