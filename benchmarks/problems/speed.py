"""The seeded problems of the speed benchmark."""

import numpy as np
import pandas as pd
from scipy import linalg, sparse

SNR = 10


def with_targets(X, *, noisy=True, n_active=None):
    """Return X and a y from standard normal coefficients, of which some are active."""
    rng = np.random.default_rng(1)
    coef = rng.standard_normal(X.shape[1]).astype(X.dtype)
    if n_active is not None:
        coef[rng.permutation(len(coef))[n_active:]] = 0
    y = X @ coef
    if noisy:
        y += y.std() / SNR**0.5 * rng.standard_normal(len(y))
    return X, y


def gaussian_regression(n_rows, n_columns, dtype=np.float64, **options):
    X = np.random.default_rng(0).standard_normal((n_rows, n_columns), dtype)
    return with_targets(X, **options)


def correlated(n_rows, n_columns, correlation=0.9):
    """Columns i and j have the correlation ``correlation ** abs(i - j)``."""
    covariance = linalg.toeplitz(correlation ** np.arange(n_columns))
    X = np.random.default_rng(0).standard_normal((n_rows, n_columns))
    return with_targets(X @ linalg.cholesky(covariance))


def many_targets(n_rows, n_columns, n_targets):
    """Correlated columns, and a noisy target for each of some sets of coefficients."""
    X, _ = correlated(n_rows, n_columns)
    rng = np.random.default_rng(1)
    Y = X @ rng.standard_normal((n_columns, n_targets))
    return X, Y + Y.std() / SNR**0.5 * rng.standard_normal(Y.shape)


def ill_conditioned(n_rows, n_columns, condition=1e4):
    """Singular values fall geometrically, along directions that no scaling undoes."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((n_columns, n_columns)))[0]
    mixing = np.geomspace(1, 1 / condition, n_columns)[:, np.newaxis] * rotation
    return with_targets(rng.standard_normal((n_rows, n_columns)) @ mixing)


def as_frame(X, y):
    return pd.DataFrame(X, copy=True).add_prefix("x"), pd.Series(y)


def csr(n_rows, n_columns, entries_per_row):
    rng = np.random.default_rng(0)
    size = n_rows * entries_per_row
    columns = rng.integers(n_columns, size=size, dtype=np.int32)
    pointers = np.arange(0, size + 1, entries_per_row, dtype=np.int32)
    X = sparse.csr_array((rng.standard_normal(size), columns, pointers))
    X.resize(n_rows, n_columns)
    X.sum_duplicates()
    return with_targets(X)
