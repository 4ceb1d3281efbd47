"""What a stream keeps: its size, its pickles and its columns."""

import pickle
import pickletools

import numpy as np
import pytest
from helpers import (
    relative_error,
    with_peak_bytes,
)
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.base import clone
from stream_cases import (
    DENSE,
    NARROW,
    both_estimators,
    both_widths,
    feed,
    problem,
    streamed,
)

from skkaczmarz._solvers.stream.state import FORMAT

HASHED = 2**22
FORMAT_1_KEYS = [
    *("alpha", "fit_intercept", "n_rows", "weight_unit", "weight"),
    *("x_moments", "y_moments", "seed"),
]


@both_estimators
@both_widths
def test_a_pickle_resumes_exactly_and_does_not_grow(model, n_columns, rng):
    X, y = problem(rng, 1800, n_columns)
    model = streamed(model, X[:600], y[:600], random_state=None)
    early = pickle.dumps(model)
    resumed = feed(pickle.loads(early), X[600:], y[600:])
    assert_array_equal(feed(model, X[600:], y[600:]).coef_, resumed.coef_)
    assert len(pickle.dumps(model)) < 2 * len(early)
    names = [text for _, text, _ in pickletools.genops(early) if isinstance(text, str)]
    assert not [name for name in names if name.startswith("skkaczmarz.")]


@both_estimators
def test_sparse_chunks_stay_sparse(model, rng):
    shape = (1000, 20_000)
    places = np.repeat(np.arange(1000), 5), rng.integers(20_000, size=5000)
    X = sparse.csr_array((np.ones(5000), places), shape=shape)
    _, peak = with_peak_bytes(streamed, model, X, rng.standard_normal(1000), 500)
    assert peak < 8 * 500 * shape[1] / 8


def scattered(X, columns):
    """Return sparse X with its columns at these places among millions."""
    X = sparse.csr_array(X)
    return sparse.csr_array(
        (X.data, columns[X.indices], X.indptr), (X.shape[0], HASHED)
    )


@both_estimators
@both_widths
@pytest.mark.parametrize("first", ["fit", "partial_fit"])
def test_empty_columns_cost_the_state_nothing(model, n_columns, first, rng):
    X, y = problem(rng, 900, n_columns + 4)
    X[:300, [0, 5]], X[:600, 2] = 0, 0
    columns = np.sort(rng.choice(HASHED, X.shape[1], replace=False))
    models = []
    for data in (X, scattered(X, columns)):
        begun = getattr(clone(model), first)(data[:300], y[:300])
        models.append(feed(begun, data[300:], y[300:], 300))
    compact, hashed = models
    assert relative_error(hashed.coef_[columns], compact.coef_) < 1e-6
    assert np.count_nonzero(hashed.coef_) == np.count_nonzero(compact.coef_)
    assert len(pickle.dumps(hashed._stream)) < 1.1 * len(pickle.dumps(compact._stream))


@pytest.mark.parametrize("positive", [False, True])
def test_a_format_1_stream_keeps_its_ridge_and_counts_alpha_once(positive, rng):
    X, y = problem(rng, 90)
    X[:60, 4], weights = 7, np.repeat([1.0, 5.0, 2.0], 30)
    model = streamed(DENSE, X[:30], y[:30], alpha=20.0, positive=positive)
    damping = np.array([20.0, 35, 20, 20, 0, 20])  # a constant column had none
    rows = np.vstack([X[:30] - X[:30].mean(axis=0), np.diag(damping**0.5)])
    coef = np.linalg.lstsq(rows, np.pad(y[:30], (0, NARROW)), rcond=None)[0]
    model._stream = {key: model._stream[key] for key in FORMAT_1_KEYS} | {
        "metric": np.linalg.qr(rows, mode="r"),
        "damping": damping,
        "coef": coef[np.newaxis],
    }
    feed(model, X[30:], y[30:], 30, weights[30:])
    scale = np.sqrt(20 / np.maximum(damping, 20))  # makes the penalties equal
    expected = clone(model).fit(X * scale, y, weights).coef_ * scale
    assert relative_error(model.coef_, expected) < 1e-7


def test_a_state_from_a_later_release_is_refused(rng):
    X, y = problem(rng, 20)
    model = streamed(DENSE, X, y)
    model._stream["format"] = FORMAT + 1
    with pytest.raises(ValueError, match="later release"):
        model.partial_fit(X, y)
