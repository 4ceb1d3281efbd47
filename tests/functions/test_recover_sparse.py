"""``recover_sparse``: what it recovers, what it admits, and what it refuses."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import conditioned, relative_error, with_peak_bytes
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sensing_cases import (
    assert_exact,
    assert_honest,
    gaussian,
    partial_transform,
    plant,
    quarter_transform,
    with_noise,
)

from skkaczmarz import recover_sparse

MATRICES = {
    "wide": gaussian,
    "square": lambda rng: gaussian(rng, 80, 80),
    "tall": lambda rng: gaussian(rng, 200, 80),
    "repeated rows": lambda rng: np.tile(gaussian(rng), (2, 1)),
    "tall of low rank": lambda rng: gaussian(rng, 320, 80) @ gaussian(rng),
    "ill-conditioned": lambda rng: conditioned(rng, 80, 300, 100),
    "large mean": lambda rng: gaussian(rng) + 100,
    "boolean": lambda rng: gaussian(rng) > 0,
    "complex": lambda rng: gaussian(rng) + 1j * gaussian(rng),
    "scaled columns": lambda rng: gaussian(rng) * np.geomspace(0.01, 100, 300),
    "scaled rows, correlated columns": lambda rng: (
        signal.lfilter([1], [1, -0.5], gaussian(rng))
        * np.geomspace(0.2, 5, 80)[:, None]
    ),
    "sparse": lambda rng: sparse.coo_matrix(gaussian(rng) * (gaussian(rng) > 0.8)),
}


@pytest.mark.parametrize(
    "wrap", [lambda A: A, aslinearoperator], ids=["matrix", "operator"]
)
@pytest.mark.parametrize("kind", MATRICES)
def test_exact_recovery_without_the_size(kind, wrap, rng):
    A = MATRICES[kind](rng)
    x = plant(rng, A.shape[1], rng.standard_normal(15))
    result = recover_sparse(wrap(A), A @ x, random_state=0)
    assert_exact(result, x)
    assert result.residual_norm <= 1e-8 * np.linalg.norm(A @ x)


@pytest.mark.parametrize("shape", [(50, 3), (200, 40), (1000, 10)])
@pytest.mark.parametrize("seed", range(4))
def test_a_tall_exact_system_is_solved_although_x_is_dense(shape, seed):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal(shape), rng.standard_normal(shape[1])
    assert_exact(recover_sparse(A, A @ x, random_state=0), x)


@pytest.mark.parametrize("seed", [12, 77])
def test_a_false_entry_that_shrinks_with_the_error_is_dropped(seed):
    rng = np.random.default_rng(seed)
    A = MATRICES["repeated rows"](rng)
    x = plant(rng, 300, rng.standard_normal(15))
    assert_exact(recover_sparse(A, A @ x, random_state=0), x)


def test_a_tiny_true_entry_is_kept(rng):
    A = gaussian(rng)
    x = plant(rng, 300, np.r_[rng.standard_normal(14), 1e-6])
    assert_exact(recover_sparse(A, A @ x, random_state=0), x)


@pytest.mark.parametrize("seed", [0, 1, 4, 10])
def test_an_operator_whose_lanczos_process_repeats_eigenvalues(seed):
    rng = np.random.default_rng(seed)
    A = conditioned(rng, 80, 300, 100)
    x = np.r_[rng.standard_normal(15), np.zeros(285)]
    assert_exact(recover_sparse(aslinearoperator(A), A @ x, random_state=0), x)


@pytest.mark.parametrize(
    ("dtype", "size", "told"),
    [(float, 760, True), (float, 690, False), (complex, 950, True)],
)
def test_a_transform_beyond_the_reach_of_l1_takes_two_products_a_round(
    dtype, size, told, rng
):
    A = quarter_transform(rng, 8192, dtype)
    x = plant(rng, 8192, rng.standard_normal(2 * size).view(dtype)[:size])
    result = recover_sparse(A, A @ x, size if told else None, random_state=0)
    assert_exact(result, x)
    assert result.n_products < 2 * result.n_iter + 60


@pytest.mark.parametrize("values", [[-1, 1], [1]])
def test_entries_of_equal_size_are_recovered_where_gaussian_ones_are_not(values, rng):
    A = quarter_transform(rng, 4096)
    x = plant(rng, 4096, rng.choice(values, 290))
    assert_exact(recover_sparse(A, A @ x, random_state=0), x)


def test_a_compressible_signal_beats_its_best_terms_of_a_tenth_of_the_rows(rng):
    A, sizes = quarter_transform(rng, 4096), 1 / np.arange(1, 4097)
    x = plant(rng, 4096, sizes * rng.choice([-1, 1], 4096))
    result = recover_sparse(A, A @ x, random_state=0)
    assert result.converged
    assert np.linalg.norm(result.x - x) < 1.2 * np.linalg.norm(sizes[102:])
    assert_honest(result, x)


@pytest.mark.parametrize("size", [None, 20])
@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
def test_with_noise_it_settles_near_the_fit_on_the_true_support(wrap, size, rng):
    A, x = gaussian(rng, 150, 400), plant(rng, 400, rng.uniform(1, 3, 20))
    b = A @ x + 0.2 * rng.standard_normal(150)
    oracle = relative_error(np.linalg.lstsq(A[:, x != 0], b, rcond=None)[0], x[x != 0])
    result = recover_sparse(wrap(A), b, size, random_state=0)
    assert result.converged and relative_error(result.x, x) < 1.2 * oracle
    assert 0.5 < result.error_estimate / oracle < 2
    assert_array_equal(result.support, np.flatnonzero(x))
    assert_allclose(result.residual_norm, np.linalg.norm(b - A @ result.x))


@pytest.mark.parametrize("size", [25, 100, np.int64(10**6)])
def test_support_size_is_an_upper_bound(size, rng):
    A, x = gaussian(rng), plant(rng, 300, rng.standard_normal(15))
    assert_exact(recover_sparse(A, A @ x, size, random_state=0), x)


def test_too_small_a_size_is_kept_and_shows_in_the_estimate(rng):
    A, x = gaussian(rng), plant(rng, 300, rng.standard_normal(15))
    result = recover_sparse(A, A @ x, 5, random_state=0)
    assert np.count_nonzero(result.x) == len(result.support) == 5
    assert result.error_estimate > relative_error(result.x, x) / 2


HOPELESS = {
    "too few rows": lambda rng: gaussian(rng, 24, 256),
    "regular subsampling": lambda rng: partial_transform(
        np.arange(0, 256, 4), 256, complex
    ),
    "low frequencies": lambda rng: partial_transform(np.arange(48), 256),
    "duplicate columns": lambda rng: np.tile(gaussian(rng, 80, 128), 2),
    "zero columns": lambda rng: gaussian(rng, 80, 256) * (np.arange(256) % 2),
    "sampled entries": lambda rng: aslinearoperator(np.eye(256)[::2]),
}


@pytest.mark.parametrize("size", [None, 20])
@pytest.mark.parametrize("kind", HOPELESS)
def test_a_wrong_answer_is_never_sure_of_itself(kind, size, rng):
    A, x = HOPELESS[kind](rng), plant(rng, 256, rng.standard_normal(20))
    result = recover_sparse(A, A @ x, size, max_iter=400, random_state=0)
    assert relative_error(result.x, x) > 0.1
    assert_honest(result, x)


def with_copied_column(rng, factors=(1,), dtype=float):
    """Return 60×100 A and x, where some idle columns are multiples of a true one."""
    A, x = gaussian(rng, 60, 100).astype(dtype), plant(rng, 100, rng.standard_normal(3))
    copies = rng.choice(np.flatnonzero(x == 0), len(factors), replace=False)
    A[:, copies] = np.outer(A[:, rng.choice(np.flatnonzero(x))], factors)
    return A, x


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("factors", [[1], [-0.1], [1, 1, 2], [1j]])
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_copies_of_a_column_share_one_place_of_the_support(noise, factors, wrap):
    for seed in range(5 if noise else 20):
        rng = np.random.default_rng(seed)
        A, x = with_copied_column(rng, factors, np.result_type(*factors, float))
        b = with_noise(rng, A @ x, noise)
        result = recover_sparse(wrap(A), b, 3, random_state=seed)
        assert len(result.support) == 3
        assert np.linalg.norm(b - A @ result.x) < (2 * noise + 1e-7) * np.linalg.norm(b)
        assert_honest(result, x)


def blurred_spikes(rng, n, width):
    A = linalg.toeplitz(np.exp(-((np.arange(n) / width) ** 2) / 2))
    return A, plant(rng, n, rng.standard_normal(12))


AMBIGUOUS = {
    "copied column": with_copied_column,
    "several copies": lambda rng: with_copied_column(rng, [1, 1, 2]),
    "crowded blur": lambda rng: blurred_spikes(rng, 48, 1.5),
    "wide blur": lambda rng: blurred_spikes(rng, 100, 3),
    "square, dense x": lambda rng: (gaussian(rng, 50, 50), rng.standard_normal(50)),
}


@pytest.mark.parametrize("kind", AMBIGUOUS)
def test_the_estimate_is_a_third_of_the_error_where_wrong_answers_fit_well(kind):
    n_too_sure = 0
    for seed in range(20):
        A, x = AMBIGUOUS[kind](np.random.default_rng(seed))
        result = recover_sparse(A, A @ x, random_state=seed)
        error = relative_error(result.x, x)
        n_too_sure += error > 1e-6 and result.error_estimate < error / 3
    assert n_too_sure <= 1


@pytest.mark.parametrize("max_iter", [1, 5])
def test_running_out_of_rounds_is_not_convergence(max_iter, rng):
    A, x, seen = gaussian(rng), plant(rng, 300, rng.standard_normal(25)), []
    result = recover_sparse(A, A @ x, max_iter=max_iter, callback=seen.append)
    assert not result.converged and result.n_iter == len(seen) == max_iter
    assert_array_equal(seen[-1], result.x)


def test_an_rtol_that_zero_meets_is_not_taken_for_accuracy(rng):
    result = recover_sparse(
        gaussian(rng), rng.standard_normal(80), rtol=5, random_state=0
    )
    assert result.converged and result.n_iter == 1 and result.error_estimate > 0.5


def test_a_looser_rtol_stops_sooner_and_zero_stops_at_rounding(rng):
    A, x = gaussian(rng), plant(rng, 300, rng.standard_normal(15))
    loose, tight = (recover_sparse(A, A @ x, rtol=rtol) for rtol in (1e-3, 0))
    assert loose.converged and tight.converged and loose.n_iter < tight.n_iter
    assert relative_error(loose.x, x) < 1e-2 and relative_error(tight.x, x) < 1e-13


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
@pytest.mark.parametrize(
    ("of_A", "of_x"), [(1e200, 1), (1e-200, 1), (1, 1e200), (1e-9, 1e-200)]
)
def test_scale_does_not_matter(wrap, of_A, of_x, rng):
    A, x = of_A * gaussian(rng), plant(rng, 300, rng.standard_normal(10))
    assert_allclose(
        recover_sparse(wrap(A), A @ x * of_x, random_state=0).x / of_x, x, atol=1e-6
    )


def test_single_precision_converges_to_what_it_allows(rng):
    A, x = (
        quarter_transform(rng, 1024, np.float32),
        plant(rng, 1024, rng.standard_normal(40)),
    )
    result = recover_sparse(A, A @ x, random_state=0)
    assert result.converged and relative_error(result.x, x) < 1e-5
    assert_array_equal(np.flatnonzero(result.x), np.flatnonzero(x))


def test_a_real_operator_takes_a_complex_signal(rng):
    A, x = (
        quarter_transform(rng, 512),
        plant(rng, 512, rng.standard_normal(40).view(complex)),
    )
    assert_exact(recover_sparse(A, A @ x.real + 1j * (A @ x.imag), random_state=0), x)


def test_a_large_sparse_matrix_is_not_factorised(rng):
    m, n = 3000, 6000
    places = rng.integers(m, size=10 * n), np.repeat(np.arange(n), 10)
    A = sparse.csr_array((rng.choice([-1.0, 1.0], 10 * n), places))
    x = plant(rng, n, rng.standard_normal(300))
    result, peak = with_peak_bytes(recover_sparse, A, A @ x, random_state=0)
    assert_exact(result, x)
    assert peak < m * m


def test_memory_is_a_few_vectors(rng):
    A, x = quarter_transform(rng, 2**16), plant(rng, 2**16, rng.standard_normal(1000))
    result, peak = with_peak_bytes(recover_sparse, A, A @ x, random_state=0)
    assert result.converged and peak < 24 * x.nbytes


def test_a_pylops_operator(rng):
    pylops = pytest.importorskip("pylops")
    kept = pylops.Restriction(1024, rng.choice(1024, 256, replace=False))
    A, x = (
        kept @ pylops.signalprocessing.DCT(1024),
        plant(rng, 1024, rng.standard_normal(50)),
    )
    assert_exact(recover_sparse(A, A @ x, random_state=0), x)


def test_an_operator_may_reuse_its_buffers(rng):
    A, x = gaussian(rng), plant(rng, 300, rng.standard_normal(10))
    image, back = np.empty(80), np.empty(300)
    operator = SimpleNamespace(
        shape=A.shape,
        dtype=A.dtype,
        matvec=lambda v: np.matmul(A, v, out=image),
        rmatvec=lambda v: np.matmul(v, A, out=back),
    )
    assert_exact(recover_sparse(operator, A @ x, random_state=0), x)


def test_products_are_counted_and_a_seed_repeats_them(rng):
    A, x, calls = gaussian(rng), plant(rng, 300, rng.standard_normal(10)), []
    products = (lambda v, M=M: calls.append(1) or M @ v for M in (A, A.T))
    operator = LinearOperator(A.shape, *products, dtype=float)
    first, second = (recover_sparse(operator, A @ x, random_state=3) for _ in range(2))
    assert first.n_products == second.n_products == len(calls) / 2
    assert_array_equal(first.x, second.x)


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
@pytest.mark.parametrize(
    ("A", "b", "x"),
    [
        ([[2.0]], [6], [3]),
        ([[1.0], [2.0]], [2, 4], [2]),
        ([[1.0, 2.0], [3.0, 4.0]], [0, 0], [0, 0]),
        ([[0.0, 0.0]], [1], [0, 0]),
        ([[1.0, 2.0], [0.0, 0.0]], [0, 1], [0, 0]),
    ],
)
def test_degenerate_systems(wrap, A, b, x):
    result = recover_sparse(wrap(np.array(A)), b, random_state=0)
    assert_allclose(result.x, x, atol=1e-7)
    assert_allclose(result.residual_norm, np.linalg.norm(b - np.dot(A, x)), atol=1e-7)
    assert (result.error_estimate < 1e-7) == (result.residual_norm < 1e-7)


SMALL = np.arange(1.0, 13).reshape(3, 4) ** 2


def operator(matvec=SMALL.dot, rmatvec=SMALL.T.dot, dtype=float):
    return LinearOperator((3, 4), matvec, rmatvec, dtype=dtype)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"A": operator(rmatvec=None)}, TypeError, "rmatvec is not defined"),
        ({"A": operator(rmatvec=(1.01 * SMALL.T).dot)}, ValueError, "not the adjoint"),
        ({"A": operator(rmatvec=SMALL.T[::-1].dot)}, ValueError, "not the adjoint"),
        ({"A": operator(rmatvec=lambda y: np.zeros(4))}, ValueError, "not the adjoint"),
        (
            {"A": operator((1j * SMALL).dot, (1j * SMALL.T).dot, complex)},
            ValueError,
            "conjugat",
        ),
        ({"A": operator((1j * SMALL).dot)}, TypeError, "complex dtype"),
        ({"A": operator(lambda x: np.full(3, np.nan))}, ValueError, "matvec gave NaN"),
        ({"A": operator(lambda x: x)}, ValueError, "result of length 3"),
        ({"A": aslinearoperator(np.ones((3, 0)))}, ValueError, "not be empty"),
        ({"A": SMALL * np.inf}, ValueError, "A contains NaN or infinity"),
        ({"A": SMALL * 1e-200, "b": [1e200] * 3}, ValueError, "outside the range"),
        ({"b": [1, 2]}, ValueError, "one entry per row"),
        ({"b": [1, 2, np.nan]}, ValueError, "b contains NaN"),
        ({"support_size": 0}, ValueError, "support_size"),
        ({"support_size": 2.0}, TypeError, "support_size"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"rtol": 1e200}, ValueError, "rtol is a fraction"),
        ({"real": "yes"}, TypeError, "real must be True or False"),
        (
            {"A": LinearOperator((3, 2**40), SMALL.dot, SMALL.T.dot, dtype=float)},
            ValueError,
            "above the limit",
        ),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        recover_sparse(**{"A": SMALL, "b": [1, 2, 3], "random_state": 0, **changes})


def test_ctrl_c(ctrl_c_after, rng):
    A, b = quarter_transform(rng, 2**19), rng.standard_normal(2**17)
    ctrl_c_after(0.2)
    with pytest.raises(KeyboardInterrupt):
        recover_sparse(A, b)
