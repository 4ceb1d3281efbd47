"""The scores of a path of models on the test rows of a split."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from .._data.containers import count_rows, take_rows
from .._data.products import multiply
from .._design.design import Design
from .._utils.numerics import MAX_SCRATCH_ENTRIES, spans
from .._utils.typing import Array
from .convergence import warn
from .folds import Folds


class DefaultScorer:
    """1 − (mean squared error on the test rows) / (variance of all y).

    R² divides by the test rows' own variance, so a fold in which y is nearly flat
    would outweigh the others. Several targets are averaged.
    """

    def __init__(self, folds: Folds, whole: Design) -> None:
        self._folds, self._spread = folds, _spread_of_targets(whole)

    def score(self, number: int, design: Design, coefs: Array) -> Array:
        """Score coefficients of shape (n_sizes, n_targets, n_columns)."""
        folds, (_, test) = self._folds, self._folds.splits[number]
        X, y, weights = folds.X[test], folds.y[test], folds.weights[test]
        weights /= weights.max()
        errors = np.empty(len(coefs))
        for some in spans(len(coefs), MAX_SCRATCH_ENTRIES // y.size):
            products = multiply(X, coefs[some].reshape(-1, X.shape[1]))
            residuals = products.reshape(len(y), -1, y.shape[1])
            residuals += design.intercept(coefs[some])
            residuals -= y[:, np.newaxis]
            with np.errstate(over="ignore"):
                errors[some] = weights.dot(
                    np.square(residuals / self._spread).sum(axis=2)
                )
        return 1 - errors / (weights.sum() * y.shape[1])

    def report(self, scores: Array) -> None:
        """Do nothing: this score cannot fail."""


def _spread_of_targets(design: Design) -> Array:
    """Return each standard deviation or, for a constant, its size or else 1."""
    moments = design.target_moments
    deviations = moments.norms(centred=True) / moments.weight**0.5
    sizes = np.where(moments.mean != 0, np.abs(moments.mean), 1)
    return np.where(deviations > 0, deviations, sizes)


class UserScorer:
    """Calls the user's scorer on any thread, and reports its failures afterwards.

    ``as_estimator(design, index, coef)`` gives a point of a path as scorers expect it.
    """

    def __init__(
        self,
        folds: Folds,
        scorer: Callable[..., float],
        metadata: dict[str, Any],
        as_estimator: Callable[[Design, int, Array], BaseEstimator],
    ) -> None:
        self._folds, self._scorer, self._metadata = folds, scorer, metadata
        self._as_estimator, self._refused_weights = as_estimator, False
        self._errors: dict[int, Exception] = {}  # the first of each split

    def score(self, number: int, design: Design, coefs: Array) -> Array:
        """Return the score at each size, or NaN where the scorer fails."""
        folds, (_, test) = self._folds, self._folds.splits[number]
        X, y = folds.rows_as_given(test)
        metadata = {
            name: take_rows(value, test) if count_rows(value) == len(folds.y) else value
            for name, value in self._metadata.items()
        }
        scores = []
        for index, coef in enumerate(coefs):
            model = self._as_estimator(design, index, coef)
            try:
                scores.append(self._call(model, X, y, metadata))
            except Exception as error:
                self._errors.setdefault(number, error)
                scores.append(np.nan)
        # Infinite scores at every size, as from a flat y, would drown the other splits.
        return np.where(np.isfinite(scores).any(), scores, np.nan)

    def report(self, scores: Array) -> None:
        """Warn of what went wrong, and raise if none of the scores is left."""
        if self._refused_weights:
            warn("The scorer takes no sample_weight, so the scores are not weighted.")
        failed = np.isnan(scores)
        if not failed.any():
            return
        splits = np.flatnonzero(failed.any(axis=0)).tolist()
        error = next((self._errors[k] for k in splits if k in self._errors), None)
        cause = "returned NaN or infinity" if error is None else f"raised {error!r}"
        if failed.all():
            raise ValueError(
                f"No support size has a finite score: on every split, scoring {cause}."
            ) from error
        warn(
            f"Scoring failed on the split(s) {splits}: it {cause}. Those scores are "
            "NaN, and the support size is chosen on the others."
        )

    def _call(self, model: BaseEstimator, X: Any, y: Array, metadata: Any) -> float:
        """Score, and take the weights out of ``metadata`` if they are refused."""
        try:
            return float(self._scorer(model, X, y, **metadata))
        except TypeError as error:
            if "sample_weight" not in metadata or "sample_weight" not in str(error):
                raise
        self._refused_weights = True
        del metadata["sample_weight"]
        return float(self._scorer(model, X, y, **metadata))
