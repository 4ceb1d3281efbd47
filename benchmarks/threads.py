"""What the package's own handling of threads buys over the stock alternatives.

    python benchmarks/threads.py

Prints the Markdown table of docs/running.md. Each row replaces one piece of that
handling, and divides the time of a fit by its time with the package unchanged.
"""

from contextlib import ExitStack
from functools import partial
from unittest import mock

import joblib
import numpy as np
from timing import (
    describe_hardware,
    median_ratio,
    print_header,
    print_row,
    time_in_turn,
)

from skkaczmarz import KaczmarzRegressor, SparseKaczmarzRegressor
from skkaczmarz._data import memory
from skkaczmarz._utils import thread_pools

N_TURNS = 5


def map_on_joblib(function, items, n_threads):
    jobs = map(joblib.delayed(function), items)
    return joblib.Parallel(min(n_threads, len(items)), backend="threading")(jobs)


def passes_on_joblib():
    return mock.patch.object(memory, "map_in_order", map_on_joblib)


def blas_left_alone():
    return mock.patch.object(thread_pools, "threaded_blas_pools", list)


CASES = [
    ("passes on joblib", passes_on_joblib, KaczmarzRegressor(n_jobs=2), (100_000, 50)),
    ("passes on joblib", passes_on_joblib, KaczmarzRegressor(n_jobs=2), (100_000, 400)),
    (
        "BLAS left alone",
        blas_left_alone,
        SparseKaczmarzRegressor(60, n_jobs=2),
        (300, 1500),
    ),
]


def fit(context, model, X, y):
    with context():
        model.set_params(random_state=0).fit(X, y)


def main():
    print(describe_hardware())
    print_header("Threads", "Replaced by", "Estimator", "Gaussian X", "Relative time")
    rng = np.random.default_rng(0)
    for name, replaced, model, shape in CASES:
        X = rng.standard_normal(shape)
        y = X[:, :50].sum(axis=1) + rng.standard_normal(len(X))
        calls = [
            partial(fit, context, model, X, y) for context in (replaced, ExitStack)
        ]
        ratio = median_ratio(time_in_turn(calls, N_TURNS)[0], 0, 1)
        size = "{:,} × {:,}".format(*shape)
        print_row(name, f"`{type(model).__name__}`", size, f"{ratio:.2g}")


if __name__ == "__main__":
    main()
