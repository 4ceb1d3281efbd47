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
from problems.structured import scan
from skimage.transform import iradon_sart, radon
from timing import (
    describe_hardware,
    median_ratio,
    print_header,
    print_row,
    time_in_turn,
)

from skkaczmarz import randomized_kaczmarz, sparse_randomized_kaczmarz
from skkaczmarz._solvers.classic.general_system import MatrixSystem
from skkaczmarz._solvers.classic.iteration import PlainIteration
from skkaczmarz._solvers.classic.options import StepOptions
from skkaczmarz._solvers.classic.row_action import RowActionIteration
from skkaczmarz._solvers.classic.system import RealSystem

ERROR = 1e-6
IMAGE_ERROR = 0.15
MAX_STEPS = 300_000
MAX_SWEEPS = 30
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


def sart(A, sinogram, n_steps, callback=None, every=None):
    """scikit-image's SART, at the best relaxation of 0.15, 0.3, 0.5, 0.7 and 1."""
    angles, image = np.linspace(0, 180, sinogram.shape[1], endpoint=False), None
    for _ in range(n_steps // sinogram.size):
        image = iradon_sart(sinogram, angles, image, clip=(0, np.inf), relaxation=0.5)
        if callback:
            callback(image.ravel())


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


def steps_to_error(run, A, b, x, error=ERROR, limit=MAX_STEPS, every=CHECK_EVERY):
    """Return the steps that reach the error, or None, and the least error seen."""
    errors = []

    def watch(iterate):
        errors.append(np.linalg.norm(iterate - x) / np.linalg.norm(x))
        if errors[-1] <= error:
            raise Reached

    try:
        run(A, b, limit, watch, every)
    except Reached:
        return every * len(errors), errors[-1]
    return None, min(errors)


def time_to_error(contestants, turns, unit=1, **goal):
    """Return a cell for each (run, A, b, x): its steps and milliseconds."""
    outcomes = [steps_to_error(*contestant, **goal) for contestant in contestants]
    calls = [
        partial(run, A, b, steps)
        for (run, A, b, _), (steps, _) in zip(contestants, outcomes, strict=True)
        if steps
    ]
    times = iter(1e3 * np.median(time_in_turn(calls, turns)[0], axis=0))
    return [
        f"{two_digits(steps / unit)}; {two_digits(next(times))}"
        if steps
        else f"no; at best {least:.2g}"
        for steps, least in outcomes
    ]


def two_digits(value):
    return f"{float(f'{value:.2g}'):,g}"


def race(name, problem, rule, turns, **options):
    runs = [ours(**options), ours(40, **options)] + ([rule] if rule else [])
    cells = time_to_error([(run, *problem) for run in runs], turns)
    settings = ", ".join(f"{key}={value!r}" for key, value in options.items())
    print_row(name, settings or "defaults", *cells, *["–"] * (rule is None))


def run_options(turns):
    title = f"Steps; milliseconds to an error of {ERROR:g}"
    print_header(title, "System", "Options", "RK", "SRK", "kaczmarz-algorithms")
    on_gaussian = partial(race, "Gaussian", gaussian_system(), turns=turns)
    on_gaussian(peer(kaczmarz.SVRandom))
    on_gaussian(peer(kaczmarz.Cyclic), rows="cyclic")
    on_gaussian(None, rows="shuffled")
    on_gaussian(None, rows="greedy")
    on_gaussian(peer(kaczmarz.MaxDistance), rows="greedy", n_candidates=1000)
    on_gaussian(None, block_size=20)
    for name, problem in (
        ("Large", gaussian_system(5000, 1000)),
        ("Coherent", coherent()),
    ):
        for options in {}, {"rows": "greedy"}, {"block_size": 20}:
            race(name, problem, None, turns, **options)
    for options in {}, {"bounds": (0, None)}:
        race("Wide, x ≥ 0", non_negative(), None, turns, **options)
    # The fastest of the peer's three quantile rules.
    windowed = peer(kaczmarz.WindowedQuantile, quantile=0.7, window_size=100)
    race("Corrupted", corrupted(), windowed, turns, quantile=0.7)


def run_scan(turns):
    A, b, x = scan()
    title = f"Sweeps; milliseconds to an image error of {IMAGE_ERROR}"
    print_header(title, "Method", "Result")
    methods = {
        "defaults": ours(),
        "shuffled, relaxation 0.5": ours(rows="shuffled", relaxation=0.5),
        "bounds": ours(bounds=(0, None)),
        "bounds, cyclic": ours(rows="cyclic", bounds=(0, None)),
        "bounds, shuffled": ours(rows="shuffled", bounds=(0, None)),
    }
    contestants = [(run, A, b, x) for run in methods.values()]
    # SART has its own projector, so it gets that one's data with the same noise.
    exact = radon(x.reshape(128, 128), np.linspace(0, 180, 90, endpoint=False))
    contestants.append((sart, A, exact + (b - A @ x).reshape(90, 128).T, x))
    goal = {"error": IMAGE_ERROR, "limit": MAX_SWEEPS * len(b), "every": len(b)}
    cells = time_to_error(contestants, turns, len(b), **goal)
    for name, cell in zip([*methods, "SART, clipped at 0"], cells, strict=True):
        print_row(name, cell)


def run_noise(turns):
    """Show what a stop at the noise and the quantile rule do for an image."""
    A, b, x = scan()
    wild, noise = scan(wild_fraction=0.05)[1], np.linalg.norm(b - A @ x)
    shared = {"rows": "shuffled", "relaxation": 0.5, "bounds": (0, None)}
    solve = partial(
        randomized_kaczmarz, A, max_steps=MAX_SWEEPS * len(b), random_state=0, **shared
    )
    calls = {
        "1% noise": partial(solve, b),
        "1% noise, atol at twice its norm": partial(solve, b, atol=2 * noise),
        "5% wild rays": partial(solve, wild),
        "5% wild rays, quantile=0.94": partial(solve, wild, quantile=0.94),
    }
    print_header(f"The scan with {shared}", "Case", "Sweeps", "Milliseconds", "Error")
    seconds, results = time_in_turn(list(calls.values()), turns)
    for name, took, result in zip(calls, np.median(seconds, 0), results, strict=True):
        error = np.linalg.norm(result.x - x) / np.linalg.norm(x)
        print_row(name, *map(two_digits, (result.n_steps / len(b), 1e3 * took, error)))


def run_estimate(turns):
    """Time only the exact work of the estimated choice: a bound in its favour."""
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
        steps, _ = steps_to_error(run, A, b, x, every=100)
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
    "scan": run_scan,
    "noise": run_noise,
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
    print(describe_hardware("kaczmarz-algorithms", "scikit-image"))
    for name in options.sections or SECTIONS:
        SECTIONS[name](options.turns)


if __name__ == "__main__":
    main()
