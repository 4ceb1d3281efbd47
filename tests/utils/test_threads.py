"""A seed decides the result up to rounding, whatever runs beside or within the fit."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import ESTIMATORS, new_estimator, noisy_problem, only_least_squares
from joblib import Parallel, delayed
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone


def assert_same_fit(actual, expected):
    """Check the promise: the same support, and the same numbers up to rounding.

    Rounding errors follow the largest coefficient of a target, not each small one.
    """
    assert_array_equal(actual.coef_ != 0, expected.coef_ != 0)
    ours, theirs = (
        np.c_[np.atleast_2d(fit.coef_), np.ravel(fit.intercept_)]
        for fit in (actual, expected)
    )
    unit = np.abs(theirs).max(axis=1, keepdims=True)
    assert_allclose(ours / unit, theirs / unit, rtol=0, atol=1e-12)


@only_least_squares
def test_concurrent_fits_equal_serial_ones(make):
    (tall, y), wide = noisy_problem(400, 20), noisy_problem(20, 50)
    jobs = [
        (make(), (tall, y)),
        (make(random_state=1, alpha=1.0, n_jobs=2), (tall, y)),
        (make(positive=True), (tall, y)),
        (make(), (sparse.csr_array(tall * (tall > 0)), y)),
        (make(), wide),
    ]

    def fit(job):
        return clone(job[0]).fit(*job[1])

    serial = list(map(fit, jobs))
    with ThreadPoolExecutor(4) as executor:
        concurrent = list(executor.map(fit, 2 * jobs))
    for actual, expected in zip(concurrent, 2 * serial, strict=True):
        assert_same_fit(actual, expected)


def test_threads_share_a_fitted_model(make):
    X, y = noisy_problem(400, 20)
    model = make().fit(X, y)
    with ThreadPoolExecutor(4) as executor:
        parts = list(executor.map(model.predict, np.split(X, 8)))
    assert_allclose(np.concatenate(parts), model.predict(X), rtol=1e-12)


@pytest.mark.parametrize("shape", [(70_000, 6), (30, 60)], ids=["many blocks", "wide"])
def test_n_jobs_changes_only_the_rounding(make, shape):
    X, y = noisy_problem(*shape)
    Y = np.column_stack([y, np.sin(y)])
    expected = make(n_jobs=1).fit(X, Y)
    for n_jobs in (3, -1, 10**6):
        assert_same_fit(make(n_jobs=n_jobs).fit(X, Y), expected)


def test_other_processes_give_the_same_result():
    X, y = noisy_problem(30, 60)
    models = [new_estimator(kind) for kind in ESTIMATORS]
    elsewhere = Parallel(n_jobs=2)(delayed(model.fit)(X, y) for model in models)
    for actual, model in zip(elsewhere, models, strict=True):
        assert_same_fit(actual, model.fit(X, y))


@pytest.mark.parametrize("seed", [int, np.random.default_rng, np.random.RandomState])
def test_equal_seeds_give_equal_bits(make, seed):
    X, y = noisy_problem(60, 10)
    first, second = (make(random_state=seed(5)).fit(X, y) for _ in range(2))
    assert_array_equal(first.coef_, second.coef_)
    assert first.n_steps_ == second.n_steps_


@pytest.mark.parametrize("random_state", [None, 0])
def test_the_global_random_state_is_untouched(make, random_state):
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    make(random_state=random_state).fit(*noisy_problem(60, 10))
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002
