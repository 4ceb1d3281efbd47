"""What the two functions accept and refuse, and how they treat the process."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from classic_cases import (
    EVERY_OPTION,
    RK,
    SRK,
    both_fields,
    both_solvers,
    literal,
    make_system,
)
from helpers import with_peak_bytes
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from skkaczmarz import sparse_randomized_kaczmarz


def read_only(A):
    A = A.copy()
    for part in (A.data, A.indices, A.indptr) if sparse.issparse(A) else (A,):
        part.flags.writeable = False
    return A


def untidy_csr(A):
    """Store every entry, zeros too, as two halves in falling order, under int64."""
    m, n = A.shape
    csr = sparse.csr_array(A)
    csr.data = np.tile(A[:, ::-1] / 2, 2).ravel()
    csr.indices = np.tile(np.arange(n, dtype=np.int64)[::-1], 2 * m)
    csr.indptr = 2 * n * np.arange(m + 1, dtype=np.int64)
    return csr


FORMS = {
    "list": np.ndarray.tolist,
    "list of vectors": list,
    "lists of 0-d arrays": lambda A: [list(map(np.array, row)) for row in A],
    "object": lambda A: A.astype(object),
    "bool": lambda A: A.astype(bool),
    "int8": lambda A: A.astype(np.int8),
    "float16": lambda A: A.astype(np.float16),
    "float32": lambda A: A.astype(np.float32),
    "complex64": lambda A: A.astype(np.complex64),
    "big-endian": lambda A: A.astype(">f8"),
    "fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "unaligned": lambda A: np.frombuffer(b"0" + A.tobytes(), offset=1).reshape(A.shape),
    "read-only": read_only,
    "read-only csr": lambda A: read_only(sparse.csr_array(A)),
    "integer csr": lambda A: sparse.csr_array(A.astype(int)),
    "float32 csr": lambda A: sparse.csr_matrix(A.astype(np.float32)),
    "untidy csr": untidy_csr,
    "csc": sparse.csc_matrix,
    "coo": sparse.coo_array,
    "lil": sparse.lil_array,
}


@both_solvers
@pytest.mark.parametrize(
    ("phase", "bounds"),
    [(1, None), (1j, None), (1, (None, None))],
    ids=["real", "complex", "bounded"],
)
@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_input_gives_the_same_and_is_unchanged(solve, phase, bounds, form):
    A, _, x = make_system()
    A, b, x0, rows = (
        1.0 * (A > 0),
        phase * (A > 0) @ x,
        np.cos(range(37)),
        np.arange(25),
    )
    inputs = FORMS[form](A), b[:, np.newaxis], x0, rows
    before, bounds = pickle.dumps(inputs), None if form == "complex64" else bounds
    result = solve(*inputs[:2], x0=x0, rows=rows, bounds=bounds)
    expected = literal(solve, A, b, rows, x0=x0)
    assert_allclose(result.x, expected, atol=1e-12)
    assert pickle.dumps(inputs) == before


@both_solvers
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("options", [{}, EVERY_OPTION], ids=["plain", "options"])
def test_a_memory_map_is_not_copied(solve, dtype, options, tmp_path):
    A, b, _ = make_system(shape=(1000, 500))
    np.save(tmp_path / "A.npy", A.astype(dtype))
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
    result, peak = with_peak_bytes(
        solve, mapped, b, rtol=0.1, random_state=0, **options
    )
    assert result.converged
    assert peak < mapped.nbytes / 4


@both_solvers
@pytest.mark.parametrize("options", [{}, {"bounds": (-9, None), "block_size": 2}])
def test_empty_columns_of_a_very_wide_matrix_cost_nothing(solve, options):
    A, b, _ = make_system()
    narrow, used = sparse.csr_array(A), 100_001 * np.arange(37)
    wide = sparse.csr_array(
        (narrow.data, used[narrow.indices], narrow.indptr), (90, 2**22)
    )
    result, peak = with_peak_bytes(solve, wide, b, random_state=0, **options)
    expected = solve(narrow, b, random_state=0, **options)
    assert (result.converged, result.n_steps) == (True, expected.n_steps)
    assert_array_equal(result.x[used], expected.x)
    assert np.count_nonzero(result.x) == np.count_nonzero(expected.x)
    assert peak < 1.2 * result.x.nbytes


def test_entries_of_empty_columns_stay_at_their_clipped_start():
    A, seen = sparse.csr_array(([2.0], [7], [0, 1]), (1, 2**20)), []
    x0, expected = np.arange(2**20), np.minimum(np.arange(2**20), 9.0)
    expected[7] = 3
    result = RK(A, [6], x0=x0, bounds=(0, 9), callback=seen.append)
    assert_array_equal([result.x, *seen], 2 * [expected])
    nothing = RK(sparse.csr_array(A.shape), [6], x0=x0, max_steps=10)
    assert not nothing.converged
    assert_array_equal(nothing.x, x0)


def broken_csr(part, value):
    A = sparse.csr_array(np.eye(2))
    getattr(A, part)[-1] = value
    return A


@both_solvers
@pytest.mark.parametrize(
    ("name", "value", "error", "message"),
    [
        ("A", [[1, np.nan], [0, 1]], ValueError, "A contains NaN"),
        ("A", [[1, complex(0, np.inf)], [0, 1]], ValueError, "A contains NaN"),
        ("A", broken_csr("data", np.inf), ValueError, "A contains NaN"),
        ("A", broken_csr("indices", 2), ValueError, "out of range"),
        ("A", broken_csr("indices", -1), ValueError, "out of range"),
        ("A", broken_csr("indptr", 9), ValueError, "out of range"),
        ("A", sparse.csr_array((2, 2**40)), ValueError, "above the limit"),
        ("A", [["1", "0"], ["0", "1"]], TypeError, "A must hold numbers"),
        ("A", [[1, None], [0, 1]], TypeError, "A must hold numbers"),
        ("A", [[1], [0, 1]], ValueError, "A is not a rectangular"),
        ("A", np.ma.masked_equal(np.eye(2), 0), ValueError, "masked"),
        ("A", [1, 2], ValueError, "two-dimensional"),
        ("A", np.empty((2, 0)), ValueError, "not empty"),
        ("A", 1e-300 * np.eye(2), ValueError, "outside the range of float64"),
        ("A", aslinearoperator(np.eye(2)), TypeError, "need the rows.*recover_sparse"),
        ("b", [1, 2, 3], ValueError, "one entry per row"),
        ("b", [1, np.inf], ValueError, "b contains NaN"),
        ("b", sparse.csr_array(np.ones((2, 1))), TypeError, "b must be dense"),
        ("x0", [1], ValueError, "one entry per column"),
        ("x0", [1, np.nan], ValueError, "x0 contains NaN"),
        ("rows", "random", ValueError, "rows must be one of"),
        ("rows", [0, 2], ValueError, "rows is out of range"),
        ("rows", [-1], ValueError, "rows is out of range"),
        ("rows", [0.0], TypeError, "integer row indices"),
        ("rows", [True, False], TypeError, "integer row indices"),
        ("rows", [[0]], TypeError, "integer row indices"),
        ("relaxation", 2, ValueError, "relaxation"),
        ("relaxation", 0, ValueError, "relaxation"),
        ("relaxation", "1", TypeError, "relaxation"),
        ("max_steps", -1, ValueError, "max_steps"),
        ("max_steps", 1e3, TypeError, "max_steps"),
        ("rtol", np.nan, ValueError, "rtol"),
        ("rtol", -1, ValueError, "rtol"),
        ("atol", -1, ValueError, "atol"),
        ("atol", None, TypeError, "atol"),
        ("n_candidates", 0, ValueError, "n_candidates"),
        ("n_candidates", 2.0, TypeError, "n_candidates"),
        ("block_size", 0, ValueError, "block_size"),
        ("block_size", None, TypeError, "block_size"),
        ("quantile", 0, ValueError, "quantile"),
        ("quantile", 94, ValueError, "quantile"),
        ("quantile", np.nan, ValueError, "quantile"),
        ("quantile", True, TypeError, "quantile"),
        ("bounds", 0, TypeError, "bounds must be a pair"),
        ("bounds", (0, 1, 2), ValueError, "bounds must be a pair"),
        ("bounds", ([0, 2], 1), ValueError, r"bounds are crossed: x\[1\]"),
        ("bounds", (0, [1, 1, 1]), ValueError, "upper.*one entry per column"),
        ("bounds", (np.nan, 1), ValueError, "lower.*NaN"),
        ("bounds", (np.inf, np.inf), ValueError, "lower.*no x can meet"),
        ("bounds", (None, -np.inf), ValueError, "upper.*no x can meet"),
        ("bounds", (0, 1j), TypeError, "upper.*must be real"),
        ("bounds", "ab", TypeError, "lower.*a string or a path, not numbers"),
        ("outliers", "drop", ValueError, "outliers must be one of"),
        ("outliers", "clip", ValueError, "needs a quantile"),
        ("prox", "tv", TypeError, "prox must be callable"),
        ("real", 1, TypeError, "real must be True or False"),
        ("b", np.ones((3, 2)), ValueError, r"for k systems, \(2, k\)"),
        ("b", np.ones((2, 0)), ValueError, "one entry per row"),
        ("b", np.ones((2, 2, 2)), ValueError, "one entry per row"),
        ("check_every", 0, ValueError, "check_every"),
        ("callback", 1, TypeError, "callback"),
        ("random_state", "seed", TypeError, "random_state"),
    ],
)
def test_bad_input_is_named(solve, name, value, error, message):
    with pytest.raises(error, match=message):
        solve(**{"A": np.eye(2), "b": [1, 1e100], name: value})


@pytest.mark.parametrize("size", [0, 1.5, None, True])
def test_bad_support_size(size):
    with pytest.raises((TypeError, ValueError), match="support_size"):
        sparse_randomized_kaczmarz(np.eye(2), [1, 2], size)


def test_a_dask_array_is_not_gathered():
    dask_array = pytest.importorskip("dask.array")
    with pytest.raises(TypeError, match="A is a Dask collection"):
        RK(dask_array.eye(2), [1, 2])


def test_an_xarray_is_read_unless_it_is_on_dask():
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("dask.array")
    A = xarray.DataArray(2 * np.eye(2))
    assert_array_equal(RK(A, A[0], rows="cyclic").x, [1, 0])
    with pytest.raises(TypeError, match="backed by Dask"):
        RK(A.chunk(1), [1, 2])


def test_a_pylops_operator_is_sent_to_recover_sparse():
    pylops = pytest.importorskip("pylops")
    with pytest.raises(TypeError, match=r"need the rows.*recover_sparse"):
        SRK(pylops.Identity(2), [1, 2])


@both_solvers
@pytest.mark.parametrize("name", ["A", "b", "x0"])
def test_a_complex_system_has_no_bounds(solve, name):
    real = {"A": np.eye(2), "b": np.ones(2), "x0": np.ones(2)}
    with pytest.raises(ValueError, match="bounds need a real system"):
        solve(**real | {name: 1j * real[name]}, bounds=(0, 1))


def test_a_block_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match=r"above the limit.*Lower block_size"):
        RK(sparse.eye_array(20_000), np.ones(20_000), block_size=20_000)


@pytest.mark.parametrize("options", [{}, {"block_size": 2}, {"rows": "greedy"}])
def test_overflow_is_an_error(options):
    with pytest.raises(ValueError, match="overflowed"):
        RK([[1, 0], [0, 1e-10]], [1e300, 1e300], **{"rows": "cyclic"} | options)


@both_solvers
@both_fields
@pytest.mark.parametrize("options", [{}, EVERY_OPTION], ids=["plain", "options"])
def test_ctrl_c_ends_an_endless_run(solve, field, options, ctrl_c_after):
    A, b, _ = make_system(field)
    with pytest.raises(KeyboardInterrupt):
        ctrl_c_after(0.02)
        solve(A, b, rtol=0, max_steps=10**15, **options)


@both_fields
def test_runs_on_threads_share_their_input_and_nothing_else(field):
    A, b, _ = make_system(field)

    def run(seed):
        options = EVERY_OPTION if seed % 2 else {}
        return SRK(A, b, rtol=0, max_steps=3000, random_state=seed, **options).x

    with ThreadPoolExecutor(4) as executor:
        on_threads = list(executor.map(run, range(8)))
    assert_array_equal(on_threads, [run(seed) for seed in range(8)])
