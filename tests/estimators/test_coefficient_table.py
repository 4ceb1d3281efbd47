"""coefficient_table against closed forms, ordinary least squares and simulation."""

import pickle
import warnings
from math import comb

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.kernel_approximation import RBFSampler
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler, TargetEncoder

from skkaczmarz import (
    BayesianKaczmarzRegressor,
    KaczmarzRegressor,
    SparseKaczmarzRegressor,
    SparseKaczmarzRegressorCV,
    SupportSelector,
    coefficient_table,
    groups_by_variable,
)
from skkaczmarz._estimators.refits import Refits

NUMBERS = ["coef", "lower", "upper", "p_value"]
_rng = np.random.default_rng(0)
X = _rng.standard_normal((60, 6)) + 0.7 * _rng.standard_normal((60, 1))
y = X @ [1, 0, 0.4, 0, 0.2, 0] + _rng.standard_normal(60)
WEIGHTS = _rng.uniform(0.5, 1.5, 60)
FRAME = pd.DataFrame(X, columns=list("abcdef"))


def model_of(size, **options):
    return SparseKaczmarzRegressor(size, **{"random_state": 0, **options})


def cross_validated(**options):
    return SparseKaczmarzRegressorCV(
        [1, 2, 3], **{"cv": 3, "random_state": 0, **options}
    )


def table_of(model, X=X, y=y, sample_weight=None, **options):
    weighted = {} if sample_weight is None else {"sample_weight": sample_weight}
    table = coefficient_table(model.fit(X, y, **weighted), X, y, **weighted, **options)
    return pd.DataFrame(table)


def assert_same_numbers(first, second, rtol=1e-5):
    assert_allclose(first[NUMBERS], second[NUMBERS], rtol=rtol)


def least_squares(X, y, weights=None):
    """Return the slopes, the larger of their classical and HC3 errors, and the df."""
    roots = np.sqrt(np.ones(len(y)) if weights is None else weights)
    A = np.column_stack([np.ones(len(y)), X]) * roots[:, np.newaxis]
    inverse, df = np.linalg.pinv(A), len(y) - A.shape[1]
    coef = inverse @ (roots * y)
    residuals, leverages = roots * y - A @ coef, np.diag(A @ inverse)
    classical = np.linalg.norm(inverse, axis=1) * np.linalg.norm(residuals) / df**0.5
    robust = np.linalg.norm(inverse * residuals / (1 - leverages), axis=1)
    return coef[1:], np.maximum(classical, robust)[1:], df


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("level", [0.8, 0.95, 0.999])
def test_without_a_choice_it_is_the_table_of_least_squares(weights, level):
    model = model_of(3, always_include=[0, 1, 2])
    table = table_of(model, sample_weight=weights, level=level)
    coef, errors, df = least_squares(X[:, :3], y, weights)
    half_widths = stats.t.isf((1 - level) / 2, df) * errors
    assert list(table) == ["feature", *NUMBERS]
    assert table.feature.tolist() == [0, 1, 2]
    assert_array_equal(table.coef, model.coef_[:3])
    assert_allclose(table.lower, coef - half_widths, atol=1e-6)
    assert_allclose(table.upper, coef + half_widths, atol=1e-6)
    assert_allclose(table.p_value, 2 * stats.t.sf(np.abs(coef / errors), df))


@pytest.mark.parametrize("seed", range(6))
def test_the_best_of_orthogonal_columns_has_a_known_region(seed):
    """The winner stays while its coefficient is larger in size than the runner-up's."""
    rng = np.random.default_rng(seed)
    X = np.linalg.qr(np.column_stack([np.ones(80), rng.random((80, 8))]))[0][:, 1:]
    y = seed * 0.7 * X[:, 0] + rng.standard_normal(80)
    row = table_of(model_of(1), X, y).iloc[0]
    (coef,), (error,), df = least_squares(X[:, [int(row.feature)]], y)
    edge, cap = np.sort(np.abs(X.T @ y))[-2], stats.t.isf(0.005 / 2 / comb(8, 1), df)

    def chance_below(mean):
        errors = np.linspace(-cap, cap, 100_001)
        estimates = mean + error * errors
        density = stats.t.pdf(errors, df) * (np.abs(estimates) > edge)
        return density[estimates < coef].sum() / density.sum()

    tail = 0.045 / 0.995 / 2
    assert chance_below(row.upper) == pytest.approx(tail, rel=0.15)
    assert 1 - chance_below(row.lower) == pytest.approx(tail, rel=0.15)
    if abs(coef / error) < cap:
        two_sided = 2 * min(chance_below(0), 1 - chance_below(0))
        assert row.p_value == pytest.approx(0.005 + 0.995 * two_sided, rel=0.1)
    else:
        assert row.p_value == pytest.approx(16 * stats.t.sf(abs(coef / error), df))


@pytest.mark.parametrize(
    ("model", "n_columns", "n_tables"),
    [
        (model_of(2), 12, 35),
        (model_of("bic"), 12, 50),
        (model_of(2), 50, 25),
        (SparseKaczmarzRegressorCV([1, 2], cv=3, random_state=0), 12, 35),
    ],
    ids=["fixed", "criterion", "wide", "cross-validated"],
)
def test_the_intervals_cover_where_those_of_a_refit_do_not(model, n_columns, n_tables):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((40, n_columns)) + 0.5 * rng.standard_normal((40, 1))
    mean, covered, by_refit = 0.15 * X[:, 0], [], []
    for _ in range(n_tables):
        y = mean + rng.standard_normal(40)
        table = table_of(model, X, y)
        target, _, _ = least_squares(X[:, model.support_], mean)
        coef, errors, df = least_squares(X[:, model.support_], y)
        covered += list((table.lower < target) & (target < table.upper))
        by_refit += list(np.abs(coef - target) < stats.t.isf(0.025, df) * errors)
    assert len(covered) >= 40
    assert np.mean(covered) >= 0.88 and np.mean(by_refit) <= 0.8


@pytest.mark.parametrize("stored", [np.asarray, np.float32, sparse.csr_array])
@pytest.mark.parametrize(
    "model",
    [
        model_of(3, always_include=[1]),
        model_of("aicc", fit_intercept=False),
        model_of("bic", feature_groups=list("ppqrrs")),
    ],
)
def test_refits_that_share_their_products_choose_as_fit_does(model, stored, rng):
    shifted = stored(X + 5)
    model.fit(shifted, y, WEIGHTS)
    refits = Refits(model, shifted, y, WEIGHTS)
    others = y + np.linspace(0.1, 3, 20)[:, np.newaxis] * rng.standard_normal((20, 60))
    expected = [
        np.array_equal(
            clone(model).fit(shifted, other, WEIGHTS).support_, model.support_
        )
        for other in others
    ]
    assert list(map(refits.keeps_support, others)) == expected
    assert any(expected) and not all(expected)


def test_a_proved_support_needs_no_seed():
    unseeded = model_of(3, random_state=None, solver="exact")
    assert_same_numbers(table_of(unseeded), table_of(model_of(3)))


def test_a_copy_of_a_column_changes_only_the_count_of_supports():
    table = table_of(model_of(2), np.column_stack([X, -X[:, 0], X[:, 2]]))
    assert_same_numbers(table[1:], table_of(model_of(2))[1:], rtol=0.05)


def test_levels_nest_and_agree_with_one_p_value():
    levels = [0.2, 0.5, 0.8, 0.95, 0.99, 0.995, 0.9999]
    tables = [table_of(model_of(4), level=level) for level in levels]
    assert (np.diff([table.lower for table in tables], axis=0) <= 1e-9).all()
    assert (np.diff([table.upper for table in tables], axis=0) >= -1e-9).all()
    for level, table in zip(levels, tables, strict=True):
        assert_array_equal(table.p_value, tables[0].p_value)
        assert_array_equal(table.lower * table.upper > 0, table.p_value < 1 - level)


def test_a_strong_effect_is_significant_even_beside_a_near_copy(rng):
    twins = np.column_stack([X[:, 0], X[:, 0] + 1e-3 * rng.standard_normal(60)])
    table = table_of(model_of(1), twins, y + X[:, 0])
    assert table.p_value[0] < 1e-8 and 1 < table.lower[0] < table.upper[0] < 4


@pytest.mark.parametrize("model", [model_of(3), model_of("bic"), cross_validated()])
def test_units_containers_and_threads_do_not_matter(model):
    expected, units = table_of(model), np.array([1e8, 1, 1e-8, 1, 1e3, 1])
    scaled = table_of(model, (X + 1000) * units, (y + 1000) * 1e-50)
    scaled[NUMBERS[:3]] *= 1e50 * units[scaled.feature, np.newaxis]
    assert_same_numbers(scaled, expected)
    assert_same_numbers(table_of(model, sparse.coo_matrix(X)), expected)
    assert_same_numbers(table_of(model, X.tolist(), y[:, np.newaxis]), expected)
    assert_same_numbers(table_of(model, X.astype(np.float32)), expected, 0.02)
    assert_same_numbers(table_of(model, n_jobs=3), expected, 1e-12)
    assert_same_numbers(table_of(model, np.column_stack([X, np.ones(60)])), expected)


@pytest.mark.parametrize("n_rows", [60, 11])
def test_zero_weights_delete_rows_and_the_scale_of_weights_does_not_matter(n_rows):
    wild, kept = np.r_[y[:n_rows], 1e9], WEIGHTS[:n_rows]
    padded = table_of(model_of(2), np.r_[X[:n_rows], X[:1]], wild, np.r_[1e6 * kept, 0])
    assert_same_numbers(padded, table_of(model_of(2), X[:n_rows], y[:n_rows], kept))


def test_a_model_without_an_intercept():
    table = table_of(model_of(1, always_include=[0], fit_intercept=False), y=y + 1)
    x = X[:, 0]
    residuals = y + 1 - table.coef[0] * x
    robust = np.linalg.norm(x * residuals / (1 - x**2 / (x @ x))) / (x @ x)
    error = max(robust, np.sqrt(residuals @ residuals / 59 / (x @ x)))
    assert table.upper[0] == pytest.approx(
        table.coef[0] + stats.t.isf(0.025, 59) * error
    )


def test_an_empty_model_has_an_empty_table():
    table = table_of(model_of(0, feature_groups=list("ppqqrr")))
    assert table.empty and list(table) == [
        "feature",
        *NUMBERS,
        "group",
        "group_p_value",
    ]


def mixed_frame(rng):
    frame = FRAME[["a", "b"]].assign(
        grade=rng.permutation(np.resize(list("ABC"), 60)),
        region=rng.choice(list("ns"), 60),
    )
    return frame, y + 3 * (frame.grade == "B")


def encoding_pipeline(model, **options):
    codes = OneHotEncoder(sparse_output=False, **options)
    encoder = make_column_transformer(
        (codes, ["grade", "region"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    return make_pipeline(encoder, model).set_output(transform="pandas")


def test_a_group_gets_one_test_whatever_its_coding(rng):
    frame, target = mixed_frame(rng)
    model = model_of(3, feature_groups=groups_by_variable(frame))
    full, dropped = (
        table_of(encoding_pipeline(model, drop=drop), frame, target).set_index(
            "feature"
        )
        for drop in (None, "first")
    )
    grades = full[full.group == "grade"]
    assert grades.index.tolist() == ["grade_A", "grade_B", "grade_C"]
    assert grades.group_p_value.nunique() == 1 and grades.group_p_value.max() < 1e-6
    assert_allclose(grades.group_p_value.iloc[0], dropped.group_p_value["grade_B"])
    assert full.group_p_value["a"] == full.p_value["a"]
    assert_same_numbers(full.loc[["a"]], dropped.loc[["a"]])
    # Each level is compared with the mean of the levels.
    assert grades.coef.sum() == pytest.approx(0, abs=1e-9)
    assert_allclose(
        (grades.lower + grades.upper)["grade_B"] / 2, grades.coef["grade_B"], 0.05
    )


def test_without_a_choice_a_group_has_the_f_test():
    """Residuals of one size, at equal leverages, make HC3 a multiple of the usual."""
    signs = 1 - 2.0 * (np.arange(32)[:, np.newaxis] >> np.arange(5) & 1)
    X, y = signs[:, :4], signs[:, :4] @ [0.3, 0.2, 1, 0] + signs[:, 4]
    model = model_of(2, feature_groups=list("ppqq"), always_include=[0, 2])
    statistic = 32 * (0.3**2 + 0.2**2) / 2 * (1 - 5 / 32) ** 2
    table = table_of(model, X, y)
    assert table.group_p_value[0] == pytest.approx(stats.f.sf(statistic, 2, 27))


def test_the_tests_of_idle_groups_keep_their_level(rng):
    X, labels = rng.standard_normal((50, 16)), np.arange(16) // 2
    model = model_of(1, feature_groups=labels)
    p_values = [
        table_of(model, X, rng.standard_normal(50)).group_p_value[0] for _ in range(50)
    ]
    assert 0.35 < np.mean(p_values) < 0.7 and np.mean(np.less(p_values, 0.05)) < 0.14


def test_levels_with_one_row_or_none_have_finite_intervals(rng):
    frame, target = mixed_frame(rng)
    frame.loc[0, "grade"] = "D"
    model = model_of(2, feature_groups=groups_by_variable(frame))
    pipeline = encoding_pipeline(model, categories=[list("ABCDE"), list("ns")])
    table = table_of(pipeline, frame, target).set_index("feature")
    assert table.loc["grade_E", NUMBERS].tolist() == [0, 0, 0, 1]
    widths = table.upper - table.lower
    assert widths["grade_A"] < widths["grade_D"] < 10


def test_names_reach_the_table_through_any_pipeline():
    model, holed = model_of(2, always_include=[5]), FRAME.mask(FRAME > 2.5)
    inner = make_pipeline(StandardScaler(), "passthrough", model)
    table = table_of(make_pipeline(SimpleImputer(), inner), holed)
    assert table.feature.tolist() == ["a", "f"]
    prepared = StandardScaler().fit_transform(holed.fillna(holed.mean()))
    assert_same_numbers(table, table_of(model, prepared))
    by_name = table_of(make_pipeline(model_of(2, always_include=["f"])), FRAME)
    assert by_name.feature.tolist() == ["a", "f"]


def test_the_model_and_the_data_are_left_alone_and_nothing_is_said(capsys):
    model = cross_validated(verbose=1).fit(FRAME, y)
    before, target = pickle.dumps(model), y.copy()
    target.flags.writeable = False
    capsys.readouterr()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = coefficient_table(model, FRAME, target)
    table["coef"][:], table["feature"][:] = 0, ""
    assert pickle.dumps(model) == before
    assert not capsys.readouterr().out


def test_progress_is_shown(capsys):
    table_of(model_of(1, feature_groups=list("ppqqrr")), verbose=1)
    printed = capsys.readouterr().out
    assert "column 2 of 2, 0 s left" in printed and "group 1 of 1" in printed


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"y": y + 0.01}, "exactly the training data"),
        ({"y": 1.01 * y}, "exactly the training data"),
        ({"X": FRAME[1:], "y": y[1:]}, "exactly the training data"),
        ({"sample_weight": WEIGHTS}, "exactly the training data"),
        ({"X": FRAME[list("fedcba")]}, "feature names should match"),
        ({"y": y[1:]}, "inconsistent numbers"),
        ({"y": None}, "y is None"),
        ({"y": np.column_stack([y, y])}, "one target"),
        ({"y": np.r_[np.nan, y[1:]]}, "NaN"),
        ({"X": FRAME.assign(d=np.nan)}, "NaN in the column.*'d'"),
        ({"level": 95}, "between 0 and 1"),
        ({"level": np.nan}, "between 0 and 1"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_other_data_and_bad_arguments_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        coefficient_table(model_of(2).fit(FRAME, y), **{"X": FRAME, "y": y, **data})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (model_of(2, alpha=1.0), "support alpha"),
        (model_of(2, positive=True), "support positive"),
        (model_of(2, warm_start=True), "support warm_start"),
        (cross_validated(alphas=[0, 1]), "support alphas"),
        (cross_validated(scoring="neg_median_absolute_error"), "support this scoring"),
        (cross_validated(cv=KFold(3, shuffle=True)), "splits at random"),
        (cross_validated(cv=KFold(3).split(X)), "used up"),
    ],
)
def test_unmeasured_options_and_unrepeatable_splits_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        table_of(model)


def test_other_fits_that_have_no_table(rng):
    with pytest.raises(NotFittedError):
        coefficient_table(model_of(2), X, y)
    with pytest.raises(ValueError, match="several targets"):
        table_of(model_of(2), y=np.column_stack([y, y]))
    with pytest.raises(ValueError, match="fit y exactly"):
        table_of(model_of(2), y=X[:, 0] - X[:, 1])
    with pytest.raises(ValueError, match="plain"), pytest.warns(ConvergenceWarning):
        table_of(model_of(2, solver="plain", max_iter=2))
    with pytest.raises(TypeError, match="Dask"):
        table_of(model_of(2), da.from_array(X))
    wide = rng.standard_normal((60, 3000))
    with pytest.raises(ValueError, match="has no seed"):
        table_of(model_of(10, random_state=None, n_init=1), wide)
    with pytest.raises(ValueError, match="clock"), pytest.warns(ConvergenceWarning):
        table_of(model_of(10, solver="exact", time_limit=0), wide)


def test_splits_by_group_are_taken_as_a_list():
    groups, splitter = np.arange(60) % 3, GroupKFold(3)
    with pytest.raises(ValueError, match="list of splits"):
        coefficient_table(cross_validated(cv=splitter).fit(X, y, groups=groups), X, y)
    table = table_of(cross_validated(cv=list(splitter.split(X, y, groups))))
    assert table.p_value[0] < 0.01


def test_the_squared_error_chooses_as_the_default_score_does():
    by_error = table_of(cross_validated(scoring="neg_mean_squared_error"))
    assert_same_numbers(by_error, table_of(cross_validated()))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (GridSearchCV(model_of(1), {"support_size": [1, 2]}), "too narrow"),
        (KaczmarzRegressor(), "got KaczmarzRegressor"),
        (make_pipeline(BayesianKaczmarzRegressor(2)), "got BayesianKaczmarzRegressor"),
    ],
)
def test_other_estimators_are_refused(model, message):
    with pytest.raises(TypeError, match=message):
        table_of(model)


class Screen(TransformerMixin, BaseEstimator):
    """Learns from y, and has no tag that says so."""

    def fit(self, X, y):
        self.kept_ = np.sort(np.argsort(np.abs(y @ X))[1:])
        return self

    def transform(self, X):
        return X[:, self.kept_]


@pytest.mark.parametrize(
    "step",
    [
        SelectKBest(f_regression, k=5),
        SupportSelector(model_of(3)),
        make_column_transformer((TargetEncoder(), [0]), remainder="passthrough"),
        Screen(),
        FrozenEstimator(SelectKBest(f_regression, k=5).fit(X, y)),
        make_column_transformer((FrozenEstimator(Screen().fit(X, y)), slice(6))),
        RBFSampler(n_components=5),
    ],
)
def test_a_step_that_learns_from_y_or_is_random_is_refused(step):
    with pytest.raises(ValueError, match=f"{type(step).__name__} learns from y"):
        table_of(make_pipeline(step, model_of(2)), X.round())


def test_a_frozen_step_that_ignores_y_is_accepted():
    frozen = make_pipeline(FrozenEstimator(StandardScaler().fit(X)), model_of(2))
    expected = table_of(make_pipeline(StandardScaler(), model_of(2)), X)
    assert_allclose(table_of(frozen, X)["lower"], expected["lower"])
