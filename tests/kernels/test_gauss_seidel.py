"""Sweeps on sparse normal equations, against the same steps in NumPy."""

import numpy as np
import pytest
from kernel_cases import M, N, assert_close
from scipy import linalg, sparse

from skkaczmarz._solvers.lstsq.extended import equations as module
from skkaczmarz._solvers.lstsq.extended.equations import CentredMatrix, Equations


def make(rng, centred, **options):
    S = rng.standard_normal((M, N)) * (rng.random((M, N)) < 0.2)
    S[3] = 0
    q = rng.random(N)
    q /= np.linalg.norm(q)
    rows, c = S, rng.standard_normal(N)
    if centred:
        rows = S - np.outer(S @ q, q)
    matrix = CentredMatrix(sparse.csr_array(S), q if centred else None)
    penalty = rng.random(M) * (np.arange(M) % 3 > 0)
    return rows, Equations(matrix, penalty, rng.standard_normal(M), c, **options)


@pytest.mark.parametrize("entries_per_call", [1, 2**25])
@pytest.mark.parametrize(
    ("centred", "bound_u", "clip_v"),
    [
        (False, False, False),
        (True, False, False),
        (True, True, False),
        (False, False, True),
    ],
)
def test_sweep(rng, monkeypatch, centred, bound_u, clip_v, entries_per_call):
    monkeypatch.setattr(module, "ENTRIES_PER_CALL", entries_per_call)
    rows, equations = make(rng, centred, bound_u=bound_u, clip_v=clip_v)
    order, u = rng.permutation(equations.live), rng.standard_normal(M)
    expected, squares = u.copy(), 0
    for i in order:
        v = rows.T @ expected - equations.c
        lack = equations.right[i] - rows[i] @ (v.clip(0) if clip_v else v)
        diagonal = rows[i] @ rows[i] + equations.penalty[i]
        step = (lack - equations.penalty[i] * expected[i]) / diagonal
        step = max(step, -expected[i]) if bound_u else step
        expected[i] += step
        squares += diagonal * step**2

    v = equations.image(u)
    assert len(order) == M - 1
    assert_close(equations.sweep(order, u, v), squares**0.5)
    assert_close(u, expected)
    assert_close(v, rows.T @ expected - equations.c)


@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize("with_gram", [False, True])
def test_a_sweep_from_zero_solves_the_triangle(rng, with_gram, upper):
    rows, equations = make(rng, centred=True)
    if not with_gram:
        equations.matrix.gram = None
    order, right = equations.live[2:], rng.standard_normal(M)
    G = (rows @ rows.T + np.diag(equations.penalty))[np.ix_(order, order)]
    expected = linalg.solve_triangular(G, right[order], lower=not upper)
    assert_close(equations.solve_triangle(right, order, upper=upper)[order], expected)
