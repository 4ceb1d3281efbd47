"""Bad input and Ctrl-C end a fit cleanly, and leave an earlier fit usable."""

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, base_problem, new_estimator, only_least_squares
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import UndefinedMetricWarning

from skkaczmarz import support_path

X, y = base_problem()
ones = np.ones(len(y))


def spoiled(array, value):
    array = array.astype(np.result_type(array, np.asarray(value)))
    array.flat[7] = value
    return array


def corrupt(layout, field, position, value):
    matrix = sparse.coo_array(X).asformat(layout)
    getattr(matrix, field)[position] = value
    return matrix


BAD_DATA = {
    "NaN in X": ((spoiled(X, np.nan), y), "X contains NaN"),
    "inf in X": ((spoiled(X, np.inf), y), "X contains inf"),
    "NaN in CSR": ((sparse.csr_array(spoiled(X, np.nan)), y), "X contains NaN"),
    "NaN without weight": ((spoiled(X, np.nan), y, np.arange(50) != 2), "NaN"),
    "NA in a frame": ((pd.DataFrame(spoiled(X, np.nan), dtype="Float64"), y), "NaN"),
    "NA among objects": ((pd.DataFrame(spoiled(X, pd.NA)), y), "X contains NaN"),
    "NaN in y": ((X, spoiled(y, np.nan)), "y contains NaN"),
    "inf in y": ((X, spoiled(y, -np.inf)), "y contains inf"),
    "masked X": ((np.ma.masked_greater(X, 1), y), "X has masked entries"),
    "masked y": ((X, np.ma.masked_greater(y, 1)), "y has masked entries"),
    "masked weight": ((X, y, np.ma.masked_greater(y**2, 1)), "weight has masked"),
    "masked rows": ((list(np.ma.masked_greater(X, 1)), y), "X has masked entries"),
    "y too large to square": ((X, 1e200 * y), "y has values too large"),
    "no y": ((X, None), "y is None"),
    "text in X": ((spoiled(X, "one"), y), "string"),
    "text in y": ((X, spoiled(y, "one")), "string"),
    "complex X": ((spoiled(X, 1j), y), "[Cc]omplex"),
    "no rows": ((X[:0], y[:0]), "0 sample"),
    "no columns": ((X[:, :0], y), "0 feature"),
    "a frame without columns": ((pd.DataFrame(index=range(50)), y), "0 feature"),
    "a vector as X": ((X[:, 0], y), "2D"),
    "short y": ((X, y[1:]), "inconsistent numbers of samples"),
    "short weights": ((X, y, ones[1:]), "sample_weight"),
    "NaN weight": ((X, y, spoiled(ones, np.nan)), "sample_weight contains NaN"),
    "negative weight": ((X, y, spoiled(ones, -1)), "negative"),
    "zero weights": ((X, y, 0 * ones), "sample_weight is zero"),
    "large index": ((corrupt("csr", "indices", 4, 3), y), "out of range"),
    "negative index": ((corrupt("csr", "indices", 4, -1), y), "out of range"),
    "large pointer": ((corrupt("csr", "indptr", -1, 10**6), y), "out of range"),
    "falling pointer": ((corrupt("csr", "indptr", 5, 0), y), "out of range"),
    "large index in CSC": ((corrupt("csc", "indices", 4, 10**6), y), "out of range"),
    "large index in COO": ((corrupt("coo", "row", 4, 10**6), y), "out of range"),
    "2**40 columns": ((sparse.csr_array((10, 2**40)), y[:10]), "above the limit"),
}
BAD_PARAMETERS = {
    "alpha": [-1, np.nan, np.inf, "1"],
    "fit_intercept": ["no", None],
    "positive": ["yes"],
    "solver": ["lsqr", None],
    "max_iter": [0, 1.5, True],
    "time_limit": [-1.0, np.nan, "1"],
    "tol": [-1e-3, np.nan, None],
    "warm_start": ["yes"],
    "random_state": [-1, "seed"],
    "n_jobs": [0, 1.5],
    "verbose": [-1, "loud"],
    "support_size": [-1, 2.5, "all", [1, 1], np.array(2), {2}],
    "support_sizes": [[], [-1], [1.5], 3, range(-1, 3), np.ones((1, 1), int)],
    "always_include": [[3], ["a"], [0.5], 1],
    "feature_groups": [[0, 1], "abc", 3, str.upper, [0, None, 1], [[0, 1], [2], [3]]],
    "alphas": [[], [-1], [np.nan], ["1"], 1.0, np.ones((2, 2))],
    "joint_support": ["yes"],
    "n_init": [0, "many", 1.5],
    "cv": [2.5, "five"],
    "scoring": ["best", 3],
    "selection": ["worst"],
}


def assert_refused(model, arguments, error, message=None):
    """Check that the fit raises, and that the fitted state stays as it was."""
    before, predicted = vars(model).copy(), model.predict(X)
    with pytest.raises(error, match=message):
        model.fit(*arguments)
    assert vars(model).keys() == before.keys()
    assert all(getattr(model, name) is value for name, value in before.items())
    assert_array_equal(model.predict(X), predicted)


@pytest.mark.parametrize("fault", BAD_DATA)
def test_bad_data(make, fault):
    arguments, message = BAD_DATA[fault]
    assert_refused(make().fit(X, y), arguments, (ValueError, TypeError), message)


@pytest.mark.parametrize("fault", BAD_DATA)
def test_score_checks_its_input_as_fit_does(make, fault):
    arguments, message = BAD_DATA[fault]
    with pytest.raises((ValueError, TypeError), match=message):
        make().fit(X, y).score(*arguments)


def library(name):
    return pytest.importorskip(name)


def test_masks_in_dask_targets_and_weights_are_not_dropped(make):
    masked = library("dask.array").from_array(np.ma.masked_greater(y**2, 1), 20)
    model = make().fit(X, y)
    for arguments in (X, masked), (X, y, masked):
        with pytest.raises(ValueError, match="has masked entries"):
            model.score(*arguments)
        assert_refused(model, arguments, (ValueError, TypeError), "masked|take Dask")


@pytest.mark.parametrize("wrap", [np.asarray, lambda X: library("dask.array").array(X)])
def test_score_of_one_row_warns_as_r2_score_does(make, wrap):
    model = make().fit(X, y)
    for arguments in (wrap(X[:1]), y[:1]), (wrap(X), y, np.eye(50)[3]):
        with pytest.warns(UndefinedMetricWarning, match="less than two samples"):
            assert np.isnan(model.score(*arguments))


def test_score_takes_what_fit_takes(make):
    model, noisy = make().fit(X, y), y + np.cos(np.arange(50))
    expected = pytest.approx(model.score(X, noisy))
    assert model.score(X, noisy, 1e308 * ones) == expected
    assert model.score(X, noisy, np.array(2.0)) == expected
    assert (
        model.score(X[[0, *range(50)]], np.r_[1e200, noisy], np.r_[0, ones]) == expected
    )
    single = X.astype(np.float32), noisy.astype(np.float32)
    expected = pytest.approx(make().fit(*single).score(*single), rel=1e-5)
    for unit in np.float32([1e-25, 1e25]):  # their squares do not fit in float32
        scaled = single[0], single[1] * unit
        assert make().fit(*scaled).score(*scaled) == expected


def lazy_xarray():
    return library("xarray").DataArray(library("dask.array").from_array(X))


UNUSABLE = {
    "SciPy operator": (lambda: aslinearoperator(X), "need the rows.*recover_sparse"),
    "PyLops operator": (lambda: library("pylops").MatrixMult(X), "recover_sparse"),
    "xarray on Dask": (lazy_xarray, r"DataArray.*X\.data"),
    "xarray Dataset": (lambda: library("xarray").Dataset({"a": ("i", y)}), "Dataset"),
    "lazy frame": (lambda: library("polars").LazyFrame(X), r"LazyFrame.*collect\(\)"),
    "dict": (lambda: {"a": y}, "dict.*data frame"),
    "file name": (lambda: "X.csv", "str.*Load the data"),
    "function": (lambda: lambda v: X @ v, "function.*no rows"),
    "sparse rows": (lambda: list(sparse.csr_matrix(X)), r"list.*vstack\(X\)"),
    "generator": (lambda: (row for row in X), "generator.*partial_fit"),
}


@pytest.mark.parametrize("container", UNUSABLE)
def test_a_container_without_rows_is_named(make, container):
    build, message = UNUSABLE[container]
    model = make().fit(X, y)
    assert_refused(model, (build(), y), TypeError, message)
    methods = [model.score, getattr(model, "partial_fit", model.fit)]
    methods += [lambda X, y: model.predict(X), lambda X, y: support_path(X, y, [1])]
    for method in methods:
        with pytest.raises(TypeError, match=message):
            method(build(), y)


@pytest.mark.parametrize(
    "fault", [name for name in BAD_DATA if "index" in name or "pointer" in name]
)
def test_predict_checks_the_indices_too(make, fault):
    (matrix, _), message = BAD_DATA[fault]
    with pytest.raises(ValueError, match=message):
        make().fit(X, y).predict(matrix)


@pytest.mark.parametrize(
    ("container", "nan", "infinite"),
    [
        (np.array, "0, 2", "2"),
        (sparse.csc_array, "0, 2", "2"),
        (lambda X: pd.DataFrame(X, columns=list("abc")), "'a', 'c'", "'c'"),
        (
            lambda X: pd.DataFrame(X, columns=list("abc")).astype({"a": "Float64"}),
            "'a', 'c'",
            "'c'",
        ),
    ],
)
def test_the_columns_with_nan_or_infinity_are_named(make, container, nan, infinite):
    bad = X.copy()
    bad[3, 0], bad[40, 2], bad[41, 2] = np.nan, np.nan, -np.inf
    message = rf"NaN in the column\(s\) {nan}\. .*infinity in .* {infinite}\. Impute"
    model = make().fit(container(X), y)
    methods = [model.fit, model.score, getattr(model, "partial_fit", model.fit)]
    methods += [lambda X, y: model.predict(X), lambda X, y: support_path(X, y, [1])]
    for method in methods:
        with pytest.raises(ValueError, match=message):
            method(container(bad), y)


def test_nan_is_reported_from_all_blocks_by_the_user_s_indices(make):
    rows, columns = np.arange(40) * 2000, np.arange(40) * 1000 + 7
    hashed = sparse.csr_array((np.ones(40), (rows, columns)))
    hashed.data[[1, -1]] = np.nan
    with pytest.raises(ValueError, match=r"column\(s\) 1007, 39007\."):
        make().fit(hashed, np.arange(hashed.shape[0]))
    with pytest.raises(ValueError, match=r"column\(s\) 0, 1, .* 11 and 18 more\."):
        make().fit(np.full((50, 30), np.nan), y)


def test_a_refused_frame_leaves_no_names_behind(make):
    frame = pd.DataFrame(spoiled(X, np.nan)[:, :2], columns=["a", "b"])
    assert_refused(make().fit(X, y), (frame, y), ValueError, "NaN")


@pytest.mark.parametrize(
    ("kind", "name"),
    [(kind, name) for kind in ESTIMATORS for name in kind().get_params()],
)
def test_bad_parameters(kind, name):
    model = new_estimator(kind).fit(X, y)
    for value in BAD_PARAMETERS[name]:
        model.set_params(**{name: value})
        assert_refused(model, (X, y), (ValueError, TypeError), name)


@pytest.mark.parametrize("positive", [False, True])
@only_least_squares
def test_ctrl_c_ends_a_long_fit(make, positive, rng, ctrl_c_after):
    # Left alone, each of these fits takes many seconds.
    hard = rng.standard_normal((1500, 1400)).cumsum(axis=1)
    model = make(size=300, positive=positive).fit(X, y)
    arguments = hard, hard @ rng.random((1400, 8)) + rng.standard_normal((1500, 8))
    ctrl_c_after(0.2)
    assert_refused(model, arguments, KeyboardInterrupt)
