"""``SparseKaczmarzRegressor`` on a stream: candidates and the search among them."""

import numpy as np
import pandas as pd
import pytest
from helpers import reference_fit, relative_error
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from stream_cases import (
    SELECTOR,
    WIDE,
    assert_near_in_norm,
    both_widths,
    feed,
    problem,
    streamed,
)

from skkaczmarz import SparseKaczmarzRegressor
from skkaczmarz._design.row_sample import RowSample


def test_twenty_of_a_thousand_features_are_found(rng):
    X = rng.standard_normal((4000, 1000))
    support = np.sort(rng.choice(1000, 20, replace=False))
    signal = X[:, support] @ (rng.choice([-1, 1], 20) * rng.uniform(0.2, 2, 20))
    y = signal + signal.std() / 20**0.5 * rng.standard_normal(4000)
    model = streamed(SELECTOR, X, y, 400, support_size=20)
    assert_array_equal(np.flatnonzero(model.support_), support)
    refit, _ = reference_fit(X[:, support], y)
    assert relative_error(model.coef_[support], refit) < 0.03


def test_a_late_candidate_gets_its_exact_coefficient_without_noise(rng):
    X, y = problem(rng, 1500, WIDE, noise=0)
    X = np.roll(X, WIDE // 3, axis=1)
    model = clone(SELECTOR).partial_fit(X[:1], y[:1])  # too little to choose by
    feed(model, X[1:], y[1:])
    assert model.score(X, y) > 1 - 1e-12


@both_widths
def test_the_options_of_the_search_are_honoured(n_columns, rng):
    X, y = problem(rng, 400, n_columns)
    positive = streamed(SELECTOR, X, y, support_size=2, positive=True)
    assert np.flatnonzero(positive.coef_ > 0).tolist() == [1, 4]
    frame = pd.DataFrame(X).add_prefix("x")
    forced = streamed(SELECTOR, frame, y, always_include=["x0"])
    assert np.flatnonzero(forced.support_).tolist() == [0, 3, 4]
    targets = np.column_stack([y, 10 * X[:, 5] / X[:, 5].std() + y / 10])
    apart = streamed(SELECTOR, X, targets, support_size=1)
    assert apart.support_.nonzero()[1].tolist() == [3, 5]
    joint = streamed(SELECTOR, X, targets, support_size=1, joint_support=True)
    assert joint.support_.nonzero()[1].tolist() == [5, 5]


@pytest.mark.parametrize("n_rows", [1, 30, 400])
def test_the_default_size_is_that_of_fit(n_rows, rng):
    X, y = problem(rng, n_rows, 150)
    model = clone(SELECTOR).set_params(support_size=None)
    assert streamed(model, X, y, 100).support_size_ == model.fit(X, y).support_size_


def test_n_steps_counts_each_projection_of_a_sparse_stream_once(rng, monkeypatch):
    project, counts = RowSample.project_weighted, []

    def counting(sample, drawn, *state):
        counts.append(len(drawn))
        project(sample, drawn, *state)

    monkeypatch.setattr(RowSample, "project_weighted", counting)
    assert streamed(SELECTOR, *problem(rng, 400, WIDE)).n_steps_ == sum(counts)


def test_a_stream_that_outgrows_its_factor_keeps_its_rows(rng):
    X, y = problem(rng, 600, WIDE)
    X[:400, 100:] = 0
    model = streamed(SELECTOR, X[:400], y[:400])
    assert "candidates" not in model._stream
    model.partial_fit(X[400:], y[400:])
    assert len(model._stream["candidates"]) < 100
    assert_near_in_norm(model, clone(SELECTOR).fit(X, y))


@both_widths
def test_each_target_has_its_own_size(n_columns, rng):
    X, y = problem(rng, 600, n_columns)
    model = streamed(SELECTOR, X, np.column_stack([y, y]), support_size=[1, 3])
    assert [np.flatnonzero(row).tolist() for row in model.coef_] == [[3], [1, 3, 4]]
    assert_allclose(model.coef_[1, [1, 3, 4]], reference_fit(X[:, [1, 3, 4]], y)[0])


def test_a_narrow_stream_can_be_made_to_include_any_column(rng):
    X, y = problem(rng, 200)
    X[:, 2] = 0
    model = streamed(SELECTOR, X[:100], y[:100]).set_params(always_include=[0, 2])
    model.partial_fit(X[100:], y[100:])
    assert np.flatnonzero(model.support_).tolist() == [0, 2, 3]


def test_only_a_stream_that_keeps_all_its_rows_tell_is_proved(rng):
    X = rng.standard_normal((60, 600))
    y, narrow = X[:, :2].sum(axis=1) + rng.standard_normal(60), X[:, :12]
    model = SparseKaczmarzRegressor(3, solver="exact").partial_fit(narrow[:30], y[:30])
    assert model.partial_fit(narrow[30:], y[30:]).optimal_
    assert model.coef_ == pytest.approx(SparseKaczmarzRegressor(3).fit(narrow, y).coef_)
    with pytest.raises(ValueError, match="cannot prove the support of this stream"):
        model.fit(narrow[:30], y[:30]).partial_fit(narrow[30:], y[30:])
    model.set_params(solver="auto")
    for _ in range(2):
        assert not model.partial_fit(narrow[30:], y[30:]).optimal_
    assert not SparseKaczmarzRegressor(3).partial_fit(X, y).optimal_
    with pytest.raises(ValueError, match="cannot prove the support of this stream"):
        SparseKaczmarzRegressor(3, solver="exact").partial_fit(X, y)
