"""How many independent observations the rows amount to."""

import numpy as np

from ..._data.products import multiply
from ..._design.design import Design
from ..._design.distinct import count_distinct_rows
from ..._utils.numerics import EPS, reciprocal
from ..._utils.typing import Array, Matrix

# A fit counts as exact below this fraction of ‖b‖², which float32 data reaches too.
NOISELESS = 1e-11
# This many random combinations of the columns stand for all of them.
N_PROBES = 32


def count_observations(design: Design) -> float:
    """Return the sum of the weights, scaled up to at least 1 for a row that has any."""
    total = design.moments.weight * design.store.weight_unit
    return min(max(total, design.store.n_weighted_rows), 1 / EPS)


def count_noise_terms(design: Design, rank: int, least_squares: Array) -> float:
    """Return the observations, less one for the intercept.

    If X can fit any values on its distinct rows, copies of a row agree with the fit
    whatever the noise, and counting them would prove that there is none.
    ``least_squares`` holds the squared residual of each target's closest fit.
    """
    enough = rank + design.fit_intercept + 1
    exact = least_squares.max() <= NOISELESS
    if exact and count_distinct_rows(design, enough) < enough:
        return rank
    return max(count_observations(design) - design.fit_intercept, rank)


def sum_group_scores(
    design: Design, X: Matrix, residuals: Array, groups: Array
) -> Array:
    """Return two sums for each target, whose ratio is the design effect of the groups.

    A row's score is its weighted residual times its standardised values. The sums are
    of the squared scores of whole groups and of single rows. Their ratio is the factor
    by which dependence within groups raises the variance of a coefficient, as in the
    cluster-robust estimate of Liang and Zeger (1986), averaged over the columns.
    """
    live = design.scale > 0
    probes = np.zeros((N_PROBES, design.n_columns))
    probes[:, live] = np.random.default_rng(0).normal(size=(N_PROBES, live.sum()))
    probes *= design.scale
    values = multiply(X, probes) - probes @ (design.moments.mean * design.fit_intercept)
    of_groups = np.zeros(len(residuals))
    for probe in values.T:
        of_groups += [
            np.sum(np.bincount(groups, row * probe) ** 2) for row in residuals
        ]
    return np.array([of_groups, residuals**2 @ np.sum(values**2, axis=1)])


def design_effects(scores: Array) -> Array:
    """Return the factor by which groups cut each target's observations, at least 1."""
    of_groups, of_rows = scores
    return np.maximum(of_groups * reciprocal(of_rows), 1)
