"""What the tests of the Bayesian estimator share."""

from itertools import product

import numpy as np
from scipy import special, stats

from skkaczmarz import BayesianKaczmarzRegressor


def fit(X, y, weights=None, groups=None, **parameters):
    model = BayesianKaczmarzRegressor(**{"random_state": 0, **parameters})
    return model.fit(X, y, weights, groups)


def covered(model, X, y):
    """Mask the rows whose y is in its 90% interval."""
    mean, std = model.predict(X, return_std=True)
    return abs(y - mean) < stats.norm.ppf(0.95) * std


def enumerated_probabilities(X, y, n_forced=0):
    """Return the exact posterior under the prior that the manual states.

    The intercept and the first ``n_forced`` columns are in every model.
    """
    flat = np.c_[np.ones(len(y)), X[:, :n_forced]]
    A = np.c_[stats.zscore(X[:, n_forced:]) / len(y) ** 0.5, y]
    A -= flat @ np.linalg.lstsq(flat, A, rcond=None)[0]
    gram, m, n = A.T @ A, len(y) - flat.shape[1], A.shape[1] - 1
    slabs = 2.0 ** np.arange(4, 36)
    of_slabs = stats.cauchy.logpdf(np.log(slabs / m))
    densities = np.geomspace(1 / (n + 7), min(0.5, m / (4 * n)), 32)
    supports, logs = np.array(list(product([False, True], repeat=n))), []
    for support in supports:
        (inside,) = support.nonzero()
        k, right = len(inside), gram[inside, -1]
        blocks = np.eye(k) + slabs[:, None, None] * gram[np.ix_(inside, inside)]
        objectives = gram[-1, -1] - slabs * (np.linalg.inv(blocks) @ right @ right)
        likelihoods = -(np.linalg.slogdet(blocks)[1] + m * np.log(objectives)) / 2
        prior = np.mean(densities**k * (1 - densities) ** (n - k))
        logs.append(np.logaddexp.reduce(likelihoods + of_slabs) + np.log(prior))
    return special.softmax(logs) @ supports
