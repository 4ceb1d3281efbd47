"""What recover_sparse recovers, and how quickly, beside spgl1.

    python benchmarks/sensing.py [TABLE ...] [--seeds N]

prints Markdown tables of medians. spgl1 is told the norm of the noise, and we are not.
"""

import argparse
import logging
import time
from functools import partial

import numpy as np
from problems.sensing import SIGNALS, compressible, correlated, random_transform
from problems.sensing_images import IMAGES
from scipy.sparse.linalg import aslinearoperator
from spgl1 import spgl1
from timing import (
    describe_hardware,
    peak_bytes,
    print_header,
    print_row,
    time_in_turn,
    two_digits,
)

from skkaczmarz import recover_sparse

EXACT = 1e-6
# spgl1 0.0.3 overruns an array of its own after this many iterations.
MAX_SPGL1_ITERATIONS = 9999


def ours(problem, **options):
    return recover_sparse(problem.A, problem.b, random_state=0, **options)


def theirs(problem):
    """Return spgl1's x, with its default limit of ten iterations for each row."""
    A, b = aslinearoperator(problem.A), problem.b
    # spgl1 0.0.3 calls np.isreal(A).all(), which on NumPy 2.5 needs this attribute.
    A.imag = np.float64(np.iscomplexobj(b))
    limit = min(10 * len(b), MAX_SPGL1_ITERATIONS)
    return spgl1(A, b, sigma=problem.noise_norm, iter_lim=limit)[0]


def draws(build, n_seeds):
    return (build(np.random.default_rng(seed)) for seed in range(n_seeds))


def digits(*values):
    return [f"{value:.2g}" for value in values]


def is_overconfident(problem, result):
    """Tell whether the estimate is below a third of an error that is not rounding."""
    error = problem.error(result.x)
    return error > EXACT and result.error_estimate < error / 3


def signals(n_seeds=5):
    columns = "Shape", "Error", "spgl1's", "error_estimate", "Too sure"
    print_header("Signals", "Problem", *columns)
    for name, build in SIGNALS.items():
        trials = []
        for problem in draws(build, n_seeds):
            result = ours(problem)
            errors = problem.error(result.x), problem.error(theirs(problem))
            too_sure = is_overconfident(problem, result)
            trials.append((*errors, result.error_estimate, too_sure))
        *figures, _ = np.median(trials, axis=0)
        shape = "{:,}×{:,}".format(*problem.A.shape)
        count = sum(too_sure for *_, too_sure in trials)
        print_row(name, shape, *digits(*figures), f"{count} of {n_seeds}")


def timed_recovery(problem):
    """Return the result, its seconds, and the seconds and x after each round."""
    rounds, start = [], time.perf_counter()
    result = ours(
        problem, callback=lambda x: rounds.append((time.perf_counter() - start, x))
    )
    return result, time.perf_counter() - start, rounds


def images(n_seeds=3):
    columns = "Error", "spgl1's", "error_estimate", "Seconds", "spgl1's"
    print_header("Images", "Problem", *columns, "Slower by", "To pass its error")
    for name, build in IMAGES.items():
        trials = []
        for problem in draws(build, n_seeds):
            seconds, (found,) = time_in_turn([partial(theirs, problem)], 1)
            their_seconds, their_error = seconds.item(), problem.error(found)
            result, our_seconds, rounds = timed_recovery(problem)
            passing = [at for at, x in rounds if problem.error(x) <= their_error]
            times = np.array([our_seconds, min(passing, default=np.inf)])
            errors = problem.error(result.x), their_error, result.error_estimate
            trials.append((*errors, our_seconds, their_seconds, *times / their_seconds))
        *figures, slower, to_pass = np.median(trials, axis=0)
        passes = f"{two_digits(to_pass)}×" if np.isfinite(to_pass) else "never"
        print_row(name, *digits(*figures), f"{two_digits(slower)}×", passes)


def limits(n_seeds=5):
    columns = "k", "Told k", "Exact", "Products", "Error", "error_estimate"
    print_header("Random measurements without noise", "Problem", *columns)
    for name, build, size, told in [
        ("DCT", random_transform, 5500, False),
        ("DCT", random_transform, 6400, True),
        ("DCT", random_transform, 9000, False),
        ("DCT, entries of ±1", partial(random_transform, signs=True), 4700, False),
        ("FFT", partial(random_transform, dtype=complex), 7800, True),
        ("500×2,000, not orthogonal", correlated, 120, False),
    ]:
        trials = []
        for problem in draws(partial(build, size), n_seeds):
            result = ours(problem, support_size=size if told else None)
            error = problem.error(result.x)
            trials.append((result.n_products, error, result.error_estimate))
        n_exact = sum(error < EXACT for _, error, _ in trials)
        products, *errors = np.median(trials, axis=0)
        cells = f"{n_exact} of {n_seeds}", f"{products:.0f}", *digits(*errors)
        print_row(name, size, told, *cells)


def speed(n_seeds=5):
    columns = "Error", "spgl1's", "Seconds", "spgl1's", "Faster by"
    print_header("Random DCT, not told k", "Signal", *columns)
    for name, build in [
        ("k = 3,000", partial(random_transform, 3000)),
        ("k = 3,000, 30 dB", partial(random_transform, 3000, decibels=30)),
        ("Compressible", compressible),
    ]:
        trials = []
        for problem in draws(build, n_seeds):
            calls = [partial(ours, problem), partial(theirs, problem)]
            (seconds,), (result, found) = time_in_turn(calls, 1)
            errors = problem.error(result.x), problem.error(found)
            trials.append((*errors, *seconds, seconds[1] / seconds[0]))
        *figures, faster = np.median(trials, axis=0)
        print_row(name, *digits(*figures), f"{two_digits(faster)}×")


def large(n_seeds=1):
    columns = "Seconds", "Error", "Memory in vectors"
    print_header("Random DCT of 2²⁰ unknowns, k = 48,000, not told k", *columns)
    trials = []
    for problem in draws(partial(random_transform, 48_000, n=2**20), n_seeds):
        seconds, (result,) = time_in_turn([partial(ours, problem)], 1)
        n_vectors = peak_bytes(partial(ours, problem)) / problem.x.nbytes
        trials.append((seconds.item(), problem.error(result.x), n_vectors))
    print_row(*digits(*np.median(trials, axis=0)))


TABLES = {table.__name__: table for table in (signals, images, limits, speed, large)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--seeds", type=int, help="each table has its own default")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"no table is named {' or '.join(sorted(unknown))}")
    # spgl1 logs each line search that fails.
    logging.getLogger("spgl1").setLevel(logging.ERROR)
    print(describe_hardware("spgl1"))
    options = {"n_seeds": arguments.seeds} if arguments.seeds else {}
    for name in arguments.tables or TABLES:
        TABLES[name](**options)


if __name__ == "__main__":
    main()
