"""Time the row-action functions and their options, beside their peers.

    python benchmarks/row_action.py [section ...] [--turns N]

Prints Markdown. A first run of each method finds the steps that reach the error; just
those steps are then timed, set-up included. Run nothing else on the machine meanwhile.
"""

import argparse
from functools import partial
from itertools import product

import kaczmarz
import numpy as np
from problems.row_action import (
    coherent,
    corrupted,
    gaussian_system,
    non_negative,
    short_rows,
)
from timing import (
    describe_hardware,
    median_ratio,
    print_header,
    print_row,
    time_in_turn,
    two_digits,
)

from skkaczmarz import randomized_kaczmarz, sparse_randomized_kaczmarz
from skkaczmarz._solvers.classic.iteration import PlainIteration, RealSystem
from skkaczmarz._solvers.classic.options import StepOptions
from skkaczmarz._solvers.classic.row_action import RowActionIteration
from skkaczmarz._solvers.classic.system import MatrixSystem

ERROR = 1e-6
MAX_STEPS = 300_000
CHECK_EVERY = 20


class Reached(Exception):
    pass


def ours(support_size=None, **options):
    solve = randomized_kaczmarz
    if support_size:
        solve = partial(sparse_randomized_kaczmarz, support_size=support_size)

    def run(A, b, n_steps, callback=None, every=None):
        watch = {"callback": callback, "check_every": every}
        solve(A, b, max_steps=n_steps, rtol=0, random_state=0, **watch, **options)

    return run


def peer(rule, **options):
    def run(A, b, n_steps, callback=None, every=None):
        np.random.seed(0)  # noqa: NPY002
        for step, x in enumerate(rule(A, b, maxiter=n_steps, tol=None, **options)):
            if callback and step and step % every == 0:
                callback(x)

    return run


def estimated_greedy(dimension, tested):
    """Eldar and Needell's choice among 10 rows, by distances in a random subspace.

    If ``tested``, the winner must then beat the first row drawn in exact distance.
    """

    def run(A, b, n_steps, callback, every):
        rng, norms = np.random.default_rng(0), np.linalg.norm(A, axis=1)
        embedded = A @ rng.standard_normal((A.shape[1], dimension)) / np.sqrt(dimension)
        embedded_norms = np.linalg.norm(embedded, axis=1)
        x, embedded_x = np.zeros(A.shape[1]), np.zeros(dimension)
        draws = rng.choice(len(A), (n_steps, 10), p=norms**2 / (norms @ norms))
        for step, drawn in enumerate(draws, start=1):
            estimates = (
                abs(b[drawn] - embedded[drawn] @ embedded_x) / embedded_norms[drawn]
            )
            finalists = [drawn[estimates.argmax()], drawn[0]][: 1 + tested]
            i = max(finalists, key=lambda i: abs(b[i] - A[i] @ x) / norms[i])
            c = (b[i] - A[i] @ x) / norms[i] ** 2
            x += c * A[i]
            embedded_x += c * embedded[i]
            if step % every == 0:
                callback(x)

    return run


def steps_to_error(run, A, b, x, every=CHECK_EVERY):
    """Return the steps that reach the error, or None if MAX_STEPS do not."""
    errors = []

    def watch(iterate):
        errors.append(np.linalg.norm(iterate - x) / np.linalg.norm(x))
        if errors[-1] <= ERROR:
            raise Reached

    try:
        run(A, b, MAX_STEPS, watch, every)
    except Reached:
        return every * len(errors)
    return None


def race(name, problem, rule, turns, **options):
    """Print the steps and the milliseconds of RK, of SRK and of any peer."""
    runs = [ours(**options), ours(40, **options)] + ([rule] if rule else [])
    steps = [steps_to_error(run, *problem) for run in runs]
    calls = [
        partial(run, *problem[:2], n) for run, n in zip(runs, steps, strict=True) if n
    ]
    times = iter(1e3 * np.median(time_in_turn(calls, turns)[0], axis=0))
    cells = []
    for n in steps:
        cells += [two_digits(n), two_digits(next(times))] if n else ["never", "–"]
    settings = ", ".join(f"{key}={value!r}" for key, value in options.items())
    print_row(name, settings or "defaults", *cells, *["–", "–"] * (rule is None))


def run_options(turns):
    methods = "RK", "SRK", "kaczmarz-algorithms"
    columns = (f"{method} {unit}" for method in methods for unit in ("steps", "ms"))
    print_header(f"To an error of {ERROR:g}", "System", "Options", *columns)
    on_gaussian = partial(race, "Gaussian", gaussian_system(), turns=turns)
    on_gaussian(peer(kaczmarz.SVRandom))
    on_gaussian(peer(kaczmarz.Cyclic), rows="cyclic")
    on_gaussian(None, rows="shuffled")
    on_gaussian(None, rows="greedy")
    on_gaussian(peer(kaczmarz.MaxDistance), rows="greedy", n_candidates=1000)
    on_gaussian(None, block_size=20)
    for options in {}, {"rows": "greedy"}:
        race("Large", gaussian_system(5000, 1000), None, turns, **options)
    for options in {}, {"block_size": 20}:
        race("Coherent", coherent(), None, turns, **options)
    for options in {}, {"bounds": (0, None)}:
        race("Wide, x ≥ 0", non_negative(), None, turns, **options)
    # The fastest of the peer's three quantile rules.
    windowed = peer(kaczmarz.WindowedQuantile, quantile=0.7, window_size=100)
    race("Corrupted", corrupted(), windowed, turns, quantile=0.7)


def run_estimate(turns):
    """Time only the exact work that an estimated choice leaves, which favours it."""
    A, b, x = gaussian_system(5000, 1000)
    title = f"Greedy choice on 5000×1000, to an error of {ERROR:g}"
    print_header(title, "Distances", "Steps", "Milliseconds")
    exact = {n: ours(rows="greedy", n_candidates=n) for n in (1, 2, 10)}
    methods = [(f"exact, of {n}", run, run, "") for n, run in exact.items()]
    for dimension, tested in product((50, 250), (False, True)):
        name = f"estimated in {dimension} dimensions" + tested * ", tested"
        run = estimated_greedy(dimension, tested)
        methods.append((name, run, exact[1 + tested], "over "))
    for name, run, compiled, prefix in methods:
        steps = steps_to_error(run, A, b, x, every=100)
        seconds, _ = time_in_turn([partial(compiled, A, b, steps)], turns)
        print_row(
            name, two_digits(steps), prefix + two_digits(1e3 * np.median(seconds))
        )


def run_steps(turns):
    """Time steps alone, once SRK's support has shrunk to its size."""
    title = "One step, with a support of 50"
    print_header(title, "Rows", "Columns", "RK (ns)", "SRK (ns)", "SRK / RK")
    for rows, system in step_systems():
        kind = PlainIteration if isinstance(system, RealSystem) else RowActionIteration
        rng, n = np.random.default_rng(0), system.n_columns
        runs = [kind(system, StepOptions(size), rng) for size in (None, 50)]
        for run in runs:
            run.advance(n)
        steps = max(2 * n, 10_000)
        seconds, _ = time_in_turn([partial(run.advance, steps) for run in runs], turns)
        cells = map(two_digits, np.median(seconds, axis=0) / steps * 1e9)
        print_row(rows, f"{n:,}", *cells, two_digits(median_ratio(seconds, 1, 0)))


def step_systems():
    for n in (200, 4000):
        A, b, x = gaussian_system(1000, n)
        yield "dense", RealSystem(A, b)
    A = A + 1j * A[::-1]
    yield "dense, complex", MatrixSystem(A, A @ x, True, StepOptions())
    for n in (1000, 100_000):
        A, b, _ = short_rows(100_000, n)
        yield "20 entries", RealSystem(A, b)
        yield "20 entries, centred", RealSystem(A, b, A.mean(axis=0))


SECTIONS = {
    "options": run_options,
    "steps": run_steps,
    "estimate": run_estimate,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--turns", type=int, default=3, help="timings for each median")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    print(describe_hardware("kaczmarz-algorithms"))
    for name in options.sections or SECTIONS:
        SECTIONS[name](options.turns)


if __name__ == "__main__":
    main()
