"""The path over support sizes, and cross-validation along it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import make_scorer, mean_absolute_error
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from subsets import objective, planted, refit

from skkaczmarz import SparseKaczmarzRegressor, SparseKaczmarzRegressorCV, support_path
from skkaczmarz._estimators.cv_results import choose_index

SIZES = [1, 2, 3, 5]


@pytest.fixture
def table():
    """Few enough columns for every search to reach the optimum."""
    return planted(36, 8, 3, correlation=0.5, noise=1)[:2]


def cross_validated(sizes=SIZES, **options):
    return SparseKaczmarzRegressorCV(sizes, random_state=0, **{"cv": 3} | options)


def mean_scores(model):
    return model.cv_results_["mean_test_score"]


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("options", [{}, {"alpha": 5.0}, {"positive": True}], ids=str)
def test_path_fits_exactly_and_its_objective_never_rises(stored, options):
    X, y, _ = planted(40, 150, 10, correlation=0.7, noise=2)
    coefs, intercepts = support_path(
        stored(X), y, range(1, 13), random_state=0, **options
    )
    assert_array_equal(np.count_nonzero(coefs, axis=0), range(1, 13))
    assert_allclose(intercepts, y.mean() - X.mean(axis=0) @ coefs)
    for coef in coefs.T:
        assert_allclose(coef, refit(X, y, coef.nonzero()[0], **options), atol=1e-10)
    found = [objective(X, y, coef, alpha=options.get("alpha", 0)) for coef in coefs.T]
    assert found == sorted(found, reverse=True)


@pytest.mark.parametrize("n_init", ["auto", 2])
def test_path_keeps_the_order_given_and_clips(table, n_init):
    sizes = [3, 100, 1, 3]
    coefs, _ = support_path(*table, sizes, n_init=n_init, random_state=0)
    for size, coef in zip(sizes, coefs.T, strict=True):
        single = SparseKaczmarzRegressor(size, random_state=0).fit(*table)
        assert_allclose(coef, single.coef_, atol=1e-10)


@pytest.mark.parametrize("seed", [0, 1, 12])
def test_path_leaves_the_wrong_columns_of_smaller_sizes(seed):
    X, y, coef = planted(70, 300, 14, seed, signs=True, noise=0.05)
    coefs, _ = support_path(X, y, range(1, 19), random_state=0)
    assert_array_equal(coefs[:, 13] != 0, coef != 0)


def test_path_of_several_targets(table):
    X, y = table
    coefs, intercepts = support_path(
        X, np.c_[y, X[:, 0]], SIZES, fit_intercept=False, always_include=[5]
    )
    assert coefs.shape == (2, 8, 4)
    assert_array_equal(intercepts, np.zeros((2, 4)))
    assert coefs[0, 5].all()
    assert_allclose(coefs[1, :, 1], np.eye(8)[0], atol=1e-12)


@pytest.mark.parametrize(
    ("sizes", "error"),
    [([], ValueError), ([-1], ValueError), ([1.5], TypeError), (3, TypeError)],
)
def test_bad_sizes_are_named(table, sizes, error):
    with pytest.raises(error, match="support_sizes"):
        support_path(*table, sizes)


@pytest.mark.parametrize("scoring", ["r2", "neg_mean_absolute_error"])
def test_cv_agrees_with_a_grid_search(table, scoring):
    model = cross_validated(scoring=scoring, alpha=2.0).fit(*table)
    single = SparseKaczmarzRegressor(alpha=2.0, random_state=0)
    grid = GridSearchCV(single, {"support_size": SIZES}, cv=3, scoring=scoring)
    expected = pd.DataFrame(grid.fit(*table).cv_results_)
    found = pd.DataFrame(model.cv_results_)
    assert found.pop("params").tolist() == expected["params"].tolist()
    assert_allclose(found, expected[found.columns].astype(float))
    assert model.support_size_ == grid.best_params_["support_size"]
    assert model.best_score_ == pytest.approx(grid.best_score_)
    assert_allclose(model.coef_, grid.best_estimator_.coef_)


def test_default_grid_finds_the_true_size():
    X, y, coef = planted(75, 100, 4, signs=True, noise=0.1)
    model = cross_validated(None, selection="one_se").fit(X, y)
    sizes = model.cv_results_["param_support_size"]
    assert (len(sizes), sizes[0], sizes[-1]) == (20, 1, 25)
    assert_array_equal(model.support_, coef != 0)


def test_one_se_takes_the_smallest_size_near_the_best():
    scores = np.array([[0.6, 0.6], [0.75, 0.75], [0.7, 0.9], [np.nan, 1]])
    assert choose_index(scores, np.arange(4), "best") == 2
    assert choose_index(scores, np.arange(4), "one_se") == 1


@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error"])
def test_weights_count_in_fits_and_scores(table, scoring, rng):
    (X, y), weights, groups = table, rng.integers(4, size=36), np.arange(36) % 3

    def splits(groups):
        return ((groups != k, groups == k) for k in range(3))

    weighted = cross_validated(cv=splits(groups), scoring=scoring, alpha=3.0)
    repeated = cross_validated(
        cv=splits(groups.repeat(weights)), scoring=scoring, alpha=3.0
    )
    weighted.fit(X, y, weights)
    repeated.fit(X.repeat(weights, axis=0), y.repeat(weights))
    assert_allclose(mean_scores(weighted), mean_scores(repeated))


def test_groups_reach_the_splitter(table):
    groups = np.arange(36) % 4
    expected = cross_validated(cv=list(GroupKFold(4).split(*table, groups))).fit(*table)
    direct = cross_validated(cv=GroupKFold(4)).fit(*table, groups=groups)
    with config_context(enable_metadata_routing=True):
        routed = make_pipeline(cross_validated(cv=GroupKFold(4)))
        routed.fit(*table, groups=groups)
    assert_array_equal(mean_scores(direct), mean_scores(expected))
    assert_array_equal(mean_scores(routed[-1]), mean_scores(expected))
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        cross_validated().fit(*table, colour=groups)


def test_weights_are_routed_to_a_scorer_that_asks(table, rng):
    weights = rng.uniform(0.1, 3, 36)
    expected = cross_validated(scoring="neg_mean_absolute_error").fit(*table, weights)
    with config_context(enable_metadata_routing=True):
        scorer = make_scorer(mean_absolute_error, greater_is_better=False)
        model = cross_validated(scoring=scorer.set_score_request(sample_weight=True))
        make_pipeline(model.set_fit_request(sample_weight=True)).fit(
            *table, sample_weight=weights
        )
    assert_allclose(mean_scores(model), mean_scores(expected))


def test_a_scorer_without_weights_gets_a_warning(table):
    model = cross_validated(scoring=lambda model, X, y: -abs(model.support_.sum() - 2))
    with pytest.warns(UserWarning, match="not weighted"):
        model.fit(*table, sample_weight=np.arange(1, 37))
    assert model.support_size_ == 2


def test_threads_do_not_change_the_scores():
    X, y, _ = planted(30, 150, 8, noise=2)
    serial, threaded = (
        cross_validated(n_jobs=n_jobs, n_init=1).fit(X, y) for n_jobs in (1, 2)
    )
    assert_allclose(mean_scores(serial), mean_scores(threaded), rtol=1e-9)


def test_unfinished_paths_warn(table):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        support_path(*table, SIZES, max_iter=1)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        cross_validated(max_iter=1).fit(*table)


def test_the_warning_says_if_only_a_fold_is_unfinished():
    X, y, _ = planted(36, 80, 3, 1, correlation=0.5, noise=1)
    with pytest.warns(ConvergenceWarning, match="fold's path.*max_iter"):
        cross_validated(max_iter=2).fit(X, y)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"selection": "worst"}, ValueError, "selection"),
        ({"scoring": ["r2"]}, TypeError, "scoring"),
        ({"scoring": lambda *_: np.nan}, ValueError, "finite score"),
        ({"cv": [([0, 1], [99])]}, ValueError, "rows that X does not have"),
        ({"cv": [([0, 1], [])]}, ValueError, "no split"),
        ({"cv": KFold(50)}, ValueError, "n_splits"),
        ({"always_include": [0, 1]}, ValueError, "count towards"),
    ],
)
def test_bad_options_are_named(table, options, error, message):
    with pytest.raises(error, match=message):
        cross_validated(**options).fit(*table)


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_alphas_agree_with_a_grid_search(table, stored):
    (X, y), alphas = table, [10.0, 0.0, 3.0]
    model = cross_validated(alphas=alphas, alpha=99.0, scoring="r2").fit(stored(X), y)
    single = SparseKaczmarzRegressor(random_state=0)
    grid = GridSearchCV(single, {"support_size": SIZES, "alpha": alphas}, cv=3)
    expected = pd.DataFrame(grid.fit(X, y).cv_results_)
    found = pd.DataFrame(model.cv_results_)
    assert found.pop("params").tolist() == expected["params"].tolist()
    assert_allclose(found, expected[found.columns].astype(float))
    assert {"alpha": model.alpha_, "support_size": model.support_size_} == (
        grid.best_params_
    )
    assert_allclose(model.coef_, grid.best_estimator_.coef_)


def test_alphas_are_in_the_units_of_the_weights(table):
    model = cross_validated(alphas=[4.0, 40.0]).fit(*table)
    heavy = cross_validated(alphas=[400.0, 4000.0]).fit(*table, sample_weight=100)
    assert_allclose(mean_scores(heavy), mean_scores(model))
    assert_allclose(heavy.coef_, model.coef_)
    assert cross_validated(alpha=2).fit(*table).alpha_ == 2


def test_one_se_takes_the_best_penalty_of_the_smallest_good_size():
    scores = np.array([[0.1, 0.1], [0.72, 0.72], [0.7, 0.9], [0.2, 0.2], [0.75, 0.75]])
    assert choose_index(scores, np.array([1, 2, 3, 1, 2]), "one_se") == 4


@pytest.mark.parametrize("options", [{}, {"always_include": [7]}], ids=str)
@pytest.mark.parametrize("n_targets", [1, 2])
def test_selection_frequencies_are_those_of_the_folds_fits(table, n_targets, options):
    X, y = table
    y = y if n_targets == 1 else np.c_[y, y[::-1]]
    model = cross_validated([4, 5], cv=6, alphas=[0, 5], **options).fit(X, y)
    single = SparseKaczmarzRegressor(model.support_size_, alpha=model.alpha_, **options)
    supports = [single.fit(X[rows], y[rows]).support_ for rows, _ in KFold(6).split(X)]
    assert_allclose(model.selection_frequencies_, np.mean(supports, axis=0))
    assert len(np.unique(model.selection_frequencies_)) > 2
