"""Predictions of a linear model, and their R², for X of any size."""

from functools import partial, reduce

import numpy as np
from sklearn.metrics import r2_score
from sklearn.utils import assert_all_finite

from .._data.columns import drop_empty_columns
from .._data.products import multiply
from .._data.store import Block, Store
from .._design.moments import Moments, measure
from .._utils.typing import Array, DaskArray, Matrix
from .validation import check_features, refuse_non_finite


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
    y = np.ascontiguousarray(y.reshape(len(y), -1), np.float64)  # float32 may overflow
    _check_target_count(y.shape[1], predictions[0].size)
    weights = None if weights is None else weights / weights.max()
    total = measure(y, weights, "y").squares
    predictions = predictions.astype(np.float64, copy=False)
    if weights is not None:  # a row of weight zero may be too large to square
        y, predictions, weights = (a[weights > 0] for a in (y, predictions, weights))
    with np.errstate(all="ignore"):
        squares = (y - predictions.reshape(y.shape)) ** 2
        unexplained = squares.sum(axis=0) if weights is None else weights @ squares
        score = float(np.mean(1 - unexplained / total))
    # The checks in r2_score take as long as a small fit, so it gets only the cases that
    # need its conventions or its errors: one row, a constant y, or an overflow.
    if np.isfinite(score):
        return score
    return float(r2_score(y, predictions, sample_weight=weights))


def _check_target_count(given: int, predicted: int) -> None:
    if given != predicted:
        raise ValueError(f"y has {given} targets, but the model predicts {predicted}.")


def r2_in_one_pass(store: Store, coef: Array, intercept: Array | float) -> float:
    """Return what ``r2_score`` would, without bringing the predictions together."""
    coef = np.atleast_2d(coef)
    _check_target_count(store.n_targets, len(coef))
    narrow, columns = drop_empty_columns(store)
    try:
        parts = list(narrow.map(_score_block, coef[:, columns.indices], intercept))
    except ValueError:
        refuse_non_finite(store, None)
        raise
    of_y, of_errors = (reduce(Moments.merge, each) for each in zip(*parts, strict=True))
    total, unexplained = of_y.squares, of_errors.norms(centred=False) ** 2
    fractions = np.divide(unexplained, total, out=np.sign(unexplained), where=total > 0)
    return float(np.mean(1 - fractions)) if store.n_rows > 1 else np.nan


def _score_block(
    block: Block, coef: Array, intercept: Array | float
) -> tuple[Moments, Moments]:
    errors = block.y - predict(block.X, coef, intercept)
    return measure(block.y, block.weights, "y"), measure(errors, block.weights, "y")
