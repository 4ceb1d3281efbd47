"""``KaczmarzRegressor`` on a stream too wide to be exact."""

import numpy as np
import pytest
from helpers import relative_error
from sklearn.linear_model import Ridge
from stream_cases import DENSE, WIDE, feed, problem, streamed


@pytest.mark.parametrize("kind", ["waking", "heavy_tails"])
def test_many_columns_survive_growing_ones(kind, rng):
    X = rng.standard_normal((3000, WIDE))
    if kind == "waking":
        X[:1500, :20] *= 1e-12
    else:
        X = np.exp(4 * X)
    y = X[:, 15:25].sum(axis=1) + 0.1 * rng.standard_normal(3000)
    assert streamed(DENSE, X, y, 100).score(X, y) > 0.9


def test_many_columns_come_near_least_squares(rng):
    X, y = problem(rng, 8000, WIDE, noise=1.0)
    y += 0.05 * (X / X.std(axis=0)).sum(axis=1)
    X[:4000, 7], X[7000, 8] = 0, 1e4 * X[7000, 8]
    y += 10 * X[:, 7]
    model, exact = streamed(DENSE, X, y, 500), Ridge(1e-6).fit(X, y)
    assert model.score(X, y) > exact.score(X, y) - 0.01
    assert model.coef_[7] == pytest.approx(exact.coef_[7], rel=0.1)


@pytest.mark.parametrize("alpha", [600.0, 4000.0, 40000.0])
def test_alpha_shrinks_many_columns_as_ridge_does(alpha, rng):
    X = rng.standard_normal((4000, WIDE))
    y = X @ rng.standard_normal(WIDE)
    expected = Ridge(alpha).fit(X, y).coef_
    coef = streamed(DENSE, X, y, 400, alpha=alpha).coef_
    assert coef @ expected / (expected @ expected) == pytest.approx(1, abs=0.1)


def test_outliers_are_not_spread_over_the_other_columns(rng):
    X, coef = rng.standard_normal((3000, WIDE)), rng.standard_normal(WIDE)
    X[np.arange(150, 1500, 300), np.arange(5)] = 1e4
    model = streamed(DENSE, X, X @ coef + rng.standard_normal(3000), 100)
    assert relative_error(model.coef_, coef) < 0.25


def test_a_stream_that_outgrows_its_factor_leaves_its_noise_behind(rng):
    X, coef = rng.standard_normal((1500, 600)), rng.standard_normal(600)
    X[:500, 499:] = 0  # the exact fit of these rows interpolates their noise
    y = X @ coef + 8 * rng.standard_normal(1500)
    model = streamed(DENSE, X[:500], y[:500], 500)
    assert "factor" in model._stream
    feed(model, X[500:], y[500:])
    assert "factor" not in model._stream
    assert relative_error(model.coef_, coef) < 0.5
