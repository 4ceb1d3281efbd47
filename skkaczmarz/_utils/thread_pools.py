"""The thread pools of the loaded BLAS and OpenMP libraries, through threadpoolctl.

A pool's limit is its number of threads. Some libraries, such as the OpenBLAS in NumPy's
wheels, keep one limit for the whole process. Others keep one for each calling thread,
and a new thread then starts with the default, not with the limit of its parent.
"""

import sys
from functools import cache
from typing import Any, TypeAlias

# One of threadpoolctl's library controllers.
Pool: TypeAlias = Any


@cache
def _controller() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # It comes with scikit-learn. Without it, nobody sets a limit.
        return None
    return ThreadpoolController()


def _pools() -> list[Pool]:
    return getattr(_controller(), "lib_controllers", [])


def has_limit_per_thread(pool: Pool) -> bool:
    """Return whether setting the pool's limit affects only the calling thread."""
    if pool.internal_api == "mkl":
        return _sets_blas_per_thread()
    if sys.platform == "win32":  # Microsoft's OpenMP has one limit for the process.
        return False
    if pool.internal_api == "openblas":
        return pool.threading_layer == "openmp" and _sets_blas_per_thread()
    return pool.user_api == "openmp"


@cache
def _sets_blas_per_thread() -> bool:
    """From version 3.7, threadpoolctl sets a BLAS's limit per thread where it can."""
    import threadpoolctl

    major, minor = threadpoolctl.__version__.split(".")[:2]
    return (int(major), int(minor)) >= (3, 7)


def blas_limits() -> list[int]:
    """Return the limit of each BLAS, as the calling thread sees it."""
    return [pool.num_threads or 1 for pool in _pools() if pool.user_api == "blas"]


def threaded_blas_pools() -> list[Pool]:
    """Return the pool of each BLAS that may now use more than one thread."""
    blas = (pool for pool in _pools() if pool.user_api == "blas")
    return [pool for pool in blas if (pool.num_threads or 1) > 1]


def per_thread_limits() -> list[tuple[Pool, int]]:
    """Return the limits that only the calling thread has, each with its pool."""
    pools = filter(has_limit_per_thread, _pools())
    return [(pool, limit) for pool in pools if (limit := pool.num_threads)]


def remember_limits(pools: list[Pool]) -> Any:
    """Return a context manager that, on exit, restores the pools' present limits."""
    paths = [pool.filepath for pool in pools]
    return _controller().select(filepath=paths).limit(limits=None)
