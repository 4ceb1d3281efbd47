"""What recover_sparse recovers from fast operators, and how quickly, beside spgl1.

    python benchmarks/sensing.py [TABLE ...] [--seeds 5]

prints Markdown tables.
"""

import argparse
from functools import partial

import numpy as np
from problems.recovery import gaussian_matrix
from scipy import fft
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from spgl1 import spgl1
from timing import describe_hardware, peak_bytes, print_header, print_row, time_in_turn

from skkaczmarz import recover_sparse

N_UNKNOWNS = 2**16
EXACT = 1e-6


def quarter_transform(n, dtype, rng):
    """Return a random quarter of the rows of the DCT or, if complex, of the FFT."""
    forward, inverse = (fft.fft, fft.ifft) if dtype is complex else (fft.dct, fft.idct)
    rows = rng.choice(n, n // 4, replace=False)

    def adjoint(y):
        full = np.zeros(n, dtype)
        full[rows] = y
        return inverse(full, norm="ortho")

    def product(x):
        return forward(x, norm="ortho")[rows]

    return LinearOperator((len(rows), n), product, adjoint, dtype=dtype)


def sparse_signal(A, size, rng):
    x, values = np.zeros(A.shape[1], A.dtype), rng.standard_normal(2 * size)
    x[rng.choice(len(x), size, replace=False)] = values.view(A.dtype)[:size]
    return x


def transform_problem(size, rng, dtype=float, n=N_UNKNOWNS):
    A = quarter_transform(n, dtype, rng)
    return A, sparse_signal(A, size, rng)


def correlated_problem(size, rng):
    rows = (
        gaussian_matrix(500, 2000, 0.5, rng) * np.geomspace(0.2, 5, 500)[:, np.newaxis]
    )
    return aslinearoperator(rows), sparse_signal(rows, size, rng)


def relative_error(found, x):
    return np.linalg.norm(found - x) / np.linalg.norm(x)


def limits(seeds):
    columns = "Exact", "Products", "Error", "error_estimate"
    print_header("Without noise, medians", "A", "k", "Told k", *columns)
    fourier = partial(transform_problem, dtype=complex)
    for name, problem, size, told in [
        ("DCT", transform_problem, 5500, False),
        ("DCT", transform_problem, 6400, True),
        ("DCT", transform_problem, 9000, False),
        ("FFT", fourier, 7800, True),
        ("500×2,000, not orthogonal", correlated_problem, 120, False),
    ]:
        trials = []
        for seed in seeds:
            A, x = problem(size, np.random.default_rng(seed))
            result = recover_sparse(A, A @ x, size if told else None, random_state=0)
            error = relative_error(result.x, x)
            trials.append((result.n_products, error, result.error_estimate))
        n_exact = sum(error < EXACT for _, error, _ in trials)
        products, *errors = np.median(trials, axis=0)
        cells = f"{n_exact} of {len(seeds)}", f"{products:.0f}"
        print_row(name, size, told, *cells, *(f"{error:.2g}" for error in errors))


def race(A, x, snr, rng):
    """Return the seconds and the errors of both. Only spgl1 is told the noise."""
    b = A @ x
    noise = rng.standard_normal(len(b)) * np.sqrt(np.mean(b**2) / snr)
    b += noise
    calls = [
        lambda: recover_sparse(A, b, random_state=0).x,
        lambda: spgl1(A, b, sigma=np.linalg.norm(noise))[0],
    ]
    (seconds,), found = time_in_turn(calls, 1)
    return *seconds, *(relative_error(each, x) for each in found)


def speed(seeds):
    columns = "Seconds", "spgl1", "Error", "spgl1", "Speed-up"
    print_header("DCT, not told k, medians", "Signal", "SNR", *columns)
    for name, snr in ("k = 3,000", np.inf), ("k = 3,000", 1000), ("1/j", np.inf):
        trials = []
        for seed in seeds:
            rng = np.random.default_rng(seed)
            A, x = transform_problem(3000, rng)
            if name == "1/j":
                x = rng.choice([-1, 1], len(x)) / (1 + rng.permutation(len(x)))
            trials.append(race(A, x, snr, rng))
        gain = np.median([theirs / ours for ours, theirs, *_ in trials])
        cells = (f"{value:.2g}" for value in np.median(trials, axis=0))
        print_row(name, snr, *cells, f"{gain:.2g}×")


def large(seeds):
    columns = "Seconds", "Error", "Peak MB", "In vectors"
    print_header("2²⁰ unknowns, DCT, k = 48,000, not told k", *columns)
    A, x = transform_problem(48_000, np.random.default_rng(seeds[0]), n=2**20)
    recover = partial(recover_sparse, A, A @ x, random_state=0)
    (seconds, (result,)), peak = time_in_turn([recover], 1), peak_bytes(recover)
    print_row(
        f"{seconds.item():.2g}",
        f"{relative_error(result.x, x):.0e}",
        f"{peak / 1e6:.0f}",
        f"{peak / x.nbytes:.0f}",
    )


TABLES = {"limits": limits, "speed": speed, "large": large}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"no table is named {' or '.join(sorted(unknown))}")
    print(describe_hardware("spgl1"))
    for name in arguments.tables or TABLES:
        TABLES[name](range(arguments.seeds))


if __name__ == "__main__":
    main()
