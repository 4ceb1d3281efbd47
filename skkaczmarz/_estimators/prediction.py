"""Predictions of a linear model, and their R², for X of any size."""

from functools import partial, reduce

import numpy as np
from scipy import sparse
from sklearn.utils import assert_all_finite

from .._data.memory import row_spans
from .._data.store import Block, Store
from .._design.moments import Moments, measure
from .._utils.typing import Array, DaskArray, Matrix
from .validation import check_features


def predict(X: Matrix, coef: Array, intercept: Array | float) -> Array:
    """Predict from checked features. A dense X is converted a block at a time."""
    if sparse.issparse(X):
        assert_all_finite(X, input_name="X")
        return X @ coef.T + intercept
    dtype = np.result_type(X.dtype, coef.dtype)
    predictions = np.empty((len(X), *coef.shape[:-1]), dtype)
    for span in row_spans(len(X), X.shape[1], X.size):
        rows = X[span].astype(dtype, copy=False)
        assert_all_finite(rows, input_name="X")
        predictions[span] = rows @ coef.T + intercept
    return predictions


def predict_lazily(X: DaskArray, coef: Array, intercept: Array | float) -> DaskArray:
    """Return predictions in the row chunks of X, which a later fit does not change."""
    from .._data.chunks import map_rows

    model = partial(predict, coef=coef.copy(), intercept=np.copy(intercept))
    return map_rows(model, X, check_features)


def r2_in_one_pass(store: Store, coef: Array, intercept: Array | float) -> float:
    """Return what ``r2_score`` would, without bringing the predictions together."""
    coef = np.atleast_2d(coef)
    if store.n_targets != len(coef):
        raise ValueError(
            f"y has {store.n_targets} targets, but the model predicts {len(coef)}."
        )
    of_y, of_errors = (
        reduce(Moments.merge, moments)
        for moments in zip(*store.map(_score_block, coef, intercept), strict=True)
    )
    total, unexplained = of_y.squares, of_errors.norms(centred=False) ** 2
    shares = np.divide(unexplained, total, out=np.sign(unexplained), where=total > 0)
    return float(np.mean(1 - shares)) if store.n_rows > 1 else np.nan


def _score_block(
    block: Block, coef: Array, intercept: Array | float
) -> tuple[Moments, Moments]:
    errors = block.y - predict(block.X, coef, intercept)
    return measure(block.y, block.weights, "y"), measure(errors, block.weights, "y")
