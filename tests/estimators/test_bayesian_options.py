"""The Bayesian estimator's ``always_include``, ``groups`` and large weights."""

import warnings

import numpy as np
import pandas as pd
import pytest
from bayesian_cases import covered, fit
from helpers import noisy_problem, reference_fit
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.model_selection import (
    BaseCrossValidator,
    GroupKFold,
    KFold,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skkaczmarz import BayesianKaczmarzRegressor


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(80, 12), (40, 120)], ids=str)
def test_forced_columns_are_certain_and_not_shrunk(form, shape):
    X, y = noisy_problem(*shape)
    model = fit(form(X), y, always_include=[7, -1])
    assert_array_equal(model.inclusion_probabilities_[[7, -1]], 1)
    assert model.inclusion_probabilities_[:4].min() > 0.9
    # Under a flat prior, the residual is orthogonal to these columns.
    assert_allclose((y - model.predict(X)) @ X[:, [7, -1]], 0, atol=1e-8)
    shifted = fit(form(X), y + 50 * X[:, 7], always_include=[7, -1])
    assert_allclose(shifted.coef_[7] - 50, model.coef_[7], atol=1e-3)


def test_a_forced_covariate_takes_the_probability_of_its_proxy(rng):
    X = pd.DataFrame(rng.standard_normal((100, 3)), columns=["age", "proxy", "dose"])
    X["proxy"] = X["age"] + 0.05 * X["proxy"]
    y = X["age"] + X["dose"] + rng.standard_normal(100)
    shared = fit(X, y).inclusion_probabilities_[1]
    age, proxy, dose = fit(X, y, always_include=["age"]).inclusion_probabilities_
    assert age == 1 and proxy < shared - 0.1 and dose > 0.99


@pytest.mark.parametrize(
    ("size", "expected"), [(1, [8, 9]), (2, [8, 9]), (6, [0, 1, 2, 3, 8, 9])]
)
def test_forced_columns_count_towards_the_summary(size, expected):
    model = fit(*noisy_problem(60, 30), support_size=size, always_include=[8, 9])
    assert_array_equal(np.flatnonzero(model.coef_), expected)


def test_forcing_every_column_gives_least_squares():
    X, y = noisy_problem(30, 5)
    model = fit(X, y, always_include=range(5))
    assert_allclose(model.coef_, reference_fit(X, y)[0])
    squares = np.sum((y - model.predict(X)) ** 2)
    assert model.noise_variance_ == pytest.approx(squares / 24, rel=0.1)


def test_forced_columns_may_be_constant_dependent_or_more_than_the_rows(rng):
    X, y = noisy_problem(60, 6)
    X = np.c_[X, np.eye(3)[np.arange(60) % 3], np.ones(60), X[:, 0]]
    model = fit(X, y, always_include=[0, 6, 7, 8, 9])
    assert_array_equal(model.inclusion_probabilities_[[0, 6, 7, 8, 9]], 1)
    assert model.coef_[9] == 0 and model.inclusion_probabilities_[10] < 0.5
    assert model.score(X, y) > 0.98
    X, y = noisy_problem(10, 30)
    mean, std = fit(X, y, always_include=range(20)).predict(X, return_std=True)
    assert_allclose(mean, y)
    assert std.min() > 0.5


@pytest.mark.parametrize(
    ("entries", "error"), [([9], ValueError), (["age"], ValueError), ("age", TypeError)]
)
def test_a_bad_always_include_is_refused(entries, error):
    with pytest.raises(error, match="always_include"):
        fit(*noisy_problem(20, 5), always_include=entries)


def replicates(rng, n_subjects, n_columns):
    """Return four nearly equal rows for each subject, who has a noise of their own."""
    groups = np.arange(n_subjects).repeat(4)
    X = rng.standard_normal((n_subjects, n_columns))[groups]
    X += 0.1 * rng.standard_normal(X.shape)
    y = X[:, :3] @ [2, -2, 2] + rng.standard_normal(n_subjects)[groups]
    return X, y + 0.1 * rng.standard_normal(len(y)), groups


@pytest.mark.parametrize("n_columns", [10, 100])
def test_with_groups_the_intervals_cover_new_subjects(n_columns, rng):
    inside, n_false = [], 0
    for cv in None, 5, GroupKFold(), None:
        X, y, groups = replicates(rng, 300, n_columns)
        model = fit(X[:200], y[:200], groups=groups[:200], cv=cv)
        inside.append(covered(model, X[200:], y[200:]))
        assert model.inclusion_probabilities_[:3].min() > 0.9
        n_false += np.sum(model.inclusion_probabilities_[3:] > 0.9)
    assert 0.85 <= np.mean(inside) <= 0.95 and n_false <= 1


def test_groups_of_one_row_change_nothing():
    X, y = noisy_problem(40, 10)
    splits = list(GroupKFold(4).split(X, y, np.arange(40)))
    grouped, plain = fit(X, y, groups=np.arange(40), cv=splits), fit(X, y, cv=splits)
    assert_allclose(grouped.predict(X, True), plain.predict(X, True))


def test_groups_may_be_text_and_rows_of_weight_zero_count_as_deleted(rng):
    X, y, groups = replicates(rng, 20, 5)
    names, kept = np.char.add("subject ", groups.astype(str)), groups % 5 > 0
    expected = fit(X[kept], y[kept], groups=names[kept])
    X[~kept], y[~kept] = 1e200, -1e200
    found = fit(X, y, kept, groups=pd.Series(names))
    assert_allclose(found.predict(X[kept], True), expected.predict(X[kept], True))


def test_groups_are_routed(rng):
    X, y, groups = replicates(rng, 20, 5)
    for cv in GroupKFold(3), None:
        expected = fit(X, y, groups=groups, cv=cv).predict(X, True)
        with config_context(enable_metadata_routing=True):
            model = BayesianKaczmarzRegressor(cv=cv, random_state=0)
            if cv is None:
                model.set_fit_request(groups=True)
            pipeline = make_pipeline(StandardScaler(), model).fit(X, y, groups=groups)
        assert_allclose(pipeline.predict(X, return_std=True), expected)


class WeightedSplitter(BaseCrossValidator):
    def get_n_splits(self, X=None, y=None, groups=None):
        return 3

    def split(self, X, y=None, groups=None, sample_weight=None):
        self.seen_ = sample_weight
        return KFold(3).split(X)


@pytest.mark.parametrize("requested", [True, False, None])
def test_a_splitter_gets_the_weights_if_it_requests_them(requested, rng):
    (X, y), weights = noisy_problem(30, 5), rng.uniform(0.5, 1.5, 30)
    with config_context(enable_metadata_routing=True):
        splitter = WeightedSplitter().set_split_request(sample_weight=requested)
        fit(X, y, weights, cv=splitter)
    assert splitter.seen_ is (weights if requested else None)


def test_groups_may_be_routed_to_an_outer_cross_validation_alone(rng):
    X, y, groups = replicates(rng, 20, 5)
    with config_context(enable_metadata_routing=True):
        model, outer = BayesianKaczmarzRegressor(random_state=0), GroupKFold(2)
        results = cross_validate(model, X, y, cv=outer, params={"groups": groups})
    assert results["test_score"].min() > 0.5


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (np.arange(19), "one label for each of the 20 rows"),
        (np.zeros(20), "only one group"),
        (np.r_[np.nan, np.arange(19)], "groups contains NaN"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(ValueError, match=message):
        fit(*noisy_problem(20, 5), groups=groups)


@pytest.mark.parametrize("shape", [(130, 100), (300, 10)], ids=str)
def test_survey_weights_give_a_warning_to_scale_them(shape, rng):
    with pytest.warns(UserWarning, match="Scale survey weights to a mean of 1"):
        fit(*noisy_problem(*shape), rng.uniform(200, 400, shape[0]), cv=2)


def test_the_unit_of_the_weights_does_not_matter_on_a_wide_table(rng):
    (X, y), weights = noisy_problem(30, 60), rng.uniform(200, 400, 30)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        large, scaled = fit(X, y, weights), fit(X, y, weights / weights.mean())
    assert_allclose(large.predict(X, True), scaled.predict(X, True))


@pytest.mark.parametrize("n_columns", [3, 7])
def test_true_counts_give_the_probabilities_of_their_rows(n_columns, rng):
    X = rng.integers(2, size=(20_000, n_columns))
    y = rng.random(20_000) < 0.4 + 0.05 * X[:, 0]
    table, counts = np.unique(np.c_[X, y], axis=0, return_counts=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = fit(table[:, :-1], table[:, -1], counts).inclusion_probabilities_
    assert_allclose(found, fit(X, y).inclusion_probabilities_, atol=1e-6)
    assert found[0] > 0.99 and found[1:].max() < 0.5
