"""The empty model, and the size that an information criterion chooses."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes
from subsets import FORMATS, chosen, fit, planted

from skkaczmarz import SparseKaczmarzRegressor, SparseKaczmarzRegressorCV, support_path


def best_by_criterion(X, y, name, labels=None):
    """Return the mask of the columns that exhaustive search chooses."""
    labels = np.arange(X.shape[1]) if labels is None else labels
    A, b, m, n = X - X.mean(axis=0), y - y.mean(axis=0), len(y), len(set(labels))

    def criterion(subset):
        columns = A[:, np.isin(labels, subset)]
        coef, _, rank, _ = np.linalg.lstsq(columns, b, rcond=1e-11)
        squares = np.sum((b - columns @ coef) ** 2, axis=0)
        q = rank + 2
        charge = {"aic": 2 * rank, "aicc": 2 * rank + 2 * q * (q + 1) / (m - q - 1)}
        value = np.sum(m * np.log(squares / m) + charge.get(name, rank * np.log(m)))
        return value + (name == "ebic") * 2 * len(subset) * np.log(n)

    subsets = (s for k in range(n + 1) for s in combinations(np.unique(labels), k))
    return np.isin(labels, min(subsets, key=criterion))


@FORMATS
def test_size_zero_is_the_intercept_alone(stored, rng):
    (X, y, _), weights = planted(30, 8, 2), rng.random(30)
    model = fit(stored(X), y, 0, weights)
    assert not model.coef_.any() and not model.support_.any()
    assert model.intercept_ == pytest.approx(np.average(y, weights=weights))
    assert (model.start_, model.n_steps_, model.converged_) == ("none", 0, True)
    both = fit(stored(X), np.c_[y, y], [0, 2])
    assert both.support_.sum(axis=1).tolist() == [0, 2]
    assert both.start_[0] == "none"


@pytest.mark.parametrize("n_columns", [8, 600])
def test_a_stream_can_have_size_zero(n_columns):
    X, y, _ = planted(60, n_columns, 2)
    model = SparseKaczmarzRegressor(0).partial_fit(X[:20], y[:20])
    assert not model.partial_fit(X[20:], y[20:]).coef_.any()
    assert model.intercept_ == pytest.approx(y.mean())


@pytest.mark.parametrize("sizes", [[2, 0, 1], range(3), [0]])
def test_size_zero_on_a_path(sizes):
    X, y, _ = planted(30, 8, 3)
    coefs, intercepts = support_path(X, y, sizes)
    assert np.count_nonzero(coefs, axis=0).tolist() == list(sizes)
    assert intercepts[list(sizes).index(0)] == pytest.approx(y.mean())


def test_cross_validation_can_answer_that_no_column_helps():
    X, y, _ = planted(60, 200, 0, seed=1, noise=1)
    model = SparseKaczmarzRegressorCV(range(4), random_state=0).fit(X, y)
    assert model.support_size_ == 0
    assert not model.selection_frequencies_.any()
    assert_allclose(model.predict(X), y.mean())


@pytest.mark.parametrize("name", ["aic", "aicc", "bic", "ebic"])
@pytest.mark.parametrize("seed", range(4))
def test_a_criterion_chooses_as_exhaustive_search_does(name, seed):
    X, y, _ = planted(40, 8, 5, seed, correlation=0.6, noise=1.5)
    model = fit(X, y, name)
    assert_array_equal(model.support_, best_by_criterion(X, y, name))
    assert model.support_size_ == model.support_.sum()
    assert model.optimal_ is True


@pytest.mark.parametrize("name", ["aic", "aicc", "bic", "ebic"])
@pytest.mark.parametrize("seed", range(4))
def test_a_group_is_charged_for_its_independent_columns(name, seed):
    rng = np.random.default_rng(seed)
    X = np.hstack([np.eye(2)[rng.integers(2, size=200)] for _ in range(7)])
    y, labels = X[:, ::2] @ np.linspace(0.2, 0.6, 7), np.arange(14) // 2
    y += rng.standard_normal(200)
    model = fit(X, y, name, feature_groups=labels)
    assert_array_equal(model.support_, best_by_criterion(X, y, name, labels))


@pytest.mark.parametrize("size", [0, 6])
def test_ebic_finds_the_exact_support_of_wide_data(size):
    for seed in range(3):
        X, y, coef = planted(150, 400, size, seed, signs=True, noise=0.7)
        assert_array_equal(fit(X, y, "ebic").support_, coef != 0)


def test_a_size_that_the_grid_skips_can_win():
    for size in 23, 24, 25:
        X, y, coef = planted(300, 60, size, signs=True, noise=0.5)
        assert_array_equal(fit(X, y, "ebic").support_, coef != 0)


def test_an_exact_fit_takes_its_own_columns():
    X, y, coef = planted(60, 150, 4)
    model = fit(X, y, "bic")
    assert_array_equal(model.support_, coef != 0)
    assert model.support_size_ == 4


def test_plain_bic_warns_on_wide_data():
    X, y, _ = planted(45, 300, 2, noise=1)
    with pytest.warns(UserWarning, match="largest size.*'ebic'"):
        assert fit(X, y, "bic").support_size_ == 15


def test_weights_count_as_rows(rng):
    X, y = load_diabetes(return_X_y=True)
    counts = rng.integers(8, size=len(y))
    with pytest.warns(UserWarning, match="Unless they are true counts"):
        weighted = fit(X, y, "bic", counts)
    repeated = fit(X.repeat(counts, axis=0), y.repeat(counts), "bic")
    assert_allclose(weighted.coef_, repeated.coef_)
    assert weighted.support_size_ > fit(X, y, "bic").support_size_
    with pytest.warns(UserWarning, match="Divide sample_weight by its mean"):
        fit(X, y, "bic", 0.1)
    with pytest.raises(ValueError, match="counts the weights as rows"):
        fit(X, y, "bic", 1 / 1000)


def test_each_target_gets_its_own_size_unless_the_support_is_joint(rng):
    X = rng.standard_normal((100, 8))
    Y = np.c_[X[:, :3].sum(axis=1), X[:, 5], np.zeros(100)]
    Y += 0.3 * rng.standard_normal(Y.shape)
    assert fit(X, Y, "ebic").support_size_.tolist() == [3, 1, 0]
    joint = fit(X, Y, "ebic", joint_support=True)
    assert joint.support_size_ == 4
    assert (joint.support_ == best_by_criterion(X, Y, "ebic")).all()


def test_forced_columns_are_the_smallest_model(rng):
    X = rng.standard_normal((80, 20))
    y = X[:, 3] + 0.01 * (-1) ** np.arange(80)
    assert chosen(fit(X, y, "ebic", always_include=[3, 7])) == [3, 7]


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        ("cp", {}, "support_size must be one of"),
        ("bic", {"solver": "plain"}, "cannot honour support_size='bic'"),
        (0, {"solver": "plain"}, "cannot honour support_size=0"),
        (0, {"always_include": [1]}, "count towards"),
    ],
)
def test_bad_combinations_are_named(size, options, message):
    with pytest.raises(ValueError, match=message):
        fit(np.eye(4), np.arange(4.0), size, **options)


def test_a_stream_has_no_criterion():
    with pytest.raises(ValueError, match="partial_fit supports neither"):
        SparseKaczmarzRegressor("bic").partial_fit(np.eye(4), np.arange(4.0))


@pytest.mark.parametrize("name", ["bic", "ebic"])
@pytest.mark.parametrize("n_levels", [40, 80, 120])
def test_a_wide_category_that_fits_noise_does_not_hide_the_best_model(name, n_levels):
    """It is in the fit of least residual at every size. With 120 levels it is an ID."""
    X, y, _ = planted(120, 7, 4, signs=True, noise=1)
    X_wide = np.hstack([X, np.eye(n_levels)[np.arange(120) % n_levels]])
    labels = np.minimum(np.arange(7 + n_levels), 7)
    model = fit(X_wide, y, name, feature_groups=labels)
    columns = np.flatnonzero(best_by_criterion(X, y, "bic"))
    assert model.selected_groups_.tolist() == chosen(model) == columns.tolist()
    assert model.support_size_ == len(columns) == 4


def test_a_wide_category_does_not_shorten_the_default_grid():
    X, y, _ = planted(100, 10, 8, signs=True, noise=0.1)
    X, labels = (
        np.hstack([X, np.eye(70)[np.arange(100) % 70]]),
        np.arange(80).clip(0, 10),
    )
    model = SparseKaczmarzRegressorCV(feature_groups=labels, cv=2).fit(X, y)
    assert model.cv_results_["param_support_size"].max() == 10


@pytest.mark.parametrize(
    "labels", [None, np.arange(20) // 2], ids=["columns", "groups"]
)
@pytest.mark.parametrize("unit", [1, 10, 1e6])
def test_a_joint_criterion_ignores_the_units_of_the_targets(unit, labels, rng):
    X = rng.standard_normal((100, 20))
    Y = (X[:, [0, 7]] + 0.5 * rng.standard_normal((100, 2))) * [unit, 1]
    model = fit(X, Y, "ebic", joint_support=True, feature_groups=labels)
    expected = [0, 7] if labels is None else [0, 1, 6, 7]
    assert np.flatnonzero(model.support_[0]).tolist() == expected


@pytest.mark.parametrize("name", ["aic", "aicc", "bic"])
@pytest.mark.parametrize("seed", range(6))
def test_groups_of_unequal_width_agree_with_exhaustive_search(name, seed):
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(7), rng.integers(1, 6, 7))
    X = planted(60, len(labels), 1, seed, correlation=0.8)[0]
    y = X @ rng.normal(0, 0.15, len(labels)) + rng.standard_normal(60)
    model = fit(X, y, name, feature_groups=labels)
    assert_array_equal(model.support_, best_by_criterion(X, y, name, labels))


def test_a_joint_criterion_weighs_each_target_by_its_own_noise(rng):
    X = rng.standard_normal((100, 300))
    Y = np.c_[10 * X[:, 0] + X[:, 1], X[:, 0]] + rng.normal(0, [0.01, 1], (100, 2))
    model = fit(X, Y, "ebic", joint_support=True)
    assert np.flatnonzero(model.support_[0]).tolist() == [0, 1]


def test_sizes_that_cannot_win_are_not_searched(rng, capsys):
    levels = rng.integers(12, size=(20, 1500))
    y = rng.standard_normal((4, 12))[np.arange(4)[:, np.newaxis], levels[:4]].sum(
        axis=0
    )
    y += rng.standard_normal(1500)
    X, labels = np.hstack(np.eye(12)[levels]), np.arange(240) // 12
    model = fit(X, y, "ebic", feature_groups=labels, verbose=1)
    assert model.selected_groups_.tolist() == [0, 1, 2, 3]
    out = capsys.readouterr().out
    assert "size 4," in out and "size 12," not in out


def test_precisions_as_weights_warn(rng):
    X, y, _ = planted(200, 20, 3, noise=1)
    with pytest.warns(UserWarning, match="Scale survey weights to a mean of 1"):
        fit(X, y, "bic", rng.uniform(1000, 3000, 200))
