"""The interruptible routines give SciPy's answers, in one call or in panels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from skkaczmarz._design.factor import append_rows
from skkaczmarz._utils import linalg as ours


@pytest.fixture(params=["one call", "panels"], autouse=True)
def panel_size(request, monkeypatch):
    if request.param == "panels":
        monkeypatch.setattr(ours, "FLOPS_PER_PANEL", 1)


@pytest.fixture
def triangle(rng):
    return np.linalg.qr(rng.standard_normal((400, 150)), mode="r")


@pytest.mark.parametrize("shape", [(150,), (150, 1), (150, 200)])
@pytest.mark.parametrize("trans", "NT")
def test_solve_triangular(triangle, rng, shape, trans):
    right = rng.standard_normal(shape)
    expected = linalg.solve_triangular(triangle, right, trans=trans)
    found = ours.solve_triangular(triangle, right, trans=trans)
    assert_allclose(found, expected, atol=1e-13)


def test_cholesky_upper(triangle):
    found, failed = ours.cholesky_upper(triangle.T @ triangle)
    assert_allclose(np.abs(found), np.abs(triangle), atol=1e-12)
    assert not failed and ours.cholesky_upper(-np.eye(150))[1]


def test_invert_upper(triangle):
    assert_allclose(ours.invert_upper(triangle) @ triangle, np.eye(150), atol=1e-13)


def test_permuted_lower_factor(rng):
    matrix = rng.standard_normal((90, 40))
    expected = linalg.lu(matrix, permute_l=True)[0]
    assert_allclose(ours.permuted_lower_factor(matrix), expected, atol=1e-13)


@pytest.mark.parametrize("n_rows", [0, 200])
def test_append_rows(triangle, rng, n_rows):
    rows = rng.standard_normal((n_rows, 150))
    factor, stacked = append_rows(triangle, rows), np.vstack([triangle, rows])
    assert_allclose(factor.T @ factor, stacked.T @ stacked, atol=1e-10)


def test_product(triangle):
    assert_allclose(ours.product(triangle, triangle.T), triangle @ triangle.T)
