"""The table of ``best_subsets``. test_proof.py checks its supports by enumeration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, Ridge
from subsets import fit

from skkaczmarz import best_subsets

X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
MEASURES = ["rss", "r2", "adjusted_r2", "aic", "aicc", "bic", "ebic"]


def table(*args, **options):
    return pd.DataFrame(best_subsets(*args, **options))


@pytest.mark.parametrize("alpha", [0.0, 1000.0])
def test_each_column_follows_its_formula(alpha):
    found, m = table(X, y, [4, 2], n_best=3, alpha=alpha), len(y)
    assert list(found) == ["size", "rank", "features", *MEASURES, "optimal"]
    assert found["size"].tolist() == [2, 2, 2, 4, 4, 4] and found["optimal"].all()
    assert found["rank"].tolist() == [1, 2, 3, 1, 2, 3]
    for _, row in found.iterrows():
        part, k = X[row["features"]], row["size"]
        assert row["features"] == [name for name in X if name in part]
        model = (Ridge(alpha) if alpha else LinearRegression()).fit(part, y)
        rss, r2 = np.sum((y - model.predict(part)) ** 2), model.score(part, y)
        aic, bic = m * np.log(rss / m) + k * np.array([2, np.log(m)])
        aicc = aic + 2 * (k + 2) * (k + 3) / (m - k - 3)
        adjusted = 1 - (1 - r2) * (m - 1) / (m - 1 - k)
        expected = rss, r2, adjusted, aic, aicc, bic, bic + 2 * k * np.log(10)
        assert_allclose(row[MEASURES].astype(float), expected, rtol=1e-9)


@pytest.mark.parametrize("criterion", ["aic", "aicc", "bic", "ebic"])
def test_the_least_criterion_is_the_estimators_choice(criterion):
    found = table(X, y, range(11))
    expected = X.columns[fit(X, y, criterion).support_].tolist()
    assert found["features"][found[criterion].idxmin()] == expected


def test_integer_weights_repeat_rows(rng):
    counts = rng.integers(4, size=len(y))
    rows = X.index.repeat(counts)
    pd.testing.assert_frame_equal(
        table(X, y, [0, 3], n_best=2, sample_weight=counts),
        table(X.loc[rows], y[rows], [0, 3], n_best=2),
    )
    with pytest.warns(UserWarning, match="count the weights as rows"):
        table(X, y, [3], sample_weight=counts / counts.sum())


def test_weights_that_are_too_large_for_counts_get_a_warning(rng):
    with pytest.warns(UserWarning, match="far more than the number of rows"):
        table(X, y, [3], sample_weight=rng.uniform(1000, 3000, len(y)))


@pytest.mark.parametrize("offset", [0.0, 1e4])
def test_the_criteria_prefer_the_smallest_exact_fit(offset):
    found = table(X, 3 * X["bmi"] - X["bp"] + offset, range(8), n_best=5)
    assert found["r2"][0] == 0
    for criterion in "aic", "aicc", "bic", "ebic":
        assert found["features"][found[criterion].idxmin()] == ["bmi", "bp"]


def test_sizes_are_clipped_and_have_no_more_rows_than_supports():
    found = table(X, y, range(9, 10**9), n_best=10**9)
    assert found["size"].tolist() == [9] * 10 + [10]
    assert table(X, y, [0], n_best=5)["features"].tolist() == [[]]


def test_a_full_code_is_one_feature_and_is_charged_for_its_rank():
    codes = pd.get_dummies(
        pd.qcut(X["bmi"], 4, labels=False), prefix="bmi", dtype=float
    )
    frame, labels = codes.join(X[["age", "s5"]]), ["bmi"] * 4 + ["age", "s5"]
    found = table(
        frame, y, [2], n_best=9, feature_groups=labels, always_include=["age"]
    )
    assert found["features"].tolist() == [["age", "s5"], ["bmi", "age"]]
    assert_allclose(found["aic"] - len(y) * np.log(found["rss"] / len(y)), [4, 8])


def test_indices_are_those_of_a_sparse_matrix_with_empty_columns():
    values = sparse.coo_array(X.to_numpy())
    wide = sparse.csr_array((values.data, (values.row, 10**5 * values.col)))
    assert table(wide, y, [2])["features"].tolist() == [[200_000, 800_000]]


@pytest.mark.parametrize("constant", ["X", "y"])
def test_constant_data_needs_no_column(constant):
    data = (0 * X + 1, y) if constant == "X" else (X, 0 * y + 1)
    found = table(*data, [2], n_best=2)
    assert found["features"].tolist() == [[]] and found["optimal"].all()
    assert_allclose(found["rss"], np.sum((data[1] - data[1].mean()) ** 2))


def test_sizes_beyond_the_time_limit_are_named_and_still_searched(rng):
    A, b = rng.standard_normal((60, 100)), rng.standard_normal(60)
    with pytest.warns(ConvergenceWarning, match=r"sizes \[12, 13\].*time_limit"):
        found = table(A, b, [2, 12, 13], n_best=2, time_limit=0.2, random_state=0)
    assert (found["optimal"] == (found["size"] == 2)).all()
    assert found.groupby("size")["rss"].is_monotonic_increasing.all()
    best = found[found["rank"] == 1].set_index("size")["r2"]
    assert best[13] > best[12] > 0.95 * fit(A, b, 12).score(A, b)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_best": 0}, "n_best"),
        ({"n_best": 1.5}, "n_best"),
        ({"n_best": 10**6, "X": np.tri(len(y), 40)}, "more than 100000 rows"),
        ({"time_limit": -1}, "time_limit"),
        ({"positive": np.True_}, "Use support_path"),
        ({"y": np.c_[y, y]}, "one target"),
        ({"support_sizes": 3}, "support_sizes"),
        ({"support_sizes": [1], "always_include": [0, 1]}, "always_include"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        best_subsets(**{"X": X, "y": y, "support_sizes": [5]} | options)
