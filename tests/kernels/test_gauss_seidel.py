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
    p = rng.standard_normal(M) * S.any(axis=1) if centred == "shifted" else None
    if centred:
        rows = S - np.outer(S @ q if p is None else p, q)
    matrix = CentredMatrix(sparse.csr_array(S), q if centred else None, p)
    penalty = rng.random(M) * (np.arange(M) % 3 > 0)
    return rows, Equations(matrix, penalty, rng.standard_normal(M), c, **options)


@pytest.mark.parametrize("entries_per_call", [1, 2**25])
@pytest.mark.parametrize(
    ("centred", "bound_u", "clip_v"),
    [
        (False, False, False),
        (True, False, False),
        (True, True, False),
        ("shifted", False, False),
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


def test_a_sweep_from_zero_solves_the_triangle(rng):
    rows, equations = make(rng, centred=True)
    order, right = rng.permutation(equations.live), rng.standard_normal(M)
    G = (rows @ rows.T + np.diag(equations.penalty))[np.ix_(order, order)]
    expected = linalg.solve_triangular(G, right[order], lower=True)
    assert_close(equations.solve_triangle(right, order)[order], expected)
