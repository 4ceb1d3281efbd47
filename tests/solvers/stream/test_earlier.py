"""A stream that goes on from ``fit``, which keeps no factor of its rows."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from stream_cases import DENSE, NARROW, WIDE, both_estimators, feed, problem


@both_estimators
@pytest.mark.parametrize(
    ("n_columns", "alpha"), [(NARROW, 0), (NARROW, 100), (WIDE, 100)]
)
def test_a_call_after_fit_continues_from_it(model, n_columns, alpha, rng):
    X, y = problem(rng, 1600, n_columns)
    y = np.column_stack([y, -2 * y])
    model = clone(model).set_params(alpha=alpha, tol=1e-4).fit(X[:1500], y[:1500])
    expected, steps = clone(model).fit(X, y).predict(X), model.n_steps_
    before = model.score(X, expected)
    model.partial_fit(X[1500:1501], y[1500:1501]).partial_fit(X[1501:], y[1501:])
    assert model.score(X, expected) > before - 0.001
    assert model.n_steps_ > steps


@both_estimators
def test_the_rows_of_fit_keep_their_weight(model, rng):
    X, y = problem(rng, 4000)
    y[3000:] = 10 + 5 * (y[3000:] - 10)
    continued = feed(clone(model).fit(X[:3000], y[:3000]), X[3000:], y[3000:], 500)
    assert continued.score(X, clone(model).fit(X, y).predict(X)) > 0.99


def test_rows_wildly_unlike_those_of_fit_warn(rng):
    t = np.linspace(0, 1, 1200)
    X, y = np.vander(t, 8), np.sin(6 * t) + 0.1 * rng.standard_normal(len(t))
    model = clone(DENSE).fit(X[:300], y[:300])
    with pytest.warns(ConvergenceWarning, match="unlike those given to fit"):
        model.partial_fit(X[300:], y[300:])
    clone(DENSE).fit(X[::4], y[::4]).partial_fit(X[1::4], y[1::4])  # does not warn
