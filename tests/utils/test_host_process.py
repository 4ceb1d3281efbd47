"""A fit works from any thread, and leaves the process's settings as it found them."""

import contextlib
import contextvars
import inspect
import itertools
import subprocess
import sys
import threading
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from helpers import noisy_problem
from numpy.testing import assert_array_equal
from sklearn import config_context, get_config
from threadpoolctl import threadpool_info, threadpool_limits

from skkaczmarz import KaczmarzRegressor, SparseKaczmarzRegressorCV
from skkaczmarz._estimators.convergence import warn, without_warnings
from skkaczmarz._utils import thread_pools, threads

X, y = noisy_problem(60, 10)


def blas_limits():
    return {
        lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"
    }


def in_new_thread(function, *args):
    with ThreadPoolExecutor(1) as executor:
        return executor.submit(function, *args).result()


def limits_under_a_limit_of_one():
    with threadpool_limits(1):
        return blas_limits()


@pytest.fixture
def two_blas_threads():
    """Set them from a thread that then ends, so that no thread controls the limit."""
    limiter = in_new_thread(threadpool_limits, 2, "blas")
    try:
        if blas_limits() != {2}:
            pytest.skip("this BLAS has no limit for the whole process")
        yield
    finally:
        in_new_thread(limiter.restore_original_limits)


def assert_blas_is_untouched():
    assert blas_limits() == {2}
    assert in_new_thread(limits_under_a_limit_of_one) == {1}
    assert limits_under_a_limit_of_one() == {1}


@pytest.mark.usefixtures("two_blas_threads")
class TestBlasLimits:
    @pytest.mark.parametrize("n_jobs", [None, 2])
    def test_after_a_fit(self, make, n_jobs):
        for _ in range(3):
            make(n_jobs=n_jobs).fit(X, y)
            assert_blas_is_untouched()

    def test_after_concurrent_fits(self, make):
        with ThreadPoolExecutor(4) as executor:
            list(executor.map(lambda k: make(n_jobs=1 + k % 2).fit(X, y), range(12)))
            assert_blas_is_untouched()  # while the threads that fitted are alive

    @pytest.mark.parametrize("error", [KeyboardInterrupt, SystemExit])
    def test_after_an_interruption(self, error):
        with pytest.raises(error), threads.serial_blas, threads.serial_blas:
            assert blas_limits() == {1}
            raise error
        assert_blas_is_untouched()

    @pytest.mark.parametrize("method", ["__enter__", "__exit__"])
    def test_after_ctrl_c_at_any_call_that_sets_or_lifts_them(self, method):
        code, model = getattr(threads.serial_blas, method).__code__, KaczmarzRegressor()

        def interrupt(frame, event, _):
            nonlocal calls_left
            if frame.f_code.co_flags & inspect.CO_GENERATOR:
                return  # It may be closing, and Python would then only print the error.
            if any(caller.f_code is code for caller, _ in traceback.walk_stack(frame)):
                calls_left -= 1
                if calls_left < 0:
                    raise KeyboardInterrupt

        for n_calls in itertools.count():
            calls_left, tracer = n_calls, sys.gettrace()
            sys.settrace(interrupt)
            with contextlib.suppress(KeyboardInterrupt):
                model.partial_fit(X, y)
            sys.settrace(tracer)
            assert set(thread_pools.blas_limits()) == {2}
            with threads.serial_blas:  # which must still work
                assert set(thread_pools.blas_limits()) == {1}
            if calls_left >= 0:
                break
        assert n_calls > 5
        assert_blas_is_untouched()

    def test_when_the_first_of_two_users_leaves_first(self):
        with ThreadPoolExecutor(1) as other:
            with threads.serial_blas:
                other.submit(threads.serial_blas.__enter__).result()
            other.submit(threads.serial_blas.__exit__).result()
            assert_blas_is_untouched()

    def test_when_the_users_own_limit_ends_during_a_fit(self):
        with ThreadPoolExecutor(1) as other:
            with threadpool_limits(1):
                other.submit(threads.serial_blas.__enter__).result()
            other.submit(threads.serial_blas.__exit__).result()
            assert_blas_is_untouched()

    def test_a_worker_never_sets_them_for_other_threads(self):
        with ThreadPoolExecutor(1) as worker:
            worker.submit(threads.as_worker(threads.serial_blas.__enter__)).result()
            assert blas_limits() == {2}
            worker.submit(threads.serial_blas.__exit__).result()


def test_a_fit_may_outlive_the_main_thread():
    script = """
import threading, numpy as np, skkaczmarz as sk

def fit():
    threading.main_thread().join()
    X = np.random.default_rng(0).standard_normal((70_000, 6))
    for model in (
        sk.KaczmarzRegressor(n_jobs=2),
        sk.SparseKaczmarzRegressor(1, n_jobs=2),
        sk.SparseKaczmarzRegressorCV([1], cv=2, n_jobs=2),
    ):
        print(round(model.fit(X, 3 * X[:, 0]).coef_[0], 6))

threading.Thread(target=fit).start()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.split() == ["3.0"] * 3, run.stderr


def test_work_goes_on_if_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert list(threads.map_in_order(abs, range(-3, 0), 2)) == [3, 2, 1]
    assert threads.call_interruptibly(abs, -3) == 3


def test_a_pass_raises_its_first_error():
    with pytest.raises(ZeroDivisionError):
        list(threads.map_in_order(lambda k: 1 / k, [2, 1, 0, None], 3))


def test_ctrl_c_does_not_wait_for_a_long_call(ctrl_c_after):
    release = threading.Event()
    ctrl_c_after(0.05)
    with pytest.raises(KeyboardInterrupt):
        threads.call_interruptibly(release.wait)
    release.set()


def test_workers_see_context_variables():
    variable, both = contextvars.ContextVar("variable"), threading.Barrier(2)
    variable.set("the caller's")

    def read(_):
        both.wait(60)
        return variable.get(None)

    assert list(threads.map_in_order(read, range(2), 2)) == 2 * ["the caller's"]


def observed_in_folds(observe, **options):
    seen = []

    def scorer(model, X, y):
        seen.append(observe())
        return model.score(X, y)

    SparseKaczmarzRegressorCV([2], cv=4, scoring=scorer, **options).fit(X, y)
    return seen


def test_folds_see_the_configuration_of_scikit_learn():
    with config_context(enable_metadata_routing=True, working_memory=7):
        assert observed_in_folds(get_config, n_jobs=2) == 4 * [get_config()]


def test_folds_leave_the_warning_filters_alone():
    filters, contents = warnings.filters, list(warnings.filters)
    for _ in range(5):
        observed_in_folds(tuple, n_jobs=4)
        assert warnings.filters is filters and filters == contents


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_n_jobs_follows_the_configuration_of_joblib(backend):
    caller = threading.get_ident()
    assert set(observed_in_folds(threading.get_ident)) == {caller}
    with joblib.parallel_config(backend, n_jobs=3):
        assert threads.count_threads(None) == threads.count_jobs(None) == 3
        assert caller not in observed_in_folds(threading.get_ident)
        assert set(observed_in_folds(threading.get_ident, n_jobs=1)) == {caller}


def test_the_sequential_backend_of_joblib_means_one_thread():
    with joblib.parallel_config("sequential", n_jobs=3):
        assert set(observed_in_folds(threading.get_ident)) == {threading.get_ident()}


def test_a_fit_in_a_parallel_loop_starts_no_threads():
    jobs = map(joblib.delayed(threads.count_threads), [None, None])
    counts = joblib.Parallel(2, backend="threading")(jobs)
    assert_array_equal(counts, np.ones(2))


def test_silenced_warnings_still_reach_other_threads():
    other = threading.Thread(target=warn, args=["from another thread"])
    with pytest.warns(UserWarning) as caught:
        with without_warnings():
            list(threads.map_in_order(warn, ["silent", "silent"], 2))
            contextvars.Context().run(other.start)
            other.join()
        warn("afterwards")
    assert [str(w.message) for w in caught] == ["from another thread", "afterwards"]
