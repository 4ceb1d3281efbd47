"""What holds for every estimator on any data, tried on problems from Hypothesis."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from helpers import (
    ESTIMATORS,
    LEAST_SQUARES,
    column_norms,
    new_estimator,
    standard_form,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

every_estimator = pytest.mark.parametrize("kind", ESTIMATORS)


@dataclass
class Problem:
    """Noisy data with zeros, means and correlation, made from a seed."""

    n_rows: int
    n_columns: int
    seed: int
    parameters: dict = field(default_factory=dict)

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(self.seed)
        shape = (self.n_rows, self.n_columns)
        X = rng.standard_normal(shape) + rng.standard_normal((self.n_rows, 1)) + 1
        self.X = X * (rng.random(shape) < 0.8)
        self.y = self.X @ rng.normal(0.5, size=self.n_columns)
        self.y += rng.standard_normal(self.n_rows)

    def fit(self, kind, X, y, sample_weight=None, **changes):
        known = kind().get_params()
        parameters = {
            k: v for k, v in (self.parameters | changes).items() if k in known
        }
        if "cv" in known:  # rows that keep a weight on each side
            parameters["cv"] = [(np.arange(len(y)), np.arange(len(y)))]
        return new_estimator(kind, 2, **parameters).fit(X, y, sample_weight)


problems = st.builds(
    Problem,
    n_rows=st.integers(10, 30),
    n_columns=st.integers(1, 16),
    seed=st.integers(0, 2**32 - 1),
    parameters=st.fixed_dictionaries(
        {
            "alpha": st.sampled_from([0.0, 1e-3, 10.0]),
            "fit_intercept": st.booleans(),
            "positive": st.booleans(),
        }
    ),
)


def for_any_problem(test):
    return settings(max_examples=15)(given(problem=problems)(test))


def assert_close(actual, expected):
    assert np.linalg.norm(actual - expected) <= 1e-6 * np.linalg.norm(expected)


def assert_same_fit(actual, expected):
    assert_close(*(np.r_[fit.coef_, fit.intercept_] for fit in (actual, expected)))


@every_estimator
@for_any_problem
def test_dense_equals_sparse(kind, problem):
    X, y = problem.X, problem.y
    assert_same_fit(problem.fit(kind, sparse.csr_array(X), y), problem.fit(kind, X, y))


@every_estimator
@for_any_problem
def test_weights_equal_repetition(kind, problem):
    X, y = problem.X, problem.y
    counts = problem.rng.permutation(len(y)) % 4
    repeated = problem.fit(kind, X.repeat(counts, axis=0), y.repeat(counts))
    assert_same_fit(problem.fit(kind, X, y, counts), repeated)


@every_estimator
@for_any_problem
def test_the_order_of_the_rows_does_not_matter(kind, problem):
    X, y = problem.X, problem.y
    order = problem.rng.permutation(len(y))
    assert_same_fit(problem.fit(kind, X[order], y[order]), problem.fit(kind, X, y))


@every_estimator
@for_any_problem
def test_units_do_not_change_the_fitted_values(kind, problem):
    X, y = problem.X, problem.y
    units = 10 ** problem.rng.uniform(-6, 6, problem.n_columns + 1)
    rescaled = problem.fit(kind, X * units[1:], y * units[0], alpha=0.0)
    expected = problem.fit(kind, X, y, alpha=0.0).predict(X)
    assert_close(rescaled.predict(X * units[1:]) / units[0], expected)


@pytest.mark.parametrize("kind", LEAST_SQUARES)
@for_any_problem
def test_the_optimality_conditions_hold(kind, problem):
    X, y, weights = problem.X, problem.y, problem.rng.random(problem.n_rows)
    model = problem.fit(kind, X, y, weights)
    options = {"alpha": model.alpha, "fit_intercept": model.fit_intercept}
    A, b, x_mean, y_mean = standard_form(X, y, weights, **options)
    slopes = (b - A @ model.coef_) @ A / column_norms(A) / np.linalg.norm(b)
    if model.positive:
        assert model.coef_.min() >= 0
        slopes[(model.coef_ == 0) & (slopes < 0)] = 0
    if hasattr(model, "support_"):
        assert_array_equal(model.support_, model.coef_ != 0)
        assert model.support_.sum() <= 2
        slopes = slopes * model.support_
    assert np.abs(slopes).max() < 1e-9
    assert model.intercept_ == pytest.approx(y_mean - x_mean @ model.coef_)


@every_estimator
@for_any_problem
def test_inputs_are_unchanged(kind, problem):
    X = sparse.csr_array(problem.X) if problem.seed % 2 else problem.X
    weights = problem.rng.random(problem.n_rows)
    arrays = [X.data, X.indices, X.indptr] if sparse.issparse(X) else [X]
    arrays += [problem.y, weights]
    copies = [array.copy() for array in arrays]
    problem.fit(kind, X, problem.y, weights).predict(X)
    for array, copy in zip(arrays, copies, strict=True):
        assert_array_equal(array, copy)
