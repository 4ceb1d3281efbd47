"""Each compiled loop meets NumPy on every instruction set that this CPU has."""

from types import SimpleNamespace

import numpy as np
import pytest
from kernel_cases import M, N
from scipy import sparse

from skkaczmarz._kernels import simd
from skkaczmarz._kernels.rows import Rows


@pytest.fixture(params=simd.instruction_sets())
def instruction_set(request):
    simd.use_instruction_set(request.param)
    yield
    simd.use_instruction_set(request.config.getoption("--instruction-set"))


@pytest.fixture(
    params=[
        (np.asarray, np.float64, False),
        (np.asarray, np.float64, True),
        (np.asarray, np.float32, True),
        (sparse.csr_array, np.float64, False),
        (sparse.csr_array, np.float64, True),
        (sparse.csr_array, np.float32, True),
    ],
    ids=["dense", "dense-std", "dense32-std", "csr", "csr-std", "csr32-std"],
)
def case(request, instruction_set, rng):
    """Rows for the kernels, and A, the matrix that they stand for."""
    layout, dtype, standardised = request.param
    X = (rng.standard_normal((M, N)) * (rng.random((M, N)) < 0.3)).astype(dtype)
    X[3] = 0
    shift, scale = np.zeros(N), np.ones(N)
    rows = Rows(layout(X))
    if standardised:
        shift, scale = rng.normal(0, 0.2, N), rng.uniform(0.5, 2, N)
        rows = Rows(layout(X), shift, scale)
    weights = rng.random(M) * (np.arange(M) != 5)
    return SimpleNamespace(
        rows=rows,
        X=X.astype(float),
        shift=shift,
        A=(X - shift) * scale,
        weights=weights,
    )
