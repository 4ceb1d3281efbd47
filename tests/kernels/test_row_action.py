"""The kernel that takes any option, on every instruction set."""

import numpy as np
import pytest
from kernel_cases import M, N, assert_close
from scipy import sparse
from transcription import row_action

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
        assert_close(rows.products(x), A @ x)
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
    action = RowAction(MatrixRows(layout(A)), b, x, True, block_size, 1, None)
    action.take_steps(candidates, j**-0.5, np.maximum(12, N + 1 - j), np.inf)
    assert_close(x, expected)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("wild", [np.nan, np.inf])
def test_a_wild_iterate_stays_wild_and_the_call_returns(rng, layout, wild):
    x, steps = np.where(np.arange(N) % 2, wild, 1j), np.ones(M, np.intp)
    matrix = MatrixRows(layout(draw(rng, (M, N), complex)))
    action = RowAction(matrix, np.ones(M, complex), x, True, 4, 1, None)
    action.take_steps(np.c_[:M], 0.5 * steps, 5 * steps, np.inf)
    assert not np.isfinite(x).all()


def test_ctrl_c_ends_a_single_call(ctrl_c_after):
    action = RowAction(
        MatrixRows(np.eye(99)), np.ones(99), np.zeros(99), False, 1, 1, None
    )
    endless = np.broadcast_to(np.intp(0), (1, 10**15))
    with pytest.raises(KeyboardInterrupt):
        ctrl_c_after(0.02)
        action.take_steps(endless, None, None, np.inf)
