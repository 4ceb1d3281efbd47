"""The classifier's supports and coefficients, against enumeration and scikit-learn."""

import pickle
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from outcomes import binary_problem, chosen, fit_on, objective
from scipy.special import expit
from sklearn.datasets import load_breast_cancer, load_iris, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skkaczmarz import (
    SparseKaczmarzClassifier,
    SupportSelector,
    coefficient_table,
    groups_by_variable,
)

Classifier = partial(SparseKaczmarzClassifier, random_state=0)
X, y = binary_problem(300, 10)
CANCER, BENIGN = load_breast_cancer(return_X_y=True)


@pytest.mark.parametrize("alpha", [0.0, 0.01, 1.0, 300.0])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_fit_on_the_support_is_logistic_regression(
    rng, alpha, fit_intercept, weighted
):
    weights = 5 * rng.random(len(y)) if weighted else None
    table = X * np.geomspace(0.1, 10, 10) + 1
    model = Classifier(4, alpha=alpha, fit_intercept=fit_intercept)
    kept = model.fit(table, y, weights).support_
    expected = fit_on(table[:, kept], y, alpha, weights, fit_intercept=fit_intercept)
    assert kept.sum() == model.support_size_ == 4
    assert model.coef_.shape == (1, 10) and not model.coef_[:, ~kept].any()
    assert_allclose(model.coef_[:, kept], expected.coef_, atol=1e-7)
    assert model.intercept_.shape == expected.intercept_.shape
    assert_allclose(model.intercept_, expected.intercept_, atol=1e-7)
    for method in "predict_proba", "predict_log_proba", "decision_function", "predict":
        ours, theirs = getattr(model, method), getattr(expected, method)
        found, wanted = ours(table), theirs(table[:, kept])
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
        assert_allclose(found, wanted, atol=1e-7)


@pytest.mark.parametrize("weighted", [False, True])
def test_scale_is_a_penalty_of_one_on_standardised_columns(rng, weighted):
    weights = rng.random(len(BENIGN)) if weighted else None
    model = Classifier(5).fit(CANCER, BENIGN, weights)
    Z = StandardScaler().fit_transform(CANCER, sample_weight=weights)[:, model.support_]
    expected = fit_on(Z, BENIGN, 1.0, weights).predict_proba(Z)
    assert_allclose(model.predict_proba(CANCER), expected, atol=1e-8)


def test_without_an_intercept_scale_uses_the_mean_square():
    table = np.c_[X + 1, np.full(len(X), 7.0)]
    model = Classifier(11, fit_intercept=False).fit(table, y)
    Z = table / np.sqrt(np.mean(table**2, axis=0))
    expected = fit_on(Z, y, 1.0, fit_intercept=False).predict_proba(Z)
    assert_allclose(model.predict_proba(table), expected, atol=1e-8)


def real_problems():
    wine, cultivar = load_wine(return_X_y=True)
    yield from ((wine[:, :9], cultivar == label) for label in range(3))
    yield from ((CANCER[:, first::4], BENIGN) for first in range(2))


@pytest.mark.parametrize("problem", list(real_problems()))
@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_support_is_the_best_of_all(problem, size):
    table, labels = problem
    Z, subsets = StandardScaler().fit_transform(table), range(table.shape[1])
    best = min(combinations(subsets, size), key=lambda s: objective(Z[:, s], labels))
    assert chosen(Classifier(size).fit(table, labels)) == list(best)


def test_forced_columns_leave_the_best_of_the_rest():
    frame = pd.DataFrame(StandardScaler().fit_transform(X)).add_prefix("x")
    model = Classifier(4, always_include=["x9", 7]).fit(frame, y)
    subsets = [[*pair, 7, 9] for pair in combinations(range(7), 2)]
    assert chosen(model) == min(subsets, key=lambda s: objective(frame.values[:, s], y))
    with pytest.raises(ValueError, match="always_include names 2 columns"):
        model.set_params(support_size=1).fit(frame, y)


@pytest.mark.parametrize("forced", [None, [11]])
def test_groups_are_the_best_of_all(forced):
    Z, labels = StandardScaler().fit_transform(CANCER[:, :14]), np.arange(14) % 6
    model = Classifier(3, feature_groups=labels, always_include=forced).fit(Z, BENIGN)
    subsets = [s for s in combinations(range(6), 3) if not forced or 5 in s]
    best = min(subsets, key=lambda s: objective(Z[:, np.isin(labels, s)], BENIGN))
    assert_array_equal(model.selected_groups_, best)
    assert_array_equal(model.support_, np.isin(labels, best))


def factors(n_rows=900):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(4, size=(n_rows, 5)), columns=list("abcde"))
    scores = (frame.b - 1.5) + 2 * (frame.d == 2)
    return frame, rng.random(n_rows) < expit(scores.to_numpy())


@pytest.mark.parametrize("size", [2, "bic", "ebic"])
@pytest.mark.parametrize("alpha", ["scale", 0.0])
def test_a_pipeline_chooses_whole_variables(size, alpha):
    frame, labels = factors()
    encoder = OneHotEncoder(sparse_output=False).set_output(transform="pandas")
    model = Classifier(size, alpha=alpha, feature_groups=groups_by_variable(frame))
    make_pipeline(encoder, model).fit(frame, labels)
    assert model.selected_groups_.tolist() == ["b", "d"]
    assert model.support_size_ == 2 and model.support_.sum() == 8


@pytest.mark.parametrize("n_rows", [900, 40_000])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_full_codes_without_a_penalty_get_the_least_norm(n_rows, is_sparse):
    frame, labels = factors(n_rows)
    codes = OneHotEncoder(sparse_output=is_sparse).fit_transform(frame)
    model = Classifier(2, alpha=0, feature_groups=np.arange(20) // 4).fit(codes, labels)
    reduced = OneHotEncoder(drop="first").fit_transform(frame[["b", "d"]])
    expected = fit_on(reduced, labels, 0.0).predict_proba(reduced)
    assert_allclose(model.predict_proba(codes), expected, atol=1e-8)
    assert_allclose(model.coef_.reshape(5, 4).sum(axis=1), 0, atol=1e-9)


def test_a_raw_cubic_in_the_year_is_fitted_in_full(rng):
    t = rng.uniform(-1, 1, 1000)
    labels, powers = rng.random(1000) < expit(8 * t**3 - 5 * t), np.arange(1, 4)
    table = np.c_[(2020 + 5 * t[:, None]) ** powers, rng.standard_normal((1000, 2))]
    model = Classifier(1, alpha=0, feature_groups=list("tttuv")).fit(table, labels)
    centred = t[:, None] ** powers
    expected = fit_on(centred, labels, 0.0).predict_proba(centred)
    assert_allclose(model.predict_proba(table), expected, atol=1e-5)


def test_ebic_finds_the_exact_support():
    problems = (binary_problem(600, 80, seed) for seed in range(10))
    found = [chosen(Classifier("ebic").fit(*problem)) for problem in problems]
    assert found.count([0, 1, 2, 3]) >= 9


@pytest.mark.parametrize("name", ["aic", "aicc", "bic", "ebic"])
@pytest.mark.parametrize("seed", range(3))
def test_a_criterion_is_least_at_its_choice(name, seed):
    table, labels = binary_problem(m := 70, n := 6, seed)

    def value(columns):
        k, q = len(columns), len(columns) + 2
        charge = {
            "aic": 2 * k,
            "aicc": 2 * k + 2 * q * (q + 1) / (m - q - 1),
            "bic": k * np.log(m),
            "ebic": k * np.log(m) + 2 * k * np.log(n),
        }[name]
        return objective(table[:, columns], labels, alpha=0.0) + charge

    best = min((s for k in range(n + 1) for s in combinations(range(n), k)), key=value)
    model = Classifier(name, alpha=0).fit(table, labels)
    assert chosen(model) == list(best) and model.support_size_ == len(best)


@pytest.mark.parametrize("n_real", [16, 19])
def test_a_criterion_finds_a_size_that_its_grid_skips(rng, n_real):
    table = rng.standard_normal((1500, 200))
    labels = rng.random(1500) < expit(table[:, :n_real].sum(axis=1))
    assert chosen(Classifier("ebic").fit(table, labels)) == list(range(n_real))


@pytest.mark.filterwarnings("ignore:.*Unless they are true counts")
def test_aic_on_many_columns_warns_at_the_end_of_its_sizes():
    table, labels = binary_problem(12, 500)
    with pytest.warns(UserWarning, match="chose the largest size"):
        Classifier("aic", alpha=100.0).fit(table, labels, np.full(12, 20))


def test_more_starts_never_give_a_worse_support():
    table, labels = binary_problem(40, 400, seed=1)
    Z = StandardScaler().fit_transform(table)
    fits = (Classifier(6, n_init=n).fit(Z, labels) for n in (1, "auto", 30))
    one, two, many = (objective(Z[:, fit.support_], labels) for fit in fits)
    assert one >= two >= many and one > many


def test_a_criterion_keeps_only_forced_columns_of_noise():
    assert chosen(Classifier("ebic").fit(X[:, 5:], y)) == []
    assert chosen(Classifier("ebic", always_include=[2]).fit(X[:, 5:], y)) == [2]


def test_a_criterion_objects_to_weights_that_are_not_counts():
    with pytest.raises(ValueError, match="counts the weights as rows"):
        Classifier("bic").fit(X, y, np.full(len(y), 0.9 / len(y)))
    rare = y & (np.arange(len(y)) % 8 == 0)
    with pytest.warns(UserWarning, match="class_weight makes chance look"):
        Classifier("bic", class_weight="balanced").fit(X, rare)


@pytest.mark.parametrize(
    ("size", "used"), [(0, 0), (None, 1), (np.int8(2), 2), (99, 10)]
)
def test_sizes(size, used):
    model = Classifier(size).fit(X, y)
    assert model.support_size_ == model.support_.sum() == used
    assert_allclose(model.predict_proba(X)[:, 1].mean(), y.mean())
    assert model.converged_ and not hasattr(model, "optimal_")


def test_grid_search_over_the_size_from_zero():
    search = GridSearchCV(
        Classifier(), {"support_size": range(5)}, scoring="neg_log_loss", cv=3
    )
    assert chosen(search.fit(X, y).best_estimator_) == [0, 1, 2, 3]
    assert (np.diff(search.cv_results_["mean_test_score"]) > 0).all()


def test_the_selector_passes_its_columns_on():
    pipeline = make_pipeline(SupportSelector(Classifier(4)), LogisticRegression())
    pipeline.fit(X, np.where(y, "yes", "no"))
    assert_array_equal(pipeline[0].transform(X), X[:, :4])


def test_one_against_the_rest_serves_more_classes():
    flowers, species = load_iris(return_X_y=True)
    with pytest.raises(ValueError, match=r"3 classes.*OneVsRestClassifier"):
        Classifier().fit(flowers, species)
    model = OneVsRestClassifier(Classifier(2)).fit(flowers, species)
    assert model.score(flowers, species) > 0.9


def test_coefficient_table_refuses_it():
    with pytest.raises(TypeError, match="got SparseKaczmarzClassifier"):
        coefficient_table(Classifier(2).fit(X, y), X, y)


def test_a_pickle_predicts_the_same_and_holds_no_data():
    table, labels = binary_problem(5000, 4)
    pickled = pickle.dumps(model := Classifier(2).fit(table, labels))
    copy = pickle.loads(pickled)
    assert_array_equal(copy.predict_proba(table), model.predict_proba(table))
    assert len(pickled) < len(labels) / 2


def separated(kind):
    if kind == "complete":
        return X, X[:, 0] + X[:, 1] > 0.3
    if kind == "wide":
        return binary_problem(12, 100)
    if kind == "rare level":  # whose three rows are all of one class
        return np.c_[np.isin(range(len(y)), np.flatnonzero(y)[:3]), X[:, :3]], y
    steps = np.round(X)  # Only the rows on the boundary have both classes.
    return steps, np.where(steps[:, 0] == steps[:, 1], y, steps[:, 0] > steps[:, 1])


SEPARATED = ["complete", "wide", "rare level", "boundary"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", SEPARATED)
@pytest.mark.parametrize("unit", [1e-100, 1e-8, 1e8, 1e100])
def test_separable_data_is_fitted_quietly_in_any_units(kind, unit):
    table, labels = separated(kind)
    expected, model = (Classifier(4).fit(table * u, labels) for u in (1, unit))
    assert_allclose(model.coef_ * unit, expected.coef_, atol=1e-8)
    assert np.abs(expected.coef_).max() < 10


@pytest.mark.parametrize("kind", SEPARATED)
@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_separation_without_a_penalty_is_named(kind, unit):
    table, labels = separated(kind)
    with pytest.warns(ConvergenceWarning, match="separation") as caught:
        model = Classifier(4, alpha=0).fit(table * unit, labels)
    assert [warning.filename for warning in caught] == [__file__]
    assert np.isfinite(model.coef_).all() and not model.converged_


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("far", [30.0, 1e3, 1e6])
def test_a_row_that_is_merely_certain_is_not_separation(far):
    table, labels = np.r_[X[:, :4], far * np.eye(1, 4)], np.append(y, True)
    model = Classifier(4, alpha=0).fit(table, labels)
    assert_allclose(model.coef_, fit_on(X[:, :4], y, 0.0).coef_, atol=1e-6)


def test_a_fit_that_stalls_warns(monkeypatch):
    monkeypatch.setattr("skkaczmarz._solvers.logistic.deviance.MAX_NEWTON_STEPS", 1)
    with pytest.warns(ConvergenceWarning, match="Rounding errors stopped it"):
        assert not Classifier(1, max_iter=5).fit(CANCER, BENIGN).converged_


def test_one_round_gives_the_proposal_and_a_warning():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = Classifier(4, max_iter=1).fit(CANCER, BENIGN)
    assert model.n_iter_ == 1 and model.n_steps_ > 0 and not model.converged_
    assert model.score(CANCER, BENIGN) > 0.9


@pytest.mark.parametrize("alpha", ["scale", 0.0, 1.0])
@pytest.mark.parametrize("n_columns", [10, 200])
def test_of_duplicate_columns_the_first_is_chosen_for_any_seed(alpha, n_columns):
    table, outcome = binary_problem(150, n_columns)
    expected = Classifier(2, alpha=alpha).fit(table, outcome).coef_
    for seed in range(5):
        model = Classifier(2, alpha=alpha, random_state=seed)
        model.fit(np.c_[table, 1 - table, table], outcome)
        assert_allclose(model.coef_[:, :n_columns], expected, atol=1e-7)


def test_a_later_duplicate_stays_if_its_units_lower_the_penalty():
    model = Classifier(1, alpha=1.0).fit(np.c_[X, 10 * X], y)
    assert model.support_[10:].any()
