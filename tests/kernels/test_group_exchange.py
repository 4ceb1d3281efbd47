"""Exchanges of groups of dependent columns, against refits."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skkaczmarz._kernels.exchange import Tableau
from skkaczmarz._kernels.group_exchange import GroupTableau

BOUNDS = np.array([0, 3, 5, 6, 10, 12, 13, 15], np.intp)
N_GROUPS = len(BOUNDS) - 1


@pytest.fixture
def groups(instruction_set, rng):
    """A function that makes a tableau, and the fraction of b that groups explain."""
    A = rng.standard_normal((40, 15)) + rng.standard_normal((40, 1))
    A[:, 2] = A[:, 0] + A[:, 1]  # within a group
    A[:, 3] = A[:, 0] - A[:, 1]  # between two groups
    A[:, 12] = 0
    b = rng.standard_normal((40, 2))
    b /= np.linalg.norm(b)
    H, spans = A.T @ A, list(map(slice, BOUNDS, BOUNDS[1:]))
    blocks = [H[span, span].ravel() for span in spans]
    starts = np.cumsum([0, *map(len, blocks)], dtype=np.intp)[:-1]

    def make(size, n_rows=15):
        free, diagonal = np.zeros(15, np.uint8), H.diagonal().copy()
        columns = Tableau(H[:n_rows], diagonal, free, 2, n_rows, False, 1e-9, 1e-14)
        tableau = GroupTableau(
            columns, BOUNDS, np.concatenate(blocks), starts, free[:N_GROUPS]
        )
        tableau.reset(A.T @ b, size)
        return tableau

    def explained(subset):
        part = np.hstack([A[:, spans[group]] for group in subset])
        return np.sum((part @ np.linalg.lstsq(part, b, rcond=1e-10)[0]) ** 2)

    return make, explained


@pytest.mark.parametrize("size", [3, 4])
def test_gains_are_those_of_refits_and_need_only_the_members_rows(groups, size):
    make, explained = groups
    bases = list(combinations(range(3), size - 1))
    best = [max(explained([*base, j]) for base in bases) for j in range(3, N_GROUPS)]
    gains, _ = make(size, n_rows=6).weigh(3)
    assert (gains[:3] == -np.inf).all()
    assert_allclose(gains[3:], np.array(best) - explained(range(3)), atol=1e-12)


def test_all_groups_are_pruned_by_backward_elimination(groups):
    make, explained = groups
    tableau, expected = make(2), range(N_GROUPS)
    tableau.enter(np.arange(N_GROUPS, dtype=np.intp))
    while len(expected) > 2:
        expected = max(combinations(expected, len(expected) - 1), key=explained)
    assert tuple(tableau.subset()) == expected


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_a_tabu_search_keeps_its_fit_right_and_finds_the_best_groups(groups, size):
    make, explained = groups
    tableau = make(size)
    tableau.enter(np.arange(size, dtype=np.intp))
    tableau.run(20)
    assert tableau.explained == pytest.approx(explained(tableau.subset()), abs=1e-11)
    best = max(combinations(range(N_GROUPS), size), key=explained)
    assert tuple(tableau.best()) == best
