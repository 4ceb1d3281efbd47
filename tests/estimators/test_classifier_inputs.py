"""What users bring to the classifier: labels, weights, odd columns and containers."""

import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import with_peak_bytes
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from outcomes import binary_problem, chosen, fit_on
from scipy import sparse
from scipy.special import expit
from sklearn.exceptions import DataConversionWarning
from tables import CONTAINERS

from skkaczmarz import SparseKaczmarzClassifier

Classifier = partial(SparseKaczmarzClassifier, random_state=0)
X, y = binary_problem(300, 10)
BASE = Classifier(4).fit(X, y)


def assert_same_fit(model, expected, atol=1e-9):
    assert_array_equal(model.support_, expected.support_)
    assert_allclose(model.coef_, expected.coef_, atol=atol)
    assert_allclose(model.intercept_, expected.intercept_, atol=atol)


@pytest.mark.parametrize(
    "container",
    [np.array, list, pd.Series, pd.Categorical, partial(np.array, dtype="O")],
)
@pytest.mark.parametrize(
    "classes", [("no", "yes"), (False, True), (-1, 1), (1, 2), (0.0, 1.0), (0.5, 1.5)]
)
def test_any_two_labels(classes, container):
    model = Classifier(4).fit(X, container([classes[int(label)] for label in y]))
    assert_same_fit(model, BASE)
    assert tuple(model.classes_) == classes
    assert model.predict(X).tolist() == [classes[int(p)] for p in BASE.predict(X)]


def test_unused_categories_and_nullable_labels():
    text = np.where(y, "yes", "no")
    for labels in (
        pd.Series(pd.Categorical(text, ["yes", "maybe", "no"])),
        pd.Series(text, dtype="string"),
        pd.Series(y, dtype="boolean"),
        pd.Series(y, dtype="Int64"),
    ):
        assert Classifier(4).fit(X, labels).score(X, labels) == BASE.score(X, y)


def test_y_as_a_column_warns_as_in_scikit_learn():
    with pytest.warns(DataConversionWarning):
        assert_same_fit(Classifier(4).fit(X, y[:, np.newaxis]), BASE)


@pytest.mark.filterwarnings("ignore:.*Unless they are true counts")
@pytest.mark.parametrize("size", [None, 3, "bic"])
@pytest.mark.parametrize("alpha", ["scale", 0.0, 5.0])
@pytest.mark.parametrize("class_weight", [None, "balanced", {True: 2}])
def test_integer_weights_are_repeated_rows(rng, size, alpha, class_weight):
    counts = rng.integers(3, size=len(y)) * (1 + y)
    model = partial(Classifier, size, alpha=alpha, class_weight=class_weight)
    repeated = model().fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_same_fit(model().fit(X, y, counts), repeated)


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("alpha", ["scale", 0.0])
def test_rows_of_zero_weight_are_deleted_whatever_they_hold(container, alpha):
    model = partial(Classifier, 4, alpha=alpha, class_weight="balanced")
    table, labels = np.r_[np.full((2, 10), 1e30), X], np.r_[1, 7, y]
    weighted = model().fit(container(table), labels, np.r_[0, 0, np.ones(len(y))])
    assert_same_fit(weighted, model().fit(X, y))
    assert weighted.classes_.tolist() == [0, 1]


@pytest.mark.parametrize(
    "class_weight", ["balanced", {"a": 3}, {"a": 2, "b": 5, "c": 1}]
)
def test_class_weights_are_those_of_logistic_regression(class_weight):
    labels = np.where(y & (X[:, 5] > 0), "b", "a")
    model = Classifier(10, alpha=2.0, class_weight=class_weight).fit(X, labels)
    expected = fit_on(X, labels, 2.0, class_weight=class_weight)
    assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=1e-8)


@pytest.mark.parametrize("factor", [1e-10, 1e10])
def test_without_a_penalty_the_unit_of_the_weights_is_immaterial(rng, factor):
    weights = rng.random(len(y))
    assert_same_fit(
        *(Classifier(4, alpha=0).fit(X, y, weights * f) for f in (factor, 1))
    )


@pytest.mark.parametrize("n_cases", [1, 12])
def test_a_rare_class(rng, n_cases):
    table, labels = rng.standard_normal((20_000, 12)), np.arange(20_000) < n_cases
    table[labels, 7] += 6
    model = Classifier(1, alpha=1.0).fit(table, labels)
    assert chosen(model) == [7]
    assert_allclose(model.coef_[:, [7]], fit_on(table[:, [7]], labels, 1.0).coef_)


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("alpha", ["scale", 0.0])
@pytest.mark.parametrize("size", [4, "ebic"])
def test_units_offsets_and_constants_change_nothing(rng, container, alpha, size):
    units = np.array([1e-100, 1e100, 100, 1e-8, 1, 1e8, 1, 1, 1, 1])
    table = X * units + 1.7e9 * np.eye(10)[2]
    table = container(np.c_[table, np.full(len(y), 0.1), np.zeros(len(y))])
    weights = 0.5 + rng.random(len(y))
    expected = Classifier(size, alpha=alpha).fit(X, y, weights)
    model = Classifier(size, alpha=alpha).fit(table, y, weights)
    assert chosen(model) == chosen(expected) == [0, 1, 2, 3]
    assert_allclose(model.predict_proba(table), expected.predict_proba(X), atol=1e-7)


@pytest.mark.parametrize("alpha", ["scale", 0.0])
def test_a_duplicate_pair_takes_one_place(alpha):
    table = np.c_[X, X[:, :4]]
    model, expected = (Classifier(4, alpha=alpha).fit(t, y) for t in (table, X))
    assert_allclose(model.predict_proba(table), expected.predict_proba(X), atol=1e-9)


@pytest.mark.parametrize("alpha", ["scale", 0.0])
def test_forced_constants_and_duplicates_take_places(alpha):
    table = np.c_[X, np.ones(len(y)), X[:, 0]]
    model = Classifier(6, alpha=alpha, always_include=[0, 10, 11]).fit(table, y)
    assert chosen(model) == [0, 1, 2, 3, 10, 11]
    assert_allclose(model.predict_proba(table), BASE.predict_proba(X), atol=0.02)


@pytest.mark.parametrize("size", [None, 2, "ebic"])
@pytest.mark.parametrize("forced", [None, [1]])
def test_only_constant_columns(size, forced):
    model = Classifier(size, always_include=forced).fit(table := np.ones((300, 3)), y)
    assert chosen(model) == (forced or [])
    assert_allclose(model.predict_proba(table)[:, 1], y.mean())


@pytest.mark.parametrize(
    "name", [name for name in CONTAINERS if "dask" not in name.lower()]
)
def test_containers_give_the_same_fit(name):
    table = np.where(X > -0.5, X, 0)
    expected, model = (
        Classifier(4).fit(t, y) for t in (table, CONTAINERS[name](table))
    )
    assert_same_fit(model, expected)
    assert_array_equal(model.predict(CONTAINERS[name](table)), expected.predict(table))


def test_a_dask_array_is_refused():
    array = pytest.importorskip("dask.array").from_array(X)
    for call in partial(Classifier().fit, y=y), BASE.predict:
        with pytest.raises(TypeError, match=r"Dask array.*X\.compute\(\)"):
            call(array)


def test_float32_stays_float32_and_is_not_copied():
    table, labels = binary_problem(40_000, 200)
    table = table.astype(np.float32)
    model, peak = with_peak_bytes(Classifier(4).fit, table, labels)
    assert peak < table.nbytes / 2
    assert model.coef_.dtype == model.intercept_.dtype == np.float32
    assert model.predict_proba(table).dtype == np.float32
    expected = fit_on(table[:, :4].astype(float), labels, 1.0)
    assert_allclose(model.coef_[:, :4], expected.coef_, rtol=1e-4)


@pytest.mark.parametrize("n_columns", [2000, 2**22])
def test_sparse_x_is_never_densified(rng, n_columns):
    table = sparse.random_array((40_000, 2000), density=0.002, format="csr", rng=rng)
    table = sparse.hstack([np.round(rng.random((40_000, 8)) * 0.6), table], "csr")
    labels = rng.random(40_000) < expit(table[:, :8] @ np.tile([2, -2], 4))
    table.resize(40_000, n_columns + 8)
    model, peak = with_peak_bytes(Classifier(8, alpha=1.0).fit, table, labels)
    assert peak < 40_000 * 2000 * 8 / 5
    expected = fit_on(table[:, :8], labels, 1.0).predict_proba(table[:, :8])
    assert_allclose(model.predict_proba(table), expected, atol=1e-8)


def test_threads_change_nothing():
    table, labels = binary_problem(70_000, 10)
    assert_same_fit(*(Classifier(6, n_jobs=n).fit(table, labels) for n in (1, 3)))


WITH_NAN = np.where(np.eye(*X.shape, k=9), np.nan, X)


@pytest.mark.parametrize(
    ("parameters", "arguments", "message"),
    [
        ({}, {"y": np.ones(300)}, "only one class, 1.0"),
        ({}, {"sample_weight": y}, "only one class, True"),
        ({}, {"y": X[:, 0]}, "Unknown label type"),
        ({}, {"y": np.where(y, 1, np.nan)}, "y contains NaN"),
        ({}, {"y": pd.Series(np.where(y, "a", None))}, "y contains NaN"),
        (
            {},
            {"y": pd.Series(np.where(y, "a", None), dtype="string")},
            "y contains NaN",
        ),
        ({}, {"y": np.array([1, "a"] * 150, object)}, "all strings or all numbers"),
        ({}, {"y": np.ma.array(y, mask=X[:, 0] > 1)}, "masked"),
        ({}, {"y": np.c_[y, y]}, "1d array"),
        ({}, {"y": y[1:]}, "inconsistent numbers of samples"),
        ({}, {"y": y[1:], "sample_weight": np.ones(300)}, "inconsistent numbers"),
        ({}, {"X": X[:0], "y": y[:0]}, "0 sample"),
        ({}, {"y": None}, "requires y"),
        ({}, {"X": WITH_NAN}, r"NaN in the column\(s\) 9"),
        ({}, {"sample_weight": -np.ones(300)}, "negative"),
        ({"class_weight": {True: 0}}, {}, "gives True a weight of zero"),
        ({"class_weight": {True: -1}}, {}, r"class_weight\[True\] must be"),
        ({"class_weight": {"yes": 2}}, {}, r"has the labels \['yes'\]"),
        ({"class_weight": "auto"}, {}, "class_weight must be"),
        ({"class_weight": [1, 2]}, {}, "class_weight must be"),
        ({"alpha": "auto"}, {}, "alpha must be"),
        ({"alpha": -1}, {}, "alpha must be"),
        ({"support_size": "cv"}, {}, "support_size must be"),
        ({"support_size": 2.5}, {}, "support_size must be"),
        ({"feature_groups": [1, 2]}, {}, "feature_groups has 2 labels"),
    ],
)
def test_bad_input_is_named_and_leaves_the_old_model(parameters, arguments, message):
    model = Classifier(4).fit(X, np.where(y, "b", "a")).set_params(**parameters)
    before = vars(model).copy()
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(**{"X": X, "y": y} | arguments)
    assert_equal(vars(model), before)


def test_verbose_prints_the_rounds(capsys):
    Classifier(4).fit(X, y)
    assert not capsys.readouterr().out
    Classifier(4, verbose=1).fit(X, y)
    assert "[SparseKaczmarzClassifier] size 4, round 1," in capsys.readouterr().out


@pytest.mark.parametrize("size", [4, "bic"])
def test_a_callback_sees_models_and_can_stop_the_fit(size):
    callback = pytest.importorskip("sklearn.callback")
    scores = []

    class Stopper(callback.FitCallback):
        def setup(self, estimator, context):
            pass

        teardown = on_fit_task_begin = setup

        def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
            if context.task_name == "iteration":
                scores.append(fitted_estimator.score(X, labels))
            return True

    model, labels = Classifier(size), np.where(y, "b", "a")
    model.set_callbacks(Stopper()).fit(X, labels)
    assert scores == [model.score(X, labels)] and scores[0] > 0.55
    assert not model.converged_


def test_ctrl_c_leaves_the_old_model(ctrl_c_after):
    table, labels = binary_problem(3000, 600)
    model = Classifier(4).fit(X, y).set_params(support_size=200, n_init=10**4)
    started = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        ctrl_c_after(0.2)
        model.fit(table, labels)
    assert time.monotonic() - started < 10
    assert_same_fit(model, BASE)
