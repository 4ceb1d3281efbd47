"""How a cross-validation scores its folds, and what it does when a scorer fails."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import noisy_problem
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.metrics import make_scorer
from sklearn.model_selection import KFold, LeaveOneOut

from skkaczmarz import SparseKaczmarzRegressorCV
from skkaczmarz._estimators import scoring

X, y = noisy_problem(60, 8)


def cross_validated(sizes=(1, 2, 4), **options):
    return SparseKaczmarzRegressorCV(sizes, random_state=0, **{"cv": 3} | options)


def split_scores(model):
    results = model.cv_results_
    return np.column_stack([results[key] for key in results if key[:5] == "split"])


@pytest.mark.parametrize("seed", range(10))
def test_a_fold_of_idle_rows_does_not_rule_the_choice(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((100, 10))
    y = X[:, :3] @ [3, 2, 1] + 0.1 + 0.3 * rng.standard_normal(100)
    X[:20], y[:20] = 0.05 * X[:20], 0.1
    assert cross_validated(None, cv=5).fit(X, y).support_size_ >= 3


@pytest.mark.parametrize("cv", [3, LeaveOneOut()], ids=["three", "leave one out"])
def test_the_default_divides_by_the_variance_of_all_y(cv, rng, monkeypatch):
    monkeypatch.setattr(scoring, "MAX_SCRATCH_ENTRIES", 8)
    data = X[:12], y[:12], rng.uniform(0.1, 3, 12)
    variance = np.cov(data[1], aweights=data[2], ddof=0)
    errors = cross_validated(cv=cv, scoring="neg_mean_squared_error").fit(*data)
    default = cross_validated(cv=cv).fit(*data)
    assert_allclose(split_scores(default), 1 + split_scores(errors) / variance)
    assert default.best_score_ == default.cv_results_["mean_test_score"].max()


def test_targets_count_alike_whatever_their_units():
    targets = [1e100 * y, 1e-100 * X[:, 5] ** 3, np.full(60, 0.1), np.zeros(60)]
    each = [split_scores(cross_validated().fit(X, target)) for target in targets]
    together = split_scores(cross_validated().fit(X, np.transpose(targets)))
    assert_allclose(each[2:], 1)
    assert_allclose(together, np.mean(each, axis=0))


def failing(fails):
    """Return a scorer that raises where ``fails(fold, size)`` is true."""

    def scorer(model, X_test, y_test):
        fold = np.flatnonzero(y == y_test[0])[0] // 20
        if fails(fold, model.support_size_):
            raise RuntimeError("no luck")
        return model.score(X_test, y_test)

    return scorer


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("from_size", [1, 2])
def test_a_fold_on_which_the_scorer_raises_is_left_out(n_jobs, from_size):
    scorer = failing(lambda fold, size: fold == 1 and size >= from_size)
    with pytest.warns(UserWarning, match=r"split\(s\) \[1\].*no luck") as caught:
        model = cross_validated(scoring=scorer, n_jobs=n_jobs).fit(X, y)
    others = cross_validated(cv=list(KFold(3).split(X))[::2], scoring="r2").fit(X, y)
    assert [warning.filename for warning in caught] == [__file__]
    assert np.isnan(model.cv_results_["split1_test_score"][-1])
    assert model.support_size_ == others.support_size_ == 4
    assert model.best_score_ == pytest.approx(others.best_score_)
    for key in ("mean_test_score", "std_test_score", "rank_test_score"):
        assert_allclose(model.cv_results_[key], others.cv_results_[key])


@pytest.mark.parametrize("value", [np.nan, -np.inf, np.inf])
def test_a_fold_without_a_finite_score_is_left_out(value):
    def scorer(model, X_test, y_test):
        return value if y_test[0] == y[20] else model.score(X_test, y_test)

    with pytest.warns(UserWarning, match=r"split\(s\) \[1\].*NaN or infinity"):
        model = cross_validated(scoring=scorer).fit(X, y)
    others = cross_validated(cv=list(KFold(3).split(X))[::2], scoring="r2").fit(X, y)
    assert model.best_score_ == pytest.approx(others.best_score_)


def test_a_size_on_which_the_scorer_always_raises_is_left_out():
    with pytest.warns(UserWarning, match="no luck"):
        model = cross_validated(scoring=failing(lambda _, size: size == 4)).fit(X, y)
    assert model.support_size_ == 2


def test_a_scorer_that_always_raises_is_an_error():
    with pytest.raises(ValueError, match=r"every split.*no luck") as caught:
        cross_validated(scoring=failing(lambda *_: True)).fit(X, y)
    assert isinstance(caught.value.__cause__, RuntimeError)


CONTAINERS = {
    "pandas frame": lambda rows: pd.DataFrame({"row": rows}, index=rows[::-1]),
    "pandas series": lambda rows: pd.Series(rows, index=rows[::-1]),
    "polars frame": lambda rows: pl.DataFrame({"row": rows}),
    "range": lambda rows: range(len(rows)),
    "list": np.ndarray.tolist,
    "sparse": lambda rows: sparse.coo_array(rows[:, np.newaxis]),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_routed_metadata_is_cut_to_the_fold_in_its_own_container(container):
    given, seen = CONTAINERS[container](np.arange(60)), []

    def metric(y_true, y_pred, extra, note):
        assert type(extra) is (list if container == "range" else type(given))
        assert note == "whole"
        seen.append(extra.toarray() if sparse.issparse(extra) else np.asarray(extra))
        return 0.0

    with config_context(enable_metadata_routing=True):
        scorer = make_scorer(metric).set_score_request(extra=True, note=True)
        model = cross_validated([1], scoring=scorer, n_jobs=2)
        model.fit(X, y, extra=given, note="whole")
    assert_array_equal(np.sort(np.reshape(seen, (3, 20)), axis=0).ravel(), range(60))
