"""Time whole fits in turn with the estimators that they replace.

    python benchmarks/speed.py [section ...] [--turns N] [--only TEXT]

Prints Markdown. Exits with an error if an answer is worse than a peer's. Run nothing
else on the machine meanwhile.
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
import kaczmarz
import numpy as np
import spgl1
from scipy import sparse
from sklearn.linear_model import LinearRegression, OrthogonalMatchingPursuit, Ridge
from speed_problems import as_frame, csr, gaussian, ill_conditioned, many_targets
from timing import (
    describe_hardware,
    median_ratio,
    peak_bytes,
    print_header,
    print_row,
    time_in_turn,
)

from skkaczmarz import KaczmarzRegressor, SparseKaczmarzRegressor, randomized_kaczmarz
from skkaczmarz._data.system import RealSystem
from skkaczmarz._solvers.classic.iteration import PlainIteration

# Residual norms this close, as a share of ‖y − ȳ‖, count as equal.
SAME_RESIDUAL = 1e-9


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
    return spgl1.spg_bp(X, y)[0], 0.0


class Race(NamedTuple):
    name: str
    make: Callable
    ours: Callable
    peers: dict  # name: (fit, the speed-up aimed at or None)


def linear_regression(target):
    return {"LinearRegression": (fitting(LinearRegression()), target)}


def races():
    tall = partial(gaussian, 200_000, 500)
    ill = partial(ill_conditioned, 200_000, 500)
    ridges = {
        "Ridge, cholesky": (fitting(Ridge(solver="cholesky")), 1.5),
        "Ridge, lsqr": (fitting(Ridge(solver="lsqr", tol=1e-10)), 1.2),
    }
    fit = dense_fit()
    return [
        Race(
            "200,000×500, no noise",
            partial(tall, noisy=False),
            fit,
            linear_regression(30),
        ),
        Race("200,000×500, noisy", tall, fit, linear_regression(10) | ridges),
        Race("200,000×500, condition 1e4", ill, fit, linear_regression(5)),
        Race(
            "200,000×500, pandas", lambda: as_frame(*tall()), fit, linear_regression(5)
        ),
        Race(
            "200,000×500, condition 1e4, pandas",
            lambda: as_frame(*ill()),
            fit,
            linear_regression(5),
        ),
        Race("500×20,000", partial(gaussian, 500, 20_000), fit, linear_regression(3)),
        Race(
            "CSR 1,000,000×10,000",
            partial(csr, 1_000_000, 10_000, 20),
            fit,
            {"LinearRegression": (fitting(LinearRegression(tol=1e-10)), 1.2)},
        ),
        Race("1,000×8", partial(gaussian, 1000, 8), fit, linear_regression(0.5)),
        Race(
            "50 of 200,000×500, noisy",
            partial(tall, n_active=50),
            subset_fit(50),
            {"OMP": (omp(50), 2)},
        ),
        Race(
            "200 of 2,000×10,000, no noise",
            partial(gaussian, 2000, 10_000, n_active=200, noisy=False),
            subset_fit(200),
            {"OMP": (omp(200), 1.5), "spgl1": (basis_pursuit, 4)},
        ),
        Race(
            "30 of 500×5,000, noisy",
            partial(gaussian, 500, 5000, n_active=30),
            subset_fit(30),
            {"abess": (fitting(abess.LinearRegression(support_size=30, thread=0)), 1)},
        ),
        # Where a direct solver is at home.
        Race(
            "1,200×1,000", partial(gaussian, 1200, 1000), fit, linear_regression(None)
        ),
        Race(
            "20,000×200, 100 targets",
            partial(many_targets, 20_000, 200, 100),
            fit,
            linear_regression(None),
        ),
        Race(
            "1,000×200, `positive=True`",
            partial(gaussian, 1000, 200),
            fitting(KaczmarzRegressor(positive=True, random_state=0)),
            {"LinearRegression": (fitting(LinearRegression(positive=True)), None)},
        ),
    ]


def residual_share(X, y, coef, intercept):
    return np.linalg.norm(y - X @ coef.T - intercept) / np.linalg.norm(y - y.mean())


def size_in_bytes(X):
    if sparse.issparse(X):
        return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    return np.asarray(X).nbytes


def run_races(options):
    print_header(
        "Whole fits", "Problem", "Peer", "Ours (s)", "Peer (s)", "Faster by", "Aim",
        "In `X @ v`", "Memory, ours", "Memory, peer", "Answer",
    )  # fmt: skip
    worse = []
    for race in races():
        if options.only not in race.name:
            continue
        X, y = race.make()
        calls = [
            partial(fit, X, y) for fit, _ in [(race.ours, 0), *race.peers.values()]
        ]
        memory = [peak_bytes(call) / size_in_bytes(X) for call in calls]  # and warm up
        product = partial(
            (X if sparse.issparse(X) else np.asarray(X)).dot, np.ones(X.shape[1])
        )
        seconds, (*fits, _) = time_in_turn([*calls, product], options.turns)
        medians = np.median(seconds, axis=0)
        residuals = [residual_share(X, y, *fit) for fit in fits]
        for k, (peer, (_, aim)) in enumerate(race.peers.items(), start=1):
            gain = residuals[k] - residuals[0]
            verdict = "better" if gain > 0 else "WORSE"
            verdict = "same" if abs(gain) <= SAME_RESIDUAL else verdict
            worse += [race.name] * (verdict == "WORSE")
            print_row(
                race.name, peer, f"{medians[0]:.3g}", f"{medians[k]:.3g}",
                f"**{median_ratio(seconds, k, 0):.2f}×**", f"{aim}×" if aim else "–",
                f"{median_ratio(seconds, 0, -1):.1f}", f"{memory[0]:.0%}",
                f"{memory[k]:.0%}", verdict,
            )  # fmt: skip
    return worse


def run_step_race(options):
    print_header(
        "One RK step, 1000×200",
        "Ours (ns)",
        "kaczmarz-algorithms (ns)",
        "Faster by",
        "Aim",
    )
    A, b = gaussian(1000, 200, noisy=False)
    n_steps = 20_000
    calls = [
        partial(randomized_kaczmarz, A, b, max_steps=n_steps, rtol=0, random_state=0),
        partial(kaczmarz.SVRandom.solve, A, b, maxiter=n_steps, tol=None),
    ]
    seconds, (ours, theirs) = time_in_turn(calls, options.turns)
    nanoseconds = np.median(seconds, axis=0) / n_steps * 1e9
    print_row(
        *(f"{t:.0f}" for t in nanoseconds),
        f"**{median_ratio(seconds, 1, 0):.0f}×**",
        "150×",
    )
    gain = residual_share(A, b, theirs, 0) - residual_share(A, b, ours.x, 0)
    return ["one RK step"] * bool(gain < -SAME_RESIDUAL)


def run_srk_steps(options):
    """Time steps alone, once the support has shrunk to its size."""
    print_header(
        "One SRK step, support of 50",
        "Rows",
        "Columns",
        "RK (ns)",
        "SRK (ns)",
        "SRK / RK",
    )
    n_steps, rng = 20_000, np.random.default_rng(0)
    cases = [
        ("dense", gaussian(1000, n, n_active=25, noisy=False), None)
        for n in (200, 1000, 10_000)
    ]
    for n in (1000, 10_000, 100_000):
        X, y = csr(100_000, n, 20)
        cases += [
            ("20 entries", (X, y), None),
            ("20 entries, centred", (X, y), X.mean(axis=0)),
        ]
    for rows, (X, y), shift in cases:
        system = RealSystem(X, y, shift)
        runs = [PlainIteration(system, rng, support_size=size) for size in (None, 50)]
        for run in runs:
            run.advance(X.shape[1])
        steps = max(n_steps, 2 * X.shape[1])
        seconds, _ = time_in_turn(
            [partial(run.advance, steps) for run in runs], options.turns
        )
        nanoseconds = np.median(seconds, axis=0) / steps * 1e9
        print_row(
            rows,
            f"{X.shape[1]:,}",
            *(f"{t:.0f}" for t in nanoseconds),
            f"{median_ratio(seconds, 1, 0):.1f}",
        )
    return []


def run_memory(options):
    print_header("Extra memory as a share of X", "X", "Least squares", "Support of 10")
    for shape in ((200_000, 500), (100_000, 100), (1_000_000, 20)):
        for dtype in (np.float64, np.float32):
            X, y = gaussian(*shape, dtype)
            shares = [
                peak_bytes(partial(fit, X, y)) / X.nbytes
                for fit in (dense_fit(), subset_fit(10))
            ]
            print_row(
                f"{shape[0]:,}×{shape[1]}, {X.dtype}",
                *(f"{share:.1%}" for share in shares),
            )
    return []


def run_scaling(options):
    print_header("Ten times the data", "From", "Ten times the", "Fit", "Time", "Memory")
    cases = [
        ("50,000×200", "rows", lambda k: gaussian(50_000 * k, 200)),
        ("CSR 100,000×2,000, 20 a row", "rows", lambda k: csr(100_000 * k, 2000, 20)),
        (
            "CSR 100,000×2,000, 20 a row",
            "entries",
            lambda k: csr(100_000, 2000, 20 * k),
        ),
    ]
    for name, what, make in cases:
        problems = [make(1), make(10)]
        for label, fit in (
            ("least squares", dense_fit()),
            ("support of 10", subset_fit(10)),
        ):
            calls = [partial(fit, *problem) for problem in problems]
            small, large = map(peak_bytes, calls)
            seconds, _ = time_in_turn(calls, options.turns)
            print_row(
                name,
                what,
                label,
                f"{median_ratio(seconds, 1, 0):.1f}×",
                f"{large / small:.1f}×",
            )
    return []


SECTIONS = {
    "fits": run_races,
    "rk": run_step_race,
    "srk": run_srk_steps,
    "memory": run_memory,
    "scaling": run_scaling,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--turns", type=int, default=5, help="timings for each median")
    parser.add_argument("--only", default="", help="the fits whose name has this text")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    print(describe_hardware("abess", "spgl1", "kaczmarz-algorithms"))
    worse = [
        name for key in options.sections or SECTIONS for name in SECTIONS[key](options)
    ]
    if worse:
        sys.exit(f"A peer's answer was better on: {'; '.join(worse)}")


if __name__ == "__main__":
    main()
