"""Intervals and p-values from t and F distributions that a selection has truncated.

Given that the search chose this support, an estimate can lie only in the region of its
line where the support stays (Lee, Sun, Sun and Taylor, 2016). Near an edge of the
region that alone gives endless intervals. So the estimate is also held to within a cap
of its mean, which a Bonferroni bound over all supports guarantees but for a small risk
(McCloskey, 2024). All positions are in standard errors.
"""

from math import exp

import numpy as np
from scipy import optimize, special

from ..._utils.typing import Array

# The risk that is spent on the cap: a tenth of the usual 5%. It does not follow the
# level, so that one p-value agrees with the intervals of all levels.
CAP_RISK = 0.005
# SciPy's quantiles are reliable down to this probability.
MIN_PROBABILITY = 1e-100
# The means at which the distribution is first weighed, as fractions of the cap. They
# are closest at the ends, where it changes fastest.
MEANS = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 65))
# The ends of an interval are found to within this many standard errors.
END_TOLERANCE = 1e-6


def cap(rank: int, df: int, log_n_supports: float, risk: float = CAP_RISK) -> float:
    """Return the length that an error of ``rank`` dimensions exceeds in no support.

    Its square over ``rank`` has an F distribution, and so df / (df + square) has a beta
    distribution, whose lower quantiles keep their digits.
    """
    probability = max(risk * exp(-log_n_supports), MIN_PROBABILITY)
    fraction = special.betaincinv(df / 2, rank / 2, probability)
    return float(np.sqrt(df * (1 - fraction) / fraction))


def bonferroni_p_value(
    length: float, rank: int, df: int, log_n_supports: float
) -> float:
    """Return the p-value of an estimate beyond the cap, which is below ``CAP_RISK``."""
    most = np.log(CAP_RISK / MIN_PROBABILITY)
    return float(_survival(length, rank, df) * exp(min(log_n_supports, most)))


def interval(
    region: Array, observed: float, df: int, limit: float, level: float
) -> tuple[float, float]:
    """Return the means that the estimate does not reject; ``limit`` is the cap."""
    tail = (1 - level - CAP_RISK) / (1 - CAP_RISK) / 2

    def lower_end(region: Array, observed: float) -> float:
        def excess(mean: Array) -> Array:
            return _chance_above(region, observed, df, limit, mean) - tail

        means = observed + limit * MEANS
        first = max(int(np.argmax(excess(means) > 0)), 1)
        if excess(means[first - 1]) > 0:  # by rounding, at the cap itself
            return float(means[0])
        return optimize.brentq(
            excess, *means[first - 1 : first + 1], xtol=END_TOLERANCE
        )

    return lower_end(region, observed), -lower_end(_mirror(region), -observed)


def p_value(region: Array, observed: float, df: int, limit: float) -> float:
    """Return the two-sided p-value of an estimate within the cap, for a mean of 0."""

    def one_sided(region: Array, observed: float) -> float:
        # With the heavy tails of t, a mean further off can be likelier than a nearer
        # one. Zero is rejected only if all beyond it are, as in the interval.
        means = np.minimum(observed + limit * MEANS, 0)
        return _chance_above(region, observed, df, limit, means).max()

    least = min(one_sided(region, observed), one_sided(_mirror(region), -observed))
    return _with_cap_risk(2 * least)


def group_p_value(
    region: Array, observed: float, rank: int, df: int, limit: float
) -> float:
    """Return the p-value of the length of a group's effect, which is within the cap.

    Given its direction, the length follows a truncated F (Loftus and Taylor, 2015).
    """

    def mass(start: float) -> float:
        survival = _survival(np.clip(region, start, limit), rank, df)
        return float(np.sum(survival[:, 0] - survival[:, 1]))

    return _with_cap_risk(mass(observed) / mass(0))


def _chance_above(
    region: Array, observed: float, df: int, limit: float, means: Array
) -> Array:
    """Return the probability of an estimate above the observed one, for each mean."""
    parts = np.stack([np.minimum(region, observed), np.maximum(region, observed)])
    errors = np.clip(parts - np.reshape(means, (-1, 1, 1, 1)), -limit, limit)
    # Differences of probabilities keep their digits only in the lower tail.
    cumulative = special.stdtr(df, np.where(errors[..., :1] > 0, -errors, errors))
    below, above = np.abs(np.diff(cumulative)).sum(axis=(2, 3)).T
    return np.reshape(above / (below + above), np.shape(means))


def _survival(length: float | Array, rank: int, df: int) -> Array:
    return special.fdtrc(rank, df, np.square(length) / rank)


def _mirror(region: Array) -> Array:
    return -region[::-1, ::-1]


def _with_cap_risk(p_value: float) -> float:
    return CAP_RISK + (1 - CAP_RISK) * min(float(p_value), 1.0)
