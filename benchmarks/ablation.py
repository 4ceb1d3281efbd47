"""What the projections contribute to each route for tall data.

    python benchmarks/ablation.py [--turns N] [--only TEXT ...]

Each problem is solved twice by the same route. The second time, the gradient is the
only direction of a round, which is plain preconditioned conjugate gradients. That solve
starts at zero and pays nothing for the warm-up or the row sample: it is told the bound
on the least eigenvalue.
"""

import argparse
from contextlib import ExitStack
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
from problems.structured import ratings
from timing import describe_hardware, print_header, print_row, time_in_turn, two_digits

from skkaczmarz import KaczmarzRegressor
from skkaczmarz._data.memory import MemoryStore
from skkaczmarz._design.design import Design
from skkaczmarz._solvers.lstsq import costs, tall
from skkaczmarz._solvers.lstsq.preconditioners import (
    RowProjections,
    WhitenedRowProjections,
    estimate_precision,
)
from skkaczmarz._solvers.lstsq.warm_up import WarmUp
from skkaczmarz._solvers.progress import Progress

PROBLEMS = {
    "100,000×200, no noise": partial(gaussian_regression, 100_000, 200, noisy=False),
    "100,000×200, noisy": partial(gaussian_regression, 100_000, 200),
    "500,000×60, correlation 0.35": partial(correlated, 500_000, 60, 0.35),
    "10,000×1,000, correlation 0.6": partial(correlated, 10_000, 1000, 0.6),
    "CSR 200,000×2,000": partial(csr, 200_000, 2000, 20),
    "1,000×8": partial(gaussian_regression, 1000, 8),
    "100,000×200, condition 1e4": partial(ill_conditioned, 100_000, 200),
    "20,000×200, correlation 0.9, 10 targets": partial(many_targets, 20_000, 200, 10),
    "20,000×200, correlation 0.9, 100 targets": partial(many_targets, 20_000, 200, 100),
    "1,200×1,000": partial(gaussian_regression, 1200, 1000),
    "CSR ratings, 60,000×6,000": partial(ratings, 60_000, 5000, 1000),
}
ROUTES = "certified", "sketched", "sketch_free"


class Gradient(RowProjections):
    def __init__(self, *unused):
        pass

    def directions(self, gradient, progress):
        return gradient[:, np.newaxis].copy()


class WhitenedGradient(WhitenedRowProjections):
    def __init__(self, design, sample, basis, *unused):
        self._basis, self.precision = basis, estimate_precision(basis)

    directions = Gradient.directions


def solve(X, y):
    """Solve as a default fit of tall data does, and return the number of rounds."""
    defaults = KaczmarzRegressor()
    store = MemoryStore(X, y.reshape(len(y), -1), None)
    design = Design.measure(store, alpha=0.0, fit_intercept=True)
    progress = Progress(defaults.max_iter, defaults.tol)
    solution = tall.solve(design, None, progress, np.random.default_rng(0))
    return f"{len(progress.history)}{'' if solution.stop.converged else ', unfinished'}"


def find_route(X, y):
    """Return the name of the route, and the eigenvalue bound if it uses one."""
    with ExitStack() as stack:
        spies = {
            route: stack.enter_context(
                mock.patch.object(tall, name, wraps=getattr(tall, name))
            )
            for route, name in zip(ROUTES, map("_solve_{}".format, ROUTES), strict=True)
        }
        solve(X, y)
    (route,) = (route for route, spy in spies.items() if spy.called)
    return route, spies[route].call_args.args[2] if route == "certified" else None


def solve_without_projections(X, y, eigenvalue):
    def start_at_zero(design, *unused):
        x = np.zeros((design.n_targets, design.n_columns))
        return WarmUp(x, eigenvalue, solved=True)

    with (
        mock.patch.multiple(
            tall,
            RowProjections=Gradient,
            WhitenedRowProjections=WhitenedGradient,
            warm_up=start_at_zero,
            _choose_sample=lambda *_: SimpleNamespace(thinned=lambda *_: None),
        ),
        mock.patch.object(costs, "EXTRA_COORDINATES", 0),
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
    columns = "Problem", "Route", "Rounds", "Without", "Faster by"
    print_header("With projections and without", *columns)
    for name, make in PROBLEMS.items():
        if not any(text in name for text in options.only):
            continue
        X, y = make()
        route, eigenvalue = find_route(X, y)
        calls = [
            partial(solve, X, y),
            partial(solve_without_projections, X, y, eigenvalue),
        ]
        seconds, rounds = time_in_turn(calls, options.turns)
        own, plain = np.median(seconds, axis=0)
        print_row(name, route.replace("_", "-"), *rounds, f"{two_digits(plain / own)}×")


if __name__ == "__main__":
    main()
