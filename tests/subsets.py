"""Sparse problems, their fits, and brute-force references for their best subsets."""

from itertools import combinations

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import nnls
from scipy.signal import lfilter

from skkaczmarz import SparseKaczmarzRegressor

FORMATS = pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])


def fit(X, y, size, weights=None, **options):
    options.setdefault("random_state", 0)
    return SparseKaczmarzRegressor(size, **options).fit(X, y, weights)


def chosen(model):
    return np.flatnonzero(model.support_).tolist()


def planted(m, n, size, seed=0, *, signs=False, correlation=0.0, noise=0.0):
    """Return AR(1) columns, y, and its Gaussian or ±1 coefficients."""
    rng = np.random.default_rng(seed)
    X = lfilter([1], [1, -correlation], rng.standard_normal((m, n)))
    coef, values = np.zeros(n), rng.standard_normal(size)
    coef[rng.choice(n, size, replace=False)] = np.sign(values) if signs else values
    return X, X @ coef + noise * rng.standard_normal(m), coef


def _standard_form(values, weights, fit_intercept):
    if fit_intercept:
        values = values - np.average(values, axis=0, weights=weights)
    return values if weights is None else (values.T * np.sqrt(weights)).T


def objective(X, y, coef, weights=None, *, alpha=0.0, fit_intercept=True):
    """Return the objective of these coefficients with their best intercept."""
    residual = _standard_form(y - X @ coef, weights, fit_intercept)
    return residual @ residual + alpha * coef @ coef


def refit(
    X, y, columns, weights=None, *, alpha=0.0, fit_intercept=True, positive=False
):
    """Return the best coefficients that are zero outside ``columns``."""
    columns, coef = list(columns), np.zeros(X.shape[1])
    if not columns:  # SciPy's nnls would crash
        return coef
    A = _standard_form(X[:, columns], weights, fit_intercept)
    A = np.vstack([A, np.sqrt(alpha) * np.eye(len(columns))])
    b = np.pad(_standard_form(y, weights, fit_intercept), (0, len(columns)))
    norms = np.linalg.norm(A, axis=0)
    x = nnls(A / norms, b) if positive else np.linalg.lstsq(A / norms, b, rcond=1e-15)
    coef[columns] = x[0] / norms
    return coef


def best_objective(X, y, size, weights=None, forced=(), *, positive=False, **options):
    """Return the least objective of any subset that holds the forced columns."""
    fits = (
        refit(X, y, columns, weights, positive=positive, **options)
        for columns in combinations(range(X.shape[1]), size)
        if set(forced) <= set(columns)
    )
    return min(objective(X, y, coef, weights, **options) for coef in fits)
