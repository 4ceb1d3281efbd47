"""Fits on a cluster of two worker processes, which these tests start."""

import os
import pickle

import joblib
import numpy as np
import pytest
from helpers import assert_same_model, noisy_problem
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skkaczmarz import (
    KaczmarzRegressor,
    SparseKaczmarzRegressor,
    SparseKaczmarzRegressorCV,
)

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

LEAST_SQUARES = KaczmarzRegressor(random_state=0)
SUBSET = SparseKaczmarzRegressor(4, random_state=0)


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",  # None would take port 8787
            silence_logs="CRITICAL",
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("estimator", [LEAST_SQUARES, SUBSET], ids=type)
def test_workers_do_the_passes_and_keep_the_rows(client, estimator, monkeypatch, rng):
    X, y = noisy_problem(20_000, 20)
    weights = rng.uniform(size=len(X))
    expected = clone(estimator).fit(X, y, weights)
    chunks = (7000, 0, 1, 12_999)
    chunked = da.from_array(X, (chunks, -1)).persist()
    received, gather = [], client.gather

    def recording_gather(*args, **kwargs):
        received.append(gather(*args, **kwargs))
        return received[-1]

    monkeypatch.setattr(client, "gather", recording_gather)
    model = clone(estimator).fit(chunked, y, da.from_array(weights, 15_000))
    assert_same_model(model, expected)
    assert 0 < len(pickle.dumps(received)) < X.nbytes / 5
    assert_allclose(model.predict(chunked).compute(), expected.predict(X), atol=1e-8)


def test_wide_array(client):
    X, y = noisy_problem(6, 200)
    model = clone(LEAST_SQUARES).fit(da.from_array(X, (4, -1)), y)
    assert_same_model(model, clone(LEAST_SQUARES).fit(X, y))


def test_threads_use_the_callers_current_client(client):
    X, y = noisy_problem(200, 12)
    seen = []

    def scorer(model, X, y):
        seen.append(distributed.Client.current())
        return 0.0

    model = SparseKaczmarzRegressorCV([2], cv=2, scoring=scorer, n_jobs=2)
    other = distributed.Client(client.cluster, set_as_default=False)
    with other, other.as_current():
        model.fit(X, y)
    assert seen == [other, other]


def test_an_error_on_a_worker_reaches_the_caller(client):
    X, y = noisy_problem(40, 4)
    X[-1, -1] = np.nan
    with pytest.raises(ValueError, match="Input X contains NaN"):
        clone(LEAST_SQUARES).fit(da.from_array(X, 20), y)


@pytest.mark.parametrize("chunked", [False, True], ids=["numpy", "dask"])
def test_grid_search_on_the_dask_backend(client, chunked):
    X, y = noisy_problem(300, 12)
    # Each fit is a task whose threads start tasks, and every worker has one slot.
    estimator = clone(SUBSET).set_params(n_jobs=2)
    search = GridSearchCV(
        estimator, {"support_size": [2, 4]}, cv=2, error_score="raise"
    )
    expected = clone(search).fit(X, y)
    with joblib.parallel_config(backend="dask"):
        search.set_params(n_jobs=2).fit(da.from_array(X, 200) if chunked else X, y)
    assert search.best_params_ == {"support_size": 4}
    scores = [found.cv_results_["mean_test_score"] for found in (search, expected)]
    assert_allclose(*scores)


def test_a_worker_lost_in_mid_fit_only_costs_time(client, tmp_path):
    X, y = noisy_problem(4000, 12)
    readers = tmp_path / "readers"
    fatal_read = 5  # of the last chunk: after the statistics and the sample

    def read(chunk, block_id=None):
        if block_id[0] == 3:
            with readers.open("a") as file:
                print(os.getpid(), file=file)
            if len(readers.read_text().split()) == fatal_read:
                os._exit(1)
        return chunk

    # The worker takes its chunks of the persisted X and of y with it.
    chunked = da.from_array(X, (1000, -1)).persist().map_blocks(read, meta=X[:0])
    model = clone(LEAST_SQUARES).fit(chunked, y)
    processes = readers.read_text().split()
    assert len(processes) > fatal_read
    assert processes[fatal_read - 1] not in processes[fatal_read:]
    assert_same_model(model, clone(LEAST_SQUARES).fit(X, y))
