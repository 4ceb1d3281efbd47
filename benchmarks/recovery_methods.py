"""The methods of the recovery benchmark. Each returns coefficients."""

import warnings

import abess
import numpy as np
from scipy.optimize import linprog
from sklearn.linear_model import OrthogonalMatchingPursuit, lars_path

from skkaczmarz import SparseKaczmarzRegressor


def ours(X, y, size, seed, **options):
    return SparseKaczmarzRegressor(size, random_state=seed, **options).fit(X, y).coef_


def omp(X, y, size, seed, **options):
    with warnings.catch_warnings():  # it warns when it ends early
        warnings.simplefilter("ignore", RuntimeWarning)
        model = OrthogonalMatchingPursuit(n_nonzero_coefs=size, **options)
        return model.fit(X, y).coef_


def splicing(X, y, size, seed, **options):
    return abess.LinearRegression(support_size=[size], **options).fit(X, y).coef_


def basis_pursuit(X, y, size, seed):
    """Solve min ‖x‖₁ subject to X x = y as a linear programme."""
    costs, options = np.ones(2 * X.shape[1]), {"presolve": False}
    parts = linprog(costs, A_eq=np.hstack([X, -X]), b_eq=y, options=options).x
    return np.subtract(*np.split(parts, 2))


def homotopy(X, y, size, seed):
    """Solve the same by following the Lasso's path to its end: faster on large X."""
    return lars_path(X, y, method="lasso", max_iter=20 * len(X), return_path=False)[2]
