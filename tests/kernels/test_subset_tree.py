"""Branch and bound against enumeration, on every instruction set."""

from itertools import combinations, pairwise

import numpy as np
import pytest

from skkaczmarz._solvers.search.branch_and_bound import BranchAndBound

pytestmark = pytest.mark.usefixtures("instruction_set")


def standardise(X, Y, penalty=0.0):
    """Return A, with the rows of the penalty beneath it, and B."""
    X, Y = X - X.mean(axis=0), Y - Y.mean(axis=0)
    A = np.vstack([X, np.diag(np.sqrt(penalty) * X.any(axis=0))])
    norms = np.linalg.norm(A, axis=0)
    B = np.vstack([Y, np.zeros((X.shape[1], Y.shape[1]))])
    return A / np.where(norms, norms, 1), B / np.linalg.norm(B)


def prover(A, B, **options):
    rounding = np.finfo(float).eps * (4 + len(A) ** 0.5)
    return BranchAndBound(A.T @ A, A.T @ B, rounding=rounding, **options)


def objective(A, B, support, bounds=None):
    if bounds is not None:
        spans = list(pairwise(bounds))
        support = [column for j in support for column in range(*spans[j])]
    chosen = A[:, list(support)]
    return np.sum((B - chosen @ np.linalg.lstsq(chosen, B, rcond=1e-10)[0]) ** 2)


def correlated(rng, n_rows, n_columns, n_targets=1):
    X = rng.standard_normal((n_rows, n_columns))
    X += rng.uniform(0, 2) * np.roll(X, 1, axis=1)
    coef = rng.standard_normal((n_columns, n_targets)) * (
        rng.random((n_columns, 1)) < 0.5
    )
    return X, X @ coef + 2 * rng.standard_normal((n_rows, n_targets))


@pytest.mark.parametrize("seed", range(24))
def test_the_best_supports_of_every_size_are_those_of_enumeration(seed):
    rng = np.random.default_rng(seed)
    widths = rng.integers(1, 5, 8) if seed % 3 == 0 else np.ones(10, int)
    bounds = np.r_[0, widths.cumsum()]
    X, Y = correlated(rng, rng.choice([7, 40]), bounds[-1], rng.choice([1, 1, 3]))
    if seed % 4 == 0:
        X[:, 2:5] = np.eye(3)[np.arange(len(X)) % 3]
    penalty = rng.choice([0, 5])
    A, B = standardise(X, Y, penalty)
    forced = rng.random(len(widths)) < 0.1
    ridge = A[len(X) :].diagonal().min() ** 2
    proof = prover(A, B, forced=forced, bounds=bounds, ridge=ridge)
    for size in range(forced.sum(), len(widths) + 1):
        expected = sorted(
            objective(A, B, support, bounds)
            for support in combinations(range(len(widths)), size)
            if forced[list(support)].sum() == forced.sum()
        )
        for n_best, cutoff in (1, np.inf), (1, expected[0]), (4, np.inf):
            supports, objectives, finished = proof.search(
                size, n_best=n_best, cutoff=cutoff
            )
            assert finished
            assert len(set(map(tuple, supports))) == len(expected[:n_best])
            actual = [objective(A, B, support, bounds) for support in supports]
            np.testing.assert_allclose(actual, expected[:n_best], atol=1e-10)
            np.testing.assert_allclose(objectives, actual, atol=1e-10)


@pytest.mark.parametrize(("n_rows", "penalty"), [(100, 0), (20, 0), (20, 10)])
@pytest.mark.parametrize("n_targets", [1, 2])
def test_rows_of_several_vectors_match_enumeration(rng, n_rows, penalty, n_targets):
    A, B = standardise(*correlated(rng, n_rows, 37, n_targets), penalty)
    H, products = A.T @ A, A.T @ B
    supports = np.array(list(combinations(range(37), 4)))
    x = np.linalg.solve(H[supports[:, :, None], supports[:, None]], products[supports])
    best = np.argsort(-(x * products[supports]).sum(axis=(1, 2)))[:5]
    ridge = A[n_rows:].diagonal().min() ** 2
    found = prover(A, B, ridge=ridge).search(4, n_best=5)
    np.testing.assert_array_equal(found.supports, supports[best])


@pytest.mark.parametrize(("n_rows", "penalty"), [(300, 0), (30, 0), (30, 30)])
def test_many_columns_match_enumeration(rng, n_rows, penalty):
    A, B = standardise(*correlated(rng, n_rows, 130), penalty)
    H, products = A.T @ A, A.T @ B
    supports = np.array(list(combinations(range(130), 3)))
    x = np.linalg.solve(H[supports[:, :, None], supports[:, None]], products[supports])
    best = np.argsort(-(x * products[supports]).sum(axis=(1, 2)))[:3]
    proof = prover(A, B, ridge=A[n_rows:].diagonal().min() ** 2)
    np.testing.assert_array_equal(proof.search(3, n_best=3).supports, supports[best])
    found = proof.search(3, start=supports[best[2]])
    np.testing.assert_array_equal(found.supports, supports[best[:1]])
