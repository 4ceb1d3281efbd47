"""``recover_sparse`` on the forms, units and flaws that measurements come with."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import relative_error, with_peak_bytes
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sensing_cases import (
    assert_exact,
    convolution,
    gaussian,
    plant,
    quarter_transform,
    with_noise,
)

from skkaczmarz import recover_sparse

as_matrix_and_operator = pytest.mark.parametrize(
    "wrap", [np.asarray, aslinearoperator], ids=["matrix", "operator"]
)


def diagonal(values):
    return aslinearoperator(sparse.diags_array(values))


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array, aslinearoperator])
def test_a_real_x_needs_half_the_complex_rows(wrap, rng):
    A = gaussian(rng, 60, 400) + 1j * gaussian(rng, 60, 400)
    x, seen = plant(rng, 400, rng.standard_normal(44)), []
    result = recover_sparse(
        wrap(A), A @ x, real=True, callback=seen.append, random_state=0
    )
    assert_exact(result, x)
    assert result.x.dtype == seen[0].dtype == np.float64
    assert relative_error(recover_sparse(A, A @ x, random_state=0).x, x) > 0.1


def test_a_real_x_from_rows_of_a_large_fourier_transform(rng):
    A = quarter_transform(rng, 8192, complex)
    x = plant(rng, 8192, rng.standard_normal(1200))
    assert_exact(recover_sparse(A, A @ x, real=True, random_state=0), x)


@as_matrix_and_operator
def test_a_real_x_leaves_the_imaginary_part_of_b_to_the_residual(wrap, rng):
    A, x = gaussian(rng), plant(rng, 300, rng.standard_normal(10))
    result = recover_sparse(wrap(A), A @ x + 2j, real=True, random_state=0)
    assert_exact(result, x)
    assert_allclose(result.residual_norm, 2 * 80**0.5)


@pytest.mark.parametrize("n", [256, 8192])
@pytest.mark.parametrize("chain", ["FFT", "adjoint", "both", "toreal", "complex"])
def test_pylops_operators_that_are_linear_over_the_reals(chain, n, rng):
    pylops = pytest.importorskip("pylops")
    real_fft = pylops.signalprocessing.FFT(n, real=True, dtype=float)

    def half_of(A, dtype):
        kept = rng.choice(A.shape[0], A.shape[0] // 2, replace=False)
        return pylops.Restriction(A.shape[0], kept, dtype=dtype) @ A

    phases = pylops.Diagonal(np.exp(2j * np.pi * rng.random(n // 2 + 1)), dtype=complex)
    signs = pylops.Diagonal(rng.choice([-1.0, 1.0], n))
    A, dtype = {
        "FFT": (half_of(real_fft, complex), float),
        "adjoint": (half_of(real_fft.H, float), complex),
        "both": (half_of(real_fft.H @ phases @ real_fft, float), float),
        "toreal": (half_of(phases @ real_fft, complex).toreal(), float),
        "complex": (half_of(real_fft @ signs @ real_fft.H, complex), complex),
    }[chain]
    values = rng.standard_normal(n // 16).view(dtype)[: n // 32]
    # The real FFT has no imaginary part at its first and last frequencies.
    x = np.pad(plant(rng, A.shape[1] - 2, values), 1)
    for size in None, len(values):
        result = recover_sparse(A, A @ x, size, random_state=0)
        assert_exact(result, x)
        assert result.x.dtype == dtype


def test_b_may_have_the_shape_of_the_operators_results(rng):
    pylops = pytest.importorskip("pylops")
    A = pylops.MatrixMult(gaussian(rng, 30, 60), otherdims=(4,))
    x = plant(rng, 240, rng.standard_normal(12))
    assert_exact(recover_sparse(A, A @ x.reshape(60, 4), random_state=0), x)


@pytest.mark.parametrize("dtype", [None, np.float16, np.int8])
@pytest.mark.parametrize("factor", [1, 1j])
@pytest.mark.filterwarnings("error")
def test_the_results_count_and_not_the_declared_dtype(dtype, factor, rng):
    A, x = factor * gaussian(rng), plant(rng, 300, rng.standard_normal(10))
    operator = LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=float)
    operator.dtype = dtype and np.dtype(dtype)
    assert_exact(recover_sparse(operator, A @ x, random_state=0), x)


def test_a_subclass_that_skips_the_constructor_of_linear_operator(rng):
    A, x = gaussian(rng), plant(rng, 300, rng.standard_normal(10))

    class Projector(LinearOperator):
        def __init__(self):
            self.shape, self.dtype = A.shape, A.dtype

        def _matvec(self, x):
            return A @ x

        def _rmatvec(self, y):
            return y @ A

    assert_exact(recover_sparse(Projector(), A @ x, random_state=0), x)


@pytest.mark.parametrize(("m", "n"), [(100, 256), (2048, 4096)])
def test_a_column_that_is_only_rounding_counts_as_zero(m, n, rng):
    rows, weights = rng.choice(n, m, replace=False), rng.uniform(0.5, 2, m)

    def product(x):
        signal = fft.idct(x, norm="ortho")
        return weights * (signal - signal.mean())[rows]

    def adjoint(y):
        full = np.zeros(n)
        full[rows] = weights * y.ravel()
        return fft.dct(full - full.mean(), norm="ortho")

    A = LinearOperator((m, n), lambda x: product(x.ravel()), adjoint, dtype=float)
    x = np.append(0, plant(rng, n - 1, rng.standard_normal(m // 10)))
    b = with_noise(rng, A @ x, 0.01)
    for form in [A] if m > 100 else [A, A @ np.eye(n)]:
        result = recover_sparse(form, b, random_state=0)
        assert relative_error(result.x, x) < 0.01 and abs(result.x[0]) < 1e-10
        assert result.error_estimate < 0.1


@as_matrix_and_operator
def test_noise_is_not_blown_up_at_columns_that_a_filter_fades_out(wrap, rng):
    A = gaussian(rng, 100, 256) * np.exp(-((np.arange(256) / 40) ** 2))
    x = np.append(plant(rng, 50, rng.standard_normal(8)), np.zeros(206))
    result = recover_sparse(wrap(A), with_noise(rng, A @ x, 0.01), random_state=0)
    assert relative_error(result.x, x) < 0.2
    # Most columns are unseen, and could hold as much as the others.
    assert 0.1 < result.error_estimate < 0.99


@pytest.mark.parametrize("factor", [0.03, 0.01, 0.001])
def test_noise_is_not_taken_for_entries_at_weak_columns(factor, rng):
    A = gaussian(rng, 60, 150) * np.where(np.arange(150) < 100, 1, factor)
    x = np.pad(plant(rng, 100, rng.standard_normal(8)), (0, 50))
    result = recover_sparse(A, with_noise(rng, A @ x, 0.01), random_state=0)
    assert relative_error(result.x, x) < 0.02


@pytest.mark.parametrize("factor", [1e8, 1e-8])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_one_column_in_other_units(factor, noise, rng):
    A, x = gaussian(rng), np.append(2, plant(rng, 299, rng.uniform(1, 2, 10)))
    b, units = with_noise(rng, A @ x, noise), np.append(factor, np.ones(299))
    result = recover_sparse(A * units, b, random_state=0)
    assert relative_error(result.x * units, x) < max(noise, 1e-6)
    assert_array_equal(result.support, np.flatnonzero(x))


@as_matrix_and_operator
@pytest.mark.parametrize("flaw", ["masked", "twice", "twice, negated"])
def test_rows_that_add_nothing_change_nothing(flaw, wrap, rng):
    A, x = gaussian(rng, 100, 300), plant(rng, 300, rng.uniform(1, 3, 12))
    b = with_noise(rng, A @ x, 0.05)
    factor = {"masked": 0, "twice": 1, "twice, negated": -1}[flaw]
    once = recover_sparse(A, b, random_state=0)
    result = recover_sparse(
        wrap(np.vstack([A, factor * A])), np.append(b, factor * b), random_state=0
    )
    assert_array_equal(result.support, np.flatnonzero(x))
    assert_allclose(result.x, once.x, atol=1e-6)
    assert_allclose(result.residual_norm, np.hypot(1, factor) * once.residual_norm)


def test_a_mask_on_a_large_transform_is_as_quick_as_its_rows(rng):
    A, x = quarter_transform(rng, 8192), plant(rng, 8192, rng.uniform(1, 3, 100))
    mask = rng.random(2048) < 0.5
    b = mask * with_noise(rng, A @ x, 0.05)
    result = recover_sparse(diagonal(1.0 * mask) @ A, b, random_state=0)
    assert_array_equal(result.support, np.flatnonzero(x))
    assert result.n_products < 2 * result.n_iter + 60


@as_matrix_and_operator
def test_rows_that_mix_others_add_no_evidence_about_the_noise(wrap, rng):
    A, x = gaussian(rng, 100, 300), plant(rng, 300, rng.uniform(1, 3, 12))
    b = with_noise(rng, A @ x, 0.05)
    mixing = np.linalg.qr(gaussian(rng, 250, 100))[0]
    result = recover_sparse(wrap(mixing @ A), mixing @ b, random_state=0)
    assert_array_equal(result.support, np.flatnonzero(x))


def test_a_large_zero_filled_transform_adds_no_evidence_about_the_noise(rng):
    A, x = quarter_transform(rng, 8192), plant(rng, 8192, rng.uniform(1, 3, 200))
    b = with_noise(rng, A @ x, 0.1)
    result = recover_sparse(A.H @ A, A.H @ b, random_state=0)
    assert_array_equal(result.support, recover_sparse(A, b, random_state=0).support)


ROW_UNITS = {
    "three large": lambda rng: np.where(np.arange(60) < 3, 1e7, 1),
    "half small": lambda rng: np.where(np.arange(60) < 30, 1e-7, 1),
    "all different": lambda rng: 10 ** rng.uniform(-5, 5, 60),
}


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("kind", ROW_UNITS)
def test_rows_may_be_in_any_units(kind, noise, wrap, rng):
    A, x = gaussian(rng, 60, 150), plant(rng, 150, rng.uniform(1, 3, 12))
    b, units = with_noise(rng, A @ x, noise), ROW_UNITS[kind](rng)
    result = recover_sparse(wrap(A * units[:, None]), b * units, random_state=0)
    assert relative_error(result.x, x) < max(noise, 1e-6)
    assert_array_equal(result.support, np.flatnonzero(x))


@pytest.mark.parametrize("n_changed", [3, 2048])
def test_the_rows_of_a_large_operator_may_be_in_any_units(n_changed, rng):
    exponents = np.pad(rng.uniform(0, 8, n_changed), (0, 2048 - n_changed))
    A = diagonal(10**exponents) @ quarter_transform(rng, 8192)
    x = plant(rng, 8192, rng.standard_normal(300))
    assert_exact(recover_sparse(A, A @ x, random_state=0), x)


@pytest.mark.parametrize("weakest", [0.03, 1e-6])
def test_weak_rows_with_the_same_noise_as_the_others_stay_weak(weakest, rng):
    A = gaussian(rng, 150, 300) * np.geomspace(weakest, 1, 150)[:, None]
    x = plant(rng, 300, rng.uniform(1, 3, 8))
    b = with_noise(rng, A @ x, 0.01)
    oracle = relative_error(np.linalg.lstsq(A[:, x != 0], b, rcond=None)[0], x[x != 0])
    assert relative_error(recover_sparse(A, b, random_state=0).x, x) < 1.5 * oracle


@pytest.mark.parametrize("seed", range(10))
def test_a_tiny_system_with_badly_scaled_rows_admits_its_error(seed):
    rng = np.random.default_rng(seed)
    A, x = gaussian(rng, 3, 5) * [[1e4], [1], [1e-4]], rng.standard_normal(5)
    result = recover_sparse(aslinearoperator(A), A @ x, random_state=0)
    assert relative_error(result.x, x) / 3 < result.error_estimate <= 1


def test_empty_columns_cost_nothing(rng):
    n, used = 2**25, np.sort(rng.choice(2**25, 100, replace=False))
    places = rng.integers(200, size=2000), np.repeat(used, 20)
    A = sparse.csr_array((rng.standard_normal(2000), places), shape=(200, n))
    b = A[:, used[:5]] @ np.arange(1.0, 6)
    result, peak = with_peak_bytes(recover_sparse, A, b, 5, random_state=0)
    assert_array_equal(result.support, used[:5])
    assert_allclose(result.x[used[:5]], np.arange(1.0, 6))
    assert peak < 1.05 * result.x.nbytes


def test_a_small_operator_is_asked_for_no_more_than_its_matrix(rng):
    A, x = convolution(np.hanning(9), 128), plant(rng, 128, [1, -1, 2])
    products = SimpleNamespace(shape=A.shape, matvec=A.matvec, rmatvec=A.rmatvec)
    result = recover_sparse(products, A @ x, random_state=0)
    assert_exact(result, x)
    assert result.n_products < 128 + 20
