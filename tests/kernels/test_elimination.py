"""The sparse Gram matrix and its factor, against dense algebra."""

import numpy as np
import pytest
from kernel_cases import assert_close
from scipy import sparse
from tables import CONTAINERS

from skkaczmarz._solvers.lstsq.extended import gram
from skkaczmarz._solvers.lstsq.extended.gram import EliminationPlan, SparseFactor


def triangle_of(S):
    return gram.lower_triangle(sparse.csr_array(S), sparse.csr_array(S.T))


@pytest.mark.parametrize("density", [0, 0.01, 0.05, 0.5])
def test_gram_and_factor(rng, density):
    S = rng.standard_normal((60, 90)) * (rng.random((60, 90)) < density)
    p = S @ np.full(90, 90**-0.5)
    H, triangle = S @ S.T + np.eye(60), triangle_of(S)
    assert_close(sparse.csr_array(triangle[::-1], H.shape).toarray(), np.tril(H, -1))
    plan, right = EliminationPlan(triangle), rng.standard_normal(60)
    assert plan.is_affordable(np.inf)
    order = plan.order.result()[0].argsort()
    filled = np.linalg.cholesky(H[np.ix_(order, order)])
    assert plan.order.least_entries == np.count_nonzero(np.tril(filled, -1))
    found = SparseFactor(plan, H.diagonal(), p).solve(right)
    assert np.allclose(found, np.linalg.solve(H - np.outer(p, p), right), atol=1e-10)


def test_a_tree_with_a_hub_does_not_fill_in(rng):
    parents = (rng.random(499) * np.arange(1, 500) * rng.integers(2, size=499)).astype(
        int
    )
    plan = EliminationPlan(triangle_of((np.eye(500)[1:] - np.eye(500)[parents]).T))
    assert plan.is_affordable(20) and plan.order.least_entries == 499


def test_a_gram_matrix_grows_as_needed_but_within_its_bound(rng, monkeypatch):
    monkeypatch.setattr(gram, "ENTRIES_PER_CHUNK", 0)
    S = np.repeat(np.eye(40), 4, axis=0) * rng.random((160, 1))
    found = sparse.csr_array(triangle_of(S)[::-1], (160, 160))
    assert_close(found.toarray(), np.tril(S @ S.T, -1))
    assert triangle_of(np.repeat(np.eye(4), 40, axis=0)) is None


def test_unsorted_indices_give_the_same_gram_matrix(rng):
    S = rng.standard_normal((30, 40)) * (rng.random((30, 40)) < 0.2)
    unsorted = CONTAINERS["unsorted csr"]
    triangle = gram.lower_triangle(unsorted(S), unsorted(S.T))
    found = sparse.csr_array(triangle[::-1], (30, 30))
    assert_close(found.toarray(), np.tril(S @ S.T, -1))
