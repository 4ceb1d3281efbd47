"""Problems with a binary outcome, and scikit-learn's fits to them."""

import warnings

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression


def binary_problem(n_rows, n_columns, seed=0):
    """Return Gaussian X, and a y whose first four coefficients are ±1."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, n_columns))
    return X, rng.random(n_rows) < expit(X[:, :4] @ [1, -1, 1, -1])


def chosen(model):
    return np.flatnonzero(model.support_).tolist()


def fit_on(X, y, alpha, weights=None, **options):
    """Return LogisticRegression, fitted to rounding."""
    if "alpha" in LogisticRegression().get_params():  # It replaces C from version 1.10.
        options["alpha"] = alpha
    else:
        options["C"] = 1 / alpha if alpha else np.inf
    model = LogisticRegression(solver="newton-cholesky", tol=1e-12, **options)
    with warnings.catch_warnings():  # Some versions object to an infinite C.
        warnings.simplefilter("ignore", UserWarning)
        return model.fit(X, y, weights)


def objective(X, y, alpha=1.0):
    """Return the least penalised deviance on all columns of X, which may have none."""
    X = X if X.shape[1] else np.zeros((len(y), 1))
    model = fit_on(X, y, alpha if X.any() else 1.0)
    margins = np.where(y, 1, -1) * model.decision_function(X)
    return 2 * np.logaddexp(0, -margins).sum() + alpha * np.sum(model.coef_**2)
