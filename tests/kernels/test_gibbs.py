"""The Gibbs kernel against the enumeration of all supports."""

from itertools import product

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import softmax

from skkaczmarz._kernels.gibbs import Chain

N_ROWS, N_COLUMNS, SLAB = 20, 6, 3.0


def test_the_chain_has_the_posterior_as_its_distribution(rng):
    A = rng.standard_normal((N_ROWS, N_COLUMNS)) + 2 * rng.standard_normal((N_ROWS, 1))
    b = A[:, :2] @ [1, -0.5] + rng.standard_normal(N_ROWS)
    offsets, size_prior = rng.normal(size=N_COLUMNS), rng.normal(size=N_COLUMNS + 2)
    supports, logs, means = np.array(list(product([0, 1], repeat=N_COLUMNS))), [], []
    for support in supports:
        covariance = np.eye(N_ROWS) + SLAB * (A * support) @ A.T
        dual = np.linalg.solve(covariance, b)
        misfit = np.linalg.slogdet(covariance)[1] + N_ROWS * np.log(b @ dual)
        logs.append(size_prior[support.sum()] + offsets @ support - misfit / 2)
        means.append(SLAB * support * (dual @ A))

    table = np.c_[A, b].T @ np.c_[A, b] + np.diag([1 / SLAB] * N_COLUMNS + [0])
    inside = np.zeros(N_COLUMNS, np.uint8)
    chain = Chain(table, inside, offsets, size_prior, SLAB, N_ROWS, 1e-10, 0)
    found = chain.run(rng.random((20_000, N_COLUMNS, 4)))
    assert_allclose(found, [softmax(logs) @ supports, softmax(logs) @ means], atol=0.01)
    # After all those sweeps, the table still holds the fit on the last support.
    (last,) = np.flatnonzero((supports == inside).all(axis=1))
    assert_allclose(table[:-1, -1] * inside, means[last], atol=1e-9)


def test_a_column_that_depends_on_the_support_never_joins_it(rng):
    table = np.array([[1, 1, 0.9], [1, 1, 0.9], [0.9, 0.9, 1]])
    inside, flat = np.zeros(2, np.uint8), np.zeros(4)
    chain = Chain(table, inside, flat[:2], flat, 1e20, 1000, 1e-10, 0)
    _, coef = chain.run(rng.random((2000, 2, 4)))
    assert inside.sum() == 1
    assert_allclose(coef, 0.45, atol=0.05)
