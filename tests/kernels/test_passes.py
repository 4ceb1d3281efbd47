"""Passes over all the rows of a block, against NumPy."""

import numpy as np
import pytest
from kernel_cases import M, N, assert_close
from numpy.testing import assert_allclose, assert_array_equal

from skkaczmarz._kernels import panels, passes, simd
from skkaczmarz._kernels.rows import Rows


def test_unknown_instruction_set():
    with pytest.raises(ValueError, match="cannot run"):
        simd.use_instruction_set("abacus")


def test_reading_rows(case):
    chosen = np.array([M - 1, 3, 0, 0], np.intp)
    assert_close(passes.densify(case.rows, chosen), case.A[chosen])
    assert_close(passes.squared_norms(case.rows), (case.A**2).sum(axis=1))


def test_column_moments(case):
    rows, shift = case.rows, case.shift
    d = case.X if rows.sparse else case.X - shift
    for given, weights in (case.weights, case.weights), (None, np.ones(len(d))):
        mean, squares, least, largest = passes.column_moments(
            rows, given, weights.sum()
        )
        assert_close(mean, np.average(d, 0, weights))
        assert_close(squares, weights @ (d - mean) ** 2)
        sizes = weights @ d**2 + shift**2
        assert_allclose([least, largest], [sizes.min(), sizes.max()])


@pytest.mark.parametrize("count", [1, 2, 7, 11, 16, 41])
@pytest.mark.parametrize("kernel", [passes, panels])
def test_residual_products(kernel, count, case, rng):
    vectors, b = rng.standard_normal((count, N)), rng.standard_normal((M, count // 2))
    products, squares = kernel.residual_products(case.rows, case.weights, b, vectors)
    A = case.X - case.shift
    residuals = np.pad(b.T, [(0, count - count // 2), (0, 0)]) - vectors @ A.T
    assert_close(products, (case.weights * residuals) @ A)
    assert_close(squares, residuals**2 @ case.weights)


def test_sketch_is_one_sparse_map_of_the_weighted_rows(case):
    mixing, sketch = np.zeros((12, M)), np.zeros((12, N))
    passes.sketch(Rows(np.eye(M)), None, 7, 100, mixing)
    passes.sketch(case.rows, case.weights, 7, 100, sketch)
    assert_array_equal(
        np.count_nonzero(mixing.reshape(passes.N_BANDS, -1, M), axis=1), 1
    )
    assert_close(sketch, mixing * np.sqrt(case.weights) @ case.A)


def test_row_uniforms_depend_on_seed_and_row_alone():
    draws = passes.row_uniforms(1, 0, 100_000)
    assert_array_equal(passes.row_uniforms(1, 40, 10), draws[40:50])
    assert not np.isin(passes.row_uniforms(2, 0, 10), draws).any()
    assert_allclose(np.sort(draws), np.linspace(0, 1, len(draws)), atol=0.01)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(7, 1031, 3), (1, 5, 1), (12, 512, 4)])
def test_combinations_of_dense_rows(instruction_set, shape, dtype, rng):
    m, n, count = shape
    X, shift = rng.standard_normal((m, n)).astype(dtype), rng.standard_normal(n)
    factors, out = rng.standard_normal((m, count)), np.ones((count, n))
    passes.combine_dense_rows(Rows(X, shift), factors, out)
    assert_close(out, 1 + factors.T @ (X - shift))
