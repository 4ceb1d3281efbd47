"""Compressed sensing of signals: random measurements, and those that people have.

A builder takes a generator and returns a ``Problem``. Several are rebuilt from the
descriptions in spgl1's and PyLops' tutorials, and in Sparco (van den Berg, Friedlander,
Hennenfent, Herrmann, Saab and Yılmaz, ACM Transactions on Mathematical Software, 2009).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import fft, linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .recovery import gaussian_matrix


class Problem(NamedTuple):
    """b = A x + noise.

    With a redundant dictionary many x give one signal. ``to_signal`` then maps x to
    that signal, on which the error is measured.
    """

    A: object
    b: np.ndarray
    x: np.ndarray
    noise_norm: float
    to_signal: Callable | None = None

    def error(self, found):
        to_signal = self.to_signal or np.asarray
        return norm(to_signal(found - self.x)) / norm(to_signal(self.x))


def measured(A, x, rng, *, deviation=0.0, decibels=None, to_signal=None):
    """Add white noise of a standard deviation, or so many decibels below the signal."""
    b = A @ x
    if decibels is not None:
        deviation = np.sqrt(np.mean(abs(b) ** 2) / 10 ** (decibels / 10))
    noise = deviation * normal(len(b), rng, b.dtype)
    return Problem(A, b + noise, x, norm(noise), to_signal)


def normal(length, rng, dtype=float):
    """Return real or complex Gaussian entries of unit variance."""
    if np.dtype(dtype).kind == "c":
        return rng.standard_normal(2 * length).view(complex) / np.sqrt(2)
    return rng.standard_normal(length)


def spikes(n, size, rng, dtype=float):
    """Return a vector with Gaussian entries at ``size`` random places."""
    x = np.zeros(n, dtype)
    x[rng.choice(n, size, replace=False)] = normal(size, rng, dtype)
    return x


def as_operator(forward, adjoint, in_shape, out_shape, dtype=float):
    """Wrap two functions between arrays of these shapes as an operator on vectors."""
    return LinearOperator(
        (np.prod(out_shape), np.prod(in_shape)),
        lambda x: forward(x.reshape(in_shape)).ravel(),
        lambda y: adjoint(y.reshape(out_shape)).ravel(),
        dtype=dtype,
    )


def zero_filled(values, places, shape):
    full = np.zeros(shape, values.dtype)
    full[places] = values
    return full


def ricker_wavelet(seconds):
    """Return the wavelet of seismology, with its peak frequency at 20 Hz."""
    phase = (20 * np.pi * seconds) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


def cosine_basis(n):
    return fft.idct(np.eye(n), axis=0, norm="ortho")


def quarter_transform(n, rng, dtype=float):
    """Return a random quarter of the rows of the DCT or, if complex, of the FFT."""
    forward, inverse = (fft.fft, fft.ifft) if dtype is complex else (fft.dct, fft.idct)
    rows = rng.choice(n, n // 4, replace=False)
    return as_operator(
        lambda x: forward(x, norm="ortho")[rows],
        lambda y: inverse(zero_filled(y, rows, n), norm="ortho"),
        n,
        len(rows),
        dtype,
    )


def random_transform(size, rng, n=2**16, dtype=float, signs=False, **noise):
    """Gaussian non-zeros, or ones with random signs."""
    A, x = quarter_transform(n, rng, dtype), spikes(n, size, rng, dtype)
    return measured(A, np.sign(x) if signs else x, rng, **noise)


def compressible(rng, n=2**16):
    """The j-th largest entry is ±1/j."""
    A = quarter_transform(n, rng)
    return measured(
        A, rng.choice([-1, 1], n) / rng.permutation(np.arange(1, n + 1)), rng
    )


def correlated(size, rng):
    """An operator with correlated columns, and rows of unequal norm."""
    A = gaussian_matrix(500, 2000, 0.5, rng) * np.geomspace(0.2, 5, 500)[:, np.newaxis]
    return measured(aslinearoperator(A), spikes(2000, size, rng), rng)


def orthonormal_rows(rng, deviation=0.0):
    """From spgl1's tutorial: 14 non-zeros of 128, and 50 random orthonormal rows."""
    A = linalg.orth(rng.standard_normal((128, 50))).T
    return measured(A, spikes(128, 14, rng), rng, deviation=deviation)


def fourier_rows(rng):
    """From spgl1's tutorial: the same sizes, with rows of the Fourier matrix."""
    A = linalg.dft(128, scale="sqrtn")[rng.permutation(128)[:50]]
    return measured(A, spikes(128, 14, rng, complex), rng)


def shared_support(n_rows, size, rng):
    """Six signals of length 150 with one support, measured by one Gaussian matrix."""
    G, X = rng.standard_normal((n_rows, 150)) / np.sqrt(n_rows), np.zeros((150, 6))
    X[rng.permutation(150)[:size]] = rng.standard_normal((size, 6))
    A = as_operator(G.dot, G.T.dot, X.shape, (n_rows, 6))
    return measured(A, X.ravel(), rng)


def block_diagonal(rng):
    """Twenty signals of length 50 with 40 non-zeros in all, and 20 rows for each."""
    A = linalg.block_diag(*[rng.standard_normal((20, 50))] * 20)
    return measured(A, spikes(1000, 40, rng), rng)


def directions_of_arrival(rng):
    """Three sources, 20 sensors half a wavelength apart, and a grid of one degree."""
    sines = np.sin(np.radians(np.arange(-90, 90)))
    A = np.exp(1j * np.pi * np.arange(20)[:, np.newaxis] * sines) / np.sqrt(20)
    places = np.array([65, 88, 115]) + rng.integers(-7, 8, size=3)
    x = zero_filled(np.exp(2j * np.pi * rng.random(3)), places, 180)
    return measured(A, x, rng, decibels=30)


def seismic_trace(rng, n=61, deviation=0.0):
    """From PyLops: three reflectors under a wavelet. A longer trace has 4% of them."""
    three = zero_filled(np.array([-0.4, 1, 0.5]), [10, 30, 41], n)
    x = three if n == 61 else spikes(n, n // 25, rng)
    A = linalg.toeplitz(ricker_wavelet(0.004 * np.arange(n)))
    return measured(A, x, rng, deviation=deviation)


def interpolation(rng):
    """From PyLops: three cosines at 40 of 200 times, on a grid of 2,048 frequencies."""
    waves = fft.ifft(np.eye(200, 2048), norm="ortho")
    x = zero_filled(np.ones(6, complex), [25, 41, 66, -66, -41, -25], 2048)
    return measured(waves[rng.permutation(200)[:40]], x, rng, to_signal=waves.dot)


def binary_masks(rng, decibels=None):
    """A single-pixel camera: 250 masks of zeros and ones, and 50 bright pixels."""
    A = (rng.random((250, 1000)) < 0.5).astype(float)
    return measured(A, abs(spikes(1000, 50, rng)), rng, decibels=decibels)


def expander(rng):
    """A sparse matrix with eight ones in each column, and 100 non-zeros."""
    rows = rng.random((2000, 500)).argsort(axis=1)[:, :8].ravel()
    parts = np.ones(len(rows)), rows, np.arange(0, len(rows) + 1, 8)
    return measured(sparse.csc_array(parts, (500, 2000)), spikes(2000, 100, rng), rng)


def cosines_and_spikes(rng):
    """Sparco 3: two cosines and 120 spikes, in a dictionary of both."""
    smooth = zero_filled(np.sqrt(512) * np.array([4, 2]), [4, 12], 1024)
    A = np.hstack([cosine_basis(1024), np.eye(1024)])
    return measured(A, np.append(smooth, spikes(1024, 120, rng)), rng)


def mixed_cosines_and_spikes(rng):
    """Sparco 5: three cosines and 60 spikes, through 300 Gaussian rows."""
    smooth = zero_filled(np.sqrt(512) * np.array([2, 3, -1]), [3, 9, 20], 1024)
    dictionary = np.hstack([cosine_basis(1024), np.eye(1024)])
    A = rng.standard_normal((300, 1024)) / np.sqrt(300) @ dictionary
    return measured(A, np.append(smooth, spikes(1024, 60, rng)), rng)


def steps(rng):
    """Sparco 10: Donoho and Johnstone's Blocks, as a sum of steps of unit norm."""
    percents = np.array([10, 13, 15, 23, 25, 40, 44, 65, 76, 78, 81])
    heights = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
    A, jumps = np.tri(1024), zero_filled(heights, 1024 * percents // 100, 1024)
    return measured(A / norm(A, axis=0), jumps * norm(A, axis=0), rng)


def jittered_samples(rng):
    """Sparco 902: three cosines, sampled at about every fifth of 1,000 points."""
    times = np.round(np.arange(0, 1000, 5) + rng.uniform(-2.5, 2.5, 200)).astype(int)
    return measured(cosine_basis(1000).T[times], spikes(1000, 3, rng), rng)


def long_blurred_trace(rng):
    """100 positive spikes in 4,096, under a Gaussian blur, at every second point."""
    offsets = fft.fftfreq(4096, 1 / 4096)
    gains, kept = fft.rfft(np.exp(-((offsets / 3) ** 2) / 2)).real, np.s_[::2]
    A = as_operator(
        lambda x: fft.irfft(gains * fft.rfft(x))[kept],
        lambda y: fft.irfft(gains * fft.rfft(zero_filled(y, kept, 4096))),
        4096,
        2048,
    )
    return measured(A, abs(spikes(4096, 100, rng)), rng, decibels=40)


def spectral_lines(rng):
    """40 lines on a grid four times finer than 700 of 2,048 samples resolve."""
    times = rng.permutation(2048)[:700]
    A = as_operator(
        lambda x: fft.ifft(x, norm="ortho")[times],
        lambda y: fft.fft(zero_filled(y, times, 8192), norm="ortho"),
        8192,
        700,
        complex,
    )
    return measured(A, spikes(8192, 40, rng, complex), rng, decibels=30)


SIGNALS = {
    "Orthonormal rows": orthonormal_rows,
    "Orthonormal rows, noisy": partial(orthonormal_rows, deviation=0.075),
    "Fourier rows": fourier_rows,
    "Shared support, 100 rows": partial(shared_support, 100, 12),
    "Shared support, 40 rows": partial(shared_support, 40, 18),
    "Block diagonal": block_diagonal,
    "Directions of arrival": directions_of_arrival,
    "Seismic trace": seismic_trace,
    "Seismic trace, noisy": partial(seismic_trace, deviation=0.1),
    "Seismic trace, longer, noisy": partial(seismic_trace, n=500, deviation=0.02),
    "Interpolation": interpolation,
    "Binary masks": binary_masks,
    "Binary masks, noisy": partial(binary_masks, decibels=50),
    "Expander": expander,
    "Cosines and spikes": cosines_and_spikes,
    "Cosines and spikes, mixed": mixed_cosines_and_spikes,
    "Steps": steps,
    "Jittered samples": jittered_samples,
    "Random DCT, noisy": partial(random_transform, 750, n=2**14, decibels=30),
    "Random DCT, compressible": partial(compressible, n=2**14),
    "Long blurred trace, noisy": long_blurred_trace,
    "Spectral lines, noisy": spectral_lines,
}
