import dataclasses
import pickle
from functools import partial

import numpy as np
import pytest
from helpers import with_peak_bytes
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from transcription import algorithm_1, algorithm_2

from skkaczmarz import KaczmarzResult, randomized_kaczmarz, sparse_randomized_kaczmarz

SIZE = 8
RK = randomized_kaczmarz
SRK = partial(sparse_randomized_kaczmarz, support_size=SIZE)

both_solvers = pytest.mark.parametrize("solve", [RK, SRK], ids=["rk", "srk"])
both_fields = pytest.mark.parametrize("field", [float, complex])
both_layouts = pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])


def literal(solve, A, b, rows, **options):
    if solve is RK:
        return algorithm_1(A, b, rows, **options)
    return algorithm_2(A, b, SIZE, rows, **options)


def make_system(field=float, shape=(90, 37), density=0.5):
    rng = np.random.default_rng(0)

    def draw(size):
        real, imaginary = rng.standard_normal((2, *size))
        return real if field is float else real + 1j * imaginary

    A = draw(shape) * (rng.random(shape) < density)
    x = draw(shape[1:]) * (rng.permutation(shape[1]) < 3)
    return A, A @ x, x


@both_solvers
@both_fields
@both_layouts
@pytest.mark.parametrize("shape", [(90, 37), (20, 70)])
@pytest.mark.parametrize("density", [0.1, 1])
def test_every_step_is_the_papers(solve, field, layout, shape, density):
    A, _, _ = make_system(field, shape, density)
    # No zero in b: it would leave entries of x that only rounding ranks against zero.
    b = A @ np.exp(-0.1 * np.arange(shape[1]))
    rows = np.random.default_rng(1).integers(len(A), size=500)
    for n_steps in (1, 2, 15, shape[1] - SIZE, shape[1], 500):
        result = solve(layout(A), b, rows=rows[:n_steps], rtol=0)
        assert result.n_steps == n_steps
        expected = literal(solve, A, b, rows[:n_steps])
        assert_allclose(result.x, expected, rtol=0, atol=1e-9)


@both_solvers
@both_fields
@both_layouts
def test_cyclic_rows_relaxation_and_start(solve, field, layout):
    A, b, x = make_system(field)
    options = {"relaxation": 1.3, "x0": np.cos(np.arange(len(x)))}
    result = solve(layout(A), b, rows="cyclic", max_steps=200, check_every=7, **options)
    expected = literal(solve, A, b, np.arange(200) % len(A), **options)
    assert_allclose(result.x, expected, rtol=0, atol=1e-9)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
    assert not result.converged


@both_solvers
@both_fields
@both_layouts
@pytest.mark.parametrize("rows", ["norm", "uniform", "cyclic"])
def test_stops_at_the_first_check_within_rtol(solve, field, layout, rows):
    A, b, x = make_system(field)
    seen = []
    result = solve(
        layout(A), b, rows=rows, check_every=150, callback=seen.append, random_state=0
    )
    errors = np.linalg.norm(b - np.array(seen) @ A.T, axis=1) / np.linalg.norm(b)
    assert result.converged is True
    assert result.n_steps == 150 * len(seen)
    assert errors[-1] <= 1e-8 < errors[:-1].min()
    assert_allclose(result.x, x, atol=1e-6)


@both_fields
@both_layouts
@pytest.mark.parametrize(("rows", "fraction"), [("norm", 0.9), ("uniform", 0.5)])
def test_rows_are_drawn_by_the_rule(field, layout, rows, fraction):
    # Each step sets x to the right-hand side of the row that it drew.
    A, seen = layout(np.array([[1], [3]], field)), []
    options = {"max_steps": 1000, "rtol": 0, "check_every": 1, "random_state": 0}
    RK(A, [0, 3], rows=rows, callback=seen.append, **options)
    assert np.mean(seen) == pytest.approx(fraction, abs=0.04)


@both_solvers
@both_fields
@both_layouts
@pytest.mark.parametrize("rows", ["norm", "uniform"])
def test_checks_do_not_change_the_iterates(solve, field, layout, rows):
    A, b, _ = make_system(field)
    run = partial(solve, layout(A), b, rows=rows, max_steps=100, random_state=3)
    for check_every in (1, 7):
        assert_allclose(run(check_every=check_every).x, run(rtol=0).x, atol=1e-12)


def test_callback_may_keep_or_change_its_argument():
    A, b, _ = make_system()
    run = partial(SRK, A, b, rows="cyclic", max_steps=25, check_every=10)
    seen = []
    untouched = run(callback=seen.append)
    assert_allclose(seen, [literal(SRK, A, b, range(n)) for n in (10, 20)], atol=1e-12)
    assert_array_equal(run(callback=lambda x: x.fill(0)).x, untouched.x)


@pytest.mark.parametrize("seed", [int, np.random.default_rng, np.random.RandomState])
def test_random_state(seed):
    run = partial(RK, *make_system()[:2], max_steps=50)
    assert_array_equal(run(random_state=seed(1)).x, run(random_state=seed(1)).x)
    assert not np.allclose(run(random_state=seed(1)).x, run(random_state=seed(2)).x)


def test_global_random_state_is_untouched():
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    RK(*make_system()[:2])
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_step_budgets():
    run = partial(RK, [[1], [1]], [0, 2])
    assert run(random_state=0).n_steps == 100_000
    assert run(max_steps=0).n_steps == run(rows=[]).n_steps == 0
    assert run(rows=[0, 1, 0], max_steps=2).n_steps == 2
    assert run(rows=[0, 1, 0], max_steps=9).n_steps == 3
    assert run(rows=np.zeros(100_001, np.uint8)).n_steps == 100_001
    assert RK([[1]], [1], rtol=0, max_steps=500, callback=len).n_steps == 500


def test_rk_finds_the_solution_nearest_to_the_start():
    A, b, _ = make_system(shape=(20, 70))
    x0 = np.ones(70)
    expected = x0 + np.linalg.pinv(A) @ (b - A @ x0)
    assert_allclose(RK(A, b, x0=x0, random_state=0).x, expected, atol=1e-6)


def test_support_size_is_clipped_and_a_full_support_gives_rk():
    A, b, _ = make_system()
    result = sparse_randomized_kaczmarz(A, b, np.int16(999), random_state=0)
    assert_array_equal(result.x, RK(A, b, random_state=0).x)


def test_result_is_frozen_and_pickles():
    result = pickle.loads(pickle.dumps(RK([[2]], [4])))
    assert type(result) is KaczmarzResult
    assert result.x == [2]
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.n_steps = 0


@both_solvers
@both_fields
@both_layouts
@pytest.mark.parametrize(
    ("a", "c"),
    [(1e100, 1), (1e-100, 1), (1e-100, 1e100), (1e100, 1e-100), (1e300, 1e300),
     (1e-300, 1e-300)],
)  # fmt: skip
def test_units_do_not_matter(solve, field, layout, a, c):
    A, b, _ = make_system(field)
    run = partial(solve, rtol=1e-4, random_state=0)
    plain, scaled = run(A, b), run(layout(a * A), c * b)
    assert (scaled.converged, scaled.n_steps) == (True, plain.n_steps)
    assert_allclose(scaled.x / (c / a), plain.x, atol=1e-10)
    assert scaled.residual_norm / c == pytest.approx(plain.residual_norm, rel=1e-5)


@both_solvers
@both_fields
@both_layouts
def test_zeros(solve, field, layout):
    A, b, x = make_system(field)
    run = partial(solve, rows="uniform", random_state=0)
    A[::3] = b[::3] = 0
    assert_allclose(run(layout(A), b).x, x, atol=1e-6)

    at_rest = run(layout(A), 0 * b)
    assert (at_rest.converged, at_rest.n_steps, at_rest.x.any()) == (True, 0, False)
    homing = run(layout(1e-200 * A), 0 * b, x0=x)
    assert homing.converged
    assert_allclose(homing.x, 0, atol=1e-6)

    stuck = solve(layout(0 * A), b, max_steps=200)
    assert (stuck.converged, stuck.x.any()) == (False, False)
    assert stuck.residual_norm == pytest.approx(np.linalg.norm(b))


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
@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_input_gives_the_same_and_is_unchanged(solve, phase, form):
    A, _, x = make_system()
    A, b, x0, rows = (
        1.0 * (A > 0),
        phase * (A > 0) @ x,
        np.cos(range(37)),
        np.arange(25),
    )
    inputs = FORMS[form](A), b[:, np.newaxis], x0, rows
    before = pickle.dumps(inputs)
    result = solve(*inputs[:2], x0=x0, rows=rows)
    expected = literal(solve, A, b, rows, x0=x0)
    assert_allclose(result.x, expected, atol=1e-12)
    assert pickle.dumps(inputs) == before


@both_solvers
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_memory_map_is_not_copied(solve, dtype, tmp_path):
    A, b, _ = make_system(shape=(1000, 500))
    np.save(tmp_path / "A.npy", A.astype(dtype))
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
    result, peak = with_peak_bytes(solve, mapped, b, rtol=0.1, random_state=0)
    assert result.converged
    assert peak < mapped.nbytes / 4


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


def test_overflow_is_an_error():
    with pytest.raises(ValueError, match="overflowed"):
        RK([[1, 0], [0, 1e-10]], [1e300, 1e300], rows="cyclic")


@both_solvers
@both_fields
def test_ctrl_c_ends_an_endless_run(solve, field, ctrl_c_after):
    A, b, _ = make_system(field)
    with pytest.raises(KeyboardInterrupt):
        ctrl_c_after(0.02)
        solve(A, b, rtol=0, max_steps=10**15)
