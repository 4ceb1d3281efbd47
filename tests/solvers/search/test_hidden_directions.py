"""Columns that nearly cancel must not hide a better support from the proof."""

from itertools import combinations

import numpy as np
import pytest
from scipy import sparse

from skkaczmarz._data.memory import MemoryStore
from skkaczmarz._design.design import Design
from skkaczmarz._design.gram import Gram
from skkaczmarz._solvers.search import hidden_directions
from skkaczmarz._solvers.search.branch_and_bound import BranchAndBound

GAPS = pytest.mark.parametrize("gap", 10.0 ** -np.arange(3, 13))


def prove(X, y, size, n_best=1):
    store = MemoryStore(X, y[:, np.newaxis], None)
    design = Design.measure(store, alpha=0.0, fit_intercept=True)
    gram, correlations = Gram(design), design.gradient(np.zeros(design.coef_shape))[0].T
    proof = BranchAndBound(gram.whole(), correlations, rounding=gram.rounding)
    found = proof.search(size, n_best=n_best)
    assert found.finished
    check = hidden_directions.HiddenDirections(design, proof)
    return check.settle(found, size, n_best=n_best)


def ranked_by_qr(X, y, size):
    A, b = X - X.mean(axis=0), y - y.mean()

    def unexplained(support):
        return abs(np.linalg.qr(np.c_[A[:, support], b], mode="r")[-1, -1])

    return sorted(map(list, combinations(range(X.shape[1]), size)), key=unexplained)


@GAPS
@pytest.mark.parametrize("effect", [0, 0.3, 100])
def test_a_difference_of_two_columns_is_seen(rng, gap, effect):
    X, difference = rng.standard_normal((60, 8)), rng.standard_normal(60)
    X[:, 5] = X[:, 2] + gap * difference
    y = X[:, :3].sum(axis=1) + effect * difference + rng.standard_normal(60)
    for size in range(2, 7):
        found = prove(X, y, size)
        assert found.finished
        twins = [2, 5]
        expected = ranked_by_qr(X, y, size)[0]
        assert set(found.supports[0]) - {*twins} == set(expected) - {*twins}


@GAPS
def test_a_difference_that_other_columns_add_up_to_is_seen(rng, gap):
    X = rng.standard_normal((60, 8))
    X[:, 1] = X[:, 0] + gap * X[:, 2:6].sum(axis=1)
    y = X[:, 2:6].sum(axis=1) + 0.1 * rng.standard_normal(60)
    found = prove(X, y, 2)
    assert found.finished and found.supports[0].tolist() == [0, 1]


def test_the_runners_up_hold_a_start_and_an_end_time_too(rng):
    X, duration = rng.standard_normal((200, 7)), rng.exponential(1, 200)
    X[:, 0] = 1.7e9 + rng.uniform(0, 3e7, 200)
    X[:, 1] = X[:, 0] + duration
    y = duration + 0.01 * rng.standard_normal(200)
    found = prove(X, y, 4, n_best=5)
    np.testing.assert_array_equal(found.supports, ranked_by_qr(X, y, 4)[:5])


@pytest.mark.parametrize("matters", [False, True])
def test_a_cancellation_of_many_columns_spoils_the_proof_only_if_it_matters(
    rng, matters
):
    X, rest = rng.standard_normal((100, 14)), rng.standard_normal(100)
    X[:, 0] = X[:, 1:12].sum(axis=1) + 1e-8 * rest
    y = X[:, 3] + matters * rest + 0.5 * rng.standard_normal(100)
    assert prove(X, y, 12).finished != matters


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array, np.float32])
def test_exact_dependence_needs_no_factor(rng, monkeypatch, stored):
    monkeypatch.delattr(hidden_directions, "triangular_factor")
    codes = [np.eye(k)[rng.integers(k, size=5000)] for k in (2, 5, 20)]
    X = np.hstack([*codes, rng.standard_normal((5000, 4)), np.ones((5000, 1))])
    X = np.c_[X, X[:, -3], 3 * X[:, -2]]
    y = X[:, [0, 3, 28]].sum(axis=1) + rng.standard_normal(5000)
    found = prove(stored(X), y, 3)
    assert found.finished and found.supports[0].tolist() == [0, 3, 28]
