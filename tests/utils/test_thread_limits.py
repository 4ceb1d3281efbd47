"""Limits on BLAS's threads reach our workers, and do not leak into a forked child."""

import os
import subprocess
import sys
import threading

import pytest
from helpers import noisy_problem
from threadpoolctl import ThreadpoolController, threadpool_limits

from skkaczmarz import SparseKaczmarzRegressorCV
from skkaczmarz._utils import thread_pools, threads

X, y = noisy_problem(60, 10)


@pytest.fixture
def pool(monkeypatch):
    """A BLAS that keeps a limit for each thread.

    An OpenMP build of OpenBLAS takes its limit from the OpenMP runtime. Where there is
    no such build, the runtime that scikit-learn loads stands in for it.
    """
    controller = ThreadpoolController()
    pools = list(filter(thread_pools.has_limit_per_thread, controller.lib_controllers))
    if not pools:
        pytest.skip("no loaded library keeps a limit for each thread")
    pool = min(pools, key=lambda pool: pool.user_api != "blas")
    if pool.user_api != "blas":
        if controller.select(threading_layer="openmp").lib_controllers:
            pytest.skip("this threadpoolctl sets a BLAS's limit for the whole process")
        pool.user_api, pool.internal_api = "blas", "openblas"
        pool.threading_layer = "openmp"
        monkeypatch.setattr(thread_pools, "_sets_blas_per_thread", lambda: True)
    monkeypatch.setattr(thread_pools, "_controller", lambda: controller)
    before = pool.num_threads
    yield pool
    pool.set_num_threads(before)


def on_two_threads(mapper):
    def run(observe):
        both = threading.Barrier(2)
        return list(mapper(lambda _: (both.wait(60), observe())[1], range(2), 2))

    return run


def in_folds(observe):
    seen = []

    def scorer(model, X, y):
        seen.append(observe())
        return 0.0

    SparseKaczmarzRegressorCV([2], cv=2, scoring=scorer, n_jobs=2).fit(X, y)
    return seen


in_each_kind_of_worker = pytest.mark.parametrize(
    "in_workers",
    [
        on_two_threads(threads.map_in_order),
        lambda observe: [threads.call_interruptibly(observe)],
    ],
    ids=["passes", "long call"],
)


@in_each_kind_of_worker
@pytest.mark.parametrize("limit", [1, 3])  # At least one of them is not the default.
def test_the_callers_limit_holds_in_workers(pool, in_workers, limit):
    pool.set_num_threads(limit)
    assert set(in_workers(lambda: pool.num_threads)) == {limit}


@in_each_kind_of_worker
def test_our_own_limit_holds_in_workers(pool, in_workers):
    pool.set_num_threads(3)
    with threads.serial_blas:
        assert set(in_workers(lambda: pool.num_threads)) == {1}
    assert pool.num_threads == 3


@pytest.mark.parametrize("limit", [1, 3])
def test_folds_on_threads_run_blas_on_one(pool, limit):
    pool.set_num_threads(limit)
    assert in_folds(lambda: pool.num_threads) == [1, 1]
    assert pool.num_threads == limit


def test_each_of_two_fits_limits_its_own_thread(pool):
    seen = []

    def fit():
        pool.set_num_threads(3)
        with threads.serial_blas:
            seen.append(pool.num_threads)
        seen.append(pool.num_threads)

    with threadpool_limits(2), threads.serial_blas:
        other = threading.Thread(target=fit)
        other.start()
        other.join()
    assert seen == [1, 3]


FORKS = """
import os, threading
import numpy as np
from threadpoolctl import ThreadpoolController
from skkaczmarz import SparseKaczmarzRegressorCV
from skkaczmarz._utils import thread_pools, threads

blas = ThreadpoolController().select(user_api="blas").lib_controllers
shared = [pool for pool in blas if not thread_pools.has_limit_per_thread(pool)]

def show(moment):
    print(moment, *{pool.num_threads for pool in shared})

def fork():
    if os.fork() == 0:
        show("child")
        in_new_thread(limit_and_lift).join()
        os._exit(0)
    os.wait()
    show("parent")

def limit_and_lift():
    with threads.serial_blas:
        show("limited")
    show("lifted")

def in_new_thread(function, *args):
    thread = threading.Thread(target=function, args=args)
    thread.start()
    return thread

def scorer(model, X, y):
    scoring.wait()
    forked.wait()
    return 0.0

in_new_thread(lambda: [pool.set_num_threads(2) for pool in shared]).join()
show("before")

# Another thread is in a fit, and both of its folds wait in the scorer.
scoring, forked = threading.Barrier(3), threading.Event()
X = np.random.default_rng(0).standard_normal((30, 6))
model = SparseKaczmarzRegressorCV([2], cv=2, scoring=scorer, n_jobs=2)
fitting = in_new_thread(model.fit, X, X[:, 0])
scoring.wait()
fork()
forked.set()
fitting.join()
show("after")

# The thread that holds the limit forks, as a callback might.
with threads.serial_blas:
    fork()
show("after")
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_during_a_fit_has_the_limits_from_before_it():
    command = [sys.executable, "-u", "-c", FORKS]
    run = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stderr
    before, *lines = run.stdout.splitlines()
    if before != "before 2":
        pytest.skip("this BLAS has no limit for the whole process")
    expected = ["child 2", "limited 1", "lifted 2", "parent 1", "after 2"]
    assert lines == 2 * expected, run.stderr
