"""Threads for passes over X, independent searches and long factorisations.

They run inside the user's program, so they disturb it as little as they can. They work
from any thread, even after the main one has ended. Workers get the caller's context
variables (Dask's current client is one) and its limits on BLAS's threads, and those
limits are left as they were found.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from math import inf
from typing import Any, ClassVar, TypeVar

import joblib

from . import thread_pools

Item = TypeVar("Item")
Result = TypeVar("Result")

# Windows cannot interrupt a wait for a thread, so wait in steps this long.
WAIT_SECONDS = 0.1
# A call of fewer floating-point operations takes milliseconds, so Ctrl-C can wait for
# it, and starting a thread would only slow it down.
SHORT_CALL_FLOPS = 1e8

_is_worker = ContextVar("is_worker", default=False)


def count_jobs(n_jobs: int | None) -> int:
    """Return the threads for independent jobs: as asked, or as joblib is configured."""
    n_jobs = _configured_jobs() if n_jobs is None else n_jobs
    if n_jobs is None:
        return 1
    return int(n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1))


def count_threads(n_jobs: int | None) -> int:
    """Return the threads for a pass over X. The default is as many as BLAS may use."""
    if n_jobs is not None or _configured_jobs() is not None:
        return count_jobs(n_jobs)
    return min([_count_cores(), *thread_pools.blas_limits()])


def _configured_jobs() -> int | None:
    """Return the ``n_jobs`` that joblib's configuration implies, if it implies one."""
    backend, n_jobs = joblib.parallel.get_active_backend()
    if backend.nesting_level and n_jobs in (None, -1):
        return 1  # An outer parallel loop already fills the cores.
    if isinstance(backend, joblib.parallel.BACKENDS["sequential"]):
        return 1
    return n_jobs


@cache
def _count_cores() -> int:
    return joblib.cpu_count()


class _SerialBlas(threading.local):
    """A context in which BLAS has one thread, for work that has threads of its own.

    Otherwise the two sets of threads wait for each other on too few cores.

    A limit that a BLAS keeps for each thread can be set by any thread. A limit for the
    whole process needs more care, because two threads that overlap would restore each
    other's values. So one thread at a time owns it, and that is never a worker, which
    could still be running after an interrupted fit has returned.

    Each thread has its own instance attributes, and all share the class attributes.
    """

    # The identifier of the owning thread, if there is one, and the limiter with which
    # it restores the limits for the whole process.
    _owner: ClassVar[dict[int, Any]] = {}
    # Held while limits are set or restored, and during a fork.
    _lock: ClassVar[threading.RLock] = threading.RLock()

    def __init__(self) -> None:
        self._depth = 0
        self._limiters: list[Any] = []

    def __enter__(self) -> None:
        self._depth += 1
        pools = [] if self._limiters else thread_pools.threaded_blas_pools()
        if not pools:
            return
        if own := list(filter(thread_pools.has_limit_per_thread, pools)):
            self._limit(own)
        if not _is_worker.get():
            with self._lock:
                self._limit_whole_process()

    def __exit__(self, *exception: object) -> None:
        self._depth = max(self._depth - 1, 0)
        if not self._depth:
            self._lift()

    @contextmanager
    def lifted_on_error(self) -> Iterator[None]:
        """Surround a whole fit, since Ctrl-C can also cut short entering or leaving."""
        try:
            yield
        except BaseException:
            self._depth = 0
            self._lift()
            raise

    def reset_after_fork(self) -> None:
        """Give a child process the limits that its parent had before the fit.

        Only the thread that forked lives on in the child, so no other would do that.
        """
        self._lock.release()
        self._lift()
        if self._owner:
            _, limiter = self._owner.popitem()
            with limiter:  # Leaving it restores the limits.
                pass

    def _limit(self, pools: list[thread_pools.Pool]) -> None:
        """Record how to restore the limits before changing them, in case of Ctrl-C."""
        self._limiters.append(thread_pools.remember_limits(pools))
        self._limiters[-1].__enter__()
        for pool in pools:
            pool.set_num_threads(1)

    def _limit_whole_process(self) -> None:
        pools = [] if self._owner else thread_pools.threaded_blas_pools()
        if not pools:
            return
        self._limit(pools)
        self._owner[threading.get_ident()] = self._limiters[-1]
        if all(pool.num_threads > 1 for pool in pools):
            # threadpoolctl ignored us, because another of the user's threads is inside
            # ``threadpool_limits``. Restoring the limits is then that thread's job.
            self._lift_last()

    def _lift(self) -> None:
        """Restore the limits. If this is interrupted, it can be called again."""
        while self._limiters:
            self._lift_last()

    def _lift_last(self) -> None:
        with self._lock:
            self._limiters[-1].__exit__(None, None, None)
            self._owner.pop(threading.get_ident(), None)
            self._limiters.pop()


serial_blas = _SerialBlas()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=serial_blas._lock.acquire,
        after_in_parent=serial_blas._lock.release,
        after_in_child=serial_blas.reset_after_fork,
    )


def as_worker(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return ``function`` for new threads to call with this thread's present settings.

    Those are its context variables, and the limits of BLAS and OpenMP that are kept for
    each thread. The limits are not restored afterwards, since they end with the thread.
    """
    context, limits = copy_context(), thread_pools.per_thread_limits()
    context.run(_is_worker.set, True)

    def call(*args: Any) -> Result:
        for pool, limit in limits:
            pool.set_num_threads(limit)
        return context.copy().run(function, *args)

    return call


def map_in_order(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> Iterator[Result]:
    """Map short jobs, such as the blocks of a pass over X, and yield results in order.

    joblib polls for results every 10 ms, which is too slow for these. The caller takes
    jobs too: if it only waited, then on waking for each result it would push a worker
    off its core.
    """
    n_threads = min(n_threads, len(items))
    if n_threads <= 1:
        yield from map(function, items)
        return
    futures: deque[Future[Result]] = deque(Future() for _ in items)
    pending = deque(zip(futures, items, strict=True))

    def run_next(caught: type[BaseException]) -> bool:
        try:
            future, item = pending.popleft()
        except IndexError:
            return False
        _settle(future, caught, function, item)
        return True

    def work() -> None:
        while run_next(BaseException):
            pass

    try:
        for _ in range(n_threads - 1):
            _start_thread(work, daemon=False)
        while futures:
            # The caller stores only ordinary errors, so that Ctrl-C is raised at once.
            while not futures[0].done() and run_next(Exception):
                pass
            yield futures.popleft().result()
    finally:
        pending.clear()


def call_interruptibly(
    function: Callable[..., Result], *args: Any, flops: float = inf
) -> Result:
    """Wait for a long call in a way that Ctrl-C can end.

    The call must release the GIL. ``_utils.linalg`` lists the routines that do.
    """
    # Only the main thread receives signals.
    if (
        flops < SHORT_CALL_FLOPS
        or threading.current_thread() != threading.main_thread()
    ):
        return function(*args)
    future: Future[Result] = Future()
    worker = _start_thread(
        lambda: _settle(future, BaseException, function, *args), daemon=True
    )
    if worker is None:
        return function(*args)
    while worker.is_alive():
        worker.join(WAIT_SECONDS)
    return future.result()


def _settle(
    future: Future[Result],
    caught: type[BaseException],
    function: Callable[..., Result],
    *args: Any,
) -> None:
    """Call the function, and put its result or an error of that type in the future."""
    try:
        future.set_result(function(*args))
    except caught as error:
        future.set_exception(error)


def _start_thread(work: Callable[[], None], daemon: bool) -> threading.Thread | None:
    """Start a worker. Return None if the system refuses, as under a cap on memory."""
    thread = threading.Thread(target=as_worker(work), daemon=daemon)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread
