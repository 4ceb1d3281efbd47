"""The contract of ``partial_fit``, on narrow and on wide streams."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    relative_error,
)
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from stream_cases import (
    DENSE,
    NARROW,
    SELECTOR,
    WIDE,
    assert_near_in_norm,
    both_estimators,
    both_widths,
    feed,
    problem,
    streamed,
)


def test_constraints_may_change_between_calls(rng):
    X, y = problem(rng, 400)
    for model, change in [(DENSE, {"positive": True}), (SELECTOR, {"support_size": 5})]:
        changed = streamed(model, X[:200], y[:200]).set_params(**change)
        changed.partial_fit(X[200:], y[200:])
        assert_near_in_norm(changed, clone(changed).fit(X, y))


@both_estimators
@both_widths
def test_sparse_chunks_and_units_change_nothing(model, n_columns, rng):
    X, y = problem(rng, 600, n_columns)
    X[:, 5:] *= rng.random((600, n_columns - 5)) < 0.1
    weights = rng.random(600)
    expected = streamed(model, X, y, weights=weights)
    assert_near_in_norm(streamed(model, sparse.csr_array(X), y, 200, weights), expected)
    rescaled = streamed(model, X * 1e80, y * 1e80, weights=weights * 1e-200)
    assert relative_error(rescaled.coef_, expected.coef_) < 1e-7


@both_estimators
@both_widths
def test_chunks_count_by_their_weight(model, n_columns, rng):
    X, y = problem(rng, 2400, n_columns)
    for wrong in (slice(0, 400), slice(2000, 2400)):
        targets, weights = y.copy(), np.ones(2400)
        targets[wrong], weights[wrong] = -y[wrong], 1e-6
        assert streamed(model, X, targets, 400, weights).score(X, y) > 0.9


@both_estimators
def test_fit_starts_afresh(model, rng):
    X, y = problem(rng, 200)
    used = streamed(model, X[:, :5], -y).fit(X[:100], y[:100])
    fresh = clone(model).fit(X[:100], y[:100])
    assert used.converged_
    assert_array_equal(feed(used, X, y).coef_, feed(fresh, X, y).coef_)


@both_estimators
@pytest.mark.parametrize("shape", [(), (1,), (3,)])
def test_fitted_attributes(model, shape, rng):
    X, y = problem(rng, 600)
    y = np.multiply.outer(y, np.ones(shape))
    model = streamed(model, X, y)
    assert model.coef_.shape == (*shape, NARROW)
    assert np.shape(model.intercept_) == shape
    assert (model.n_iter_, model.converged_) == (1, False)
    assert model.history_.shape == (1,)
    assert 0 < model.history_[0] < 0.1


@both_estimators
@both_widths
def test_a_call_that_fails_or_weighs_nothing_changes_nothing(
    model, n_columns, rng, monkeypatch
):
    X, y = problem(rng, 100, n_columns)
    model = streamed(model, X, y)
    before, spoilt = pickle.dumps(model), X.copy()
    spoilt[-1, 0] = np.nan
    for arguments, cause in [
        ((spoilt, y), "NaN"),
        ((spoilt, y, np.zeros(100)), "NaN"),
        ((X, y + np.inf), "infinity"),
        ((X[:, 1:], y), "features"),
        ((X, np.column_stack([y, y])), "target"),
        ((X, y[1:]), "inconsistent"),
        ((X[:0], y[:0]), "0 sample"),
        ((X, y, -np.ones(100)), "negative"),
        ((X, y, np.zeros(99)), "shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.partial_fit(*arguments)
    model.partial_fit(X, -y, np.zeros(100)).partial_fit(X, -y, 1e-300)

    def interrupt(*_):
        raise KeyboardInterrupt

    # The report of the change is the last step of a call, after all is stored.
    monkeypatch.setattr("skkaczmarz._solvers.progress.Progress.report", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(X, -y)
    assert pickle.dumps(model) == before


@both_estimators
def test_refusals_name_their_cause(model, rng):
    X, y = problem(rng, 20)
    with pytest.raises(ValueError, match="Every sample_weight is zero"):
        clone(model).partial_fit(X, y, np.zeros(20))
    for name, value in [("alpha", 1.0), ("fit_intercept", False)]:
        with pytest.raises(ValueError, match=f"cannot change {name}"):
            streamed(model, X, y).set_params(**{name: value}).partial_fit(X, y)
    frame = pd.DataFrame(X).add_prefix("x")
    with pytest.raises(ValueError, match="feature names"):
        streamed(model, frame, y).partial_fit(frame.iloc[:, ::-1], y)
    assert not hasattr(clone(model).set_params(solver="plain"), "partial_fit")


def test_refusals_on_many_columns(rng):
    X, y = problem(rng, 50, WIDE)
    with pytest.raises(ValueError, match="positive=True for up to 512"):
        streamed(DENSE, X, y, positive=True)
    X[:, 200] = 0
    with pytest.raises(ValueError, match="always_include has gained"):
        streamed(SELECTOR, X, y).set_params(always_include=[200]).partial_fit(X, y)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_an_unfinished_search_warns_at_the_callers_line(method, rng):
    model = clone(SELECTOR).set_params(max_iter=1)
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        getattr(model, method)(*problem(rng, 50))
    assert caught[0].filename == __file__
