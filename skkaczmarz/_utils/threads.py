"""Threads for passes over X, independent searches and long factorisations.

The host process is not ours. These work from any thread, also after the main one has
ended, show their workers the caller's context variables (Dask's current client is one),
and leave BLAS's limits as they found them.
"""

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

Item = TypeVar("Item")
Result = TypeVar("Result")

# Windows delivers Ctrl-C only between waits.
WAIT_SECONDS = 0.1
# A call of fewer flops ends at once, so a thread would only slow it down.
SHORT_CALL_FLOPS = 1e8

_is_worker = ContextVar("is_worker", default=False)


def count_jobs(n_jobs: int | None) -> int:
    """Return the threads for independent jobs: as asked, or as joblib is configured."""
    n_jobs = _configured_jobs() if n_jobs is None else n_jobs
    if n_jobs is None:
        return 1
    return int(n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1))


def count_threads(n_jobs: int | None) -> int:
    """Return the threads for a pass: as for jobs or, by default, as many as BLAS's."""
    if n_jobs is not None or _configured_jobs() is not None:
        return count_jobs(n_jobs)
    return min([_count_cores(), *_blas_limits()])


def _configured_jobs() -> int | None:
    backend, n_jobs = joblib.parallel.get_active_backend()
    if backend.nesting_level and n_jobs in (None, -1):
        return 1  # an outer parallel loop already fills the cores
    if isinstance(backend, joblib.parallel.BACKENDS["sequential"]):
        return 1
    return n_jobs


@cache
def _count_cores() -> int:
    return joblib.cpu_count()


@cache
def _blas_controller() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # it comes with scikit-learn; without it nobody sets a limit
        return None
    return ThreadpoolController().select(user_api="blas")


def _blas_limits() -> list[int]:
    libraries = getattr(_blas_controller(), "lib_controllers", ())
    return [library.num_threads or 1 for library in libraries]


class _SerialBlas(threading.local):
    """A context in which BLAS has one thread, for work that has threads of its own.

    Otherwise the two sets of threads wait for each other on too few cores. The limit
    may hold for the whole process, and overlapping limiters would restore each other's
    values. So one thread at a time sets it and lifts it, and never a worker, which
    could outlive an interrupted fit.
    """

    # Shared by all threads. Unlike a lock, it tells after Ctrl-C who has taken it.
    _holder: ClassVar[dict[str, int]] = {}

    def __init__(self) -> None:
        self._depth = 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        self._depth += 1
        limits = [] if self._limiter or _is_worker.get() else _blas_limits()
        if max(limits, default=1) == 1:
            return
        thread = threading.get_ident()
        if self._holder.setdefault("thread", thread) == thread:
            # A limiter acts before it is returned, and Ctrl-C may come between. So one
            # that changes nothing is kept first, to do the restoring.
            self._limiter = _blas_controller().limit(limits=None)
            self._limiter.__enter__()
            _blas_controller().limit(limits=1)
            if _blas_limits() == limits:  # they are another thread's to restore
                self._lift()

    def __exit__(self, *exception: object) -> None:
        self._depth = max(self._depth - 1, 0)
        if not self._depth:
            self._lift()

    @contextmanager
    def lifted_on_error(self) -> Iterator[None]:
        """Surround a whole fit: Ctrl-C can also cut short entering and leaving."""
        try:
            yield
        except BaseException:
            self._depth = 0
            self._lift()
            raise

    def _lift(self) -> None:
        """Restore the limits. If this is interrupted, it can be called again."""
        if self._limiter is not None:
            self._limiter.__exit__(None, None, None)
            self._limiter = None
        if self._holder.get("thread") == threading.get_ident():
            self._holder.clear()


serial_blas = _SerialBlas()


def as_worker(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return ``function`` for other threads to call in a copy of this one's context."""
    context = copy_context()
    context.run(_is_worker.set, True)
    return lambda *args: context.copy().run(function, *args)


def map_in_order(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> Iterator[Result]:
    """Map short jobs. joblib polls for results every 10 ms, too slow for a pass.

    The caller is one of the threads: woken for each result, it would displace another.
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
            while not futures[0].done() and run_next(Exception):  # Ctrl-C gets through
                pass
            yield futures.popleft().result()
    finally:
        pending.clear()


def map_on_threads(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> list[Result]:
    """Map long jobs with joblib, which tells their passes to start no more threads."""
    n_threads = min(n_threads, len(items))
    if n_threads <= 1:
        return list(map(function, items))
    jobs = map(joblib.delayed(as_worker(function)), items)
    return joblib.Parallel(n_threads, backend="threading")(jobs)


def call_interruptibly(
    function: Callable[..., Result], *args: Any, flops: float = inf
) -> Result:
    """Wait for a long call in a way that Ctrl-C can end.

    The call must release the GIL. ``_utils.linalg`` lists the routines that do.
    """
    # Only the main thread receives signals.
    in_main_thread = threading.current_thread() is threading.main_thread()
    if flops < SHORT_CALL_FLOPS or not in_main_thread:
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
    try:
        future.set_result(function(*args))
    except caught as error:
        future.set_exception(error)


def _start_thread(work: Callable[[], None], daemon: bool) -> threading.Thread | None:
    """Return None if no thread is to be had, as under a tight cap on memory."""
    thread = threading.Thread(target=as_worker(work), daemon=daemon)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread
