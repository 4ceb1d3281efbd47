"""Settings and fixtures for all tests."""

import _thread
import signal
import threading
from functools import partial

import numpy as np
import pytest
from helpers import ESTIMATORS, new_estimator
from hypothesis import settings

from skkaczmarz._kernels import simd

# The same examples on every run, and no clock that a busy machine could trip.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    names = simd.instruction_sets()
    parser.addoption(
        "--instruction-set",
        choices=names,
        default=names[-1],
        help="the kernels' vector loops to run the tests on (default: the fastest)",
    )


def pytest_configure(config):
    simd.use_instruction_set(config.getoption("--instruction-set"))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=ESTIMATORS, ids=lambda estimator: estimator.__name__)
def make(request):
    """Each estimator in turn, as a function of ``size`` and any other parameters."""
    return partial(new_estimator, request.param)


@pytest.fixture
def ctrl_c_after():
    """Schedule a Ctrl-C. A background job ignores that signal, so set its handler."""
    timers = []

    def schedule(seconds):
        timers.append(threading.Timer(seconds, _thread.interrupt_main))
        timers[-1].start()

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield schedule
    for timer in timers:
        timer.cancel()
    signal.signal(signal.SIGINT, handler)
