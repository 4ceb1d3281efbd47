"""Least squares on tables with several awkward features at once, against SciPy.

For a longer run, set SKKACZMARZ_TABLES to a number of tables.
"""

import os
import warnings
from functools import cache

import numpy as np
import pytest
from helpers import column_norms, standard_form
from least_squares_cases import assert_shortest_minimiser
from scipy import linalg
from scipy.optimize import nnls
from sklearn.exceptions import ConvergenceWarning
from tables import CONTAINERS, draw_table

from skkaczmarz import KaczmarzRegressor

# The last seeds reach the rarer solvers, or once showed a fault.
N_TABLES = int(os.environ.get("SKKACZMARZ_TABLES", 44))
SEEDS = sorted({*range(N_TABLES), 59, 102, 150, 234, 236, 258, 338, 1975})
# The oracle ignores directions in which columns of unit norm cancel to this fraction.
FAINT = 1e-11


@cache
def fit_table(seed):
    """Fit a table with random options; return its number of targets and the model."""
    rng = np.random.default_rng([seed, 1])
    n_targets = 2 if rng.random() < 0.2 else None
    table = draw_table(seed, n_targets)
    model = KaczmarzRegressor(
        alpha=rng.choice([0, 0, 0, 1e-6, 1], n_targets),
        fit_intercept=rng.random() < 0.7,
        positive=rng.random() < 0.4,
        warm_start=rng.random() < 0.2,
        random_state=seed,
    )
    X = list(CONTAINERS.values())[seed % len(CONTAINERS)](table.X)
    for y in [rng.permutation(table.y)] * model.warm_start + [table.y]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            model.fit(X, y, table.weights)
    assert bool(caught) != model.converged_
    return n_targets, model


def best_residual(A, b, positive):
    A = A / column_norms(A)
    if not positive:
        return b - A @ linalg.lstsq(A, b, cond=FAINT, lapack_driver="gelsy")[0]
    # Without this penalty, nnls would fit the rounding in a null vector.
    n = A.shape[1]
    padded = np.vstack([A, FAINT * np.eye(n)]), np.append(b, np.zeros(n))
    return b - A @ nnls(*padded, maxiter=100 * n)[0]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_fit_is_the_best_or_warns(seed):
    n_targets, model = fit_table(seed)
    X, Y, weights, features = vars(draw_table(seed, n_targets)).values()
    is_extreme = bool(features & {"heavy", "far_units"})
    assert model.converged_ or is_extreme
    assert not model.positive or model.coef_.min() >= 0
    targets = np.atleast_2d(Y.T), np.atleast_2d(model.coef_), np.atleast_1d(model.alpha)
    for y, coef, alpha in zip(*targets, strict=True):
        options = {"alpha": alpha, "fit_intercept": model.fit_intercept}
        A, b, *_ = standard_form(X, y, weights, **options)
        squares = np.sum((b - A @ coef) ** 2)
        assert squares <= (1 + 1e-9) * b @ b
        if model.converged_:
            best = np.sum(best_residual(A, b, model.positive) ** 2)
            # In far units, rounding may stop a fit at the error that the manual allows.
            error = 1e-6 if "far_units" in features else 10 * model.tol
            assert squares <= (1 + 1e-7) * best + error**2 * b @ b
    # Where the columns' norms are further apart, SVD loses the small null vectors.
    norms = column_norms(A)
    if not (is_extreme or n_targets or norms.max() > 1e8 * norms.min()):
        assert_shortest_minimiser(model, X, Y, weights)


def test_the_tables_reach_every_solver():
    models = [fit_table(seed)[1] for seed in SEEDS]
    assert {(bool(model.positive), model.solver_) for model in models} == {
        *((False, name) for name in ("rows", "columns", "blocks")),
        *((True, name) for name in ("blocks", "columns", "active_set")),
    }


def test_rounding_under_a_heavy_row_does_not_keep_the_active_set_going():
    model = fit_table(1214)[1]
    assert model.solver_ == "active_set" and model.n_iter_ < model.max_iter
