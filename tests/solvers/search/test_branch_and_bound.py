"""Ties, limits and threads of branch and bound. The kernel's tests enumerate."""

import time

import numpy as np
import pytest
from scipy.linalg import hadamard

from skkaczmarz._solvers.search import branch_and_bound
from skkaczmarz._solvers.search.branch_and_bound import (
    WORK_PER_MILLISECOND,
    BranchAndBound,
    least_work,
)

DEFAULT_WORK = 3 * WORK_PER_MILLISECOND


def prover(X, y, **options):
    A, b = X - X.mean(axis=0), (y - y.mean())[:, np.newaxis]
    A /= np.where(A.any(axis=0), np.linalg.norm(A, axis=0), 1)
    rounding = np.finfo(float).eps * (4 + len(A) ** 0.5)
    correlations = A.T @ b / np.linalg.norm(b)
    return BranchAndBound(A.T @ A, correlations, rounding=rounding, **options)


def noise(rng, n_rows, n_columns):
    return prover(rng.standard_normal((n_rows, n_columns)), rng.standard_normal(n_rows))


def duplicates(rng):
    X = rng.standard_normal((100, 10))
    y = X[:, 2:].sum(axis=1) + 0.1 * rng.standard_normal(100)
    return np.hstack([X, -X, 3 * X, X + 1, X]), y, 8, list(range(2, 10))


def full_codes(rng):
    X = np.hstack([np.eye(3)[rng.integers(3, size=500)] for _ in range(4)])
    y = X @ np.tile([0, 1, 3], 4) + 0.1 * rng.standard_normal(500)
    return X, y, 8, [0, 1, 3, 4, 6, 7, 9, 10]


def exact_fit(rng):
    X = rng.standard_normal((100, 60))
    return X, X[:, [20, 40]].sum(axis=1), 12, [*range(10), 20, 40]


def above_the_rank(rng):
    return rng.standard_normal((10, 100)), rng.standard_normal(10), 12, list(range(12))


def equal_effects(rng):
    X = hadamard(16)[:, 1:].astype(float)
    return X, X[:, 3:].sum(axis=1), 5, list(range(3, 8))


def mirrored(rng):
    """Two supports tie, and no single swap leads from one to the other."""
    X, y = rng.standard_normal((2, 50, 2)), rng.standard_normal(50)
    X[0, :, 1] = X[0, :, 0] + 0.1 * y
    return np.block([[X[0], X[1]], [X[1], X[0]]]), np.r_[y, y], 2, [0, 1]


@pytest.mark.parametrize(
    "make", [duplicates, full_codes, exact_fit, above_the_rank, equal_effects, mirrored]
)
def test_the_earliest_of_ties_is_soon_found_from_any_start(rng, make):
    X, y, size, expected = make(rng)
    proof, n = prover(X, y), X.shape[1]
    starts = [None, np.arange(n - size, n), *(rng.permutation(n)[:size] for _ in "abc")]
    for start in starts:
        supports, _, finished = proof.search(size, start=start, max_work=DEFAULT_WORK)
        assert finished and supports[0].tolist() == expected


def test_constant_and_repeated_columns_take_no_place(rng):
    x, y = rng.standard_normal((2, 20))
    proof = prover(np.c_[np.ones(20), x, x, y**2], y)
    assert proof.search(4).supports[0].tolist() == [1, 3]


@pytest.mark.parametrize("n_threads", [1, 2, 5])
def test_a_tree_that_is_taken_up_in_pieces_gives_the_same(rng, monkeypatch, n_threads):
    proof = noise(rng, 60, 40)
    expected = proof.search(7, n_best=5)
    monkeypatch.setattr(branch_and_bound, "WORK_PER_CALL", 1)
    found = proof.search(7, n_best=5, n_threads=n_threads)
    assert found.finished and found.objectives == expected.objectives
    np.testing.assert_array_equal(found.supports, expected.supports)


def test_an_unfinished_search_repeats_itself_and_keeps_what_it_met(rng):
    proof = noise(rng, 50, 300)
    first, second = (proof.search(10, max_work=DEFAULT_WORK) for _ in range(2))
    assert not first.finished and first.objectives[0] < 0.5
    np.testing.assert_array_equal(first.supports, second.supports)


def test_the_deadline_and_the_caller_can_end_a_search(rng):
    proof, seen = noise(rng, 50, 300), []
    assert not proof.search(10, deadline=time.monotonic() + 0.05, n_threads=2).finished
    found = proof.search(
        10, on_progress=lambda best: seen.append(best) or len(seen) > 1
    )
    assert not found.finished and len(seen) == 2
    assert found.objectives[0] == seen[1].objectives[0] <= seen[0].objectives[0]


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_pivot_that_is_not_positive_proves_nothing(size, n_threads):
    H = np.eye(8)
    H[0, 1] = H[1, 0] = 1.001
    correlations = np.r_[0.3, 0.2, np.full(6, 0.1)][:, np.newaxis]
    assert (
        not BranchAndBound(H, correlations).search(size, n_threads=n_threads).finished
    )


@pytest.mark.parametrize("shape", [(10, 60), (20, 150), (300, 100)])
@pytest.mark.parametrize("size", [2, 4])
def test_no_search_finishes_in_less_than_the_least_work(rng, shape, size):
    work = least_work(shape[1], size, shape[0] - 1, 0.0)
    assert not noise(rng, *shape).search(size, max_work=work).finished
