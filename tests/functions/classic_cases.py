"""The two functions, and the systems that their tests share."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from transcription import algorithm_1, algorithm_2

from skkaczmarz import randomized_kaczmarz, sparse_randomized_kaczmarz

SIZE = 8
RK = randomized_kaczmarz
SRK = partial(sparse_randomized_kaczmarz, support_size=SIZE)
# All that a complex system can take too.
EVERY_OPTION = {"rows": "greedy", "block_size": 3, "quantile": 0.9}

both_solvers = pytest.mark.parametrize("solve", [RK, SRK], ids=["rk", "srk"])
both_fields = pytest.mark.parametrize("field", [float, complex])
both_layouts = pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])


def literal(solve, A, b, rows, **options):
    if solve is RK:
        return algorithm_1(A, b, rows, **options)
    return algorithm_2(A, b, SIZE, rows, **options)


def make_system(field=float, shape=(90, 37), density=0.5):
    rng = np.random.default_rng(0)

    def draw(size):
        real, imaginary = rng.standard_normal((2, *size))
        return real if field is float else real + 1j * imaginary

    A = draw(shape) * (rng.random(shape) < density)
    x = draw(shape[1:]) * (rng.permutation(shape[1]) < 3)
    return A, A @ x, x


def drawn_by_norm(A, shape, seed):
    cumulative = np.cumsum(np.linalg.norm(A, axis=1) ** 2)
    uniforms = np.random.default_rng(seed).random(shape)
    return np.searchsorted(cumulative / cumulative[-1], uniforms, "right")


def as_operators(A, n_blocks):
    return [aslinearoperator(block) for block in np.array_split(A, n_blocks)]


def smooth(x):
    """A prox that mixes neighbouring entries, in each column of x."""
    return 0.9 * x + 0.1 * np.roll(x, 1, axis=0)
