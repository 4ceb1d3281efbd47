"""``recover_sparse`` where the columns are alike or the non-zeros cluster."""

import numpy as np
import pytest
from helpers import relative_error, with_peak_bytes
from numpy.testing import assert_array_equal
from scipy import fft, linalg, ndimage
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr
from sensing_cases import assert_exact, convolution, gaussian, plant, with_noise

from skkaczmarz import recover_sparse


def ricker(times):
    """Return the wavelet of seismology, of 20 Hz, at samples 4 ms apart."""
    squares = (np.pi * 20 * 0.004 * times) ** 2
    return (1 - 2 * squares) * np.exp(-squares)


def spaced_spikes(rng, n, spacing):
    x, places = np.zeros(n), np.arange(spacing // 2, n - spacing, spacing)
    x[places + rng.integers(spacing // 4, size=len(places))] = rng.choice(
        [-1, 1], len(places)
    ) * rng.uniform(1, 2, len(places))
    return x


def error_on_the_true_support(A, b, x):
    (support,) = x.nonzero()
    columns = np.transpose([A @ np.eye(1, len(x), j)[0] for j in support])
    return relative_error(np.linalg.lstsq(columns, b, rcond=None)[0], x[support])


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("size", [None, 3])
def test_three_spikes_under_a_ricker_wavelet(wrap, size):
    A, x = linalg.toeplitz(ricker(np.arange(61))), np.zeros(61)
    x[[10, 30, 41]] = -0.4, 1, 0.5
    assert_exact(recover_sparse(wrap(A), A @ x, size, random_state=0), x)


def test_a_long_trace_is_deconvolved_without_its_matrix(rng):
    A, x = convolution(ricker(np.arange(-30, 31)), 4096), spaced_spikes(rng, 4096, 40)
    result, peak = with_peak_bytes(recover_sparse, A, A @ x, random_state=0)
    assert_exact(result, x)
    assert peak < 150 * x.nbytes


@pytest.mark.parametrize("n", [256, 2048], ids=["factorised", "iterative"])
def test_noisy_deblurring_comes_near_the_fit_on_the_true_support(n, rng):
    A = convolution(np.exp(-((np.arange(-12, 13) / 3) ** 2)), n)
    x = spaced_spikes(rng, n, 24)
    b = with_noise(rng, A @ x, 0.01)
    result = recover_sparse(A, b, random_state=0)
    error = relative_error(result.x, x)
    assert result.converged and error < 1.5 * error_on_the_true_support(A, b, x)
    assert result.error_estimate > error / 3
    assert len(np.setxor1d(result.support, np.flatnonzero(x))) <= 0.05 * n / 24


def test_directions_of_arrival_on_a_fine_grid(rng):
    angles = np.radians(np.arange(-90, 90))
    A, x = np.exp(1j * np.pi * np.outer(np.arange(20), np.sin(angles))), np.zeros(180)
    x[[62, 90, 118]] = 1
    b = A @ x + 0.03 * rng.standard_normal(40).view(complex)
    result = recover_sparse(A, b, 3, random_state=0)
    assert_array_equal(result.support, [62, 90, 118])
    assert relative_error(result.x, x) < 2 * error_on_the_true_support(A, b, x)


def test_signals_with_one_support_are_recovered_where_each_alone_is_not(rng):
    errors = []
    for _ in range(3):
        A, X = gaussian(rng, 20, 75), np.zeros((75, 6))
        X[rng.choice(75, 9, replace=False)] = rng.standard_normal((9, 6))
        B = A @ X
        together = recover_sparse(np.kron(A, np.eye(6)), B.ravel(), random_state=0).x
        alone = np.transpose([recover_sparse(A, b, random_state=0).x for b in B.T])
        errors.append([relative_error(x.ravel(), X.ravel()) for x in (together, alone)])
    error_together, error_alone = np.median(errors, axis=0)
    assert error_together < 1e-6 and error_alone > 0.1


def test_steps_from_their_running_sum(rng):
    A, x = np.tri(200), plant(rng, 200, rng.standard_normal(8))
    assert_exact(recover_sparse(A, A @ x, random_state=0), x)


@pytest.fixture(scope="module")
def lines_of_k_space():
    """Return A, b and x for blobs, from a third of the lines of their transform."""
    rng, side = np.random.default_rng(0), 64
    image = ndimage.gaussian_filter(rng.standard_normal((side, side)), 2, mode="wrap")
    image = np.maximum(image - image.std(), 0)
    lines = np.union1d([0, 1, 2, -2 % side, -1 % side], rng.choice(side, 18))

    def product(x):
        return fft.fft2(x.reshape(side, side), norm="ortho")[lines].ravel()

    def adjoint(y):
        full = np.zeros((side, side), complex)
        full[lines] = y.reshape(-1, side)
        return fft.ifft2(full, norm="ortho").ravel()

    A = LinearOperator((len(lines) * side, side**2), product, adjoint, dtype=complex)
    return A, with_noise(rng, A @ image.ravel(), 0.02), image.ravel()


@pytest.mark.parametrize("real", [False, True])
def test_lines_of_k_space_give_the_image_and_about_its_error(real, lines_of_k_space):
    A, b, x = lines_of_k_space
    result = recover_sparse(A, b, real=real, random_state=0)
    error = relative_error(result.x, x)
    assert result.converged and error < relative_error(lsqr(A, b)[0], x) / 4
    assert error / 3 < result.error_estimate < 10 * error


@pytest.mark.parametrize("max_iter", range(10, 70, 12))
def test_one_limit_counts_the_rounds_of_both_methods(max_iter, rng):
    A, seen = linalg.toeplitz(ricker(np.arange(61))), []
    b = with_noise(rng, A @ spaced_spikes(rng, 61, 16), 0.05)
    result = recover_sparse(
        A, b, max_iter=max_iter, callback=seen.append, random_state=0
    )
    assert result.n_iter == len(seen) == max_iter
    assert np.isfinite(result.x).all()


def test_ctrl_c_among_the_reweighted_projections(ctrl_c_after, rng):
    A = convolution(ricker(np.arange(-30, 31)), 2**16)
    b = A @ plant(rng, 2**16, rng.standard_normal(5000))
    ctrl_c_after(0.3)
    with pytest.raises(KeyboardInterrupt):
        recover_sparse(A, b)
