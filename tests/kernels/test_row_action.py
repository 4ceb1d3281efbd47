"""The kernel that takes any option, on every instruction set."""

import numpy as np
import pytest
from kernel_cases import M, N, assert_close
from scipy import sparse
from transcription import damped, row_action

from skkaczmarz import randomized_kaczmarz
from skkaczmarz._kernels.iterate import Iterate
from skkaczmarz._kernels.matrix_rows import MatrixRows
from skkaczmarz._kernels.row_action import RowAction

pytestmark = pytest.mark.usefixtures("instruction_set")


def draw(rng, shape, dtype):
    real, imaginary = rng.standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(
        dtype
    )


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("scale", [1, 0.25])
def test_products_and_norms(rng, layout, dtype, scale):
    for n in (1, 2, 8, 9, N):
        A = draw(rng, (M, n), dtype) * (rng.random((M, n)) < 0.7)
        rows = MatrixRows(layout(A), scale)
        A = scale * A.astype(np.result_type(A, np.float64))
        x = draw(rng, (n,), A.dtype)
        assert_close(rows.products(x, M), A @ x)
        assert_close(rows.squared_norms, np.linalg.norm(A, axis=1) ** 2)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
def test_non_zeros_are_counted_by_column(rng, layout, dtype):
    values = [0, 0, 2, 1j] if np.dtype(dtype).kind == "c" else [0, 2]
    A, some = rng.choice(values, (M, N)).astype(dtype), np.arange(0, M, 3, np.intp)
    counts = MatrixRows(layout(A)).count_nonzero(some)
    assert counts.tolist() == np.count_nonzero(A[some], axis=0).tolist()


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("block_size", [1, 3])
def test_weighted_greedy_steps(rng, layout, dtype, block_size):
    A = draw(rng, (M, N), dtype) * (rng.random((M, N)) < 0.3)
    b, x = draw(rng, (M,), dtype), draw(rng, (N,), dtype)
    candidates, j = rng.integers(M, size=(200, 2), dtype=np.intp), np.arange(1, 201)
    expected = row_action(A, b, candidates, 12, x, block_size=block_size)
    matrix, sizes = MatrixRows(layout(A)), np.maximum(12, N + 1 - j)
    action, iterate = RowAction(matrix, block_size, 1), Iterate(matrix, b, x, True)
    action.take_steps(iterate, candidates, j**-0.5, sizes, np.inf)
    assert_close(x, expected)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("n_systems", [1, 9])
@pytest.mark.parametrize(
    ("damp", "upper"), [(0, 0.2), (0, np.linspace(0, 1, N)), (2, 0.2)]
)
def test_bounded_steps_alone_and_side_by_side(
    rng, layout, dtype, n_systems, damp, upper
):
    # The rows have from a few entries to all, so that every length of tail occurs.
    A = draw(rng, (M, N), dtype) * (
        rng.random((M, N)) < np.linspace(0.1, 1, M)[:, None]
    )
    B, rows = draw(rng, (M, n_systems), float), rng.integers(M, size=200)
    bounds = -0.1, upper
    X = randomized_kaczmarz(layout(A), B, rows=rows, bounds=bounds, damp=damp).x
    for x, b in zip(X.reshape(N, -1).T, B.T, strict=True):
        A, start = A.astype(float), np.zeros(N)
        if damp:
            assert_close(x, damped(A, b, rows, damp, bounds))
        else:
            assert_close(x, row_action(A, b, np.c_[rows], N, start, bounds=bounds))


def test_a_real_x_on_complex_rows(rng):
    A, b = draw(rng, (M, N), complex), draw(rng, (M,), complex)
    expected = row_action(A, b, np.c_[:M], N, np.zeros(N), real=True)
    assert_close(randomized_kaczmarz(A, b, rows=range(M), real=True).x, expected)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("wild", [np.nan, np.inf])
def test_a_wild_iterate_stays_wild_and_the_call_returns(rng, layout, wild):
    x, steps = np.where(np.arange(N) % 2, wild, 1j), np.ones(M, np.intp)
    matrix = MatrixRows(layout(draw(rng, (M, N), complex)))
    iterate = Iterate(matrix, np.ones(M, complex), x, True)
    RowAction(matrix, 4, 1).take_steps(
        iterate, np.c_[:M], 0.5 * steps, 5 * steps, np.inf
    )
    assert not np.isfinite(x).all()


def test_ctrl_c_ends_a_single_call(ctrl_c_after):
    matrix = MatrixRows(np.eye(99))
    iterate = Iterate(matrix, np.ones(99), np.zeros(99), False)
    endless = np.broadcast_to(np.intp(0), (1, 10**15))
    with pytest.raises(KeyboardInterrupt):
        ctrl_c_after(0.02)
        RowAction(matrix, 1, 1).take_steps(iterate, endless, None, None, np.inf)
