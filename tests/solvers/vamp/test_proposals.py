"""The posterior means that start the support search."""

import numpy as np
import pytest
from scipy import sparse

from skkaczmarz._data.memory import MemoryStore
from skkaczmarz._design.design import Design
from skkaczmarz._solvers.vamp.proposals import Proposals


def last_iterate(X, Y, size, weights=None, **options):
    design = Design.measure(MemoryStore(X, Y, weights), alpha=0.0, fit_intercept=True)
    targets = np.arange(Y.shape[1])
    *_, x = Proposals.if_possible(design).iterates(targets, size, **options)
    return design.to_coef(x)


def planted(m, n, k, bimodal, seed=0):
    rng = np.random.default_rng(seed)
    X, coef = rng.standard_normal((m, n)), np.zeros((2, n))
    for row in coef:
        values = rng.choice([-1, 1], k) if bimodal else rng.standard_normal(k)
        row[rng.choice(n, k, replace=False)] = values
    return X, X @ coef.T + 5, coef


@pytest.mark.parametrize(
    ("m", "n", "k", "bimodal"),
    [(200, 800, 75, False), (200, 800, 50, True), (300, 100, 30, False)],
)
def test_every_target_is_recovered_beyond_the_reach_of_l1(m, n, k, bimodal):
    X, Y, coef = planted(m, n, k, bimodal)
    np.testing.assert_allclose(last_iterate(X, Y, k, bimodal=bimodal), coef, atol=1e-3)


@pytest.mark.parametrize("convert", [np.float32, sparse.csr_array, lambda X: X + 1e9])
def test_storage_offsets_and_deleted_rows_do_not_matter(convert):
    X, Y, coef = planted(120, 300, 20, False)
    X[:, np.flatnonzero(~coef.any(axis=0))[0]] = 3
    weights = np.arange(120) % 6.0
    Y[weights == 0] = 1e6
    np.testing.assert_allclose(
        last_iterate(convert(X), Y, 20, weights), coef, atol=1e-3
    )
