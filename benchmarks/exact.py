"""Proofs: how often a default fit has one, and their speed beside other exact solvers.

    python benchmarks/exact.py [TABLE ...] [--cap SECONDS] [--peer-python PATH]

prints Markdown tables. Times are processor seconds on one thread, but in ``threads``.
leaps needs ``Rscript``. The other peers want NumPy 1 and an environment of their own:

    python -m venv peers
    peers/bin/pip install okridge requests l0bnb el0ps mpich "numpy<2"

A peer that is not installed is skipped.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from functools import cache, partial
from pathlib import Path

import numpy as np
from problems.exact import everyday_frames, hard_table
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits
from timing import describe_hardware, print_header, print_row, two_digits

from skkaczmarz import SparseKaczmarzRegressor, best_subsets

# Each has a table, a size and a penalty.
CASES = [
    ("ozone", 10, 0),
    ("diabetes", 8, 0),
    ("Boston", 5, 0),
    ("Boston", 10, 0.1),
    ("tecator", 5, 0),
    ("eyedata", 4, 0),
    ("Ames", 5, 0),
    ("riboflavin", 5, 1),
    ("Gaussian", 10, 0),
    ("Gaussian", 10, 0.01),
]
PYTHON_PEERS = {"okridge": "OKRidge", "l0bnb": "L0BnB", "el0ps": "El0ps"}
CAP_SIGNALS = signal.SIGPROF, signal.SIGXCPU, signal.SIGKILL
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
LEAPS = """
a <- commandArgs(TRUE); n <- as.integer(a[-1])
Z <- matrix(readBin(a[1], "double", n[1] * n[2]), n[1], byrow = TRUE)
seconds <- system.time(found <- leaps::regsubsets(
    Z[, -1], Z[, 1], nvmax = n[3], nbest = n[4], really.big = TRUE))
cat(seconds[1] + seconds[2], "\\n")
write.table(1 * summary(found)$which[, -1], col.names = FALSE, row.names = FALSE)
"""

table_of = cache(hard_table)


def least_seconds(call, clock=time.process_time):
    """Return the least time of the calls that fit in half a second, and the result."""
    times = []
    while sum(times) < 0.5:
        start, result = clock(), call()
        times.append(clock() - start)
    return min(times), result


def fit_exactly(name, size, alpha=0, **options):
    model = SparseKaczmarzRegressor(size, alpha=alpha, solver="exact", random_state=0)
    return model.set_params(**options).fit(*table_of(name))


def run(*command):
    """Return the lines that a peer prints, or "cap" if a signal ends it, or "fails"."""
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | ONE_THREAD
    )
    if done.returncode:
        return "cap" if -done.returncode in CAP_SIGNALS else "fails"
    return done.stdout.splitlines()


@cache
def is_installed(peer, python):
    if peer == "leaps":
        command = ["Rscript", "-e", "library(leaps)"]
    else:
        command = [python, "-c", f"import {peer}"]
    return bool(shutil.which(command[0])) and isinstance(run(*command), list)


def run_leaps(X, y, size, n_best, cap):
    """Return its seconds and the supports of all sizes up to this, or why not."""
    with tempfile.TemporaryDirectory() as folder:
        np.c_[y, X].tofile(path := Path(folder, "data"))
        counts = map(str, [len(X), X.shape[1] + 1, size, n_best])
        limit = f'ulimit -t {round(cap) + 1}; exec "$@"'  # R starts within a second
        lines = run("sh", "-c", limit, "sh", "Rscript", "-e", LEAPS, path, *counts)
    if isinstance(lines, str):
        return lines
    rows = np.loadtxt(lines[1:], ndmin=2)
    return float(lines[0]), [row.nonzero()[0].tolist() for row in rows]


def penalised_form(name, size, alpha):
    """Return a charge at which this size beats its neighbours, and a close bound."""
    X, y = table_of(name)
    models = [fit_exactly(name, k, alpha) for k in (size - 1, size, size + 1)]
    less, _, more = (
        np.sum((y - m.predict(X)) ** 2) + alpha * m.coef_ @ m.coef_ for m in models
    )
    return (less - more) / 2, 1.5 * np.abs(models[1].coef_).max()


def run_peer(peer, name, size, alpha, arguments):
    """Return the peer's seconds and its support, or why it has none."""
    (X, y), cap = table_of(name), arguments.cap
    is_penalised = peer in ("l0bnb", "el0ps")
    if (peer == "leaps" and alpha) or (is_penalised and not alpha):
        return "–"
    if not is_installed(peer, arguments.peer_python):
        return "not installed"
    if peer == "leaps":
        found = run_leaps(X, y, size, 1, cap)
        return found if isinstance(found, str) else (found[0], found[1][size - 1])
    charge, bound = penalised_form(name, size, alpha) if is_penalised else (0, 0)
    problem = {"size": size, "alpha": alpha, "charge": charge, "bound": bound}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "data.npz"), X=X, y=y, cap=cap, **problem)
        script = Path(__file__).with_name("exact_peers.py")
        lines = run(arguments.peer_python, script, peer, path)
    if isinstance(lines, str):
        return lines
    seconds, *support = lines[-1].split()
    return float(seconds), list(map(int, support))


def peers(arguments):
    names = {"leaps": "leaps"} | PYTHON_PEERS
    title = f"Seconds to prove a support; the cap is {arguments.cap:g}"
    print_header(title, "Table (columns)", "k", "alpha", "Ours", *names.values())
    for name, size, alpha in CASES:
        seconds, model = least_seconds(partial(fit_exactly, name, size, alpha))
        cells = [two_digits(seconds) if model.optimal_ else "cap"]
        for peer in names:
            found = run_peer(peer, name, size, alpha, arguments)
            if not isinstance(found, str):
                same = found[1] == np.flatnonzero(model.support_).tolist()
                found = two_digits(found[0]) + ("" if same else " (other support)")
            cells.append(found)
        print_row(f"{name} ({model.n_features_in_:,})", size, alpha, *cells)


def everyday(arguments):
    tried, proved, n_tables = Counter(), Counter(), 0
    for _, codes, y in everyday_frames():
        n_tables += 1
        variables = [name.partition("=")[0] for name in codes]
        for groups in [None, variables][: 1 + (len(set(variables)) < len(variables))]:
            kind = (
                "groups"
                if groups
                else "up to 30"
                if codes.shape[1] <= 30
                else "31 to 60"
            )
            for size in range(2, 9):
                model = SparseKaczmarzRegressor(size, feature_groups=groups)
                tried[kind] += 1
                proved[kind] += model.set_params(random_state=0).fit(codes, y).optimal_
    title = f"Default fits of {n_tables} real tables, at sizes 2 to 8"
    print_header(title, "Columns", "Fits", "Proved")
    for kind in "up to 30", "31 to 60", "groups":
        print_row(kind, tried[kind], f"{proved[kind] / tried[kind]:.1%}")


def runners_up(arguments):
    X, y = table_of("ozone")
    seconds, table = least_seconds(lambda: best_subsets(X, y, range(1, 11), n_best=10))
    title = "The ten best of each size up to 10, of ozone's 44 columns"
    print_header(title, "Ours", "leaps", "Ratio", "Equal")
    found = (
        run_leaps(X, y, 10, 10, 120) if is_installed("leaps", "") else "not installed"
    )
    if isinstance(found, str):
        return print_row(two_digits(seconds), found, "–", "–")
    times = map(two_digits, [seconds, found[0], found[0] / seconds])
    print_row(*times, table["features"].tolist() == found[1])


def reach(arguments):
    title = f"The largest size proved in {arguments.cap:g} seconds, without a penalty"
    print_header(title, "Table", "k", "Seconds")
    for name in "diabetes", "Boston", "tecator", "eyedata", "Ames", "riboflavin":
        reached = [1, "–"]
        for size in range(2, 21):
            start = time.process_time()
            if not fit_exactly(name, size, time_limit=arguments.cap).optimal_:
                break
            reached = [size, two_digits(time.process_time() - start)]
        print_row(name, *reached)


def threads(arguments):
    counts = sorted({1, 2, os.cpu_count()})
    print_header("Seconds by the clock", "Table", "k", *(f"n_jobs={n}" for n in counts))
    for name, size in ("Boston", 9), ("tecator", 6), ("Ames", 5):
        fits = [partial(fit_exactly, name, size, n_jobs=n) for n in counts]
        times = [least_seconds(fit, time.perf_counter)[0] for fit in fits]
        print_row(name, size, *map(two_digits, times))


def main():
    tables = {f.__name__: f for f in (everyday, peers, runners_up, reach, threads)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}")
    parser.add_argument("--cap", type=float, default=5.0)
    parser.add_argument("--peer-python", default=sys.executable)
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"no table is named {' or '.join(sorted(unknown))}")
    print(describe_hardware())
    warnings.simplefilter("ignore", ConvergenceWarning)  # ``optimal_`` tells as much
    with threadpool_limits(1):
        for name in arguments.tables or tables:
            tables[name](arguments)


if __name__ == "__main__":
    main()
