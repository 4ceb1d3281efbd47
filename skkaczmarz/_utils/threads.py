"""Threads for full passes, independent searches and factorisations."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import joblib

Item = TypeVar("Item")
Result = TypeVar("Result")

# Windows delivers Ctrl-C only between waits.
WAIT_SECONDS = 0.1


def count_threads(n_jobs: int | None) -> int:
    """Return the threads for a pass: as asked, or as many as BLAS may use."""
    if n_jobs is not None:
        return n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1)
    backend, _ = joblib.parallel.get_active_backend()
    if backend.nesting_level:  # a parallel search already fills the cores
        return 1
    return min([_count_cores(), *(pool.num_threads or 1 for pool in _blas_pools())])


@cache
def _count_cores() -> int:
    return joblib.cpu_count()


@cache
def _blas_pools() -> list[Any]:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # it comes with scikit-learn; without it nobody sets a limit
        return []
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _SerialBlas:
    """A context in which BLAS has one thread, for work that has threads of its own.

    Otherwise the two sets of threads wait for each other on too few cores. The limit
    holds for the process, so the last of any concurrent users lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._n_users = threading.Lock(), 0
        self._limits: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_users:
                self._limits = [pool.num_threads or 1 for pool in _blas_pools()]
                for pool in _blas_pools():
                    pool.set_num_threads(1)
            self._n_users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._n_users -= 1
            if not self._n_users:
                for pool, limit in zip(_blas_pools(), self._limits, strict=True):
                    pool.set_num_threads(limit)


serial_blas = _SerialBlas()


def map_in_order(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> Iterator[Result]:
    """Map on threads. joblib polls for results every 10 ms, too slow for a pass.

    The caller is one of the threads: woken for each result, it would displace another.
    """
    if n_threads == 1 or len(items) == 1:
        yield from map(function, items)
        return
    executor = ThreadPoolExecutor(n_threads - 1)
    try:
        futures = {k: executor.submit(function, item) for k, item in enumerate(items)}
        claims = (k for k in range(len(items)) if k in futures and futures[k].cancel())
        own: dict[int, Result] = {}
        for index in range(len(items)):
            while not futures[index].done() and (k := next(claims, None)) is not None:
                own[k] = function(items[k])
            future = futures.pop(index)
            yield own.pop(index) if future.cancelled() else future.result()
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


def map_on_threads(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> list[Result]:
    """Map long jobs with joblib, which tells their passes to start no more threads."""
    if min(n_threads, len(items)) <= 1:
        return list(map(function, items))
    jobs = map(joblib.delayed(function), items)
    return joblib.Parallel(n_threads, backend="threading")(jobs)


def call_interruptibly(function: Callable[..., Result], *args: Any) -> Result:
    """Wait for a long LAPACK call in a way that Ctrl-C can end."""
    future: Future[Result] = Future()

    def work() -> None:
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(WAIT_SECONDS)
    return future.result()
