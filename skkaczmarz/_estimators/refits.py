"""A fitted model's own search, repeated for other values of y."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from itertools import chain
from math import comb, log
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import KFold, check_cv

from .._data.memory import MemoryStore
from .._design.design import Design
from .._design.gram import Gram
from .._solvers.search.quadratic import Quadratic
from .._solvers.search.variables import as_variables
from .._utils.typing import Array, Matrix
from . import validation
from .feature_groups import label_columns
from .selection import group_numbers
from .sparse import SparseKaczmarzRegressor
from .sparse_cv import SparseKaczmarzRegressorCV

Searcher = SparseKaczmarzRegressor | SparseKaczmarzRegressorCV

# With this many folds, each fit has nine tenths of the rows, and errs little more.
N_FOLDS = 10
# Two fits of the same data may differ by this power of the precision of their dtype.
SAME_FIT_POWER = 0.4


class Refits:
    """Repeats the search of a fitted ``model``, whose training data it checks."""

    def __init__(
        self, model: Searcher, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None
    ) -> None:
        self._model, self.support = model, model.support_.ravel()
        model._require_target(y)
        model.predict(X)  # This checks X, and its errors name the columns.
        self.X = validation.check_features(X)
        y, weights = validation.check_targets(y, sample_weight, self.X.shape[0])
        if y.size != len(y):
            raise ValueError(
                f"The model has one target, but y has the shape {y.shape}."
            )
        self.y, self._weights = y.ravel().astype(np.float64), weights
        self.weights = np.ones(len(y)) if weights is None else weights
        self._parameters = _repeatable_parameters(model, self.X)
        self.fit = self._fresh()._read_training_data(self.X, self.y, weights)
        self._check_same_model(self._fresh().fit(self.X, self.y, weights))
        # The search forms all of H for a narrow X, and H does not depend on y. Giving
        # it that of a wider X would make it another search, with more time for proofs.
        design = self.fit.design
        is_narrow = as_variables(design, group_numbers(self.fit)).is_narrow
        self._gram = Gram(design) if is_narrow else None

    def keeps_support(self, y: Array) -> bool:
        """Tell whether the search chooses the model's support for this y too."""
        model = self._fresh()
        if isinstance(model, SparseKaczmarzRegressorCV) or self._gram is None:
            support = model.fit(self.X, y, self._weights).support_
            return np.array_equal(support, self.support)
        X = self.fit.columns.select(self.X)
        store = MemoryStore(X, y[:, np.newaxis], self._weights, n_jobs=1)
        design = Design.measure(
            store, alpha=0.0, fit_intercept=bool(model.fit_intercept)
        )
        fit = replace(self.fit, y=y, design=design, progress=model._new_progress())
        coef = model._search(fit, Quadratic.of(design, self._gram, whole=True)).coef
        return np.array_equal(model._support(fit, coef != 0)[0], self.support)

    def log_n_supports(self) -> float:
        """Return the logarithm of the number of supports that this one competed with.

        If the data chose the size, then size k gets the share 1 / ((k + 1)(k + 2)) of
        the risk. These shares add up to 1.
        """
        fit = self.fit
        optional = (fit.design.scale > 0) & ~fit.forced
        chosen = optional & self.support[fit.columns.indices]
        groups = np.arange(len(chosen)) if fit.groups is None else fit.groups.in_design
        n, k = len(np.unique(groups[optional])), len(np.unique(groups[chosen]))
        size = getattr(self._model, "support_size", "cross-validated")
        return log(comb(n, k) * ((k + 1) * (k + 2) if isinstance(size, str) else 1))

    def held_out_residuals(self) -> Array:
        """Return each row's error when a search at the model's size did not see it."""
        shared = SparseKaczmarzRegressor().get_params().keys() & self._parameters.keys()
        parameters = {name: self._parameters[name] for name in shared}
        parameters["support_size"] = int(np.max(self._model.support_size_))
        (rows,), residuals = self.weights.nonzero(), np.zeros(len(self.y))
        folds = KFold(min(N_FOLDS, len(rows)), shuffle=True, random_state=0)
        for train, test in (map(rows.take, split) for split in folds.split(rows)):
            model = SparseKaczmarzRegressor(**parameters)
            model.fit(self.X[train], self.y[train], self.weights[train])
            residuals[test] = self.y[test] - model.predict(self.X[test])
        return residuals

    def _fresh(self) -> Searcher:
        """Return an unfitted model. A clone would also call the user's callbacks."""
        return type(self._model)(**self._parameters)

    def _check_same_model(self, refit: Searcher) -> None:
        model, design, columns = self._model, self.fit.design, self.fit.columns.indices
        coef, own = refit.coef_[columns], model.coef_.ravel()[columns]
        tolerance = max(np.finfo(coef.dtype).eps, np.finfo(own.dtype).eps)
        tolerance **= SAME_FIT_POWER
        # Both differences are measured by how much they move the fitted values.
        spreads = design.column_norms / design.moments.weight**0.5
        of_y = design.target_norms[0] / design.moments.weight**0.5
        size = of_y + np.abs(coef) @ spreads
        offset = abs(refit.intercept_) + np.abs(coef) @ np.abs(design.moments.mean)
        if not (
            np.array_equal(refit.support_, self.support)
            and np.abs(coef - own) @ spreads <= tolerance * size
            and abs(refit.intercept_ - model.intercept_) <= tolerance * (size + offset)
        ):
            is_seeded = isinstance(model.random_state, Integral)
            raise ValueError(
                "Fitting the model again on X, y and sample_weight gives another "
                "model. Pass exactly the training data and weights of its last call of "
                "fit, and do not change its parameters afterwards."
                + ("" if is_seeded else " Also fit it with an integer random_state.")
            )


def _repeatable_parameters(model: Searcher, X: Matrix) -> dict[str, Any]:
    """Return parameters that give the model's search on arrays, the same each time."""
    parameters = model.get_params(deep=False) | {"verbose": 0, "n_jobs": 1}
    if not isinstance(model.random_state, Integral):
        if not np.all(getattr(model, "optimal_", False)):  # Older models lack it.
            raise ValueError(
                "The model's search cannot be repeated, since its support is not "
                "proved the best and it has no seed. Fit it with an integer "
                "random_state."
            )
        parameters["random_state"] = 0
    elif parameters.get("solver") == "exact" and not np.all(model.optimal_):
        raise ValueError(
            "The model's search cannot be repeated, since the clock ended it. Raise "
            "time_limit, or use solver='auto'."
        )
    if model.always_include is not None:
        parameters["always_include"] = model._forced_columns().tolist()
    if model.feature_groups is not None:
        names = getattr(model, "feature_names_in_", None)
        parameters["feature_groups"] = label_columns(
            model.feature_groups, X.shape[1], names
        )
    if "cv" in parameters:
        parameters["cv"] = _repeatable_splits(model.cv, X)
    return parameters


def _repeatable_splits(cv: Any, X: Matrix) -> list[tuple[Array, Array]]:
    advice = (
        "Fit the model with a list of splits, such as cv=list(cv.split(X, y, groups))."
    )
    if isinstance(cv, Iterator):
        raise ValueError(f"The model's cv is an iterator, and is used up. {advice}")
    splitter = check_cv(deepcopy(cv))
    try:
        splits, again = list(splitter.split(X)), list(splitter.split(X))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The model's cv cannot split X alone ({error}). {advice}"
        ) from error
    if not all(map(np.array_equal, chain(*splits), chain(*again))):
        raise ValueError(
            "The model's search cannot be repeated, since its cv splits at random. "
            "Give the splitter an integer random_state."
        )
    return splits
