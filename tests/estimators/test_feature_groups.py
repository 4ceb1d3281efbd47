"""Groups of columns that enter whole, against exhaustive search and least squares."""

import pickle
from itertools import combinations, count

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import load_arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer
from subsets import FORMATS, fit

from skkaczmarz import (
    SparseKaczmarzRegressor,
    SparseKaczmarzRegressorCV,
    groups_by_variable,
    support_path,
)
from skkaczmarz._design import gram
from skkaczmarz._solvers.search import variables


def mixed_table(seed, n_rows=150, n_targets=None):
    """Return codes, splines and numbers in shuffled columns, y, and their labels.

    The codes are full, and the levels of the second are unions of those of the first.
    """
    rng = np.random.default_rng(seed)
    shared = rng.standard_normal((n_rows, 1))
    latent = shared + 0.7 * rng.standard_normal((n_rows, 8))
    levels = latent.argsort(axis=0).argsort(axis=0) * [6, 1, 3, 2, 1, 1, 1, 1] // n_rows
    parts = [np.eye(6)[levels[:, 0]], np.eye(3)[levels[:, 0] // 2]]
    parts += [np.eye(3)[levels[:, 2]], np.eye(2)[levels[:, 3]]]
    parts += [SplineTransformer(3, 2).fit_transform(latent[:, [j]]) for j in (4, 5)]
    parts += [100 * latent[:, [6]], latent[:, [7]], latent[:, [4]]]
    labels = np.repeat(list("abcdefghi"), [part.shape[1] for part in parts])
    order = rng.permutation(len(labels))
    X, shape = np.hstack(parts)[:, order], (n_targets,) if n_targets else ()
    coef = rng.standard_normal((len(labels), *shape))
    y = X / X.std(axis=0) @ coef + 2 * rng.standard_normal((n_rows, *shape))
    return X, y, labels[order]


def least_norm_fit(X, y, weights=None, alpha=0.0):
    """Return the coefficients and the objective, by the singular values of X."""
    weights = np.ones(len(y)) if weights is None else weights
    A, b = ((v - np.average(v, 0, weights)).T * np.sqrt(weights) for v in (X, y))
    A = np.vstack([A.T, np.sqrt(alpha) * np.eye(len(A))])
    b = np.concatenate([b.T, np.zeros((X.shape[1], *y.shape[1:]))])
    coef = np.linalg.lstsq(A, b, rcond=1e-11)[0]
    return coef, np.sum((b - A @ coef) ** 2)


def best_objective(X, y, labels, size, forced=(), **options):
    return min(
        least_norm_fit(X[:, np.isin(labels, subset)], y, **options)[1]
        for subset in combinations(np.unique(labels), size)
        if set(forced) <= set(subset)
    )


def objective_of(model, X, y, weights=1, alpha=0.0):
    squares = (y - model.predict(X)).T ** 2
    return np.sum(weights * squares) + alpha * np.sum(model.coef_**2)


@pytest.mark.parametrize("narrow", [True, False])
@pytest.mark.parametrize("size", range(1, 6))
@pytest.mark.parametrize("seed", range(3))
def test_reaches_the_exhaustive_optimum(seed, size, narrow, monkeypatch):
    if not narrow:  # take the route of tables with many variables
        monkeypatch.setattr(variables, "MAX_NARROW_VARIABLES", 0)
    X, y, labels = mixed_table(seed)
    model = fit(X, y, size, feature_groups=labels)
    least = best_objective(X, y, labels, size)
    assert objective_of(model, X, y) == pytest.approx(least, rel=1e-9)
    assert len(model.selected_groups_) == model.support_size_ == size
    assert_array_equal(model.support_, np.isin(labels, model.selected_groups_))
    expected, _ = least_norm_fit(X[:, model.support_], y)
    assert_allclose(model.coef_[model.support_], expected, atol=1e-8)
    assert not model.coef_[~model.support_].any()


@pytest.mark.parametrize(
    "stored", [np.asarray, sparse.csr_array, lambda X: da.from_array(X, (40, -1))]
)
@pytest.mark.parametrize("alpha", [0.0, 5.0])
@pytest.mark.parametrize("forced", [(), ("b",), ("a", "b")])
def test_weights_penalty_and_forced_columns(stored, alpha, forced, rng):
    X, y, labels = mixed_table(3)
    weights = rng.integers(4, size=len(y)) / 2
    columns = [labels.tolist().index(label) for label in forced]
    options = {"alpha": alpha, "always_include": columns, "feature_groups": labels}
    model = fit(stored(X), y, 3, weights, **options)
    least = best_objective(X, y, labels, 3, forced, weights=weights, alpha=alpha)
    assert objective_of(model, X, y, weights, alpha) == pytest.approx(least, rel=1e-9)
    assert model.support_[np.isin(labels, forced)].all()
    expected, _ = least_norm_fit(X[:, model.support_], y, weights, alpha)
    assert_allclose(model.coef_[model.support_], expected, atol=1e-8)


def test_several_targets_share_groups_or_have_their_own():
    X, Y, labels = mixed_table(4, n_targets=3)
    joint = fit(X, Y, 2, feature_groups=labels, joint_support=True)
    assert objective_of(joint, X, Y) == pytest.approx(best_objective(X, Y, labels, 2))
    assert (joint.support_ == np.isin(labels, joint.selected_groups_)).all()
    separate = fit(X, Y, [1, 2, 3], feature_groups=labels)
    least = sum(best_objective(X, y, labels, k) for k, y in enumerate(Y.T, 1))
    assert objective_of(separate, X, Y) == pytest.approx(least)
    assert [len(chosen) for chosen in separate.selected_groups_] == [1, 2, 3]


def test_a_group_that_another_spans_takes_no_slot():
    X, y, labels = mixed_table(0)
    model = fit(X, y, 99, feature_groups=labels)
    assert model.support_size_ == 9
    # The fine code spans the coarse one, and a spline spans its own variable.
    assert set(labels) - set(model.selected_groups_) == {"b", "i"}


def test_float32_codes_get_no_huge_coefficients():
    X, y, labels = mixed_table(1)
    single, double = (fit(Z, y, 4, feature_groups=labels) for Z in (np.float32(X), X))
    assert single.coef_.dtype == np.float32
    assert_allclose(single.coef_, double.coef_, atol=1e-3)


def test_reaches_the_optimum_among_the_variables_of_houses():
    table = load_arrays("tall_ames")
    variables = "Lot_Area Gr_Liv_Area Year_Built Neighborhood MS_SubClass Bldg_Type"
    variables += " House_Style Foundation Garage_Type Garage_Finish"
    label = groups_by_variable(variables.split())
    labels = np.array([label(name) for name in table["feature_names"]])
    kept = np.isin(labels, variables.split())
    X, y, labels = table["X"][:400, kept], table["y"][:400], labels[kept]
    assert len(labels) > 60
    coefs, intercepts = support_path(X, y, [1, 2, 3], feature_groups=labels)
    found = np.sum((y[:, np.newaxis] - X @ coefs - intercepts) ** 2, axis=0)
    assert_allclose(found, [best_objective(X, y, labels, k) for k in (1, 2, 3)])


@FORMATS
@pytest.mark.parametrize("rows_fit", [True, False])
def test_recovers_groups_of_a_wide_table(stored, rows_fit, rng, monkeypatch):
    if not rows_fit:
        monkeypatch.setattr(gram, "MIN_CACHED_ENTRIES", 0)
    labels = rng.permutation(np.arange(600) // 4)
    X, active = rng.standard_normal((80, 600)), [3, 50, 77, 90, 120, 149]
    coef = rng.standard_normal(600) * np.isin(labels, active)
    model = fit(stored(X), X @ coef, 7, feature_groups=labels)
    assert sorted(model.selected_groups_) == active
    assert_allclose(model.coef_, coef, atol=1e-10)


def test_no_swap_of_groups_improves_a_wide_fit(rng):
    X, y, labels = rng.standard_normal((40, 240)), rng.random(40), np.arange(240) // 3
    model = fit(X, y, 3, feature_groups=labels, n_init=1)
    least = min(
        least_norm_fit(X[:, np.isin(labels, [*kept, other])], y)[1]
        for kept in combinations(model.selected_groups_, 2)
        for other in range(80)
    )
    assert objective_of(model, X, y) == pytest.approx(least)


def test_the_support_has_the_empty_and_constant_columns_of_a_group(rng):
    X = sparse.lil_array((60, 40_000))
    X[:, [5, 10_007, 30_001]] = rng.standard_normal((60, 3))
    X[:, [10_008]] = 1
    y, labels = X[:, [10_007]].toarray()[:, 0], np.arange(40_000) // 10
    model = fit(X.tocsr(), y, 2, feature_groups=labels, always_include=[25])
    assert model.selected_groups_.tolist() == [2, 1000]
    assert_array_equal(model.support_, np.isin(labels, [2, 1000]))
    assert np.flatnonzero(model.coef_).tolist() == [10_007]


def test_groups_of_one_column_change_nothing():
    X, y, _ = mixed_table(0)
    labels = [f"x{j}" for j in range(X.shape[1])][::-1]
    grouped, plain = fit(X, y, 4, feature_groups=labels), fit(X, y, 4)
    assert_allclose(grouped.coef_, plain.coef_)
    assert_array_equal(grouped.selected_groups_, np.array(labels)[plain.support_])
    assert plain.selected_groups_ is None


def test_a_warm_start_keeps_the_groups():
    X, y, labels = mixed_table(2)
    model = fit(X, y, 3, feature_groups=labels, warm_start=True)
    before = model.selected_groups_
    assert_array_equal(model.fit(X, y).selected_groups_, before)
    assert model.start_ == "warm"


def test_cross_validation_agrees_with_a_grid_search():
    X, y, labels = mixed_table(5)
    options, sizes = {"feature_groups": labels, "random_state": 0}, [0, 1, 2, 4]
    model = SparseKaczmarzRegressorCV(sizes, scoring="r2", **options).fit(X, y)
    grid = GridSearchCV(SparseKaczmarzRegressor(**options), {"support_size": sizes})
    expected = grid.fit(X, y).cv_results_["mean_test_score"]
    assert_allclose(model.cv_results_["mean_test_score"], expected)
    assert_array_equal(model.selected_groups_, grid.best_estimator_.selected_groups_)
    for label in labels:
        assert np.ptp(model.selection_frequencies_[labels == label]) == 0


def test_default_sizes_count_groups():
    X, y, labels = mixed_table(0)
    assert fit(X, y, None, feature_groups=labels).support_size_ == 1
    model = SparseKaczmarzRegressorCV(feature_groups=labels, cv=2).fit(X, y)
    assert model.cv_results_["param_support_size"].tolist() == list(range(1, 10))


def test_a_pipeline_gives_the_best_variables_by_name(rng):
    frame = pd.DataFrame(
        {
            "grade": rng.choice(list("ABCD"), 300),
            "grade_source": rng.choice(["bank", "self"], 300),
            "state": rng.choice(list("VWXYZ"), 300),
            "income": rng.random(300),
            "age": rng.random(300),
            "term": rng.random(300),
        }
    )
    y = 2 * (frame.grade == "B") + np.sin(6 * frame.income) + frame.term
    y += 0.1 * rng.standard_normal(300)
    encoder = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["grade", "grade_source", "state"]),
        (SplineTransformer(), ["income", "age"]),
        remainder="passthrough",
    )
    model = SparseKaczmarzRegressor(feature_groups=groups_by_variable(frame.columns))
    pipeline = make_pipeline(encoder, model).set_output(transform="pandas")
    sizes = {"sparsekaczmarzregressor__support_size": [0, 1, 2, 3]}
    search = GridSearchCV(pipeline, sizes, n_jobs=2, error_score="raise").fit(frame, y)
    loaded = pickle.loads(pickle.dumps(search))
    chosen = loaded.best_estimator_[-1].selected_groups_
    assert chosen.tolist() == ["grade", "income", "term"]
    assert_allclose(loaded.predict(frame), search.predict(frame))
    for options in {}, {"feature_groups": None, "always_include": ["age"]}:
        plain = make_pipeline(clone(encoder), clone(model).set_params(**options))
        with pytest.raises(ValueError, match=r'set_output\(transform="pandas"\)'):
            plain.set_output(transform="default").fit(frame, y)
    pipeline[-1].set_params(always_include=["term"])
    with pytest.raises(ValueError, match="X has 'remainder__term'"):
        pipeline.fit(frame, y)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"feature_groups": [0, 0, 1]}, ValueError, "3 labels, but X has 4 columns"),
        ({"feature_groups": count()}, ValueError, "more than 4 labels"),
        ({"feature_groups": range(10**12)}, ValueError, "1000000000000 labels"),
        ({"feature_groups": [0, 0, np.nan, 1]}, ValueError, "column 2 the missing"),
        ({"feature_groups": [0, pd.NA, 1, 1]}, ValueError, "column 1 the missing"),
        ({"feature_groups": {"a": 0}}, TypeError, "dict's get"),
        ({"feature_groups": [[0], [1], [2], [3]]}, TypeError, "not lists of columns"),
        ({"positive": True}, ValueError, "positive=True cannot be combined"),
        ({"solver": "plain"}, ValueError, "feature_groups"),
        ({"always_include": [0, 2]}, ValueError, "2 columns or groups"),
    ],
)
def test_bad_groups_are_named(options, error, message):
    with pytest.raises(error, match=message):
        fit(np.eye(4), np.arange(4.0), 1, **{"feature_groups": list("aabb"), **options})


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        SparseKaczmarzRegressor(1),
        SparseKaczmarzRegressorCV(),
        SparseKaczmarzRegressorCV(cv=GroupKFold(2)),
    ],
)
def test_labels_of_columns_that_are_passed_to_fit_are_redirected(model, routing, rng):
    refused = pytest.raises((TypeError, ValueError), match="parameter feature_groups")
    with config_context(enable_metadata_routing=routing), refused:
        model.fit(rng.random((20, 4)), rng.random(20), groups=[0, 0, 1, 1])


def test_a_stream_and_a_huge_group_are_refused(rng):
    model = SparseKaczmarzRegressor(1, feature_groups=[0, 0, 1])
    with pytest.raises(ValueError, match="partial_fit supports neither feature_groups"):
        model.partial_fit(np.eye(3), np.arange(3.0))
    assert not hasattr(model, "coef_")
    with pytest.raises(ValueError, match="'id' has 6000 columns"):
        fit(sparse.eye_array(6000), rng.random(6000), 1, feature_groups=["id"] * 6000)


def test_one_group_of_all_columns_is_ridge(rng):
    X, y = rng.standard_normal((20, 50)), rng.standard_normal(20)
    model = fit(X, y, 1, feature_groups=np.zeros(50), alpha=2.0)
    assert_allclose(model.coef_, Ridge(2.0).fit(X, y).coef_)


@FORMATS
@pytest.mark.parametrize("narrow", [True, False])
@pytest.mark.parametrize("alpha", [0.0, 1e-15])
@pytest.mark.parametrize("size", [1, 2, "bic"])
def test_the_powers_of_a_year_are_seen_whole(
    stored, narrow, alpha, size, rng, monkeypatch
):
    if not narrow:
        monkeypatch.setattr(variables, "MAX_NARROW_VARIABLES", 0)
    year, noise = rng.uniform(2015, 2025, 200), rng.standard_normal((200, 4))
    cubic = (year - 2020) ** 3 - 15 * (year - 2020)
    y = cubic + noise[:, 1] + 0.1 * noise[:, 3]
    X = np.c_[cubic + 20 * noise[:, 0], noise[:, 1:3], year, year**2, year**3]
    labels = ["proxy", "small", "idle", "year", "year", "year"]
    model = fit(stored(X), y, size, feature_groups=labels, alpha=alpha)
    assert model.selected_groups_.tolist() == ["small", "year"][size == 1 :]
    assert model.score(X, y) > 0.99


def test_an_exact_fit_has_its_slightest_group_and_none_for_rounding(rng):
    X, labels = rng.standard_normal((100, 12)), np.arange(12) // 2
    model = fit(X, 1e8 * X[:, 0] + X[:, 5], 3, feature_groups=labels)
    assert model.selected_groups_.tolist() == [0, 2]
    assert model.coef_[5] == pytest.approx(1)
    X = X.astype(np.float32)
    model = fit(X, X[:, :3].sum(axis=1) + 1000, 5, feature_groups=labels)
    assert model.selected_groups_.tolist() == [0, 1]


def test_a_series_of_labels_is_matched_to_the_columns_by_name(rng):
    X = pd.DataFrame(rng.standard_normal((20, 3)), columns=list("abc"))
    labels = pd.Series({"c": "C", "b": "B", "a": "A"})
    assert fit(X, X.a, 1, feature_groups=labels).selected_groups_.tolist() == ["A"]


@FORMATS
@pytest.mark.parametrize("n_others", [6, 2046])
@pytest.mark.parametrize("kind", ["times", "powers"])
def test_a_group_whose_columns_nearly_cancel_is_seen(kind, n_others, stored, rng):
    start, year = 1.7e9 + rng.uniform(0, 3e7, 100), rng.uniform(2015, 2025, 100)
    if kind == "times":
        y = rng.exponential(size=100)
        own = np.c_[start, start + y]
    else:
        y = (year - 2020) ** 3 - 15 * (year - 2020)
        own = year[:, np.newaxis] ** np.arange(1, 5)
    code = np.eye(3)[np.arange(100) % 3]  # Its columns cancel exactly.
    X = np.c_[code, rng.standard_normal((100, n_others)), own]
    labels = ["code"] * 3 + list(range(n_others)) + [kind] * own.shape[1]
    model = fit(stored(X), y, 1, feature_groups=labels)
    assert model.selected_groups_.tolist() == [kind]
    assert model.score(X, y) > 0.9999


@pytest.mark.parametrize("alpha", [0.0, 1e-3])
def test_rotated_groups_keep_the_penalty_in_the_users_units(alpha, rng):
    """The penalty makes the small difference of a pair too dear to use."""
    X = rng.standard_normal((100, 4))
    y, X[:, 1] = X[:, 1] + 0.3 * X[:, 2], X[:, 0] + 1e-7 * X[:, 1]
    model = fit(X * 1e3, y, 1, feature_groups=list("aabb"), alpha=alpha)
    assert model.selected_groups_.tolist() == ["b" if alpha else "a"]


def test_a_code_beside_a_column_in_far_units_gets_the_least_norm(rng):
    code, number = np.eye(4)[np.arange(200) % 4], rng.standard_normal(200)
    y = code @ [3, 1, -1, -3] + number + rng.standard_normal(200)
    model = fit(np.c_[code, 1e-12 * number], y, 1, feature_groups=np.zeros(5))
    expected, _ = least_norm_fit(np.c_[code, number], y)
    assert_allclose(model.coef_ * [1, 1, 1, 1, 1e-12], expected, rtol=1e-9)
