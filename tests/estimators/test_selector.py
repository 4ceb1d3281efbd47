"""SupportSelector keeps exactly the chosen columns."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn import config_context
from sklearn.feature_selection import RFE
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import estimator_checks
from subsets import FORMATS

from skkaczmarz import (
    BayesianKaczmarzRegressor,
    SparseKaczmarzRegressor,
    SparseKaczmarzRegressorCV,
    SupportSelector,
)

X = np.random.default_rng(0).standard_normal((60, 6)) * [1, 1e5, 1, 1, 1, 1]
y = X @ [0, 1e-5, 0, 5, 0, 0]
FRAME = pd.DataFrame(X, columns=list("abcdef"))


def selector(size, **options):
    return SupportSelector(SparseKaczmarzRegressor(size, random_state=0, **options))


@FORMATS
def test_keeps_a_column_whose_coefficient_is_tiny(stored):
    kept = selector(2).fit_transform(stored(X), y)
    assert_array_equal(kept if stored is np.asarray else kept.toarray(), X[:, [1, 3]])


def test_keeps_the_columns_of_any_target_and_whole_groups():
    fitted = selector(1).fit(X, X[:, [0, 4]])
    assert fitted.get_support(indices=True).tolist() == [0, 4]
    fitted = selector(1, feature_groups=list("ppqqrr")).fit(X, y)
    assert fitted.get_support(indices=True).tolist() == [2, 3]


def test_names_and_frames_pass_through_a_pipeline():
    pipeline = make_pipeline(selector(3, always_include=["f"]), LinearRegression())
    pipeline.set_output(transform="pandas").fit(FRAME, y)
    assert pipeline[0].get_feature_names_out().tolist() == ["b", "d", "f"]
    pd.testing.assert_frame_equal(pipeline[0].transform(FRAME), FRAME[["b", "d", "f"]])
    assert pipeline.score(FRAME, y) == pytest.approx(1)


# These checks fit on an array and transform a frame on purpose, and the reverse.
@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize(
    "name",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
    ],
)
def test_the_checks_of_names_and_output(name):
    getattr(estimator_checks, name)("SupportSelector", SupportSelector())


def test_reads_the_best_estimator_of_a_grid_search():
    search = GridSearchCV(SparseKaczmarzRegressor(), {"support_size": [1, 2]})
    assert SupportSelector(search).fit(X, y).get_support().sum() == 2


@pytest.mark.parametrize("routing", [False, True])
def test_weights_and_groups_reach_the_estimator(routing):
    weights, target = np.arange(60) < 20, np.r_[X[:20, 0], 9 * X[20:, 2]]
    model = SparseKaczmarzRegressorCV([1], cv=GroupKFold(2))
    with config_context(enable_metadata_routing=routing):
        if routing:
            model.set_fit_request(sample_weight=True)
        metadata = {"sample_weight": weights, "groups": np.arange(60) % 2}
        fitted = SupportSelector(model).fit(X, target, **metadata)
    assert fitted.get_support(indices=True).tolist() == [0]


@pytest.mark.parametrize("estimator", [LinearRegression(), SVR()])
def test_an_estimator_without_a_mask_is_refused_and_the_last_fit_stays(estimator):
    fitted = selector(2).fit(FRAME, y)
    with pytest.raises(TypeError, match="support_ is a mask"):
        fitted.set_params(estimator=estimator).fit(X[:, :3], y)
    assert fitted.get_feature_names_out().tolist() == ["b", "d"]


def test_a_frozen_model_is_used_only_on_its_own_columns():
    frozen = SupportSelector(FrozenEstimator(SparseKaczmarzRegressor(2).fit(FRAME, y)))
    assert frozen.fit(FRAME, -FRAME.a).get_feature_names_out().tolist() == ["b", "d"]
    for columns in "fedcba", "abcd":
        with pytest.raises(ValueError, match="feature names should match"):
            frozen.fit(FRAME[list(columns)], y)
    frozen = SupportSelector(FrozenEstimator(SparseKaczmarzRegressor(2).fit(X, y)))
    with pytest.raises(ValueError, match="X has 4 features"):
        frozen.fit(X[:, :4], y)


def test_a_generator_of_splits_reaches_the_estimator():
    model = SparseKaczmarzRegressorCV([1, 2], cv=KFold(3).split(X))
    fitted = SupportSelector(model).fit(X, y)
    assert fitted.get_support(indices=True).tolist() == [1, 3]
    assert "split2_test_score" in fitted.estimator_.cv_results_
    assert "split3_test_score" not in fitted.estimator_.cv_results_
    assert not hasattr(model, "coef_")


def test_nan_passes_if_the_estimator_allows_it():
    holed = X.copy()
    holed[0, 3] = np.nan
    trees = RFE(DecisionTreeRegressor(random_state=0), n_features_to_select=1)
    assert_array_equal(SupportSelector(trees).fit_transform(holed, y), holed[:, [3]])
    with pytest.raises(ValueError, match=r"NaN in the column.*'d'"):
        selector(2).fit(FRAME, y).transform(FRAME.mask(np.isnan(holed)))


def test_a_dask_array_is_not_gathered():
    lazy = da.from_array(X, chunks=(20, 6))
    fitted = selector(2).fit(lazy, y)
    kept = fitted.transform(lazy)
    assert isinstance(kept, da.Array)
    assert_array_equal(kept.compute(), X[:, [1, 3]])
    with pytest.raises(ValueError, match="X has 5 features"):
        fitted.transform(lazy[:, :5])


def test_the_bayesian_estimator_keeps_the_columns_of_its_summary(rng):
    noisy = y + 0.1 * rng.standard_normal(60)
    fitted = SupportSelector(BayesianKaczmarzRegressor(2, random_state=0)).fit(X, noisy)
    assert fitted.get_support(indices=True).tolist() == [1, 3]
    with pytest.raises(ValueError, match="unless it has a support_size"):
        SupportSelector(BayesianKaczmarzRegressor()).fit(X, noisy)


def test_a_classifier_can_choose_the_columns():
    chooser = RFE(LogisticRegression(), n_features_to_select=1)
    labels = np.where(X[:, 3] > 0, "yes", "no")
    fitted = SupportSelector(chooser).fit(X / X.std(axis=0), labels)
    assert fitted.get_support(indices=True).tolist() == [3]
