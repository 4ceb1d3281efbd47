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


def make_tableau(H, capacity=None):
    forced = np.zeros(len(H), np.uint8)
    return Tableau(
        H, H.diagonal().copy(), forced, 1, capacity or len(H), False, 1e-11, 1e-14
    )


def swaps_of(subset, width):
    outside = set(range(width)) - set(subset)
    return [{*subset, j} - {i} for i in subset for j in outside]


def test_an_empty_tableau_fills_by_forward_selection(normal_equations):
    H, c, explained = normal_equations
    tableau, expected = make_tableau(H), set()
    tableau.reset(c, 4)
    tableau.enter(np.arange(0, dtype=np.intp))
    for _ in range(4):
        larger = ({*expected, j} for j in range(len(H)) if j not in expected)
        expected = max(larger, key=explained)
    assert set(tableau.subset()) == expected


def test_a_full_tableau_is_pruned_by_backward_elimination(normal_equations):
    H, c, explained = normal_equations
    tableau, expected = make_tableau(H), range(len(H))
    tableau.reset(c, 4)
    tableau.enter(np.arange(len(H), dtype=np.intp))
    while len(expected) > 4:
        expected = max(combinations(expected, len(expected) - 1), key=explained)
    assert set(tableau.subset()) == set(expected)


def test_a_tabu_search_makes_the_best_swap_that_does_not_turn_back(normal_equations):
    """With 4 of 11 columns, one stays out for three moves, and one stays in for two."""
    H, c, explained = normal_equations
    path, left, entered = [set(range(4))], [], []
    while len(path) - 1 - max(range(len(path)), key=lambda k: explained(path[k])) < 6:
        allowed = [
            subset
            for subset in swaps_of(path[-1], len(H))
            if subset.isdisjoint(left[-3:]) and subset.issuperset(entered[-2:])
        ]
        path.append(max(allowed, key=explained))
        left += path[-2] - path[-1]
        entered += path[-1] - path[-2]
    tableau = make_tableau(H)
    tableau.reset(c, 4)
    tableau.enter(np.arange(4, dtype=np.intp))
    tableau.run(6)
    assert set(tableau.subset()) == path[-1]
    assert tableau.explained == pytest.approx(explained(path[-1]), abs=1e-12)
    assert set(tableau.best()) == max(path, key=explained)


def test_random_subsets_lead_to_the_best_one(normal_equations):
    H, c, explained = normal_equations
    tableau = make_tableau(H)
    tableau.reset(c, 5)
    tableau.descend_from_random(200, 1, 0, 1e-10)
    best = max(combinations(range(len(H)), 5), key=explained)
    assert tuple(tableau.best()) == best
    assert tableau.record == pytest.approx(explained(best), abs=1e-12)


def test_rounding_cannot_renew_the_patience_for_ever(instruction_set):
    """On powers of a year, each visit to a subset changes its value a little."""
    t = np.linspace(2015, 2025, 300)[:, np.newaxis]
    A = np.column_stack([t ** np.arange(1, 4), np.sin(t)])
    A -= A.mean(axis=0)
    H = np.corrcoef(A.T)
    tableau = make_tableau(np.ascontiguousarray(H[:3, :3]))
    tableau.reset(np.ascontiguousarray(H[:3, 3:]), 2)
    tableau.enter(np.arange(2, dtype=np.intp))
    tableau.run(20)
    assert tableau.move < 200


def test_each_target_of_a_batch_descends_to_a_local_minimum(normal_equations):
    H, c, explained = normal_equations
    starts = np.array([[5, 6, -1, -1], [-1] * 4, [0, 1, 2, 3]], np.intp)
    subsets, (before, after) = make_tableau(H, 5).descend_each(
        np.tile(c, (3, 1, 1)), 4, starts, 0.0, 100
    )
    assert_array_equal((subsets >= 0).sum(axis=1), [4, 4, 4])
    assert before[2] == pytest.approx(explained(range(4)))
    for padded, found in zip(subsets, after, strict=True):
        subset = padded[padded >= 0]
        assert found == pytest.approx(explained(subset))
        assert found > max(map(explained, swaps_of(subset, len(H))))


def test_swap_gains_are_those_of_refits(normal_equations):
    H, c, explained = normal_equations
    inverse, forced = np.linalg.inv(H[:3, :3]), np.array([1, 0, 0], np.uint8)
    T, x = inverse @ H[:3], inverse @ c[:3]
    pivots, gradient = (H - H[:, :3] @ T).diagonal().copy(), c - H[:, :3] @ x
    variances = inverse.diagonal().copy()
    gains = best_swap_gains(T, variances, x, forced, pivots, gradient, False, 1e-11)
    refits = [max(explained([0, 1, j]), explained([0, 2, j])) for j in range(3, len(H))]
    assert_close(gains[3:], np.array(refits) - explained(range(3)))


def test_a_fresh_fit_solves_the_normal_equations(normal_equations):
    H, c, explained = normal_equations
    tableau, chosen = make_tableau(H), np.array([1, 4, 5, 9], np.intp)
    tableau.reset(c, 4)
    columns, x, objective, square, inflation = tableau.fit(chosen, 0.0)
    inverse = np.linalg.inv(H[np.ix_(chosen, chosen)])
    assert_array_equal(columns, chosen)
    assert_close(x, inverse @ c[chosen])
    assert objective == pytest.approx(1 - explained(chosen))
    assert (square, inflation) == pytest.approx(
        (np.sum(x**2), inverse.diagonal().max())
    )
    assert tableau.fit(np.array([1, 4, 1], np.intp), 1e-11) is None
