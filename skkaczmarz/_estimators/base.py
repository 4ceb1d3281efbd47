"""What all the estimators share."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data.columns import ColumnSubset, drop_empty_columns
from .._data.containers import count_rows, is_dask_array
from .._design.design import Design
from .._solvers.progress import Progress
from .._solvers.solution import Stop
from .._utils.parameters import check_count, check_flag, check_magnitude, check_n_jobs
from .._utils.threads import serial_blas
from .._utils.typing import Array, DaskArray, Matrix
from . import prediction, validation
from .callbacks import (
    Attributes,
    CallbackSupportMixin,
    Task,
    open_context,
    route_to_hooks,
)
from .convergence import warn_unless_converged
from .feature_groups import FeatureGroups
from .routing import AutoRequestMixin, check_params


@dataclass
class Fit:
    """The user's data, the problem that it poses, and how the solver fares.

    The design leaves out the empty columns of a wide sparse X. Solvers know only its
    own ``columns``, and hold one row of coefficients for each target.
    """

    X: Matrix
    y: ArrayLike
    sample_weight: ArrayLike | None
    y_is_vector: bool
    dtype: np.dtype[Any]  # of the fitted attributes
    design: Design
    columns: ColumnSubset
    forced: Array  # masks the design's columns that are in every support
    progress: Progress
    earlier: dict[str, Any]  # the estimator's fitted attributes before this call
    stop: Stop = Stop.TOLERANCE
    groups: FeatureGroups | None = None

    def as_attribute(self, values: Array) -> Array:
        """Take values from the shape of a solver's coefficients to ``coef_``'s."""
        return self.columns.spread(values[0] if self.y_is_vector else values)

    def in_own_dtype(self, coef: Array) -> tuple[Array, Array]:
        """Return a solver's coefficients and their intercepts in ``dtype``."""
        intercept = self.design.intercept(coef)
        with np.errstate(over="ignore"):
            coef, intercept = coef.astype(self.dtype), intercept.astype(self.dtype)
        if not (np.isfinite(coef).all() and np.isfinite(intercept).all()):
            raise ValueError(f"The coefficients overflow {self.dtype}. Rescale X or y.")
        return coef, intercept


class BaseLinearModel(CallbackSupportMixin, AutoRequestMixin, BaseEstimator):
    """A linear model: the steps of ``fit`` around the solver."""

    # Each class lists the attributes, public or private, that it adds during a fit. The
    # next fit removes them first, because a callback's ``fitted_estimator`` is a copy
    # of the estimator in mid-fit. They are listed, not found by a trailing underscore,
    # so that what a user's subclass sets before it calls our ``fit`` is left alone.
    _fitted_names: ClassVar[tuple[str, ...]] = (
        *("coef_", "intercept_", "n_features_in_", "feature_names_in_"),
        *("n_iter_", "n_steps_", "history_", "converged_"),
    )
    # The extra arguments that ``fit`` accepts while metadata routing is disabled.
    _params_without_routing: ClassVar[tuple[str, ...]] = ()

    alpha: Any
    fit_intercept: bool
    positive: bool
    max_iter: int
    tol: float
    n_jobs: int | None
    verbose: int
    coef_: Array
    intercept_: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. Parameters that are newer than it get their defaults.

        A new parameter is always keyword-only, with the old behaviour as its default.
        """
        defaults: dict[str, Any] = {}
        for kind in reversed(type(self).__mro__):
            constructor = vars(kind).get("__init__")
            defaults |= getattr(constructor, "__kwdefaults__", None) or {}
        super().__setstate__(defaults | state)

    @property
    def _name(self) -> str:
        """The name by which errors, warnings and progress lines refer to this fit."""
        return type(self).__name__

    @property
    def _column_names(self) -> Array | None:
        return getattr(self, "feature_names_in_", None)

    def _design_alpha(self) -> float:
        """Check ``alpha``, and return the penalty that the design is posed with."""
        return check_magnitude(self.alpha, "alpha")

    def _check_parameters(self) -> None:
        self._design_alpha()
        check_flag(self.fit_intercept, "fit_intercept")
        check_flag(self.positive, "positive")
        check_count(self.max_iter, "max_iter", 1)
        check_magnitude(self.tol, "tol")
        check_n_jobs(self.n_jobs)
        if not isinstance(self.verbose, bool):
            check_count(self.verbose, "verbose", 0)

    def _match_features(self, X: Matrix, *, reset: bool) -> None:
        """Record the number and names of the columns, or compare them with fit's."""
        # A plain array has no names. scikit-learn's search for them would take a
        # twentieth of a small fit, so it is left the cases in which it may object.
        if type(X) is np.ndarray and not hasattr(self, "feature_names_in_"):
            if reset:
                self.n_features_in_ = X.shape[1]
            if X.shape[1] == getattr(self, "n_features_in_", None):
                return
        validate_data(self, X, reset=reset, skip_check_array=True)

    def _check_dask_features(self, X: DaskArray) -> None:
        validation.check_dask_features(X)
        self._match_features(X, reset=False)

    def _require_target(self, y: ArrayLike | None) -> None:
        if y is None:
            raise ValueError(
                f"{self._name} requires y to be passed, but the target y is None."
            )

    @contextmanager
    def _fitting(
        self,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        params: dict[str, Any],
    ) -> Iterator[Fit]:
        """Do all of a simple ``fit`` except solving.

        The body of the ``with`` statement runs a solver and then calls ``_finish``. The
        calling method must be decorated with ``with_callbacks``.
        """
        with self._transaction("fit", None, X, y, sample_weight, params) as task:
            fit = self._read_training_data(X, y, sample_weight)
            with task.observing(fit.progress, partial(self._model, fit)):
                yield fit
        warn_unless_converged(self._name, fit.stop, fit.progress)

    @contextmanager
    def _transaction(
        self,
        name: str,
        n_subtasks: int | None,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        params: dict[str, Any],
    ) -> Iterator[Task]:
        """Surround the method ``name``, and undo its changes if anything is raised.

        This also begins and ends the callbacks' outermost task, which has
        ``n_subtasks`` parts, or an unknown number if that is None.
        """
        if params:
            check_params(self, name, params, self._params_without_routing)
        context = open_context(self, name, n_subtasks)
        metadata = dict(params)
        if sample_weight is not None and count_rows(sample_weight) is not None:
            metadata["sample_weight"] = sample_weight
        for_hooks = route_to_hooks(self, name, metadata)
        before = vars(self).copy()
        try:
            # scikit-learn calls any argument that is callable, to evaluate it lazily. A
            # linear operator is callable, so X and y are always wrapped in functions.
            arguments = {"estimator": self, "X": lambda: X, "y": lambda: y}
            task = Task(context, arguments, for_hooks)
            with serial_blas.lifted_on_error():
                yield task
            # The estimator is fitted now, so its snapshot needs no further attributes.
            task.end(dict)
        except BaseException:
            self.__dict__ = before
            raise

    def _read_training_data(
        self,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        earlier_columns: Array | None = None,
    ) -> Fit:
        """Check everything and pose the problem. Call it inside ``_transaction``.

        For a chunk that continues a stream, ``earlier_columns`` are the columns that
        the stream has used, which the design keeps even if they are empty here. Without
        them a new model begins, so the fitted attributes of the last one are removed.
        Either way, the result has them in ``earlier``.
        """
        self._check_parameters()
        self._require_target(y)
        progress, is_first = self._new_progress(), earlier_columns is None
        earlier = self._fitted_attributes()
        if is_first:
            for name in earlier:
                delattr(self, name)
            progress.report("checking and measuring X")
        store, y_is_vector = validation.open_store(X, y, sample_weight, self.n_jobs)
        self._match_features(X, reset=is_first)
        forced = self._forced_columns()
        kept = [forced] if earlier_columns is None else [forced, earlier_columns]
        narrow, columns = drop_empty_columns(store, *kept)
        alpha, fit_intercept = self._design_alpha(), bool(self.fit_intercept)
        try:
            design = Design.measure(narrow, alpha=alpha, fit_intercept=fit_intercept)
        except ValueError:
            validation.refuse_non_finite(store, self._column_names)
            raise
        return Fit(
            *(X, y, sample_weight, y_is_vector, store.dtype),
            *(design, columns, columns.mask(forced), progress, earlier),
        )

    def _fitted_attributes(self) -> Attributes:
        """Return the attributes that earlier calls of ``fit`` have stored."""
        names = self._all_fitted_names()
        return {name: value for name, value in vars(self).items() if name in names}

    @classmethod
    @cache
    def _all_fitted_names(cls) -> frozenset[str]:
        lists = (vars(kind).get("_fitted_names", ()) for kind in cls.__mro__)
        return frozenset().union(*lists)

    def _forced_columns(self) -> Array:
        """Return the indices of the columns that are in every support."""
        return np.arange(0)

    def _new_progress(self) -> Progress:
        label = self._name if self.verbose else None
        return Progress(int(self.max_iter), float(self.tol), label)

    def _previous_coef(self, fit: Fit) -> Array | None:
        """Return the last fit's coefficients on the design's columns.

        Return None if there was no such fit, or if it had other numbers of features or
        targets.
        """
        coef = np.atleast_2d(fit.earlier.get("coef_", ()))
        if coef.shape != (fit.design.n_targets, fit.columns.n_total):
            return None
        return coef.take(fit.columns.indices, axis=1)

    def _model(self, fit: Fit, coef: Array) -> Attributes:
        """Return the fitted attributes that follow from a solver's coefficients."""
        coef, intercept = fit.in_own_dtype(coef)
        intercept = intercept[0] if fit.y_is_vector else intercept
        return {
            "coef_": fit.as_attribute(coef),
            "intercept_": intercept if self.fit_intercept else 0.0,
        }

    def _set_attributes(self, attributes: Attributes) -> None:
        for name, value in attributes.items():
            setattr(self, name, value)

    def _finish(self, fit: Fit, coef: Array, stop: Stop) -> None:
        """Store the model, and how the solver reached it."""
        self._set_attributes(self._model(fit, coef))
        fit.stop = Stop.CANCELLED if fit.progress.cancelled else stop
        self.n_iter_ = len(fit.progress.history)
        self.n_steps_ = fit.progress.n_steps
        self.history_ = np.array(fit.progress.history)
        self.converged_ = fit.stop.converged


class BaseKaczmarz(MultiOutputMixin, RegressorMixin, BaseLinearModel):
    """A linear regressor."""

    def predict(self, X: Matrix) -> Array:
        """Predict with the linear model.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            Samples.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
            Predicted values. For a Dask array, a Dask array that is not yet computed.
        """
        check_is_fitted(self)
        if is_dask_array(X):
            self._check_dask_features(X)
            return prediction.predict_lazily(X, self.coef_, self.intercept_)
        features = validation.check_features(X)
        self._match_features(X, reset=False)
        return prediction.predict(
            features, self.coef_, self.intercept_, self._column_names
        )

    def score(
        self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the coefficient of determination R² of the predictions.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            Samples. A Dask array is scored where its chunks are.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            True values.
        sample_weight : array-like of shape (n_samples,), default=None
            Weights of the rows.

        Returns
        -------
        float
            The :func:`~sklearn.metrics.r2_score`, averaged over the targets.
        """
        check_is_fitted(self)
        self._require_target(y)
        if not is_dask_array(X):
            # A sparse X can declare far more rows than it stores, so compare its length
            # with y's before allocating a prediction for each row.
            if sparse.issparse(X):
                validation.check_targets(y, sample_weight, X.shape[0])
            predictions = self.predict(X)
            y, weights = validation.check_targets(y, sample_weight, len(predictions))
            return prediction.r2_in_memory(y, predictions, weights)
        self._check_dask_features(X)
        store, _ = validation.open_store(X, y, sample_weight, self.n_jobs)
        return prediction.r2_in_one_pass(store, self.coef_, self.intercept_)
