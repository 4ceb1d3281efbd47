"""What the projections contribute on tall data.

    python benchmarks/ablation.py [--turns N] [--only TEXT ...]

Each problem is solved twice in the same coordinates. The second time, the gradient is
the only direction of a round, which is plain preconditioned conjugate gradients. That
solve starts at zero and pays nothing for the warm-up or the row sample: it is told the
bound on the least eigenvalue.
"""

import argparse
from functools import partial
from types import SimpleNamespace
from unittest import mock

import numpy as np
from problems.speed import (
    correlated,
    csr,
    gaussian_regression,
    ill_conditioned,
    many_targets,
)
from timing import describe_hardware, print_header, print_row, time_in_turn, two_digits

from skkaczmarz import KaczmarzRegressor
from skkaczmarz._data.memory import MemoryStore
from skkaczmarz._design.design import Design
from skkaczmarz._solvers.contract import Budget, LeastSquares
from skkaczmarz._solvers.lstsq import tall
from skkaczmarz._solvers.lstsq.preconditioners import BlockProjection, RowProjections
from skkaczmarz._solvers.lstsq.warm_up import WarmUp
from skkaczmarz._solvers.progress import Progress

PROBLEMS = {
    "100,000×200, no noise": partial(gaussian_regression, 100_000, 200, noisy=False),
    "100,000×200, noisy": partial(gaussian_regression, 100_000, 200),
    "500,000×60, correlation 0.35": partial(correlated, 500_000, 60, 0.35),
    "10,000×1,000, correlation 0.6": partial(correlated, 10_000, 1000, 0.6),
    "CSR 200,000×2,000": partial(csr, 200_000, 2000, 20),
    "100,000×200, condition 1e4": partial(ill_conditioned, 100_000, 200),
    "20,000×200, correlation 0.9, 10 targets": partial(many_targets, 20_000, 200, 10),
    "20,000×200, correlation 0.9, 100 targets": partial(many_targets, 20_000, 200, 100),
}


class Gradient(RowProjections):
    def __init__(self, *unused):
        pass

    def directions(self, gradient, progress):
        return gradient[:, np.newaxis].copy()


def whitened_gradient(design, sample, basis, *unused):
    return BlockProjection(basis, 0)


def solve(X, y):
    """Solve as a default fit of tall data does, and return the number of rounds."""
    defaults = KaczmarzRegressor()
    store = MemoryStore(X, y.reshape(len(y), -1), None)
    design = Design.measure(store, alpha=0.0, fit_intercept=True)
    progress = Progress(defaults.max_iter, defaults.tol)
    rng, start = np.random.default_rng(0), np.zeros(design.coef_shape)
    stop = tall.solve(LeastSquares(design, False, rng, start), Budget(progress))
    return f"{len(progress.history)}{'' if stop.converged else ', unfinished'}"


def find_eigenvalue_bound(X, y):
    """Return the bound that the fit relies on, or None if it takes a sketch."""
    with mock.patch.object(tall, "EigenvalueRule", wraps=tall.EigenvalueRule) as spy:
        solve(X, y)
    return spy.call_args.args[2] if spy.called else None


def solve_without_projections(X, y, eigenvalue):
    def start_at_zero(design, *unused):
        return WarmUp(np.zeros(design.coef_shape), eigenvalue, solved=True)

    with mock.patch.multiple(
        tall,
        RowProjections=Gradient,
        WhitenedRowProjections=whitened_gradient,
        warm_up=start_at_zero,
        _choose_sample=lambda *_: SimpleNamespace(thinned=lambda *_: None),
    ):
        return solve(X, y)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--turns", type=int, default=5, help="timings for each median")
    parser.add_argument(
        "--only", nargs="+", default=[""], help="the rows whose names have such a text"
    )
    options = parser.parse_args()
    print(describe_hardware())
    columns = "Problem", "Coordinates", "Rounds", "Without", "Faster by"
    print_header("With projections and without", *columns)
    for name, make in PROBLEMS.items():
        if not any(text in name for text in options.only):
            continue
        X, y = make()
        eigenvalue = find_eigenvalue_bound(X, y)
        calls = [
            partial(solve, X, y),
            partial(solve_without_projections, X, y, eigenvalue),
        ]
        seconds, rounds = time_in_turn(calls, options.turns)
        own, plain = np.median(seconds, axis=0)
        print_row(
            name,
            "columns" if eigenvalue else "sketch",
            *rounds,
            f"{two_digits(plain / own)}×",
        )


if __name__ == "__main__":
    main()
