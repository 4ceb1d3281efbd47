"""The sizes that cross-validation and the criteria try lose no real effect."""

from itertools import count, product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit, TimeSeriesSplit
from sklearn.preprocessing import PolynomialFeatures
from subsets import FORMATS, chosen, fit, planted

from skkaczmarz import SparseKaczmarzRegressor, SparseKaczmarzRegressorCV

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CHOOSERS = pytest.mark.parametrize("how", ["cv", "aicc", "bic", "ebic"])


def choose(how, X, y, **options):
    if how != "cv":
        return fit(X, y, how, **options)
    cv = KFold(10, shuffle=True, random_state=0)
    return SparseKaczmarzRegressorCV(cv=cv, random_state=0, **options).fit(X, y)


@CHOOSERS
@FORMATS
def test_rows_that_differ_only_in_y_count(how, stored, rng):
    levels = rng.integers(5, size=(2, 2000))
    X, y = np.hstack(np.eye(5)[levels]), levels.sum(axis=0) + rng.normal(size=2000)
    model = choose(how, stored(X), y, feature_groups=np.arange(10) // 5)
    assert model.selected_groups_.tolist() == [0, 1]
    X = np.tile(list(product([-1.0, 1.0], repeat=3)), (100, 1))
    assert choose(how, stored(X), X @ [1, 2, 3] + rng.normal(size=800)).support_.all()


@CHOOSERS
def test_a_central_composite_design_keeps_all_its_effects(how, rng):
    corners, axes = list(product([-1, 1], repeat=3)), 1.68 * np.eye(3)
    runs = np.vstack([corners, axes, -axes, np.zeros((6, 3))])
    X, coef = PolynomialFeatures(include_bias=False).fit_transform(runs), np.ones(9)
    coef[4] = 0
    model = choose(how, X, X @ coef + 0.05 * rng.standard_normal(20))
    assert model.support_[coef != 0].all()


@CHOOSERS
def test_every_size_is_tried_if_the_rows_are_enough(how):
    X, y, coef = planted(30, 15, 13, signs=True, noise=0.05)
    assert choose(how, X, y).support_[coef != 0].all()


def test_a_score_that_still_rises_at_the_last_size_warns():
    X, y, _ = planted(36, 30, 0, noise=0.01)
    y += X @ 0.5 ** np.arange(30) * 100
    with pytest.warns(UserWarning, match="largest of its default sizes, 12"):
        model = choose("cv", X, y)
    assert model.cv_results_["params"][-1] == {"support_size": 12}
    SparseKaczmarzRegressorCV(range(1, 13)).fit(X, y)  # The user chose those sizes.


def test_a_criterion_that_takes_all_independent_columns_does_not_warn(rng):
    base = rng.standard_normal((30, 10))
    y = base @ 0.5 ** np.arange(10) + 1e-5 * rng.standard_normal(30)
    assert chosen(fit(np.tile(base, 4), y, "bic")) == list(range(10))


def test_an_endless_iterator_of_penalties_is_refused():
    with pytest.raises(ValueError, match="alphas is an iterator above the limit"):
        SparseKaczmarzRegressorCV(alphas=count()).fit(np.eye(9), np.arange(9.0))


@pytest.mark.parametrize(
    "cv", [KFold(4), ShuffleSplit(3, random_state=0), TimeSeriesSplit(3)]
)
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_an_outlier_in_one_fold_costs_the_others_no_digits(cv, fit_intercept, rng):
    """The folds of ``KFold`` add each other's products, and the others read X again."""
    X, y, _ = planted(80, 6, 3, noise=1)
    X[:, 1] += 1e4 * fit_intercept
    X[-1, 2], X[:, 5], weights = 1e12, np.arange(80) < 3, rng.uniform(1, 1e3, 80)
    options = {"alpha": 0.5, "fit_intercept": fit_intercept}

    def scoring(model, X, y):
        return model.coef_ @ np.arange(1, 7) + model.intercept_ / 1e4

    model = SparseKaczmarzRegressorCV([2, 6], cv=cv, scoring=scoring, **options)
    grid = GridSearchCV(
        SparseKaczmarzRegressor(**options),
        {"support_size": [2, 6]},
        cv=cv,
        scoring=scoring,
    )
    with pytest.warns(UserWarning, match="sample_weight"):
        found, expected = (
            m.fit(X, y, sample_weight=weights).cv_results_ for m in (model, grid)
        )
    for split in range(cv.get_n_splits()):
        name = f"split{split}_test_score"
        assert_allclose(found[name], expected[name], rtol=1e-8)
