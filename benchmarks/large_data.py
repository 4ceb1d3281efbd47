"""Fit a file several times the memory that a process may allocate, by every route.

    python benchmarks/large_data.py [--limit-mib N] [--columns N]

Prints the Markdown tables of docs/large_data.md. Each fit runs in a new process under
RLIMIT_DATA, which Dask's workers inherit; only the fit in memory has no limit. Needs
Linux, and room for the file in the temporary folder. A last table fits hashed rows in
2**25 columns. Exits with an error if a fit fails or differs from the one in memory.
"""

import argparse
import multiprocessing
import os
import pickle
import re
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import psutil
from problems.large_file import N_ACTIVE, write_problem
from scipy import sparse
from sklearn.linear_model import LinearRegression
from timing import describe_hardware, print_header, print_row

from skkaczmarz import (
    KaczmarzRegressor,
    SparseKaczmarzRegressor,
    SparseKaczmarzRegressorCV,
)
from skkaczmarz._data.memory import MemoryStore

MIB = 2**20
FILE_PER_LIMIT = 4
CHUNK_BYTES = 16 * MIB
SAMPLING_SECONDS = 0.1
# Fits count as the same within this relative distance, which the default tol allows.
# A stream is not held to it, since it is exact only up to 512 columns.
SAME_FIT = 1e-8
HASHED_SHAPE, N_WORDS, WORDS_PER_ROW = (200, 2**25), 2000, 30


class Traffic(NamedTuple):
    passes: float
    received_bytes: int | None = None


def open_problem(folder, mmap_mode="r"):
    return [np.load(folder / f"{name}.npy", mmap_mode=mmap_mode) for name in "Xy"]


def count_chunk_rows(n_columns):
    return CHUNK_BYTES // (8 * n_columns)


def fit_array(model, folder, mmap_mode):
    X, y = open_problem(folder, mmap_mode)
    run, fractions = MemoryStore.run, []

    def counted_run(store, index, *arguments):
        fractions.append((store.bounds[index + 1] - store.bounds[index]) / len(X))
        return run(store, index, *arguments)

    with mock.patch.object(MemoryStore, "run", counted_run):
        model.fit(X, y)
    return Traffic(sum(fractions))


def fit_stream(model, folder):
    X, y = open_problem(folder)
    n_chunks = len(X) // count_chunk_rows(X.shape[1])
    for chunk in zip(np.split(X, n_chunks), np.split(y, n_chunks), strict=True):
        model.partial_fit(*map(np.array, chunk))
    return Traffic(1)


def read_chunk(path, block_info=None):
    """Copy a chunk into memory, as a reader of any format would, and note the read."""
    with path.with_suffix(".reads").open("a") as reads:
        reads.write(".")
    rows = slice(*block_info[None]["array-location"][0])
    return np.array(np.load(path, mmap_mode="r")[rows])


def count_pickled_bytes(results):
    """Count without copying the arrays, which would add to the fit's memory."""
    buffers = []
    rest = pickle.dumps(results, protocol=5, buffer_callback=buffers.append)
    return len(rest) + sum(buffer.raw().nbytes for buffer in buffers)


def fit_dask(model, folder, get):
    import dask
    import dask.array as da

    arrays, received = open_problem(folder), []
    chunks = (count_chunk_rows(arrays[0].shape[1]), -1)
    X, y = (
        da.map_blocks(
            read_chunk,
            folder / f"{name}.npy",
            chunks=da.core.normalize_chunks(chunks[: array.ndim], array.shape),
            meta=np.empty((0,) * array.ndim),
        )
        for name, array in zip("Xy", arrays, strict=True)
    )

    def counted_get(graph, keys, **options):
        results = get(graph, keys, **options)
        received.append(count_pickled_bytes(results))
        return results

    reads = folder / "X.reads"
    reads.write_text("")
    with dask.config.set(scheduler=counted_get):
        model.fit(X, y)
    return Traffic(len(reads.read_text()) / X.numblocks[0], sum(received))


def fit_on_threads(model, folder):
    from dask import threaded

    return fit_dask(model, folder, partial(threaded.get, num_workers=2))


def fit_on_cluster(model, folder):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",  # None would take port 8787
            memory_limit=None,
        ) as cluster,
        Client(cluster) as client,
    ):
        return fit_dask(model, folder, client.get)


ROUTES = {
    "in memory": partial(fit_array, mmap_mode=None),
    "memory map": partial(fit_array, mmap_mode="r"),
    "Dask, 2 threads": fit_on_threads,
    "Dask, 2 workers": fit_on_cluster,
    "stream": fit_stream,
}


def run_route(route, model, folder, limit):
    if limit is not None:
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
    start = time.perf_counter()
    traffic = ROUTES[route](model, folder)
    return model.coef_, traffic, time.perf_counter() - start


def private_bytes(process):
    """Return the resident memory that is not a mapped file, which the OS can drop."""
    with suppress(psutil.NoSuchProcess):
        memory = process.memory_info()
        return memory.rss - memory.shared
    return 0


def in_new_process(function, *arguments):
    """Return the result, and the peak memory of the process and of its children."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as executor:
        process = psutil.Process(executor.submit(os.getpid).result())
        future, own, child = executor.submit(function, *arguments), 0, 0
        while wait([future], SAMPLING_SECONDS).not_done:
            own = max(own, private_bytes(process))
            child = max([child, *map(private_bytes, process.children())])
        return future.result(), own, child


def as_mib(n_bytes):
    return f"{n_bytes / MIB:,.0f}" if n_bytes else "–"


def compare_routes(model, folder, limit):
    """Print a row for each route, and tell whether the exact ones agree."""
    expected, agree = None, True
    for route in ROUTES:
        (coef, traffic, seconds), own, child = in_new_process(
            run_route, route, model, folder, None if route == "in memory" else limit
        )
        expected = coef if expected is None else expected
        error = np.linalg.norm(coef - expected) / np.linalg.norm(expected)
        agree &= route == "stream" or error < SAME_FIT
        print_row(
            f"`{type(model).__name__}`",
            route,
            f"{traffic.passes:.0f}",
            *map(as_mib, (traffic.received_bytes, own, child)),
            f"{error:.0e}" if error else "0",
            f"{seconds:.1f}",
        )
    return agree


def report_peer(folder, limit):
    try:
        in_new_process(run_route, "memory map", LinearRegression(), folder, limit)
    except MemoryError:
        print("\n`LinearRegression` on the memory map, under the limit: MemoryError.")
    else:
        print("\n`LinearRegression` fits the memory map under the limit too.")


def read_peak_bytes():
    """Return this process's peak memory; ``ru_maxrss`` would include its parent's."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.search(r"VmHWM:\s*(\d+) kB", status)[1])


def fit_hashed(model):
    """Return the processor seconds and peak memory of a fit to mostly empty columns."""
    rng, (n_rows, n_columns) = np.random.default_rng(0), HASHED_SHAPE
    rows = np.arange(n_rows).repeat(WORDS_PER_ROW)
    columns = rng.choice(rng.integers(n_columns, size=N_WORDS), len(rows))
    X = sparse.csr_array((np.ones(len(rows)), (rows, columns)), HASHED_SHAPE)
    start = time.process_time()
    model.fit(X, rng.standard_normal(n_rows))
    return time.process_time() - start, read_peak_bytes()


def report_empty_columns(models):
    print_header("Empty columns", "Estimator", "Processor seconds", "Peak, MiB")
    for model in models:
        (seconds, peak), _, _ = in_new_process(fit_hashed, model)
        print_row(f"`{type(model).__name__}`", f"{seconds:.2g}", as_mib(peak))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--limit-mib", type=int, default=512)
    parser.add_argument("--columns", type=int, default=256)
    options = parser.parse_args()
    limit, chunk_rows = options.limit_mib * MIB, count_chunk_rows(options.columns)
    chunk_bytes = 8 * chunk_rows * options.columns
    n_chunks = -(-FILE_PER_LIMIT * limit // chunk_bytes)
    print(describe_hardware())
    print(
        f"\nX is {n_chunks * chunk_rows:,} × {options.columns}, "
        f"{as_mib(n_chunks * chunk_bytes)} MiB, in {n_chunks} chunks. "
        f"RLIMIT_DATA is {options.limit_mib} MiB."
    )
    models = [
        KaczmarzRegressor(random_state=0),
        SparseKaczmarzRegressor(N_ACTIVE, random_state=0),
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_problem(folder, n_chunks, chunk_rows, options.columns)
        print_header(
            "Large data",
            *("Estimator", "Route", "Passes", "To the client, MiB", "Peak, MiB"),
            *("Peak of a worker, MiB", "Difference", "Seconds"),
        )
        agree = [compare_routes(model, folder, limit) for model in models]
        report_peer(folder, limit)
    report_empty_columns([*models, SparseKaczmarzRegressorCV(range(1, 11))])
    if not all(agree):
        sys.exit("A fit differs from the one in memory.")


if __name__ == "__main__":
    main()
