"""The models kept in pickles/. Run this file to store the current format.

    python tests/stored_models.py

Use the oldest supported NumPy, whose pickles every later one reads. The folder of a
released format never changes, and this refuses to overwrite one.
"""

import pickle
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, clone, is_classifier

from skkaczmarz import (
    BayesianKaczmarzRegressor,
    KaczmarzRegressor,
    SparseKaczmarzClassifier,
    SparseKaczmarzRegressor,
    SparseKaczmarzRegressorCV,
    SupportSelector,
    groups_by_variable,
)
from skkaczmarz._solvers.stream.state import FORMAT

FOLDER = Path(__file__).parent / "pickles"
HASHED_COLUMNS = 16_400  # just wide enough for the empty ones to be left out


def output(model, X):
    """Return the predictions or, of a selector, the columns that it keeps."""
    if is_classifier(model):
        return np.c_[model.predict_proba(X), model.predict(X) == "high"]
    return model.transform(X) if hasattr(model, "transform") else model.predict(X)


class Case(NamedTuple):
    """An estimator, how it is fitted before it is stored, and how it goes on."""

    estimator: BaseEstimator
    shape: tuple[int, int]
    begin: str = "fit"
    resume: str = "fit"
    since: int = 1  # the first format that stores it
    n_targets: int = 1
    hashed: bool = False  # X is sparse, among empty columns, some new in each chunk

    def chunk(self, seed, n_rows=None):
        rng = np.random.RandomState(seed)  # its numbers never change
        X = rng.standard_normal((n_rows or self.shape[0], self.shape[1]))
        y = X[:, [0, 2, 5]] @ [3.0, -2.0, 1.5] + 4 + 0.1 * rng.standard_normal(len(X))
        if is_classifier(self.estimator):
            y = np.where(y > 4, "high", "low")
        if self.n_targets > 1:
            y = np.column_stack([y, *(y + X[:, 1 : self.n_targets].T)])
        if not self.hashed:
            return pd.DataFrame(X).add_prefix("x"), y
        X[:, 6 + seed :: 3] = 0
        spread = np.zeros((len(X), HASHED_COLUMNS))
        spread[:, np.linspace(0, HASHED_COLUMNS - 1, X.shape[1], dtype=int)] = X
        return sparse.csr_array(spread), y

    def fitted(self):
        model = clone(self.estimator)
        getattr(model, "estimator", model).set_params(random_state=0)
        return getattr(model, self.begin)(*self.chunk(seed=0))

    def predictions(self, model):
        """Return what the model predicts now, and after going on with more rows."""
        X_new, _ = self.chunk(seed=2, n_rows=5)
        now = output(model, X_new)
        if isinstance(model, BayesianKaczmarzRegressor):  # its spread is stored too
            now = now + model.predict(X_new, return_std=True)[1]
        return now, output(getattr(model, self.resume)(*self.chunk(seed=1)), X_new)


STREAM = {"begin": "partial_fit", "resume": "partial_fit"}
MODELS = {
    "tall": Case(KaczmarzRegressor(alpha=0.5), (60, 6), resume="partial_fit"),
    "wide": Case(KaczmarzRegressor(warm_start=True), (12, 30)),
    "stream": Case(KaczmarzRegressor(), (40, 6), **STREAM),
    "wide_stream": Case(KaczmarzRegressor(), (200, 520), **STREAM),
    "hashed_stream": Case(
        KaczmarzRegressor(alpha=0.5), (40, 12), **STREAM, since=2, hashed=True
    ),
    "sparse": Case(SparseKaczmarzRegressor(3, warm_start=True), (40, 25)),
    "sparse_stream": Case(SparseKaczmarzRegressor(3), (40, 12), **STREAM),
    "sparse_wide_stream": Case(SparseKaczmarzRegressor(3), (200, 520), **STREAM),
    "sparse_cv": Case(SparseKaczmarzRegressorCV([1, 3, 5], cv=3), (40, 12)),
    "sparse_sizes": Case(
        SparseKaczmarzRegressor([3, 4]), (40, 25), since=2, n_targets=2
    ),
    "bayesian": Case(BayesianKaczmarzRegressor(3), (40, 60), since=2),
    "alphas": Case(KaczmarzRegressor(alpha=[0.5, 2.0]), (60, 6), since=3, n_targets=2),
    "sparse_groups": Case(
        SparseKaczmarzRegressor("ebic", feature_groups=groups_by_variable(["x2"])),
        (40, 12),
        since=3,
    ),
    "sparse_cv_groups": Case(
        SparseKaczmarzRegressorCV(
            [0, 2, 3], cv=3, alphas=[0, 1], feature_groups=list("aabbccddeeff")
        ),
        (40, 12),
        since=3,
    ),
    "selector": Case(SupportSelector(SparseKaczmarzRegressor(3)), (40, 12), since=3),
    "bayesian_forced": Case(
        BayesianKaczmarzRegressor(always_include=["x1"]), (60, 8), since=3
    ),
    "classifier": Case(
        SparseKaczmarzClassifier(3, class_weight="balanced"), (80, 12), since=4
    ),
}


def store(folder):
    folder.mkdir(parents=True)
    expected = {}
    for name, case in MODELS.items():
        model = case.fitted()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
        expected[name] = case.predictions(model)
    np.savez(folder / "predictions.npz", **expected)


if __name__ == "__main__":
    store(FOLDER / str(FORMAT))
