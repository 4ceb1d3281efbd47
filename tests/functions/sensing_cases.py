"""Operators, signals and assertions that the tests of ``recover_sparse`` share."""

import numpy as np
from helpers import relative_error
from numpy.testing import assert_array_equal
from scipy import fft
from scipy.sparse.linalg import LinearOperator


def gaussian(rng, m=80, n=300):
    return rng.standard_normal((m, n))


def plant(rng, n, values):
    x = np.zeros(n, np.result_type(np.asarray(values), float))
    x[rng.choice(n, len(values), replace=False)] = values
    return x


def partial_transform(rows, n, dtype=float):
    """Return rows of the DCT or, for a complex dtype, of the Fourier transform."""
    is_complex = np.dtype(dtype).kind == "c"
    forward, inverse = (fft.fft, fft.ifft) if is_complex else (fft.dct, fft.idct)

    def adjoint(y):
        full = np.zeros(n, dtype)
        full[rows] = y
        return inverse(full, norm="ortho")

    def product(x):
        return forward(x.astype(dtype), norm="ortho")[rows]

    return LinearOperator((len(rows), n), product, adjoint, dtype=dtype)


def quarter_transform(rng, n, dtype=float):
    return partial_transform(rng.choice(n, n // 4, replace=False), n, dtype)


def assert_exact(result, x):
    assert result.converged and result.error_estimate <= 1e-8
    assert relative_error(result.x, x) < 1e-6
    assert_array_equal(result.support, np.flatnonzero(x))
    assert_array_equal(result.support, np.flatnonzero(result.x))


def assert_honest(result, x):
    error = relative_error(result.x, x)
    assert not result.converged or result.error_estimate > error / 3


def with_noise(rng, b, fraction):
    """Return b plus real noise of this fraction of its norm."""
    return b + fraction * np.sqrt(np.mean(abs(b) ** 2)) * rng.standard_normal(len(b))


def convolution(kernel, n, step=1):
    """Return every ``step``-th value of a cyclic convolution, as an operator."""
    padded = np.roll(np.pad(kernel, (0, n - len(kernel))), -(len(kernel) // 2))
    gains = fft.rfft(padded)

    def adjoint(y):
        full = np.zeros(n)
        full[::step] = y
        return fft.irfft(gains.conj() * fft.rfft(full), n)

    def product(x):
        return fft.irfft(gains * fft.rfft(x), n)[::step]

    return LinearOperator((n // step, n), product, adjoint, dtype=float)
