"""A step of a pipeline that keeps the columns which an estimator chose."""

from collections.abc import Generator
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    process_routing,
)
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data.containers import is_dask_array
from .._utils.typing import Array, Matrix
from .bayesian import BayesianKaczmarzRegressor
from .sparse import SparseKaczmarzRegressor
from .validation import check_dask_features, check_features, refuse_non_finite


class SupportSelector(MetaEstimatorMixin, SelectorMixin, BaseEstimator):
    """Keep exactly the columns that a sparse estimator chooses.

    :class:`~sklearn.feature_selection.SelectFromModel` compares coefficients with a
    threshold, and so drops chosen columns whose coefficients are small in their own
    units. This selector reads ``support_`` instead. With several targets it keeps the
    columns that are chosen for any of them. A Dask array stays a Dask array. If no
    column is chosen, ``transform`` warns and returns none, which most estimators
    refuse.

    Parameters
    ----------
    estimator : estimator, default=None
        An estimator that has ``support_`` once it is fitted, or a search such as
        ``GridSearchCV`` whose ``best_estimator_`` has. Of
        :class:`BayesianKaczmarzRegressor` with a ``support_size``, the columns with
        non-zero coefficients are kept. A clone is fitted, so wrap a model that is
        already fitted in :class:`~sklearn.frozen.FrozenEstimator`.
        ``None`` means ``SparseKaczmarzRegressor(random_state=0)``.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.
    support_ : ndarray of bool of shape (n_features,)
        The columns that are kept.
    n_features_in_ : int
        Number of features seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Names of the features, if X had names that are all strings.

    See Also
    --------
    SparseKaczmarzRegressor : Chooses a given number of columns or groups.
    SparseKaczmarzRegressorCV : Also chooses that number.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from skkaczmarz import SparseKaczmarzRegressor, SupportSelector
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> selector = SupportSelector(SparseKaczmarzRegressor(3)).fit(X, y)
    >>> selector.get_feature_names_out().tolist()
    ['bmi', 'bp', 's5']
    >>> selector.transform(X).shape
    (442, 3)
    """

    __module__ = "skkaczmarz"

    def __init__(self, estimator: BaseEstimator | None = None) -> None:
        self.estimator = estimator

    def fit(self, X: Matrix, y: ArrayLike, **params: Any) -> "SupportSelector":
        """Fit the estimator, and note the columns that it chose.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Targets.
        **params : dict
            Passed to the estimator's ``fit``, such as ``sample_weight``. With metadata
            routing enabled, it gets only what it requests.

        Returns
        -------
        SupportSelector
            The fitted selector.
        """
        if get_config()["enable_metadata_routing"]:
            params = process_routing(self, "fit", **params)["estimator"]["fit"]
        fitted = _clone(self._given_or_default()).fit(X, y, **params)
        support = _read_support(fitted)
        if isinstance(fitted, FrozenEstimator):  # It was fitted on other data.
            validate_data(fitted.estimator, X, reset=False, skip_check_array=True)
        # This comes last, so that a fit that raises leaves the earlier one in place.
        validate_data(self, X, skip_check_array=True)
        self.estimator_, self.support_ = fitted, support
        return self

    def transform(self, X: Matrix) -> Matrix:
        """Reduce X to the chosen columns.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            Samples.

        Returns
        -------
        {array-like, sparse matrix, Dask array} of shape (n_samples, n_chosen)
            The chosen columns. For a Dask array, a Dask array that is not yet computed.
        """
        if is_dask_array(X):
            chosen = self.get_support(indices=True)
            check_dask_features(X)
            validate_data(self, X, reset=False, skip_check_array=True)
            return X[:, chosen]
        try:
            return super().transform(X)
        except ValueError as error:
            if str(error).startswith("Input X contains"):  # It names no column.
                validate_data(self, X, reset=False, skip_check_array=True)
                names = getattr(self, "feature_names_in_", None)
                refuse_non_finite(check_features(X), names)
            raise

    def get_metadata_routing(self) -> MetadataRouter:
        """Return how metadata reaches the estimator.

        Returns
        -------
        MetadataRouter
            The routing.
        """
        to_fit = MethodMapping().add(caller="fit", callee="fit")
        router = MetadataRouter(owner=type(self).__name__)
        return router.add(estimator=self._given_or_default(), method_mapping=to_fit)

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self._given_or_default())
        tags.input_tags.sparse = inner.input_tags.sparse
        tags.input_tags.allow_nan = inner.input_tags.allow_nan
        tags.target_tags.required = True
        tags.target_tags.multi_output = inner.target_tags.multi_output
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_.copy()

    def _given_or_default(self) -> BaseEstimator:
        if self.estimator is None:
            return SparseKaczmarzRegressor(random_state=0)
        return self.estimator


def _clone(estimator: BaseEstimator) -> BaseEstimator:
    """Clone, but hand on a generator of splits as it is, since none can be copied."""
    parameters = estimator.get_params(deep=False)
    generators = {k: v for k, v in parameters.items() if isinstance(v, Generator)}
    if not generators:
        return clone(estimator)
    without = copy(estimator).set_params(**dict.fromkeys(generators))
    return clone(without).set_params(**generators)


def _read_support(fitted: BaseEstimator) -> Array:
    """Return the columns that are chosen for any target."""
    model = fitted.estimator if isinstance(fitted, FrozenEstimator) else fitted
    model = getattr(model, "best_estimator_", model)
    if isinstance(model, BayesianKaczmarzRegressor):
        if model.support_size is None:
            raise ValueError(
                "BayesianKaczmarzRegressor keeps every column unless it has a "
                "support_size. Give it one, or use SelectFromModel with "
                "importance_getter='inclusion_probabilities_' and a threshold."
            )
        return np.count_nonzero(np.atleast_2d(model.coef_), axis=0) > 0
    support = np.atleast_2d(getattr(model, "support_", ()))
    if support.dtype != bool:
        raise TypeError(
            f"SupportSelector needs an estimator whose support_ is a mask of the "
            f"columns, as SparseKaczmarzRegressor's is, got {type(model).__name__}. "
            "Steps that prepare X belong before the selector, not inside it."
        )
    return np.asarray(support.any(axis=0))
