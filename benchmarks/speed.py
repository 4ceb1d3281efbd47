"""Time whole fits in turn with the fastest peers.

    python benchmarks/speed.py [section ...] [--turns N] [--only TEXT ...]

Prints Markdown, in about 4 minutes. Exits with an error if an answer is worse than a
peer's. Run nothing else on the machine meanwhile.
"""

import os

# These would hold the peers' BLAS to a generic kernel or to one core. It reads them
# when it loads.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)
os.environ.pop("OPENBLAS_NUM_THREADS", None)
os.environ.pop("OMP_NUM_THREADS", None)

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import abess
import numpy as np
import spgl1
from problems.recovery import data_folder, load
from problems.speed import (
    as_frame,
    correlated,
    csr,
    gaussian_regression,
    ill_conditioned,
    many_targets,
)
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from scipy.stats import gmean
from sklearn import datasets
from sklearn.linear_model import LinearRegression, OrthogonalMatchingPursuit, Ridge
from timing import (
    describe_hardware,
    median_ratio,
    peak_bytes,
    print_header,
    print_row,
    time_in_turn,
    two_digits,
)

from skkaczmarz import KaczmarzRegressor, SparseKaczmarzRegressor

# Residual norms this close, as a fraction of ‖y − ȳ‖, count as equal.
SAME_RESIDUAL = 1e-9
# A contestant takes no more turns once it has used this many seconds on a problem.
MAX_SECONDS = 3


def fitting(estimator):
    def fit(X, y):
        estimator.fit(X, y)
        return estimator.coef_, estimator.intercept_

    return fit


def dense_fit():
    return fitting(KaczmarzRegressor(random_state=0))


def subset_fit(size):
    return fitting(SparseKaczmarzRegressor(size, random_state=0))


def omp(size):
    return fitting(OrthogonalMatchingPursuit(n_nonzero_coefs=size))


def basis_pursuit(X, y):
    # spgl1 0.0.3 calls np.isreal(A).all(), which on NumPy 2.5 needs this attribute.
    A = aslinearoperator(X)
    A.imag = np.float64(0)
    return spgl1.spg_bp(A, y)[0], 0.0


class Race(NamedTuple):
    name: str
    make: Callable
    ours: Callable
    peers: dict  # of fits, by name


def least_squares_races():
    tall = partial(gaussian_regression, 200_000, 500)
    ill = partial(ill_conditioned, 200_000, 500)
    standard = {"LinearRegression": fitting(LinearRegression(tol=1e-10))}
    # The tiny penalty lets Ridge factorise wide X, whose centred rows are dependent.
    direct = standard | {"Ridge, cholesky": fitting(Ridge(1e-9, solver="cholesky"))}
    # These take hundreds of iterations unless the columns are nearly orthogonal.
    lsqr = {"Ridge, lsqr": fitting(Ridge(0, solver="lsqr", tol=1e-10))}
    cg = {"Ridge, sparse_cg": fitting(Ridge(0, solver="sparse_cg", tol=1e-10))}
    problems = [
        ("200,000×500, no noise", partial(tall, noisy=False), direct | lsqr),
        ("200,000×500, noisy", tall, direct | lsqr),
        ("200,000×500, noisy, pandas", lambda: as_frame(*tall()), direct | lsqr),
        ("200,000×500, condition 1e4", ill, direct),
        ("200,000×500, condition 1e4, pandas", lambda: as_frame(*ill()), direct),
        ("20,000×200, correlated", partial(correlated, 20_000, 200), direct),
        (
            "20,000×200, correlated, 10 targets",
            partial(many_targets, 20_000, 200, 10),
            direct,
        ),
        (
            "20,000×200, correlated, 100 targets",
            partial(many_targets, 20_000, 200, 100),
            direct,
        ),
        ("1,200×1,000", partial(gaussian_regression, 1200, 1000), direct),
        ("1,000×8", partial(gaussian_regression, 1000, 8), direct),
        ("500×20,000", partial(gaussian_regression, 500, 20_000), direct | lsqr),
        ("CSR 1,000,000×10,000", partial(csr, 1_000_000, 10_000, 20), standard | cg),
    ]
    return [Race(name, make, dense_fit(), peers) for name, make, peers in problems]


def constrained_races():
    return [
        Race(
            "1,000×200, `positive=True`",
            partial(gaussian_regression, 1000, 200),
            fitting(KaczmarzRegressor(positive=True, random_state=0)),
            {"LinearRegression": fitting(LinearRegression(positive=True))},
        ),
        Race(
            "50 of 200,000×500, noisy",
            partial(gaussian_regression, 200_000, 500, n_active=50),
            subset_fit(50),
            {"OMP": omp(50)},
        ),
        Race(
            "200 of 2,000×10,000, no noise",
            partial(gaussian_regression, 2000, 10_000, n_active=200, noisy=False),
            subset_fit(200),
            {"OMP": omp(200), "spgl1": basis_pursuit},
        ),
        Race(
            "30 of 500×5,000, noisy",
            partial(gaussian_regression, 500, 5000, n_active=30),
            subset_fit(30),
            {
                "OMP": omp(30),
                "abess": fitting(abess.LinearRegression(support_size=30, thread=0)),
            },
        ),
    ]


def relative_residual(X, y, coef, intercept):
    X, y = X if sparse.issparse(X) else np.asarray(X), np.asarray(y)
    residual = y - X @ coef.T - intercept
    return np.linalg.norm(residual) / np.linalg.norm(y - y.mean(axis=0))


def size_in_bytes(X):
    if sparse.issparse(X):
        return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    return np.asarray(X).nbytes


def run_race(race, n_turns):
    """Print the race's row, and tell whether a peer's answer was better."""
    X, y = race.make()
    calls = [partial(fit, X, y) for fit in (race.ours, *race.peers.values())]
    calls[0]()  # the first fit of a process loads libraries
    matrix = X if sparse.issparse(X) else np.asarray(X)
    product = partial(matrix.dot, np.ones(X.shape[1]))
    seconds, (*fits, _) = time_in_turn([*calls, product], n_turns, MAX_SECONDS)
    medians = np.nanmedian(seconds, axis=0)
    residuals = np.array([relative_residual(X, y, *fit) for fit in fits])
    behind = residuals > residuals[0] + SAME_RESIDUAL
    names = ["", *race.peers]
    for k in np.flatnonzero(behind):
        names[k] += " (larger residual)"
    best, *others = sorted(range(1, len(calls)), key=lambda k: (behind[k], medians[k]))
    ratios = [f"{two_digits(median / medians[0])}×" for median in medians]
    memory = np.array([peak_bytes(calls[k]) for k in (0, best)]) / size_in_bytes(X)
    print_row(
        race.name,
        two_digits(medians[0]),
        names[best],
        f"**{ratios[best]}**",
        "; ".join(f"{names[k]} {ratios[k]}" for k in others) or "–",
        two_digits(medians[0] / medians[-1]),
        ", ".join(f"{two_digits(100 * fraction)}%" for fraction in memory),
    )
    return residuals.min() < residuals[0] - SAME_RESIDUAL


def run_races(options):
    print_header(
        "Whole fits", "Problem", "Ours (s)", "Fastest peer", "Faster by", "Other peers",
        "In `X @ v`", "Memory: ours, the peer's",
    )  # fmt: skip
    return [
        race.name
        for race in least_squares_races() + constrained_races()
        if is_chosen(race.name, options) and run_race(race, options.turns)
    ]


def is_chosen(name, options):
    return any(text in name for text in options.only)


def real_tables():
    """Yield the name, X and y of scikit-learn's tables and of the data folder's."""
    for name in ("diabetes", "breast_cancer", "digits"):
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        yield name, X, y.astype(float)
    if "SKKACZMARZ_DATA" in os.environ:
        for pattern in ("tall_*.npz", "wide_*.npz"):
            for path in sorted(data_folder().glob(pattern)):
                yield path.stem.partition("_")[2], *load(path.stem)


def run_tables(options):
    columns = "Table", "Shape", "Ours (ms)", "Faster than `LinearRegression` by"
    print_header("Real tables", *columns)
    ratios, worse = {"tall": [], "wide": []}, []
    for name, X, y in real_tables():
        if not is_chosen(name, options):
            continue
        calls = [
            partial(fit, X, y) for fit in (dense_fit(), fitting(LinearRegression()))
        ]
        seconds, fits = time_in_turn(calls, options.turns)
        own, peers = (relative_residual(X, y, *fit) for fit in fits)
        worse += [name] * bool(own > peers + SAME_RESIDUAL)
        ratio = median_ratio(seconds, 1, 0)
        ratios["tall" if len(X) > X.shape[1] else "wide"].append(ratio)
        milliseconds = two_digits(1000 * np.median(seconds[:, 0]))
        print_row(
            name, "{:,}×{:,}".format(*X.shape), milliseconds, f"{two_digits(ratio)}×"
        )
    for shape, found in ratios.items():
        if found:
            print_row(
                f"Geometric mean, {shape}", "", "", f"{two_digits(gmean(found))}×"
            )
    return worse


def run_memory(options):
    print_header(
        "Extra memory as a fraction of X", "X", "Least squares", "Support of 10"
    )
    for shape in ((200_000, 500), (100_000, 100), (1_000_000, 20)):
        for dtype in (np.float64, np.float32):
            name = f"{shape[0]:,}×{shape[1]}, {np.dtype(dtype)}"
            if not is_chosen(name, options):
                continue
            X, y = gaussian_regression(*shape, dtype)
            fractions = [
                peak_bytes(partial(fit, X, y)) / X.nbytes
                for fit in (dense_fit(), subset_fit(10))
            ]
            print_row(
                name,
                *(f"{two_digits(100 * fraction)}%" for fraction in fractions),
            )
    return []


def run_scaling(options):
    print_header("Ten times the data", "From", "Ten times the", "Fit", "Time", "Memory")
    cases = [
        ("50,000×200", "rows", lambda k: gaussian_regression(50_000 * k, 200)),
        ("CSR 100,000×2,000, 20 a row", "rows", lambda k: csr(100_000 * k, 2000, 20)),
        (
            "CSR 100,000×2,000, 20 a row",
            "entries",
            lambda k: csr(100_000, 2000, 20 * k),
        ),
    ]
    for name, what, make in cases:
        if not is_chosen(name, options):
            continue
        problems = [make(1), make(10)]
        for label, fit in (
            ("least squares", dense_fit()),
            ("support of 10", subset_fit(10)),
        ):
            calls = [partial(fit, *problem) for problem in problems]
            small, large = map(peak_bytes, calls)
            seconds, _ = time_in_turn(calls, options.turns, MAX_SECONDS)
            print_row(
                name,
                what,
                label,
                f"{two_digits(median_ratio(seconds, 1, 0))}×",
                f"{two_digits(large / small)}×",
            )
    return []


SECTIONS = {
    "fits": run_races,
    "tables": run_tables,
    "memory": run_memory,
    "scaling": run_scaling,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--turns", type=int, default=5, help="timings for each median")
    parser.add_argument(
        "--only", nargs="+", default=[""], help="the rows whose names have such a text"
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    print(describe_hardware("abess", "spgl1"))
    worse = [
        name for key in options.sections or SECTIONS for name in SECTIONS[key](options)
    ]
    if worse:
        sys.exit(f"A peer's answer was better on: {'; '.join(worse)}")


if __name__ == "__main__":
    main()
