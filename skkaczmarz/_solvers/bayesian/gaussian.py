"""The posteriors under Gaussian priors, and the evidence for each prior variance.

A coefficient of a column of unit norm has the prior variance slab · σ², so the slab is
the expected square of its t-statistic. The noise has Jeffreys' prior 1 / σ². If the
columns have the squared singular values λ, and b has the components t along their
singular vectors, integrating out the coefficients and σ² leaves the log likelihood

    −½ Σ log(1 + slab · λ) − ½ n_observations · log(outside + Σ t² / (1 + slab · λ)).

The mean is one regularised projection of x = 0 onto all rows. The sampler puts such a
prior on the columns of a support, and ridge regression puts it on all columns.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._design.orthogonal import OrthogonalSystem
from ..._utils.numerics import EPS
from ..._utils.typing import Array

# The squared residual of a target of unit norm is only rounding below this.
MIN_OBJECTIVE = (1000 * EPS) ** 2
# There is a ridge for each of the two ways to choose its slab.
N_RIDGES = 2
# With this slab, all columns together explain a negligible part of the target.
LEAST_TOTAL_SLAB = 0.01


class Posteriors(NamedTuple):
    """The posteriors of one target under some priors, one row or entry a prior."""

    mean: Array
    variance: Array
    noise: Array  # σ², for a target of unit norm
    usable: Array  # whether it may take part in the average

    @classmethod
    def stack(cls, *parts: "Posteriors") -> "Posteriors":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Slabs(NamedTuple):
    """The variances that the prior allows, and their log probabilities."""

    values: Array
    log_prior: Array


def slab_prior(least: float, n_observations: float) -> Slabs:
    """Return a Cauchy prior on the logarithm of the slab, in steps of a factor 2.

    Its centre is a coefficient as large as the noise, for a column of unit variance.
    Its tail reaches the coefficients of an exact fit.
    """
    values = 2.0 ** np.arange(np.log2(least), np.log2(n_observations / MIN_OBJECTIVE))
    return Slabs(values, -np.log1p(np.log(values / n_observations) ** 2))


def weigh_slabs(
    slabs: Slabs,
    eigenvalues: Array,
    components: Array,
    outside: float,
    n_observations: float,
) -> tuple[Array, Array]:
    """Return each slab's log posterior, but for a constant, and its least objective."""
    growth = 1 + np.outer(slabs.values, eigenvalues)
    objectives = np.maximum(outside + (1 / growth) @ components**2, MIN_OBJECTIVE)
    misfit = n_observations * np.log(objectives / objectives[-1])
    return slabs.log_prior - (np.log(growth).sum(axis=1) + misfit) / 2, objectives


def fit_ridges(system: OrthogonalSystem, target: int) -> Posteriors:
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
