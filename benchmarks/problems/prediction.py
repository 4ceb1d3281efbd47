"""The tables of the prediction benchmark, and how a model is scored on one."""

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNetCV, LassoCV, RidgeCV
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from problems.recovery import WIDE_SETS, load

PEERS = {
    peer.__name__: make_pipeline(StandardScaler(), peer())
    for peer in (LassoCV, ElasticNetCV, RidgeCV)
}
N_SHUFFLES = 3
# Tall sets become small noisy tables when only this many of their rows are drawn.
N_DRAWN_ROWS = {
    "ames": 120,
    "california": 60,
    "diamonds": 100,
    "tecator": 80,
    "wine_white": 80,
}


def wide_tables():
    return {name: load(f"wide_{name}") for name in WIDE_SETS}


def small_tables():
    X, y = _draw_rows(*load_diabetes(return_X_y=True), 100)
    products = PolynomialFeatures(include_bias=False).fit_transform(X)
    drawn = {
        name: _draw_rows(*load(f"tall_{name}"), m) for name, m in N_DRAWN_ROWS.items()
    }
    return {"diabetes, quadratic": (products, y), **drawn}


def _draw_rows(X, y, n_rows):
    rows = np.random.default_rng(0).choice(len(y), n_rows, replace=False)
    return X[rows], y[rows]


def held_out_score(model, X, y):
    """Return R² of pooled five-fold predictions, as a mean over the shuffles."""
    splitters = (KFold(5, shuffle=True, random_state=k) for k in range(N_SHUFFLES))
    predictions = (cross_val_predict(model, X, y, cv=folds) for folds in splitters)
    return np.mean([r2_score(y, predicted) for predicted in predictions])
