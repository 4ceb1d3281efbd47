"""The splits of a cross-validation: their training data, and their scores."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.metrics import check_scoring, mean_squared_error, r2_score
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    process_routing,
)

from .._data.store import Store
from .._utils.typing import Array, Matrix
from . import validation


class Folds:
    """Checked data, split by an estimator's ``cv`` and scored by its ``scoring``.

    Rows of weight zero count as deleted, and so does a split left with an empty side.
    """

    def __init__(
        self,
        estimator: BaseEstimator,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        params: dict[str, Any],
    ) -> None:
        self._X, self._y = validation.check_features(X), np.asarray(y, np.float64)
        weights = validation.check_weights(sample_weight, len(self._y))
        self._weights = np.ones(len(self._y)) if weights is None else weights
        for_split, self._for_score = _route(estimator, weights, params)
        splits = check_cv(estimator.cv).split(X, y, **for_split)
        self.splits = [
            split for split in map(self._weighted_rows, splits) if all(map(len, split))
        ]
        if not self.splits:
            raise ValueError("cv gave no split with rows to train on and to test on.")
        self._scorer = None
        if estimator.scoring is not None:
            self._scorer = check_scoring(estimator, estimator.scoring)

    def training_store(self, number: int, n_jobs: int | None) -> Store:
        """Return all rows, weighted by how often the split trains on them: no copy."""
        counts = np.bincount(self.splits[number][0], minlength=len(self._y))
        weights = counts * self._weights
        return validation.open_store(self._X, self._y, weights, n_jobs)[0]

    def score(self, number: int, models: Iterable[BaseEstimator]) -> list[float]:
        """Return each model's score on the test rows of a split."""
        _, test = self.splits[number]
        X, y = self._X[test], self._y[test]
        metadata = {
            name: np.asarray(value)[test] if self._is_per_row(value) else value
            for name, value in self._for_score.items()
        }
        if self._scorer is None:
            return self._score_by_default(list(models), X, y, metadata)
        return [_call_scorer(self._scorer, model, X, y, metadata) for model in models]

    def _weighted_rows(self, split: Iterable[ArrayLike]) -> list[Array]:
        rows = np.arange(len(self._y))
        try:
            sides = [
                rows[np.asarray(side)] if np.size(side) else rows[:0] for side in split
            ]
        except IndexError as error:
            raise ValueError(f"cv gave rows that X does not have: {error}") from error
        return [side[self._weights[side] > 0] for side in sides]

    def _is_per_row(self, value: Any) -> bool:
        return np.shape(value)[:1] == self._y.shape[:1]

    def _score_by_default(
        self, models: list[BaseEstimator], X: Matrix, y: Array, metadata: dict[str, Any]
    ) -> list[float]:
        """Score all models in one call: a call each would cost as much as the path."""
        found = np.column_stack([X @ m.coef_.T + m.intercept_ for m in models])
        true = np.column_stack([y] * len(models))
        if any(len(test) == 1 for _, test in self.splits):  # R² needs two rows
            scores = -mean_squared_error(
                true, found, multioutput="raw_values", **metadata
            )
        else:
            scores = r2_score(true, found, multioutput="raw_values", **metadata)
        return scores.reshape(len(models), -1).mean(axis=1).tolist()


def _call_scorer(
    scorer: Callable[..., float],
    model: BaseEstimator,
    X: Matrix,
    y: Array,
    metadata: dict[str, Any],
) -> float:
    """Score, and take the weights out of ``metadata`` if the scorer refuses them."""
    try:
        return float(scorer(model, X, y, **metadata))
    except TypeError as error:
        if "sample_weight" not in metadata or "sample_weight" not in str(error):
            raise
    message = "The scorer takes no sample_weight, so the scores are not weighted."
    warnings.warn(message, UserWarning, stacklevel=2)
    del metadata["sample_weight"]
    return float(scorer(model, X, y, **metadata))


def build_router(estimator: BaseEstimator) -> MetadataRouter:
    """Return the routes from ``fit`` to the splitter and to a scorer object."""
    router = MetadataRouter(owner=type(estimator).__name__).add_self_request(estimator)
    if hasattr(estimator.cv, "split"):  # asking a generator of splits would use it up
        to_split = MethodMapping().add(caller="fit", callee="split")
        router.add(splitter=estimator.cv, method_mapping=to_split)
    if callable(estimator.scoring):
        to_score = MethodMapping().add(caller="fit", callee="score")
        router.add(scorer=estimator.scoring, method_mapping=to_score)
    return router


def _route(
    estimator: BaseEstimator, weights: Array | None, params: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the metadata for the splitter and for the scorer."""
    weighted = {} if weights is None else {"sample_weight": weights}
    if not get_config()["enable_metadata_routing"]:
        if unknown := sorted(set(params) - {"groups"}):
            raise ValueError(
                f"fit got {unknown}, which it can pass on only after "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        return params, weighted
    routed = process_routing(estimator, "fit", **params, **weighted)
    for_split = routed["splitter"]["split"] if hasattr(estimator.cv, "split") else {}
    for_score = routed["scorer"]["score"] if callable(estimator.scoring) else weighted
    return for_split, for_score
