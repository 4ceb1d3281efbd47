"""scikit-learn's contract, its meta-estimators, and the docstrings' form."""

import inspect
import pickle

import numpy as np
import pytest
import sklearn
from helpers import ESTIMATORS, noisy_problem, only_least_squares
from numpy.testing import assert_allclose, assert_array_equal
from numpydoc.docscrape import NumpyDocString
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

import skkaczmarz
from skkaczmarz import (
    SparseKaczmarzClassifier,
    SparseKaczmarzRegressor,
    SupportSelector,
)

# All four columns matter, so with a size of 4 every estimator is least squares.
X, y = noisy_problem(60, 4)


def faulty_checks(estimator):
    """scikit-learn 1.6 merges three classes into two by the label of the first row."""
    if not (is_classifier(estimator) and sklearn.__version__.startswith("1.6.")):
        return {}
    reason = "The check gives its two fits different labels."
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": reason
        for kind in ("dense", "sparse")
    }


@parametrize_with_checks(
    [kind() for kind in (*ESTIMATORS, SparseKaczmarzClassifier, SupportSelector)],
    expected_failed_checks=faulty_checks,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_no_tag_waives_a_check(kind):
    tags = get_tags(kind())
    assert not (tags.non_deterministic or tags.no_validation)
    assert not tags.regressor_tags.poor_score


def test_no_tag_waives_a_check_of_the_classifier():
    tags = get_tags(SparseKaczmarzClassifier())
    assert not (tags.non_deterministic or tags.no_validation)
    assert not tags.classifier_tags.poor_score


def test_the_classifier_checks_column_names():
    kind = SparseKaczmarzClassifier
    check_dataframe_column_names_consistency(kind.__name__, kind())


def test_column_names_are_checked(make):
    check_dataframe_column_names_consistency(make.args[0].__name__, make())


def test_pipeline(make):
    steps = PolynomialFeatures(include_bias=False), StandardScaler()
    target = 1 + X[:, 0] * X[:, 1] - 2 * X[:, 2] ** 2
    pipeline = make_pipeline(*steps, make(size=2)).fit(X[:40], target[:40])
    assert_allclose(pipeline.predict(X[40:]), target[40:])


@only_least_squares
def test_grid_search_on_two_processes(make):
    ours, theirs = (
        GridSearchCV(model, {"alpha": [0.0, 1.0, 100.0]}, cv=3, n_jobs=2).fit(X, y)
        for model in (make(size=4), Ridge())
    )
    assert ours.best_params_ == theirs.best_params_
    assert_allclose(*(fit.cv_results_["mean_test_score"] for fit in (ours, theirs)))


def test_grid_search_finds_the_support_size():
    grid = {"sparsekaczmarzregressor__support_size": [2, 4, 12, 999]}
    pipeline = make_pipeline(StandardScaler(), SparseKaczmarzRegressor(random_state=0))
    search = GridSearchCV(pipeline, grid, cv=3, n_jobs=2, error_score="raise")
    best = search.fit(*noisy_problem(60, 30)).best_estimator_[-1]
    assert_array_equal(np.flatnonzero(best.support_), range(4))


@only_least_squares
def test_cross_val_score(make):
    expected = cross_val_score(LinearRegression(), X, y)
    assert_allclose(cross_val_score(make(size=4), X, y), expected)


def test_select_from_model(make):
    selector = SelectFromModel(make(size=4), threshold=1).fit(*noisy_problem(60, 12))
    assert_array_equal(selector.get_support(indices=True), range(4))


@only_least_squares
def test_transformed_target(make):
    ours, theirs = (
        TransformedTargetRegressor(model, func=np.log, inverse_func=np.exp)
        .fit(X, np.exp(y / 9))
        .predict(X)
        for model in (make(size=4), LinearRegression())
    )
    assert_allclose(ours, theirs)


@only_least_squares
def test_weights_are_routed(make, rng):
    def scores(model):
        model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        # In scikit-learn 1.7 a Pipeline cannot route weights to its own score.
        scorer = get_scorer("r2").set_score_request(sample_weight=True)
        return [
            cross_validate(estimator, X, y, params=metadata, scoring=scoring)[
                "test_score"
            ]
            for estimator, scoring in [
                (model, None),
                (make_pipeline(scaler, model), scorer),
            ]
        ]

    metadata = {"sample_weight": rng.random(len(y)) ** 4}
    with config_context(enable_metadata_routing=True):
        assert_allclose(scores(make(size=4)), scores(LinearRegression()))


@only_least_squares
def test_clone_keeps_the_parameters_and_drops_the_fit(make):
    model = make(alpha=2.0, positive=True).fit(X, y)
    copy = clone(model)
    assert vars(copy) == model.get_params()
    assert_array_equal(copy.fit(X, y).coef_, model.coef_)


def test_a_pickle_predicts_the_same_and_holds_no_data(make):
    long_X, long_y = noisy_problem(5000, 4)
    model = make().fit(long_X, long_y)
    pickled = pickle.dumps(model)
    assert_array_equal(pickle.loads(pickled).predict(X), model.predict(X))
    assert len(pickled) < long_y.nbytes / 4


def documented(item, section):
    entries = NumpyDocString(inspect.getdoc(item))[section]
    return [name.strip("* ") for entry in entries for name in entry.name.split(",")]


def public_callables():
    for name in skkaczmarz.__all__:
        item = getattr(skkaczmarz, name)
        yield pytest.param(item, id=name)
        for label, method in inspect.getmembers(item, inspect.isfunction):
            ours = method.__module__.startswith("skkaczmarz")
            if ours and not label.startswith("_"):
                yield pytest.param(method, id=f"{name}.{label}")


@pytest.mark.parametrize("item", list(public_callables()))
def test_the_docstring_matches_the_signature(item):
    names = [name for name in inspect.signature(item).parameters if name != "self"]
    # The fields of a result are listed as its attributes.
    assert (documented(item, "Parameters") or documented(item, "Attributes")) == names


@pytest.mark.parametrize("name", skkaczmarz.__all__)
def test_public_objects_have_an_example_and_a_stable_module(name):
    item = getattr(skkaczmarz, name)
    assert item.__module__ == "skkaczmarz"
    assert NumpyDocString(inspect.getdoc(item))["Examples"]


@pytest.mark.parametrize("kind", [*ESTIMATORS, SparseKaczmarzClassifier])
def test_the_docstring_lists_the_fitted_attributes(kind):
    model = kind().fit(X, np.sign(y))
    fitted = {name for name in vars(model) if name[-1] == "_" and name[0] != "_"}
    assert fitted | {"feature_names_in_"} == set(documented(type(model), "Attributes"))
