"""The problems, models and loops that the tests of ``partial_fit`` share."""

import numpy as np
import pytest
from helpers import relative_error
from numpy.testing import assert_allclose
from sklearn.base import clone

from skkaczmarz import KaczmarzRegressor, SparseKaczmarzRegressor

NARROW, WIDE = 6, 520
ACTIVE = [1, 3, 4]
DENSE = KaczmarzRegressor(random_state=0)
SELECTOR = SparseKaczmarzRegressor(3, n_init=1, random_state=0)
both_estimators = pytest.mark.parametrize(
    "model", [DENSE, SELECTOR], ids=["all", "few"]
)
both_widths = pytest.mark.parametrize("n_columns", [NARROW, WIDE])


def problem(rng, n_rows, n_columns=NARROW, noise=0.3):
    """Return shifted columns in different units, three of which matter."""
    Z = rng.standard_normal((n_rows, n_columns))
    y = Z[:, ACTIVE] @ [1.0, -2.0, 1.5] + 10 + noise * rng.standard_normal(n_rows)
    return (Z + 2) * np.geomspace(0.1, 100, n_columns), y


def feed(model, X, y, size=200, weights=None):
    for start in range(0, len(y), size):
        span = slice(start, start + size)
        model.partial_fit(X[span], y[span], None if weights is None else weights[span])
    return model


def streamed(model, X, y, size=200, weights=None, **parameters):
    return feed(clone(model).set_params(**parameters), X, y, size, weights)


def assert_near_in_norm(actual, expected, rtol=1e-7):
    assert relative_error(actual.coef_, expected.coef_) < rtol
    assert_allclose(actual.intercept_, expected.intercept_, rtol=100 * rtol)
