"""Every container of the same numbers gives the same model, and is left as it was."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import LEAST_SQUARES, assert_least_squares, assert_same_model, base_problem
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

NAMES = ["a", "b", "c"]


@pytest.fixture
def data(rng):
    """X of zeros and ones, which every dtype can hold, with y and weights."""
    X = (rng.random((50, 3)) < 0.4).astype(float)
    return (
        X,
        X @ [10, 20, 30] + rng.integers(9, size=50),
        1.0 + rng.integers(3, size=50),
    )


def read_only(array):
    array.setflags(write=False)
    return array


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), offset=1).reshape(array.shape)


def with_int64_indices(X):
    X = sparse.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


def with_unsorted_indices(X):
    flipped = sparse.csr_array(X[:, ::-1])
    indices = X.shape[1] - 1 - flipped.indices
    return sparse.csr_array((flipped.data, indices, flipped.indptr), X.shape)


def with_duplicate_indices(X):
    X = sparse.csr_array(X)
    parts = np.outer(X.data, [0.25, 0.75]).ravel()
    return sparse.csr_array((parts, X.indices.repeat(2), 2 * X.indptr), X.shape)


def with_stored_zeros(X):
    full = sparse.csr_array(np.ones(X.shape))
    full.data[:] = X.ravel()
    return full


def read_only_csr(X):
    X = with_unsorted_indices(X)
    for array in (X.data, X.indices, X.indptr):
        read_only(array)
    return X


ARRAYS = {
    "integer": lambda array: array.astype(np.int64),
    "unsigned": lambda array: array.astype(np.uint8),
    "big-endian": lambda array: array.astype(">f8"),
    "Fortran-ordered": np.asfortranarray,
    "strided": lambda array: array.repeat(2, axis=-1)[..., ::2],
    "reversed": lambda array: array[::-1].copy()[::-1],
    "read-only": read_only,
    "unaligned": unaligned,
    "object": lambda array: array.astype(object),
    "list": np.ndarray.tolist,
}
MATRICES = {
    "boolean": lambda X: X.astype(bool),
    **{
        name: getattr(sparse, name)
        for layout in ("csr", "csc", "coo")
        for name in (f"{layout}_array", f"{layout}_matrix")
    },
    "integer CSR": lambda X: sparse.csr_array(X.astype(np.int8)),
    "int64 indices": with_int64_indices,
    "unsorted indices": with_unsorted_indices,
    "duplicate indices": with_duplicate_indices,
    "duplicates in COO": lambda X: with_duplicate_indices(X).tocoo(),
    "stored zeros": with_stored_zeros,
    "read-only CSR": read_only_csr,
}
FRAMES = {
    "pandas": lambda X: pd.DataFrame(X, columns=NAMES),
    "nullable": lambda X: pd.DataFrame(X, columns=NAMES).astype(
        {"a": "Int64", "b": "Float64", "c": "boolean"}
    ),
    "polars": lambda X: pl.DataFrame(X, schema=NAMES),
}


def assert_fits_the_plain_arrays(model, data):
    if type(model) in LEAST_SQUARES:
        assert_least_squares(model, *data)
    else:
        assert_same_model(model, clone(model).fit(*data))


def assert_same_answer(model, given, data):
    before = pickle.dumps(given)
    predicted = model.fit(*given).predict(given[0])
    assert pickle.dumps(given) == before
    assert_fits_the_plain_arrays(model, data)
    assert type(predicted) is np.ndarray
    assert_allclose(predicted, data[0] @ model.coef_ + model.intercept_)


@pytest.mark.parametrize("kind", ARRAYS)
def test_arrays_as_x_y_and_weights(make, data, kind):
    assert_same_answer(make(), [ARRAYS[kind](array) for array in data], data)


@pytest.mark.parametrize("kind", MATRICES)
def test_matrices(make, data, kind):
    assert_same_answer(make(), [MATRICES[kind](data[0]), *data[1:]], data)


def test_memory_maps(make, data, tmp_path):
    paths = [tmp_path / f"{name}.npy" for name in ("X", "y", "weights")]
    for path, array in zip(paths, data, strict=True):
        np.save(path, array)
    assert_same_answer(make(), [np.load(path, mmap_mode="r") for path in paths], data)


@pytest.mark.parametrize("kind", FRAMES)
def test_frames(make, data, kind):
    X, y, weights = data
    series = pl.Series if kind == "polars" else pd.Series
    model, frame = make(), FRAMES[kind](X)
    model.fit(frame, series(y), series(weights))
    assert_fits_the_plain_arrays(model, data)
    assert_array_equal(model.feature_names_in_, NAMES)
    assert_allclose(model.predict(frame), X @ model.coef_ + model.intercept_)
    assert frame.equals(FRAMES[kind](X))
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[NAMES[::-1]])


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("shape", [(50,), (50, 1), (50, 3)], ids=str)
def test_shapes_are_those_of_linear_regression(make, shape, fit_intercept, rng):
    X, y = base_problem()[0], rng.random(shape)
    model = make(fit_intercept=fit_intercept).fit(X, y)
    peer = LinearRegression(fit_intercept=fit_intercept).fit(X, y)
    for ours, theirs in [
        (model.coef_, peer.coef_),
        (model.intercept_, peer.intercept_),
        (model.predict(X), peer.predict(X)),
    ]:
        assert np.shape(ours) == np.shape(theirs)
        if type(model) in LEAST_SQUARES:
            assert_allclose(ours, theirs, rtol=1e-7)
    assert getattr(model, "support_", model.coef_).shape == peer.coef_.shape
