"""Metadata routing: weights that are requested unasked, and metadata for callbacks."""

import numpy as np
import pytest
from helpers import noisy_problem, only_least_squares
from numpy.testing import assert_allclose
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skkaczmarz import (
    KaczmarzRegressor,
    SparseKaczmarzRegressor,
    SparseKaczmarzRegressorCV,
)

X_all, y_all = noisy_problem(90, 4)
(X, X_val), (y, y_val) = np.split(X_all, [60]), np.split(y_all, [60])
weights, weights_val = np.split(np.random.default_rng(0).random(90) ** 4 * 9, [60])

needs_1_10 = pytest.mark.skipif(
    "enable_metadata_auto_requests" not in get_config(),
    reason="needs scikit-learn 1.10",
)
streaming = pytest.mark.parametrize(
    "make", [KaczmarzRegressor, SparseKaczmarzRegressor], indirect=True
)


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield


@pytest.fixture
def monitor(routing):
    from sklearn.callback import ScoringMonitor

    return ScoringMonitor(scoring_train="r2", scoring_val="r2")


@streaming
def test_weights_that_nothing_requests_can_be_given_directly(make, routing):
    expected = make().fit(X, y, weights).coef_
    model = make().set_fit_request(sample_weight=False).fit(X, y, weights)
    assert_allclose(model.coef_, expected)


def last_scores(monitor):
    """Return the finished fit's scores on the training and the validation rows."""
    logs = monitor.get_logs()
    return logs.train_scores[0]["r2"], logs.val_scores[0]["r2"]


@needs_1_10
def test_a_callback_scores_the_validation_rows(make, monitor):
    validation = {"X_val": X_val, "y_val": y_val, "sample_weight_val": weights_val}
    model = make().set_callbacks(monitor).fit(X, y, weights, **validation)
    expected = (
        r2_score(y, model.predict(X), sample_weight=weights),
        r2_score(y_val, model.predict(X_val), sample_weight=weights_val),
    )
    assert_allclose(last_scores(monitor), expected)
    assert len(monitor.get_logs().val_scores) > 1  # the iterations were scored too


@needs_1_10
@streaming
def test_a_callback_scores_the_validation_rows_after_each_chunk(make, monitor):
    model = make().set_callbacks(monitor)
    for rows in np.split(np.arange(60), 3):
        model.partial_fit(X[rows], y[rows], X_val=X_val, y_val=y_val)
        expected = r2_score(y_val, model.predict(X_val))
        assert last_scores(monitor)[1] == pytest.approx(expected)


@needs_1_10
def test_a_pipeline_transforms_the_validation_rows(make, monitor):
    steps = StandardScaler(), make().set_callbacks(monitor)
    pipeline = make_pipeline(*steps, transform_input=["X_val"])
    pipeline.fit(9 * X, y, X_val=9 * X_val, y_val=y_val)
    expected = r2_score(y_val, pipeline.predict(9 * X_val))
    assert last_scores(monitor)[1] == pytest.approx(expected)


@needs_1_10
def test_a_splitter_and_a_callback_each_get_their_own_metadata(monitor):
    groups, folds = np.arange(60) % 3, GroupKFold(3)
    model = SparseKaczmarzRegressorCV([1, 4], cv=folds, random_state=0)
    expected = clone(model).set_params(cv=list(folds.split(X, y, groups))).fit(X, y)
    model.set_callbacks(monitor).fit(X, y, groups=groups, X_val=X_val, y_val=y_val)
    assert model.best_score_ == pytest.approx(expected.best_score_)
    assert last_scores(monitor)[1] == pytest.approx(expected.score(X_val, y_val))


@pytest.mark.parametrize(
    ("enabled", "error"), [(False, ValueError), (True, TypeError)], ids=["off", "on"]
)
def test_an_argument_that_reaches_nobody_is_refused(make, enabled, error):
    model = make().fit(X, y)
    before = model.coef_
    for method in {"fit", "partial_fit"} & set(dir(model)):
        with (
            config_context(enable_metadata_routing=enabled),
            pytest.raises(error, match="sample_weigth"),
        ):
            getattr(model, method)(X, -y, sample_weigth=weights)
        assert model.coef_ is before


@needs_1_10
@only_least_squares
@pytest.mark.usefixtures("routing")
def test_cross_validate_weighs_fits_and_scores_as_for_ridge(make):
    ours, theirs = (
        cross_validate(
            make_pipeline(StandardScaler(), model),
            *(X, y),
            params={"sample_weight": weights},
        )["test_score"]
        for model in (make(size=4, alpha=3.0), Ridge(alpha=3.0))
    )
    assert_allclose(ours, theirs)


@needs_1_10
@pytest.mark.usefixtures("routing")
def test_every_method_that_takes_weights_requests_them(make):
    pipeline = make_pipeline(make()).fit(X, y, sample_weight=weights)
    expected = make().fit(X, y, weights)
    assert_allclose(pipeline[0].coef_, expected.coef_)
    score = pipeline.score(X, y, sample_weight=weights)
    assert score == pytest.approx(expected.score(X, y, weights))


@needs_1_10
@streaming
@pytest.mark.usefixtures("routing")
def test_partial_fit_requests_weights(make):
    from sklearn.multioutput import MultiOutputRegressor

    wrapper = MultiOutputRegressor(make()).partial_fit(X, np.c_[y, y], weights)
    expected = make().partial_fit(X, y, weights)
    assert_allclose(wrapper.estimators_[1].coef_, expected.coef_)


@needs_1_10
@pytest.mark.usefixtures("routing")
def test_the_user_can_decline_the_automatic_request(make):
    with (
        config_context(enable_metadata_auto_requests=False),
        pytest.raises(UnsetMetadataPassedError),
    ):
        make_pipeline(make()).fit(X, y, sample_weight=weights)
    steps = StandardScaler(), make().set_fit_request(sample_weight=False)
    pipeline = make_pipeline(*steps).fit(X, y, sample_weight=weights)
    assert_allclose(pipeline[1].coef_, make().fit(pipeline[0].transform(X), y).coef_)
