"""Reference answers and data that several test files share."""

import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from skkaczmarz import (
    BayesianKaczmarzRegressor,
    KaczmarzRegressor,
    SparseKaczmarzRegressor,
    SparseKaczmarzRegressorCV,
)

# These minimise the residual, on all columns or on some.
LEAST_SQUARES = [KaczmarzRegressor, SparseKaczmarzRegressor, SparseKaczmarzRegressorCV]
ESTIMATORS = [*LEAST_SQUARES, BayesianKaczmarzRegressor]

TALL_SETS = [
    f"tall_{name}"
    for name in ("abalone", "ames", "california", "diamonds", "tecator", "wine_white")
]
WIDE_SETS = [
    f"wide_{name}"
    for name in ("colon", "eyedata", "gasoline", "leukemia", "riboflavin", "wheat")
]
SPARSE_SETS = ["hb_illc1033", "hb_illc1850", "hb_well1033", "hb_well1850"]
NIST_SETS = [
    *(f"nist_{name}" for name in ("filip", "longley", "noint1", "norris", "pontius")),
    *(f"nist_wampler{number}" for number in range(1, 6)),
]
TEXT_SET = "text_movie_polarity"


def load_arrays(name):
    """Return all arrays of a real data set, or skip the test without the folder."""
    folder = os.environ.get("SKKACZMARZ_DATA")
    if not folder:
        pytest.skip("SKKACZMARZ_DATA does not name the folder of real data sets")
    with np.load(Path(folder) / f"{name}.npz") as arrays:
        return dict(arrays)


def load_real(name):
    """Return X, dense or CSR, and y of a real data set."""
    arrays = load_arrays(name)
    if "X" in arrays:
        return arrays["X"], arrays["y"]
    parts = (arrays["data"], arrays["indices"], arrays["indptr"])
    return sparse.csr_array(parts, shape=tuple(arrays["shape"])), arrays["y"]


def dense(X):
    return np.asarray(X.toarray() if sparse.issparse(X) else X, dtype=np.float64)


def standard_form(X, y, sample_weight=None, *, alpha=0.0, fit_intercept=True):
    """Return A and b such that the objective is ‖b − A coef‖², and the two means."""
    X, y = dense(X), dense(y)
    weights = np.ones(len(X)) if sample_weight is None else dense(sample_weight)
    root = np.sqrt(weights)

    def centred(values):
        if not fit_intercept:
            return values, np.zeros(values.shape[1:])
        # Starting from a row keeps the digits, and makes a constant column zero.
        origin = values[weights.argmax()]
        offset = np.average(values - origin, axis=0, weights=weights)
        return values - origin - offset, origin + offset

    (A, x_mean), (b, y_mean) = centred(X), centred(y)
    A, b = (A.T * root).T, (b.T * root).T
    if alpha:
        A = np.vstack([A, np.sqrt(alpha) * np.eye(A.shape[1])])
        b = np.concatenate([b, np.zeros((A.shape[1], *b.shape[1:]))])
    return A, b, x_mean, y_mean


def column_norms(A):
    """Return the norms of the columns, with 1 for a column of zeros."""
    norms = np.linalg.norm(A, axis=0)
    return np.where(norms > 0, norms, 1)


def reference_fit(X, y, sample_weight=None, *, least_norm=False, **options):
    """Return coef and intercept from ``lstsq`` on centred columns of unit norm.

    ``least_norm`` keeps the user's units instead, as ``pinv`` does. The options are
    ``alpha`` and ``fit_intercept``.
    """
    A, b, x_mean, y_mean = standard_form(X, y, sample_weight, **options)
    norms = 1 if least_norm else column_norms(A)
    coef = np.linalg.lstsq(A / norms, b, rcond=1e-13)[0].T / norms
    return coef, y_mean - coef @ x_mean


def relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def noisy_problem(n_rows, n_columns):
    """Return Gaussian X and a noisy y that depends on its first four columns."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows, n_columns))
    return X, 5 + X[:, :4] @ [2, -3, 4, 1.5] + rng.normal(scale=0.5, size=n_rows)


def hashed_problem(n_rows, n_used, n_columns):
    """Return CSR X with values in few of its columns, a noisy y, and those columns."""
    X, y = noisy_problem(n_rows, n_used)
    X = sparse.csr_array(X * (np.abs(X) > 1))
    used = np.sort(np.random.default_rng(0).choice(n_columns, n_used, replace=False))
    parts = X.data, used[X.indices], X.indptr
    return sparse.csr_array(parts, shape=(n_rows, n_columns)), y, used


def assert_same_model(actual, expected):
    """Check that two fits have the same dtype, support and numbers."""
    assert actual.coef_.dtype == expected.coef_.dtype
    tolerance = 1e-5 if expected.coef_.dtype == np.float32 else 1e-7
    assert relative_error(actual.coef_, expected.coef_) < tolerance
    np.testing.assert_allclose(actual.intercept_, expected.intercept_, rtol=tolerance)
    np.testing.assert_array_equal(actual.coef_ == 0, expected.coef_ == 0)


def new_estimator(kind, size=3, **parameters):
    """Return a seeded estimator; one that selects columns takes ``size`` of them."""
    sizes = {
        SparseKaczmarzRegressor: {"support_size": size},
        SparseKaczmarzRegressorCV: {"support_sizes": [size], "cv": 2},
        BayesianKaczmarzRegressor: {"support_size": size},
    }
    return kind(**{"random_state": 0, **sizes.get(kind, {}), **parameters})


def only_least_squares(test):
    """Keep the ``make`` of a test from the estimator that shrinks and has no alpha."""
    names = [kind.__name__ for kind in LEAST_SQUARES]
    return pytest.mark.parametrize("make", LEAST_SQUARES, ids=names, indirect=True)(
        test
    )


def base_problem(noise=0.0):
    """Return standard normal X of shape (50, 3), and y = X·(1, 2, 3) plus noise."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, 3))
    return X, X @ [1, 2, 3] + noise * rng.standard_normal(50)


def assert_least_squares(model, X, y, sample_weight=None, rtol=1e-7):
    """Check every coefficient, and the intercept, against ``reference_fit``."""
    options = {"alpha": model.alpha, "fit_intercept": model.fit_intercept}
    coef, intercept = reference_fit(X, y, sample_weight, **options)
    np.testing.assert_allclose(model.coef_, coef, rtol=rtol)
    spread = rtol * np.median(np.abs(y))
    np.testing.assert_allclose(model.intercept_, intercept, rtol=rtol, atol=spread)


def with_peak_bytes(function, *args, **options):
    tracemalloc.start()
    try:
        return function(*args, **options), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def blurred(rng, size, width, noise):
    """Return a Gaussian blur, which is singular to rounding, and a noisy image."""
    grid = np.linspace(0, 1, size)
    blur = np.exp(-(((grid[:, np.newaxis] - grid) / width) ** 2))
    return blur, blur @ (1 + np.sin(9 * grid)) + noise * rng.standard_normal(size)


def conditioned(rng, m, n, condition):
    rank = min(m, n)
    U, V = (np.linalg.qr(rng.standard_normal((k, rank)))[0] for k in (m, n))
    return U * np.geomspace(1, 1 / condition, rank) @ V.T
