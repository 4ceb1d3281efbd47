"""The evidence for each variance of a Gaussian prior on the coefficients.

A coefficient of a column of unit norm has the prior variance slab · σ², so the slab is
the expected square of its t-statistic. The noise has Jeffreys' prior 1 / σ². If the
columns have the squared singular values λ, and b has the components t along their
singular vectors, integrating out the coefficients and σ² leaves the log likelihood

    −½ Σ log(1 + slab · λ) − ½ n_observations · log(outside + Σ t² / (1 + slab · λ)).
"""

from typing import NamedTuple

import numpy as np

from ..._utils.typing import Array
from .system import MIN_OBJECTIVE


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
