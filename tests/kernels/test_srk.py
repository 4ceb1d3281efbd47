"""Weighted projections, against a transcription of the paper."""

import numpy as np
import pytest
from kernel_cases import M, N, assert_close
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from transcription import algorithm_2, largest

from skkaczmarz._kernels import srk_dense, srk_sparse
from skkaczmarz._kernels.rows import Rows
from skkaczmarz._solvers.classic.iteration import PlainIteration, RealSystem
from skkaczmarz._solvers.classic.options import StepOptions


def run_srk(rows, b, order, size, forced, by_sign=False, x0=None, n_calls=1):
    n = rows.n_columns
    x, inside = np.zeros(n) if x0 is None else x0.copy(), np.ones(n, np.uint8)
    kernel = srk_sparse if rows.sparse else srk_dense
    for j in np.array_split(np.arange(1, len(order) + 1, dtype=np.intp), n_calls):
        steps = order[j - 1], b[order[j - 1]], j**-0.5, np.maximum(size, n + 1 - j)
        kernel.weighted_steps(rows, *steps, 0.9, x, inside, forced.view("u1"), by_sign)
    return x, np.flatnonzero(inside)


@pytest.mark.parametrize("by_sign", [False, True])
@pytest.mark.parametrize("n_forced", [0, 3])
def test_weighted_steps(case, rng, by_sign, n_forced):
    b, order = rng.standard_normal(M), rng.integers(M, size=300, dtype=np.intp)
    forced = rng.permutation(N) < n_forced

    def priority(x):
        return np.where(forced, np.inf, x if by_sign else abs(x))

    expected = algorithm_2(case.A, b, 12, order, 0.9, priority=priority)
    for n_calls in (1, 7):
        x, support = run_srk(case.rows, b, order, 12, forced, by_sign, n_calls=n_calls)
        assert_close(x, expected)
        assert_array_equal(support, np.sort(largest(priority(expected), 12)))


@pytest.mark.parametrize("by_sign", [False, True])
@pytest.mark.parametrize("n", [1, 2, 3, 64, 65, 700])
def test_centred_sparse_steps_equal_dense_ones(rng, n, by_sign):
    X = rng.uniform(2, 3, (200, n)) * (rng.random((200, n)) < 4 / (n + 8))
    b, order = rng.standard_normal(200), rng.integers(200, size=3000, dtype=np.intp)
    shift, steps = X.mean(axis=0), (b, order, 1 + n // 10, np.zeros(n, bool), by_sign)
    x, support = run_srk(Rows(sparse.csr_array(X), shift), *steps)
    dense_x, dense_support = run_srk(Rows(X - shift), *steps)
    assert_allclose(x, dense_x, rtol=0, atol=1e-9 * abs(dense_x).max())
    assert_array_equal(support, dense_support)


@pytest.mark.parametrize("by_sign", [False, True])
def test_first_of_equal_entries_is_larger(case, rng, by_sign):
    x = rng.integers(-3, 4, N).astype(float)
    inside, forced = (rng.permutation(N) < 90).view("u1"), np.zeros(N, np.uint8)
    one_idle_step = np.zeros(1, np.intp), np.zeros(1), np.ones(1), np.array([50]), 0
    kernel = srk_sparse if case.rows.sparse else srk_dense
    kernel.weighted_steps(case.rows, *one_idle_step, x, inside, forced, by_sign)
    expected = largest(x if by_sign else abs(x), 50)
    assert_array_equal(np.flatnonzero(inside), np.sort(expected))


def test_forced_entries_stay_in_a_smaller_support(case, rng):
    order, forced = rng.integers(M, size=200, dtype=np.intp), np.arange(N) % 50 == 7
    _, support = run_srk(case.rows, np.ones(M), order, 1, forced)
    assert_array_equal(support, [7, 57, 107])


@pytest.mark.parametrize("wild", [np.nan, np.inf])
def test_a_wild_iterate_spreads_and_the_call_returns(case, rng, wild):
    order, x0 = rng.integers(M, size=200, dtype=np.intp), np.ones(N)
    x0[::2] = wild
    x, _ = run_srk(case.rows, np.ones(M), order, 5, np.zeros(N, bool), x0=x0)
    assert np.isnan(x).any()


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("size", [None, 12])
def test_implicit_centring_and_weights_equal_explicit_ones(rng, layout, size):
    X, b, shift = rng.standard_normal((M, N)), rng.standard_normal(M), rng.random(N)
    roots = np.append([0, 1], rng.random(M - 2))[:, np.newaxis]
    explicit = RealSystem(roots * (X - shift), roots[:, 0] * b)
    X[0] = b[0] = 1e300
    implicit = RealSystem(layout(X), b, shift, 7 * roots[:, 0] ** 2)
    ours, theirs = (
        PlainIteration(system, StepOptions(size), np.random.default_rng(1))
        for system in (implicit, explicit)
    )
    ours.advance(200)
    theirs.advance(200)
    assert_close(ours.x, theirs.x)
    assert_close(ours.residual_norm(), theirs.residual_norm())
    assert_array_equal(ours.support, theirs.support)
    assert ours.support.sum() == (size or N)
