"""SupportSelector keeps exactly the chosen columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn import config_context
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVR
from sklearn.utils import estimator_checks
from subsets import FORMATS

from skkaczmarz import (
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
