"""Stopwatch, memory gauge and table printer of the benchmarks."""

import gc
import os
import platform
import time
import tracemalloc
from importlib.metadata import version
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

# OpenBLAS's threads keep the cores busy for a while after a call. This pause keeps them
# from slowing the call that is timed next.
REST_SECONDS = 0.2
# A call that is quicker than this is repeated for this long, and its mean time is used.
MIN_TIMING_SECONDS = 0.1


def time_in_turn(calls, n_turns, max_seconds=np.inf):
    """Return seconds of shape (n_turns, len(calls)), and what each call returned.

    Each turn times every call once, so that a change in the machine's load affects all
    alike. A call that has used ``max_seconds`` in all is skipped, and its time is NaN.
    """
    seconds, results = np.full((n_turns, len(calls)), np.nan), [None] * len(calls)
    for turn in range(n_turns):
        for k, call in enumerate(calls):
            if np.nansum(seconds[:, k]) >= max_seconds:
                continue
            gc.collect()
            time.sleep(REST_SECONDS)
            n_calls, start = 0, time.perf_counter()
            while time.perf_counter() - start < MIN_TIMING_SECONDS:
                results[k] = call()
                n_calls += 1
            seconds[turn, k] = (time.perf_counter() - start) / n_calls
    return seconds, results


def median_ratio(seconds, numerator, denominator):
    return float(np.nanmedian(seconds[:, numerator] / seconds[:, denominator]))


def two_digits(value):
    """Round to the two significant digits that the noise of a timing supports."""
    rounded = float(f"{value:.2g}")
    decimals = max(1 - int(np.floor(np.log10(rounded))), 0) if rounded else 0
    return f"{rounded:,.{decimals}f}"


def peak_bytes(call):
    """Return the most memory that Python and NumPy hold for a call at one time."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def print_header(title, *columns):
    print(f"\n## {title}\n")
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def describe_hardware(*peers):
    processor, cpuinfo = platform.processor(), Path("/proc/cpuinfo")
    if cpuinfo.exists():
        for line in cpuinfo.read_text().splitlines():
            if line.startswith("model name"):
                processor = line.partition(":")[2].strip()
    libraries = ("numpy", "scipy", "scikit-learn", *peers)
    threads = max(pool["num_threads"] for pool in threadpool_info())
    return (
        f"{processor}, {os.cpu_count()} cores, {threads} BLAS threads, "
        f"{platform.system()}, Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in libraries)
    )
