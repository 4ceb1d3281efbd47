"""The steps of a pipeline that prepare X, which must not depend on y."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from .._utils.typing import Array, Matrix

# A step of a pipeline is refitted to this many shuffles of y, since one that chooses
# columns by y could choose the same ones by chance.
N_SHUFFLES = 3


def split_pipeline(model: BaseEstimator) -> tuple[list[BaseEstimator], Any]:
    """Return the steps that prepare X, and the last estimator."""
    steps = []
    while isinstance(model, Pipeline):
        *earlier, model = (step for _, step in model.steps)
        steps += [step for step in earlier if step not in (None, "passthrough")]
    return steps, model


def apply_steps(steps: list[BaseEstimator], X: Any, y: Any) -> Matrix:
    """Return X as the last estimator saw it, unless it would differ for another y."""
    for step in steps:
        transformed = step.transform(X)
        if _requires_y(step) or _changes_with_y(step, X, y):
            raise ValueError(
                f"The pipeline's step {type(step).__name__} learns from y, or is "
                "random and has no integer random_state. The intervals can allow only "
                "for the choices of the last step."
            )
        X = transformed
    return X


def _requires_y(step: BaseEstimator) -> bool:
    """Tell by the tags of the step and of the transformers within it."""
    if not isinstance(step, BaseEstimator):
        return False
    parts = [step, *step.get_params().values()]
    transformers = (p for p in parts if isinstance(p, TransformerMixin))
    return any(
        get_tags(part).target_tags.required
        for part in transformers
        if isinstance(part, BaseEstimator)
    )


def _changes_with_y(step: BaseEstimator, X: Any, y: Any) -> bool:
    def refitted(y: Any) -> Any:
        fresh = _unfitted(step)
        if hasattr(fresh, "fit_transform"):
            return fresh.fit_transform(X, y)
        return fresh.fit(X, y).transform(X)

    expected, rng, values = refitted(y), np.random.default_rng(0), np.asarray(y)
    for _ in range(N_SHUFFLES):
        shuffled = rng.permutation(values)
        if hasattr(y, "iloc"):  # A step may align a Series with X by its index.
            shuffled = type(y)(shuffled, index=y.index)
        if not _are_equal(refitted(shuffled), expected):
            return True
    return False


def _unfitted(step: Any) -> Any:
    """Return a clone without frozen parts, which may have been fitted to this y."""
    if isinstance(step, FrozenEstimator):
        return _unfitted(step.estimator)
    fresh = clone(step, safe=False)
    parts = fresh.get_params() if isinstance(fresh, BaseEstimator) else {}
    for name, part in parts.items():
        if isinstance(part, FrozenEstimator):
            fresh.set_params(**{name: _unfitted(part)})
    return fresh


def _are_equal(first: Any, second: Any) -> bool:
    """Compare two outputs of a step, which may hold text and missing values."""
    if np.shape(first) != np.shape(second):
        return False
    if sparse.issparse(first):
        first, second = sparse.csr_array(first), sparse.csr_array(second)
        if not np.array_equal(first.indices, second.indices):
            return False
        first, second = first.data, second.data
    first, second = np.asarray(first), np.asarray(second)
    if first.dtype.kind != "f":
        return np.array_equal(first.astype(str), second.astype(str))
    # Threads can change the order of a step's sums.
    tolerance = np.finfo(first.dtype).eps ** 0.5
    sizes = np.abs(np.nan_to_num(first)).max(axis=0, initial=0)
    return np.allclose(first, second, 0, tolerance * sizes, equal_nan=True)


def names_after_steps(steps: list[BaseEstimator], model: BaseEstimator) -> Array:
    """Return the names of the columns that reach ``model``, or else their indices."""
    if hasattr(model, "feature_names_in_"):
        return model.feature_names_in_
    names = None
    for step in steps:
        if not hasattr(step, "get_feature_names_out"):
            return np.arange(model.n_features_in_)
        names = step.get_feature_names_out(names)
    return np.arange(model.n_features_in_) if names is None else np.asarray(names)
