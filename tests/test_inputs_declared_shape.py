"""Cost follows the data: empty columns, long lists of sizes and many targets."""

import itertools
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import base_problem, hashed_problem
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

from skkaczmarz import (
    KaczmarzRegressor,
    SparseKaczmarzRegressor,
    SparseKaczmarzRegressorCV,
    support_path,
)

WIDTH = 2**17
X, y, used = hashed_problem(80, 30, WIDTH)
narrow = X[:, used]
EMPTY = next(column for column in range(WIDTH) if column not in used)


def assert_only_spread(wide_values, narrow_values, **tolerance):
    assert_allclose(wide_values[..., used], narrow_values, **tolerance)
    assert np.count_nonzero(wide_values) == np.count_nonzero(narrow_values)


@pytest.mark.parametrize("targets", [y, np.c_[y, y**2]], ids=["vector", "matrix"])
def test_empty_columns_change_nothing(make, targets):
    model, expected = make().fit(X, targets), make().fit(narrow, targets)
    for name, values in vars(expected).items():
        if name.endswith("_") and np.shape(values) == expected.coef_.shape:
            assert_only_spread(getattr(model, name), values)
    assert_allclose(model.predict(X), expected.predict(narrow))
    assert model.score(X, targets) == pytest.approx(expected.score(narrow, targets))
    assert model.n_features_in_ == WIDTH
    assert len(pickle.dumps(model)) < 2.2 * model.coef_.nbytes


def test_a_matrix_without_entries(make):
    nothing = sparse.csr_array((80, WIDTH))
    assert_allclose(make().fit(nothing, y).predict(nothing), y.mean())


def test_more_entries_than_columns_in_many_blocks():
    X, y, used = hashed_problem(70_000, 10, 2**15)
    model = KaczmarzRegressor(random_state=0).fit(X, y)
    assert_array_equal(model._stream["columns"], used)
    assert_allclose(model.coef_[used], clone(model).fit(X[:, used], y).coef_)


def test_an_empty_column_may_be_forced():
    model = SparseKaczmarzRegressor(3, always_include=[EMPTY - WIDTH, used[9]]).fit(
        X, y
    )
    assert model.support_[[EMPTY, used[9]]].all() and model.support_.sum() == 3
    assert model.coef_[EMPTY] == 0 != model.coef_[used[9]]


def test_the_path_and_a_scorer_have_all_columns():
    sizes = [3, 1, 3]
    coefs, intercepts = support_path(X, y, sizes, random_state=0)
    expected = support_path(narrow, y, sizes, random_state=0)
    assert_only_spread(coefs.T, expected[0].T)
    assert_allclose(intercepts, expected[1])
    model = SparseKaczmarzRegressorCV(sizes, cv=2, scoring="r2", random_state=0)
    assert model.fit(X, y).best_score_ == pytest.approx(
        model.fit(narrow, y).best_score_
    )


STREAMS = [KaczmarzRegressor(alpha=0.5), SparseKaczmarzRegressor(3, alpha=0.5)]


@pytest.mark.parametrize("estimator", STREAMS, ids=["dense", "subset"])
def test_a_warm_start_may_meet_other_columns(estimator):
    model = clone(estimator).set_params(warm_start=True).fit(X[:3], y[:3]).fit(X, y)
    assert_only_spread(model.coef_, clone(estimator).fit(narrow, y).coef_, atol=1e-7)


@pytest.mark.parametrize("estimator", STREAMS, ids=["dense", "subset"])
@pytest.mark.parametrize("first", ["fit", "partial_fit"])
def test_later_chunks_may_bring_new_columns(estimator, first):
    def streamed(X):
        model = clone(estimator).set_params(random_state=0)
        getattr(model, first)(X[:2], y[:2])
        for rows in np.split(np.arange(2, 80), [3, 40]):
            model = pickle.loads(pickle.dumps(model)).partial_fit(X[rows], y[rows])
        return model

    assert_only_spread(streamed(X).coef_, streamed(narrow).coef_, atol=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_the_widest_matrix_under_a_cap_on_memory():
    script = """
import resource
import numpy as np, pytest
from helpers import ESTIMATORS, hashed_problem, new_estimator
from skkaczmarz import SparseKaczmarzRegressor, support_path

with open("/proc/self/statm") as statm:  # threads and sanitizers reserve much
    limit = int(statm.read().split()[0]) * resource.getpagesize() + 2**31
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
X, y, _ = hashed_problem(200, 1000, 2**25)
for kind in ESTIMATORS:
    model = new_estimator(kind, n_jobs=1).fit(X, y)
    if hasattr(model, "partial_fit"):
        model.partial_fit(X, y)
    assert model.score(X, y) > 0
assert support_path(X, y, [1, 2], n_jobs=1)[0].shape == (2**25, 2)
with pytest.raises(ValueError, match="may allocate"):
    support_path(X, y, range(1, 13))
X = np.random.default_rng(0).standard_normal((20, 12_000))
with pytest.raises(ValueError, match="may allocate"):
    support_path(X[:, :2], X[:, 0], range(1, 10**8))
with pytest.raises(ValueError, match="factor of 10065 columns.*may allocate"):
    SparseKaczmarzRegressor(5000, alpha=1).partial_fit(X, X[:, 0])
"""
    command = [sys.executable, "-c", script]
    run = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


@pytest.mark.parametrize(
    "sizes",
    [range(1, 10**9), range(10**30, 0, -1), np.arange(1, 10**6), [1, 2, 10**30]],
    ids=["range", "falling range", "array", "huge entry"],
)
def test_cross_validation_clips_any_number_of_sizes(sizes):
    model = SparseKaczmarzRegressorCV(sizes).fit(*base_problem())
    assert_array_equal(model.cv_results_["param_support_size"], [1, 2, 3])


def test_a_long_path_repeats_its_largest_size():
    coefs, intercepts = support_path(*base_problem(), range(1, 10**6))
    assert coefs.shape == (3, 10**6 - 1) and intercepts.shape == (10**6 - 1,)
    assert_allclose(coefs[:, [2, -1]].T, 2 * [[1, 2, 3]])


@pytest.mark.parametrize("sizes", [range(7, 0, -2), range(2, 10**30, 10**29)])
def test_a_range_gives_the_path_of_its_list(sizes):
    paths = [
        support_path(*base_problem(), s, random_state=0) for s in (sizes, [*sizes])
    ]
    assert_array_equal(paths[0][0], paths[1][0])


@pytest.mark.parametrize(
    ("n_columns", "n_targets", "joint"),
    [(20_000, 1000, False), (20_000, 900, False), (600, 20_000, True)],
    ids=["all columns", "candidates", "targets"],
)
def test_too_large_a_factor_of_a_stream_is_refused(n_columns, n_targets, joint, rng):
    model = SparseKaczmarzRegressor(10, joint_support=joint)
    with pytest.raises(ValueError, match=r"square factor.*above the limit of 16384"):
        model.partial_fit(rng.random((12, n_columns)), rng.random((12, n_targets)))
    assert not hasattr(model, "coef_")


def test_too_many_coefficients_are_refused(make):
    with pytest.raises(ValueError, match=r"5000 target.*above the limit"):
        make().fit(X, np.ones((80, 5000)))


@pytest.mark.parametrize("sizes", [range(1, 100), range(1, 10**30), itertools.count(1)])
def test_too_long_a_path_is_refused(sizes):
    with pytest.raises(ValueError, match="above the limit"):
        support_path(X, np.ones((80, 100)), sizes)


def test_declared_rows_are_checked_before_they_cost_anything(make):
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        make().fit(sparse.coo_array((2**40, 3)), y)
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        make().fit(*base_problem()).score(sparse.coo_array((2**40, 3)), y)
