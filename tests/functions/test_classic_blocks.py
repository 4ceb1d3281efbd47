"""A as a list of blocks: matrices, or operators that store no matrix."""

import pickle
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from classic_cases import (
    RK,
    SIZE,
    SRK,
    as_operators,
    both_fields,
    both_solvers,
    make_system,
    smooth,
)
from helpers import relative_error, with_peak_bytes
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from transcription import block_list

EDGES = [10, 11, 40, 47]  # of five unequal blocks


def products(B, **changes):
    parts = {"shape": B.shape, "dtype": B.dtype, "matvec": B.dot}
    return SimpleNamespace(**parts | {"rmatvec": B.conj().T.dot} | changes)


def careless(B):
    """An operator that spoils its argument and writes every result into one buffer."""

    def through(matrix):
        buffer = np.empty(len(matrix), B.dtype)

        def product(vector):
            buffer[:], vector[:] = matrix @ vector, np.nan
            return buffer

        return product

    return products(B, matvec=through(B), rmatvec=through(B.conj().T))


class Uninitialised(LinearOperator):
    """Like ASTRA's OpTomo, it does not call the constructor of its base class."""

    def __init__(self, B):
        self.B, self.shape, self.dtype = B, B.shape, B.dtype

    def _matvec(self, x):
        return self.B @ x

    def _rmatvec(self, y):
        return self.B.conj().T @ y


@both_solvers
@both_fields
@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        np.ndarray.tolist,
        sparse.coo_matrix,
        aslinearoperator,
        careless,
        Uninitialised,
    ],
)
def test_each_step_follows_the_formula(solve, field, form, rng):
    A, b, _ = make_system(field)
    blocks, order = np.split(A, EDGES), rng.integers(5, size=30)
    b, before = b + 0.1 * rng.standard_normal(90), pickle.dumps(A)
    variants = [{}, {"bounds": (0, 0.5), "real": True}]
    if solve is RK:
        variants += [variant | {"damp": 1.5} for variant in variants]
    for options in variants:
        result = solve(list(map(form, blocks)), b, rows=order, **options)
        size = SIZE if solve is SRK else None
        expected = block_list(blocks, b, order, support_size=size, **options)
        assert_allclose(result.x, expected, atol=1e-9)
        assert result.n_steps == sum(len(blocks[i]) for i in order)
        assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ expected))
    assert pickle.dumps(A) == before


@both_solvers
@both_fields
@pytest.mark.parametrize(
    "options",
    [
        {"relaxation": 1.3, "x0": np.cos(range(37))},
        {"rows": "uniform", "quantile": 0.8},
        {"rows": "shuffled", "prox": smooth},
        {"rows": "greedy", "n_candidates": 3},
    ],
)
def test_blocks_of_one_row_take_the_steps_of_the_matrix(solve, field, options, rng):
    A, b, _ = make_system(field)
    b = b + 0.1 * rng.standard_normal(90)
    run = partial(solve, b=b, max_steps=200, random_state=0, **options)
    assert_allclose(run(np.split(A, 90)).x, run(A).x, atol=1e-9)


@both_fields
@pytest.mark.parametrize("rule", [{}, {"rows": "greedy", "n_candidates": 2}])
def test_so_do_they_when_outliers_are_clipped(field, rule, rng):
    A, b, _ = make_system(field)
    options = {"quantile": 0.7, "outliers": "clip", "max_steps": 200, "random_state": 0}
    run = partial(RK, b=b + 0.1 * rng.standard_normal(90), **options, **rule)
    assert_allclose(run(np.split(A, 90)).x, run(A).x, atol=1e-9)


@both_solvers
@both_fields
@pytest.mark.parametrize("rows", ["norm", "uniform", "cyclic", "shuffled", "greedy"])
def test_every_rule_converges(solve, field, rows):
    A, b, x = make_system(field, (300, 37))
    A[:10] = b[:10] = 0
    result = solve(as_operators(A, 30), b, rows=rows, n_candidates=2, random_state=0)
    assert result.converged is True
    assert_allclose(result.x, x, atol=1e-6)


@both_solvers
@both_fields
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_what_a_zero_row_measured_does_not_change_the_steps(solve, field, form):
    A, b, x = make_system(field, (300, 37))
    A[::10], b[::10] = 0, 5
    run = partial(solve, list(map(form, np.split(A, 30))), rows="cyclic", rtol=0)
    result = run(b=b, max_steps=9000)
    assert_allclose(result.x, x, atol=1e-6)
    assert result.residual_norm == pytest.approx(5 * 30**0.5)
    assert_allclose(run(b=b, max_steps=50).x, run(b=A @ x, max_steps=50).x, atol=1e-12)


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_nor_does_a_part_of_b_that_no_real_x_can_fit(form):
    A, _, x = make_system(complex, (300, 37))
    A[:100], A[100:200] = A[:100].real, 1j * A[100:200].imag
    b = A @ x.real + np.repeat([1j, 1, 0], 100)
    blocks = np.split(A[:100].real, 10) + np.split(A[100:], 20)
    result = RK(list(map(form, blocks)), b, rows="cyclic", real=True, max_steps=9000)
    assert_allclose(result.x, x.real, atol=1e-6)


def test_operators_are_drawn_by_their_norms():
    # Each step sets x to the number of the block that it drew.
    blocks, seen = as_operators(np.array([[1.0], [3.0]]), 2), []
    RK(
        blocks,
        [0, 3],
        max_steps=500,
        check_every=1,
        callback=seen.append,
        rtol=0,
        random_state=0,
    )
    assert np.mean(seen) == pytest.approx(0.9, abs=0.06)


def test_checks_come_after_whole_blocks_and_the_last_block_is_cut_short():
    A, b, _ = make_system()
    blocks, seen = np.split(A, EDGES), []
    options = {"rows": "cyclic", "check_every": 11, "callback": seen.append}
    result = RK(blocks, b, max_steps=50, **options)
    blocks[-1] = blocks[-1][:3]
    expected = [block_list(blocks, b[:50], range(n)) for n in (2, 3, 5)]
    assert result.n_steps == 50
    assert_allclose([*seen, result.x], expected, atol=1e-12)


def test_a_real_operator_never_gets_a_complex_vector():
    A, b, x = make_system()
    blocks = [
        products(B, matvec=lambda x, B=B: B @ x.real, rmatvec=lambda y, B=B: y.real @ B)
        for B in np.split(A, 9)
    ]
    assert_allclose(RK(blocks, (1 + 2j) * b, random_state=0).x, (1 + 2j) * x, atol=1e-6)


@both_solvers
def test_a_complex_operator_may_take_only_real_vectors(solve):
    A, _, x = make_system(complex)
    blocks = [products(np.fft.rfft(np.eye(37), axis=0), matvec=np.fft.rfft), A[:10]]
    b = np.concatenate([np.fft.rfft(x.real), A[:10] @ x.real])
    assert_allclose(solve(blocks, b, real=True, random_state=0).x, x.real, atol=1e-6)


def test_operators_of_pylops_are_blocks(rng):
    pylops = pytest.importorskip("pylops")
    x = rng.standard_normal(32)
    blocks = [
        pylops.signalprocessing.FFT(32, real=True),
        pylops.Restriction(32, [1, 5]),
    ]
    b = np.concatenate([block @ x for block in blocks])
    assert relative_error(RK(blocks, b, real=True, random_state=0).x, x) < 1e-6


@pytest.mark.parametrize("rows", ["norm", "cyclic", "greedy"])
@pytest.mark.parametrize("unreachable", [0, 3j])
@pytest.mark.filterwarnings("error")
def test_a_block_may_map_complex_vectors_to_real_ones(rows, unreachable, rng):
    pylops = pytest.importorskip("pylops")
    transform, signal = pylops.signalprocessing.FFT(64, real=True), rng.random(64)
    samples = rng.permutation(64).reshape(4, 16)
    blocks = [pylops.Restriction(64, kept) * transform.H for kept in samples]
    b = signal[samples.ravel()] + unreachable
    result = RK(blocks, b, rows=rows, max_steps=2000, random_state=0)
    assert result.converged == (not unreachable)
    assert_allclose(result.x, transform @ signal, atol=1e-9)


def test_a_row_that_sees_only_imaginary_parts_is_not_zero():
    parts = [
        products(1j * I2, matvec=np.real, rmatvec=lambda y: y + 0j),
        products(1j * I2, matvec=np.imag, rmatvec=lambda y: 1j * y),
    ]
    assert_allclose(RK(parts, [1, 2, 3, 4], random_state=0).x, [1 + 3j, 2 + 4j])


@pytest.mark.parametrize("outliers", ["skip", "clip"])
def test_corrupted_rows_within_operators_are_passed_over(outliers):
    A, b, x = make_system(shape=(700, 37))
    b[::7] += 50
    options = {"quantile": 0.7, "outliers": outliers, "random_state": 0}
    result = RK(as_operators(A, 35), b, **options)
    assert result.converged
    assert_allclose(result.x, x, atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("n_candidates", [3, 10])
def test_a_greedy_choice_does_not_favour_corrupted_blocks(form, n_candidates):
    options = {"quantile": 0.8, "outliers": "clip", "n_candidates": n_candidates}
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, x = rng.standard_normal((200, 8)), rng.standard_normal(8)
        b = A @ x + 100 * (rng.permutation(200) < 10)
        blocks = list(map(form, np.split(A, 10)))
        result = RK(blocks, b, rows="greedy", random_state=seed, **options)
        assert result.converged
        assert_allclose(result.x, x, atol=1e-6)


def test_memory_is_that_of_a_few_vectors():
    n = 2**16
    sums = LinearOperator(
        (256, n),
        lambda x: x.reshape(256, -1).sum(axis=1),
        lambda y: np.repeat(y, 256),
        dtype=float,
    )
    options = {"bounds": (0, None), "max_steps": 2560, "rtol": 0, "random_state": 0}
    result, peak = with_peak_bytes(RK, 10 * [sums], np.ones(2560), **options)
    assert_allclose(result.x, 1 / 256)
    assert peak < 6 * result.x.nbytes


I2 = np.eye(2)


@pytest.mark.parametrize(
    ("second", "error", "message"),
    [
        (np.ones((2, 3)), ValueError, r"A\[0\] has 2 columns and A\[1\] has 3"),
        (
            np.ones((3, 2)),
            ValueError,
            r"one entry per row of A, that is the shape \(5,",
        ),
        (np.ones(2), ValueError, r"A\[1\] must be two-dimensional"),
        (np.ones((0, 2)), ValueError, r"A\[1\] must be two-dimensional and not empty"),
        (I2 * np.nan, ValueError, r"A\[1\] contains NaN"),
        (None, TypeError, r"A\[1\] must hold numbers"),
        (SimpleNamespace(matvec=abs), ValueError, r"A\[1\] must have a shape"),
        (
            SimpleNamespace(matvec=abs, shape=(2, 2)),
            TypeError,
            "rmatvec is not defined",
        ),
        (LinearOperator((2, 2), I2.dot), TypeError, r"A\[1\].rmatvec is not defined"),
        (products(I2, matvec=np.sum), ValueError, r"A\[1\].matvec failed.*size 1"),
        (products(I2, matvec=np.eye(3).dot), ValueError, r"A\[1\].matvec failed"),
        (products(I2, matvec=lambda x: x + np.inf), ValueError, "gave NaN or infinity"),
        (products(1j * I2, dtype=float), TypeError, "Declare a complex dtype"),
        (products(I2, rmatvec=lambda y: 2 * y), ValueError, "not the adjoint"),
        (products(I2, rmatvec=np.zeros_like), ValueError, "not the adjoint"),
        (products(1j * I2, rmatvec=lambda y: 1j * y), ValueError, "not the adjoint"),
    ],
)
def test_a_bad_block_is_named(second, error, message):
    with pytest.raises(error, match=message):
        RK([I2, second], np.ones(4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block_size": 2}, "no meaning when A is a list"),
        ({"rows": [0, 2]}, r"block indices must lie in \[0, 2\)"),
        ({"bounds": (0, 1)}, "bounds need a real system.*real=True"),
    ],
)
def test_options_that_do_not_suit_the_list_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        RK([I2, 1j * I2], np.ones(4), **options)


def test_the_heights_of_the_blocks_are_no_block_size():
    with pytest.raises(TypeError, match="block_size must be"):
        RK([I2, I2], np.ones(4), block_size=np.array([2, 2]))
