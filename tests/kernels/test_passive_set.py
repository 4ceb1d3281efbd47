"""Non-negative fits on a Gram matrix, against SciPy's nnls."""

import numpy as np
import pytest
from kernel_cases import M, assert_close
from scipy.optimize import nnls

from skkaczmarz._kernels.passive_set import TIED, UNFINISHED, UNIQUE, PassiveSet


def minimise(A, B, x, max_exchanges=200):
    gradients = np.ascontiguousarray((B - x @ A.T) @ A)
    noise = np.full(len(x), 1e-12)
    outcomes = PassiveSet(A.T @ A, 1e-9).minimise(
        x, gradients, noise, 1e-9, max_exchanges
    )
    assert_close(gradients, (B - x @ A.T) @ A)
    assert x.min() >= 0
    return outcomes.tolist()


@pytest.mark.parametrize("start", [0, 1])
def test_reaches_the_answer_of_nnls(instruction_set, rng, start):
    A, B = rng.random((M, 19)), rng.random((8, M))
    x = start * rng.random((8, 19))
    assert minimise(A, B, x) == [UNIQUE] * 8
    assert_close(x, [nnls(A, b)[0] for b in B])


def test_a_tie_is_not_called_unique(rng):
    A = rng.standard_normal((M, 3))[:, [0, 1, 2, 0]]
    B = np.array([[1, 1, 0, 0], [-1, 1, 1, 0]]) @ A.T
    assert minimise(A, B, np.zeros((2, 4))) == [TIED, UNIQUE]


def test_an_unfinished_fit_is_not_called_unique(rng):
    A = rng.standard_normal((M, 5))
    B = A.sum(axis=1)[np.newaxis]
    assert minimise(A, B, np.zeros((1, 5)), 2) == [UNFINISHED]
