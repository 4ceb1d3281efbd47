"""Exchanges of columns on a tableau, against refits."""

from itertools import combinations

import numpy as np
import pytest
from kernel_cases import M, assert_close
from numpy.testing import assert_array_equal

from skkaczmarz._kernels.exchange import Tableau, best_swap_gains


@pytest.fixture
def normal_equations(instruction_set, rng):
    """H and c of correlated columns, and the fraction of b that a subset explains."""
    A = rng.standard_normal((M, 11)) + rng.standard_normal((M, 1))
    b = rng.standard_normal((M, 1))
    H, c = A.T @ A, A.T @ b / np.linalg.norm(b)

    def explained(subset):
        subset = list(subset)
        return np.vdot(c[subset], np.linalg.solve(H[np.ix_(subset, subset)], c[subset]))

    return H, c, explained


def test_tableau_walks_to_the_best_subset(normal_equations):
    H, c, explained = normal_equations
    tableau = Tableau(np.hstack([H, c]), np.zeros(len(H), np.uint8), 4, False)
    tableau.enter(np.arange(4, dtype=np.intp))
    assert_array_equal(tableau.best_subset().nonzero()[0], range(4))
    tableau.walk(20)
    best = max(combinations(range(len(H)), 4), key=explained)
    assert_array_equal(tableau.best_subset().nonzero()[0], best)


def test_swap_gains_are_those_of_refits(normal_equations):
    H, c, explained = normal_equations
    inverse, forced = np.linalg.inv(H[:3, :3]), np.array([1, 0, 0], np.uint8)
    links, x = inverse @ H[:3], inverse @ c[:3]
    independent, gradient = (H - H[:, :3] @ links).diagonal().copy(), c - H[:, :3] @ x
    variances = inverse.diagonal().copy()
    gains = best_swap_gains(links, variances, x, forced, independent, gradient, False)
    refits = [max(explained([0, 1, j]), explained([0, 2, j])) for j in range(3, len(H))]
    assert_close(gains[3:], np.array(refits) - explained(range(3)))
