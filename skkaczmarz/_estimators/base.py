"""What all the estimators share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data.containers import is_dask_array
from .._design.design import Design
from .._solvers.progress import Progress
from .._solvers.solution import Stop
from .._utils.parameters import check_count, check_flag, check_magnitude, check_n_jobs
from .._utils.typing import Array, DaskArray, Matrix
from . import prediction, validation
from .convergence import warn_unless_converged


class BaseKaczmarz(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A linear model: the steps of ``fit`` around the solver, and ``predict``."""

    alpha: float
    fit_intercept: bool
    positive: bool
    max_iter: int
    tol: float
    n_jobs: int | None
    verbose: int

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
        validate_data(self, X, reset=False, skip_check_array=True)
        return prediction.predict(features, self.coef_, self.intercept_)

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
        if not is_dask_array(X):
            return super().score(X, y, sample_weight)
        check_is_fitted(self)
        self._check_dask_features(X)
        store, _ = validation.open_store(X, y, sample_weight, self.n_jobs)
        return prediction.r2_in_one_pass(store, self.coef_, self.intercept_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @property
    def _name(self) -> str:
        """What messages call the fit."""
        return type(self).__name__

    def _check_parameters(self) -> None:
        check_magnitude(self.alpha, "alpha")
        check_flag(self.fit_intercept, "fit_intercept")
        check_flag(self.positive, "positive")
        check_count(self.max_iter, "max_iter", 1)
        check_magnitude(self.tol, "tol")
        check_n_jobs(self.n_jobs)
        if not isinstance(self.verbose, bool):
            check_count(self.verbose, "verbose", 0)

    def _check_dask_features(self, X: DaskArray) -> None:
        validation.check_dask_features(X)
        validate_data(self, X, reset=False, skip_check_array=True)

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Keep the earlier fit if this one raises or is interrupted."""
        before = vars(self).copy()
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _read_training_data(
        self,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        reset: bool = True,
    ) -> tuple[Design, bool]:
        """Check everything; return the problem and whether y is a vector."""
        self._check_parameters()
        if y is None:
            raise ValueError(
                f"{self._name} requires y to be passed, but the target y is None."
            )
        store, y_is_vector = validation.open_store(X, y, sample_weight, self.n_jobs)
        validate_data(self, X, reset=reset, skip_check_array=True)
        design = Design.measure(
            store, alpha=float(self.alpha), fit_intercept=bool(self.fit_intercept)
        )
        return design, y_is_vector

    def _new_progress(self) -> Progress:
        label = self._name if self.verbose else None
        return Progress(int(self.max_iter), float(self.tol), label)

    def _previous_coef(self, design: Design) -> Array | None:
        """Return the last fit's coefficients as rows, if they suit this problem."""
        coef = np.atleast_2d(getattr(self, "coef_", ()))
        return coef if coef.shape == (design.n_targets, design.n_columns) else None

    def _set_model(
        self, coef: Array, intercept: Array, dtype: np.dtype[Any], y_is_vector: bool
    ) -> None:
        with np.errstate(over="ignore"):
            coef, intercept = coef.astype(dtype), intercept.astype(dtype)
        if not (np.isfinite(coef).all() and np.isfinite(intercept).all()):
            raise ValueError(f"The coefficients overflow {dtype}. Rescale X or y.")
        self.coef_ = coef[0] if y_is_vector else coef
        self.intercept_: Any = 0.0
        if self.fit_intercept:
            self.intercept_ = intercept[0] if y_is_vector else intercept

    def _set_progress(self, progress: Progress, stop: Stop) -> None:
        self.n_iter_ = len(progress.history)
        self.n_steps_ = progress.n_steps
        self.history_ = np.array(progress.history)
        self.converged_ = stop.converged
        warn_unless_converged(self._name, stop, progress, stacklevel=3)
