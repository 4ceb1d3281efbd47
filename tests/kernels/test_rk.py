"""Projections onto rows, against NumPy."""

import numpy as np
import pytest
from kernel_cases import M, N, assert_close
from numpy.testing import assert_allclose
from transcription import algorithm_1

from skkaczmarz._kernels import rk, unit_rows


def test_project(case, rng):
    b, order = rng.standard_normal(M), rng.integers(M, size=60, dtype=np.intp)
    start = rng.standard_normal((2, N))
    x = start.copy()
    rk.project(case.rows, order, b[order, np.newaxis], x, 0.7)
    assert_close(x[0], algorithm_1(case.A, b, order, 0.7, start[0]))
    assert_close(x[1], algorithm_1(case.A, 0 * b, order, 0.7, start[1]))


def test_project_with_drift_averaging_and_coordinate_rows(case, rng):
    order = rng.integers(-9, M, size=60, dtype=np.intp)
    A = np.vstack([case.A, np.eye(N)[::-1]])  # row ~j is the unit vector j
    drift, clock, tail_start = rng.standard_normal(N), 4, 20
    path = [np.zeros(N)]
    for t, i in enumerate(order, start=clock + 1):
        point = path[-1] + t * drift
        path.append(algorithm_1(A, np.zeros(len(A)), [i], x0=point) - t * drift)

    x, lagged = np.zeros((2, 1, N))
    travelled = rk.project(
        case.rows,
        order,
        np.empty((60, 0)),
        x,
        1,
        drift[None],
        lagged,
        clock,
        tail_start,
    )
    tail = path[tail_start - clock + 1 :]
    assert_close(x[0], path[-1])
    assert_close(x[0] - lagged[0] / len(tail), np.mean(tail, axis=0))
    assert_close(travelled, np.sum(np.diff(path, axis=0) ** 2))


@pytest.mark.parametrize("n", [16, 48, 144])
def test_sum_of_iterates_on_unit_rows(n, instruction_set, rng):
    A = rng.standard_normal((M, n), np.float32)
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    order = rng.integers(M, size=20, dtype=np.intp)
    drift, x = rng.standard_normal((2, 3, n), np.float32)
    path = [x.astype(float)]
    for a in A[order]:
        path.append(path[-1] + drift - 0.4 * np.outer(path[-1] @ a, a))
    total = unit_rows.sum_iterates(A, order, 0.4, drift, x, 6)
    assert_allclose(x, path[-1], atol=1e-4)
    assert_allclose(total, sum(path[6::6]), atol=1e-4)


def test_unit_rows_must_be_padded():
    A, order = np.zeros((2, 5), np.float32), np.zeros(1, np.intp)
    with pytest.raises(ValueError, match="padded"):
        unit_rows.sum_iterates(A, order, 1, A, A.copy(), 1)


def test_sweep_is_rk_on_the_augmented_system(case, rng):
    b, order = rng.standard_normal(M), rng.permutation(M).astype(np.intp)
    roots, ridge = np.sqrt(case.weights), 0.3
    augmented = np.hstack([roots[:, None] * case.A, np.sqrt(ridge) * np.eye(M)])
    x, duals = np.zeros((1, N)), np.zeros((1, M))
    rk.sweep(case.rows, order, case.weights, b[:, None], ridge, x, duals)
    expected = algorithm_1(augmented, roots * b, order)
    assert_close(np.append(x, np.sqrt(ridge) * duals), expected)
