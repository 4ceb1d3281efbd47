"""Dask arrays on the local schedulers: the in-memory fit, without gathering X."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from helpers import assert_same_model, hashed_problem, noisy_problem
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

from skkaczmarz import (
    KaczmarzRegressor,
    SparseKaczmarzRegressor,
    SparseKaczmarzRegressorCV,
    support_path,
)

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

LEAST_SQUARES = KaczmarzRegressor(random_state=0)
SUBSET = SparseKaczmarzRegressor(4, random_state=0)
both_estimators = pytest.mark.parametrize(
    "estimator", [LEAST_SQUARES, SUBSET], ids=["least_squares", "subset"]
)


@pytest.fixture(autouse=True)
def received():
    """List the results of every graph, which are all that reaches the client."""
    results = []

    def get(graph, keys, **options):
        results.append(dask.get(graph, keys, **options))
        return results[-1]

    with dask.config.set(scheduler=get):
        yield results


def halves(values):
    return da.from_array(values, (-(-len(values) // 2), *values.shape[1:]))


def with_unknown_sizes(values):
    padded = np.concatenate([values[:7], values, values[:7]])
    kept = np.pad(np.ones(len(values), bool), 7)
    chunks = ((7, 100, len(values) - 93),)
    padded = da.from_array(padded, chunks + values.shape[1:])
    return padded[da.from_array(kept, chunks)]


LAYOUTS = {
    "one_chunk": lambda X: da.from_array(X, -1),
    "uneven_and_empty": lambda X: da.from_array(X, ((0, 1, 0, 450, 149, 0), -1)),
    "column_chunks": lambda X: da.from_array(X, (300, (5, 0, 7))),
    "unknown_sizes": with_unknown_sizes,
    "fortran": lambda X: halves(X).map_blocks(np.asfortranarray),
    "csr": lambda X: halves(X).map_blocks(sparse.csr_array),
    "coo_columns": lambda X: da.from_array(X, (300, 6)).map_blocks(sparse.coo_matrix),
    "undeclared_csc": lambda X: halves(X).map_blocks(sparse.csc_array, meta=X[:0]),
}


@both_estimators
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_in_memory_model(estimator, layout):
    X, y = noisy_problem(600, 12)
    X[np.abs(X) < 0.5] = 0
    chunked = LAYOUTS[layout](X)
    declared = str(chunked.chunks)
    model, expected = clone(estimator).fit(chunked, y), clone(estimator).fit(X, y)
    assert_same_model(model, expected)
    assert_allclose(model.predict(chunked).compute(), expected.predict(X), atol=1e-8)
    assert str(chunked.chunks) == declared


@pytest.mark.parametrize(
    ("estimator", "dtype"),
    [(LEAST_SQUARES, "f4"), (LEAST_SQUARES, "?"), (SUBSET, "i2"), (SUBSET, ">f4")],
)
def test_dtypes_on_the_default_scheduler(estimator, dtype):
    X, y = noisy_problem(600, 12)
    X = np.round(2 * X).astype(dtype)
    with dask.config.set(scheduler=None):
        model = clone(estimator).fit(halves(X), y)
        predictions = model.predict(halves(X))
        assert predictions.dtype == predictions.compute().dtype == model.coef_.dtype
    assert_same_model(model, clone(estimator).fit(X, y))


@pytest.mark.parametrize(
    ("estimator", "wrap"),
    [
        (SUBSET, np.ndarray.tolist),
        (LEAST_SQUARES, lambda values: da.from_array(values, 250)),
        (SUBSET, with_unknown_sizes),
    ],
    ids=["list", "other_chunks", "unknown_sizes"],
)
def test_targets_and_weights_need_not_be_chunked_like_x(estimator, wrap, rng):
    X, y = noisy_problem(600, 12)
    y = np.column_stack([y, X[:, -4:].sum(axis=1) + rng.normal(size=600)])
    weights = rng.integers(0, 5, 600)
    weights[:300], X[0] = 0, 1e9  # a whole chunk is deleted, with a wild row in it
    model = clone(estimator).fit(halves(X), wrap(y), wrap(weights))
    expected = clone(estimator).fit(X, y, weights)
    assert_same_model(model, expected)
    assert model.score(halves(X), wrap(y), wrap(weights)) == pytest.approx(
        expected.score(X, y, weights)
    )


def test_dask_targets_may_come_with_x_in_memory():
    X, y = noisy_problem(600, 12)
    model = clone(LEAST_SQUARES).fit(X, halves(y), halves(y**2))
    assert_same_model(model, clone(LEAST_SQUARES).fit(X, y, y**2))


@both_estimators
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((600, 12), {"alpha": 30.0, "fit_intercept": False}),
        ((600, 12), {"positive": True}),
        ((20, 80), {}),
        ((20, 80), {"alpha": 30.0}),
    ],
    ids=str,
)
def test_shapes_and_options(estimator, shape, options):
    X, y = noisy_problem(*shape)
    estimator = clone(estimator).set_params(**options)
    assert_same_model(clone(estimator).fit(halves(X), y), estimator.fit(X, y))


def test_collinear_columns_get_the_answer_of_least_norm():
    X, y = noisy_problem(2000, 12)
    X[:, 5], X[:, 6] = 3 * X[:, 0], X[:, 1] + 1e-3 * X[:, 6]
    model = clone(LEAST_SQUARES).fit(halves(X), y)
    assert_same_model(model, clone(LEAST_SQUARES).fit(X, y))
    assert model.coef_[5] == pytest.approx(3 * model.coef_[0])


@both_estimators
def test_sparse_chunks_keep_the_digits_of_a_column_far_from_zero(estimator):
    X, y = noisy_problem(600, 12)
    X[:, 0] = 1.7e9 + 100 * X[:, 0]
    model = clone(estimator).fit(halves(X).map_blocks(sparse.csr_array), y)
    assert_same_model(model, clone(estimator).fit(X, y))


@both_estimators
@pytest.mark.parametrize(("n_rows", "fraction"), [(1500, 0.5), (40_000, 0.1)])
def test_a_tall_array_is_never_gathered(estimator, n_rows, fraction, received):
    X, y = noisy_problem(n_rows, 30)
    model = clone(estimator).fit(halves(X), halves(y))
    assert len(pickle.dumps(received)) < fraction * X.nbytes
    assert_same_model(model, clone(estimator).fit(X, y))


def test_predict_is_lazy_and_keeps_the_model_that_made_it(received):
    X, y = noisy_problem(600, 12)
    model = clone(LEAST_SQUARES).fit(X, np.column_stack([y, -y]))
    expected = model.predict(X)
    known, unknown = model.predict(halves(X)), model.predict(with_unknown_sizes(X))
    assert not received
    assert known.chunks == ((300, 300), (2,))
    model.coef_ *= 2
    assert_allclose(known.compute(), expected)
    assert_allclose(unknown.compute(), expected)


def test_score_gathers_no_predictions(received):
    X, y = noisy_problem(20_000, 4)
    model = clone(LEAST_SQUARES).fit(X, y)
    assert model.score(halves(X), halves(y)) == pytest.approx(model.score(X, y))
    assert len(pickle.dumps(received)) < y.nbytes / 10


@pytest.mark.parametrize(("level", "score"), [(3.0, 1.0), (4.0, 0.0)])
def test_score_of_a_constant_target(level, score):
    X, _ = noisy_problem(20, 4)
    model = clone(LEAST_SQUARES).fit(X, np.full(20, 3.0))
    y = np.full(20, level)
    assert model.score(halves(X), y) == model.score(X, y) == score


@pytest.mark.parametrize(
    ("name", "where", "value"),
    [
        ("X", -1, np.nan),
        ("X", -1, np.inf),
        ("y", -1, np.nan),
        ("sample_weight", -1, np.nan),
        ("sample_weight", -1, -1),
        ("sample_weight", slice(None), 0),
    ],
)
def test_bad_values_raise_what_they_would_in_memory(name, where, value):
    X, y = noisy_problem(40, 4)
    model = clone(LEAST_SQUARES).fit(X, y)
    coef, data = model.coef_.copy(), {"X": X, "y": y, "sample_weight": np.ones(40)}
    data[name][where] = value
    with pytest.raises(ValueError, match=name) as in_memory:
        model.fit(**data)
    with pytest.raises(ValueError, match=name) as chunked:
        model.fit(**{key: halves(values) for key, values in data.items()})
    assert str(chunked.value) == str(in_memory.value)
    assert_array_equal(model.coef_, coef)


def out_of_range(chunk):
    chunk = sparse.csr_array(chunk)
    chunk.indices[0] = 10**6
    return chunk


def half_sparse(chunk, block_id=None):
    return sparse.csr_array(chunk) if block_id[0] else chunk


def replaced(X, function):
    return X.map_blocks(function, meta=np.empty((0, 0)))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, y: (X[:, 0], y), "two-dimensional"),
        (lambda X, y: (X[:, :0], y), "at least one feature"),
        (lambda X, y: (X[:0], y[:0]), "at least one sample"),
        (lambda X, y: (X[:, X[0] > 0], y), "unknown number of columns"),
        (lambda X, y: (X.astype(complex), y), "Complex"),
        (lambda X, y: (X.astype(str), y), "strings"),
        (lambda X, y: (X, y[1:]), "inconsistent numbers of samples"),
        (lambda X, y: (X, y[:, None, None]), "y must be a vector"),
        (lambda X, y: (X, y, y[1:] ** 2), "sample_weight has the shape"),
        (lambda X, y: (da.ma.masked_less(X, 0), y), "masked"),
        (lambda X, y: (replaced(X, lambda chunk: chunk[1:]), y), r"shape \(19, 4"),
        (lambda X, y: (replaced(X, lambda chunk: chunk[:, 1:]), y), r"shape \(20, 3"),
        (lambda X, y: (X, y.map_blocks(lambda chunk: chunk[1:])), r"shape \(19,"),
        (lambda X, y: (replaced(X, out_of_range), y), "out of range"),
        (lambda X, y: (replaced(X, half_sparse), y), "dense and sparse"),
        (lambda X, y: (dask.delayed(np.eye)(40), y), "to_dask_array"),
    ],
)
def test_bad_arrays_are_refused(spoil, message):
    X, y = map(halves, noisy_problem(40, 4))
    with pytest.raises((ValueError, TypeError), match=message):
        clone(LEAST_SQUARES).fit(*spoil(X, y))


def test_nan_is_reported_from_all_chunks():
    X, y = np.random.default_rng(0).random((40, 5)), np.arange(40.0)
    model = KaczmarzRegressor().fit(X, y)
    X[0, 3] = X[-1, 1] = np.nan
    for method in model.fit, model.score:
        with pytest.raises(ValueError, match=r"NaN in the column\(s\) 1, 3\."):
            method(halves(X), y)


def test_predict_and_score_check_their_input():
    X, y = noisy_problem(40, 4)
    model = clone(LEAST_SQUARES).fit(X, y)
    with pytest.raises(ValueError, match="expecting 4 features"):
        model.predict(halves(X[:, 1:]))
    with pytest.raises(ValueError, match="y has 4 targets"):
        model.score(halves(X), X)
    predictions = model.predict(halves(X) * np.nan)
    with pytest.raises(ValueError, match="X contains NaN"):
        predictions.compute()


@both_estimators
def test_the_plain_solver_is_refused(estimator, received):
    X, y = noisy_problem(4000, 12)
    with pytest.raises(ValueError, match="must be in memory"):
        clone(estimator).set_params(solver="plain").fit(halves(X), halves(y))
    assert len(pickle.dumps(received)) < X.nbytes / 10


@pytest.mark.parametrize(
    "method",
    [
        KaczmarzRegressor().partial_fit,
        SparseKaczmarzRegressor().partial_fit,
        SparseKaczmarzRegressorCV().fit,
    ],
    ids=["stream", "sparse_stream", "cross_validation"],
)
def test_methods_that_would_gather_refuse(method, received):
    with pytest.raises(TypeError, match="Dask"):
        method(*map(halves, noisy_problem(40, 4)))
    assert not received


def test_support_path():
    X, y = noisy_problem(600, 12)
    coefs, _ = support_path(halves(X), y, [1, 2, 4], random_state=0)
    assert_allclose(coefs, support_path(X, y, [1, 2, 4], random_state=0)[0])


def test_dask_is_not_imported_for_other_data():
    program = """
import sys, skkaczmarz
X, y = [[0], [1], [2]], [1, 2, 4]
skkaczmarz.KaczmarzRegressor().fit(X, y).score(X, y)
sys.exit("dask" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("declared", ["f8", "f4", "i8"])
@pytest.mark.parametrize("first", ["f4", "f8", "i2"])
def test_chunks_that_differ_in_dtype_take_the_declared_one(declared, first):
    X, y = noisy_problem(600, 12)
    X[:300] = np.round(X[:300])

    def cast(chunk, block_id=None):
        return chunk.astype(first) if block_id[0] == 0 else chunk

    mixed = halves(X).map_blocks(cast, dtype=declared)
    model = clone(LEAST_SQUARES).fit(mixed, y, halves(np.ones(600, "f4")))
    X = X.astype("f4") if declared == "f4" else X  # never cut to integers
    assert_same_model(model, clone(LEAST_SQUARES).fit(X, y))
    assert model.predict(mixed).blocks[0].compute().dtype == X.dtype


def test_the_limit_on_columns_holds_for_narrow_chunks(received):
    def nothing():
        return sparse.csr_array((10, 2**22))

    X = da.map_blocks(nothing, chunks=((10,), 16 * (2**22,)), meta=np.empty((0, 0)))
    with pytest.raises(ValueError, match=f"{2**26} columns, above the limit"):
        clone(LEAST_SQUARES).fit(X, np.ones(10))
    assert len(received) == 1


@both_estimators
def test_empty_columns_do_not_reach_the_client(estimator, received):
    X, y, _ = hashed_problem(100, 20, 2**20)
    chunked = da.from_array(X, (50, 2**19), asarray=False)
    model = clone(estimator).fit(chunked, y)
    assert model.score(chunked, y) == pytest.approx(model.score(X, y))
    assert len(pickle.dumps(received)) < 2**20
    assert_same_model(model, clone(estimator).fit(X, y))


def test_an_xarray_on_dask_may_hold_the_targets():
    X, y = noisy_problem(600, 12)
    lazy = pytest.importorskip("xarray").DataArray(halves(y))
    assert_same_model(clone(SUBSET).fit(halves(X), lazy), clone(SUBSET).fit(X, y))


@pytest.mark.skipif(not hasattr(da, "array_expr_enabled"), reason="Dask is too old")
def test_query_planning():
    script = """
import dask, numpy as np
dask.config.set({"array.query-planning": True})  # read on the import below
import dask.array as da
from scipy import sparse
from skkaczmarz import KaczmarzRegressor, SparseKaczmarzRegressor

rng = np.random.default_rng(0)
X, y, weights = 9 + rng.normal(size=(90, 4)), rng.normal(size=90), rng.random(90)
dense = da.from_array(X / 2, ((40, 0, 50), (3, 1))) * 2
for chunked in (dense, dense.map_blocks(sparse.csr_array)):
    for model in (KaczmarzRegressor(), SparseKaczmarzRegressor(2)):
        expected = model.fit(X, y, weights).predict(X), model.score(X, y)
        model.fit(chunked, da.from_array(y, 25), da.from_array(weights, 60))
        np.testing.assert_allclose(model.predict(chunked).compute(), expected[0], 1e-6)
        np.testing.assert_allclose(model.score(chunked, y), expected[1], 1e-6)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
