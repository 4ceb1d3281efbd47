"""Predictions of a linear model, and their R², for X of any size."""

from functools import partial, reduce
from typing import TypeAlias

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils import assert_all_finite

from .._data.columns import drop_empty_columns
from .._data.products import multiply
from .._data.store import Block, Store
from .._design.moments import Moments, measure
from .._utils.typing import Array, DaskArray, Matrix
from .convergence import warn
from .validation import check_features, refuse_non_finite

# The moments of y in some rows, and the weighted sum of its squared errors there.
Squares: TypeAlias = tuple[Moments, Array]


def predict(
    X: Matrix, coef: Array, intercept: Array | float, names: Array | None = None
) -> Array:
    """Predict from checked features, whose ``names`` an error uses."""
    try:
        predictions = multiply(X, coef, partial(assert_all_finite, input_name="X"))
    except ValueError:
        refuse_non_finite(X, names)
        raise
    predictions += intercept
    return predictions


def predict_lazily(X: DaskArray, coef: Array, intercept: Array | float) -> DaskArray:
    """Return predictions in the row chunks of X, which a later fit does not change."""
    from .._data.distributed import map_rows

    model = partial(predict, coef=coef.copy(), intercept=np.copy(intercept))
    return map_rows(model, X, check_features)


def r2_in_memory(y: Array, predictions: Array, weights: Array | None) -> float:
    """Return ``r2_score`` for the y and weights that ``fit`` would take."""
    y = np.ascontiguousarray(y.reshape(len(y), -1), np.float64)
    weights = None if weights is None else weights / weights.max()
    n_rows = len(y) if weights is None else int(np.count_nonzero(weights))
    return _r2([_sum_squares(y, predictions, weights)], n_rows)


def r2_in_one_pass(store: Store, coef: Array, intercept: Array | float) -> float:
    """Return what ``r2_score`` would, without bringing the predictions together."""
    narrow, columns = drop_empty_columns(store)
    try:
        parts = list(narrow.map(_score_block, coef[..., columns.indices], intercept))
    except ValueError:
        refuse_non_finite(store, None)
        raise
    return _r2(parts, store.n_weighted_rows)


def _score_block(block: Block, coef: Array, intercept: Array | float) -> Squares:
    return _sum_squares(block.y, predict(block.X, coef, intercept), block.weights)


def _sum_squares(y: Array, predictions: Array, weights: Array | None) -> Squares:
    if (count := predictions[0].size) != y.shape[1]:
        raise ValueError(f"y has {y.shape[1]} targets, but the model predicts {count}.")
    of_y, predictions = measure(y, weights, "y"), predictions.reshape(y.shape)
    if weights is not None:  # A row of weight zero may be too large to square.
        y, predictions, weights = (a[weights > 0] for a in (y, predictions, weights))
    if not np.isfinite(predictions).all():
        raise ValueError("The predictions overflow to infinity. Rescale X or y.")
    squares = np.subtract(y, predictions, dtype=np.float64) ** 2
    return of_y, squares.sum(axis=0) if weights is None else weights @ squares


def _r2(parts: list[Squares], n_rows: int) -> float:
    """Follow ``r2_score``, whose own checks would take as long as a small fit."""
    if n_rows < 2:
        message = "R^2 score is not well-defined with less than two samples."
        warn(message, UndefinedMetricWarning)
        return np.nan
    of_y, errors = zip(*parts, strict=True)
    total, unexplained = reduce(Moments.merge, of_y).squares, reduce(np.add, errors)
    # A constant y scores 1 if it is predicted exactly, and otherwise 0.
    fractions = np.divide(unexplained, total, out=np.sign(unexplained), where=total > 0)
    return float(1 - fractions.mean())
