"""Hard designs for least squares, and checks of a fit against the exact answer."""

import numpy as np
import pytest
from helpers import (
    column_norms,
    conditioned,
    reference_fit,
    relative_error,
    standard_form,
)
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.optimize import nnls

from skkaczmarz import KaczmarzRegressor


def fit(X, y, sample_weight=None, **params):
    return KaczmarzRegressor(random_state=0, **params).fit(X, y, sample_weight)


def fit_error(model, X, y, coef):
    A, b, _, _ = standard_form(X, y)
    return np.linalg.norm(A @ (model.coef_ - coef).T) / np.linalg.norm(b)


def assert_least_norm_solution(model, X, y):
    coef, intercept = reference_fit(X, y, least_norm=True)
    assert model.converged_
    assert fit_error(model, X, y, coef) < 1e-7
    assert relative_error(model.coef_, coef) < 1e-6
    assert_allclose(model.intercept_, intercept, atol=1e-5 * np.std(y), rtol=1e-6)


def noisy_targets(X, rng):
    y = X @ rng.standard_normal(X.shape[1])
    return y + 0.3 * y.std() * rng.standard_normal(len(y)) + 5


def one_hot(rng, m, *sizes):
    odds = [rng.dirichlet(np.ones(size)) for size in sizes]
    return np.hstack([np.eye(len(p))[rng.choice(len(p), m, p=p)] for p in odds])


def with_equal_rows(X):
    X[1], X[5] = X[0], X[2]
    return X


HARD_DESIGNS = {
    "gaussian": lambda rng: rng.standard_normal((3000, 20)),
    "square": lambda rng: rng.standard_normal((80, 80)),
    "nearly square, tall": lambda rng: rng.standard_normal((83, 80)),
    "nearly square, wide": lambda rng: rng.standard_normal((78, 80)),
    "wide": lambda rng: rng.standard_normal((30, 300)) * rng.lognormal(size=300),
    "wide, inconsistent": lambda rng: with_equal_rows(rng.standard_normal((30, 300))),
    "wide, ill-conditioned": lambda rng: conditioned(rng, 40, 200, 1e7),
    "tall, ill-conditioned": lambda rng: conditioned(rng, 2000, 40, 1e6),
    "low rank": lambda rng: (
        rng.standard_normal((500, 7)) @ rng.standard_normal((7, 30))
    ),
    "heavy tails": lambda rng: rng.standard_cauchy((2000, 25)),
    "one-hot": lambda rng: one_hot(rng, 1500, 30, 12, 3),
}


def scaled_target(X, rng):
    y = X @ (rng.standard_normal(X.shape[1]) / column_norms(standard_form(X, X)[0]))
    return y + y.std() * (1 + 0.3 * rng.standard_normal(len(y)))


def assert_shortest_minimiser(model, X, y, weights=None):
    """Check the optimality conditions of the fit, and those of its norm."""
    centring = {"fit_intercept": model.fit_intercept}
    A, b, x_mean, y_mean = standard_form(X, y, weights, alpha=model.alpha, **centring)
    coef = model.coef_
    gradient = A.T @ (b - A @ coef) / column_norms(A) / np.linalg.norm(b)
    held = model.positive & (coef <= 1e-9 * np.linalg.norm(coef))
    assert model.converged_ and (not model.positive or coef.min() >= 0)
    assert np.where(held, gradient, abs(gradient)).max() < 1e-10
    assert model.intercept_ == pytest.approx(y_mean - x_mean @ coef)

    A = standard_form(X, y, weights, **centring)[0]
    null = linalg.null_space(A / column_norms(A), rcond=1e-11)
    null[abs(null) < 1e-11] = 0
    null = np.linalg.qr(null / column_norms(A)[:, np.newaxis])[0]
    along = null.T @ coef / np.linalg.norm(coef)
    if along.size and held.any():
        along = nnls(null[held].T, along, maxiter=10**4)[1]
    assert np.linalg.norm(along) < 1e-7
