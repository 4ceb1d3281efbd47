"""Read-only memory maps of any dtype and order are used where they lie."""

import numpy as np
import pytest
from helpers import assert_same_model, noisy_problem, with_peak_bytes
from numpy.testing import assert_allclose
from sklearn.base import clone

from skkaczmarz import KaczmarzRegressor, SparseKaczmarzRegressor
from skkaczmarz._data import memory

LEAST_SQUARES = KaczmarzRegressor(random_state=0, n_jobs=1)
SUBSET = SparseKaczmarzRegressor(4, random_state=0, n_jobs=1)
LAYOUTS = {
    "float64": lambda X, save: save(X),
    "float32": lambda X, save: save(X.astype("f4")),
    "int16": lambda X, save: save((100 * X).astype("i2")),
    "big_endian": lambda X, save: save(X.astype(">f8")),
    "fortran": lambda X, save: save(np.asfortranarray(X)),
    "some_columns": lambda X, save: save(X)[:, :-1],
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Let a file of some megabytes have as many blocks as a large one."""
    monkeypatch.setattr(memory, "BLOCK_ENTRIES", 2**14)


@pytest.fixture
def save(tmp_path):
    def save(values, name="X"):
        np.save(tmp_path / f"{name}.npy", values)
        return np.load(tmp_path / f"{name}.npy", mmap_mode="r")

    return save


@pytest.mark.parametrize(
    ("estimator", "layout"),
    [
        *((LEAST_SQUARES, layout) for layout in ("float64", "int16", "fortran")),
        *((SUBSET, layout) for layout in LAYOUTS),
    ],
)
def test_fit_and_predict_make_no_copy(estimator, layout, save):
    X, y = noisy_problem(60_000, 24)
    X, y, weights = LAYOUTS[layout](X, save), save(y, "y"), save(np.abs(y), "weights")
    model, fit_bytes = with_peak_bytes(clone(estimator).fit, X, y, weights)
    predictions, predict_bytes = with_peak_bytes(model.predict, X)
    assert max(fit_bytes, predict_bytes) < X.nbytes / 2

    X = np.array(X)
    assert_same_model(model, clone(estimator).fit(X, y, weights))
    expected = X @ model.coef_ + model.intercept_
    assert predictions.dtype == model.coef_.dtype
    assert_allclose(predictions, expected, atol=1000 * np.finfo(expected.dtype).eps)


def test_a_sample_has_enough_rows_whatever_they_weigh_in_bytes(save, monkeypatch):
    X, y = noisy_problem(3000, 100)
    monkeypatch.setattr(memory, "MAX_TAKEN_BYTES", X[:50].nbytes)
    model = KaczmarzRegressor(random_state=0).fit(save(np.asfortranarray(X)), y)
    expected = KaczmarzRegressor(random_state=0).fit(X, y)
    assert_same_model(model, expected)
    assert model.n_iter_ < 2 * expected.n_iter_


def test_nan_in_the_last_block_is_found(save):
    X, y = noisy_problem(5000, 24)
    model = KaczmarzRegressor().fit(X, y)
    X[-1, -1] = np.nan
    X = save(np.asfortranarray(X))
    with pytest.raises(ValueError, match="X contains NaN"):
        model.fit(X, y)
    with pytest.raises(ValueError, match="X contains NaN"):
        model.predict(X)


def test_the_plain_solver_needs_rows_that_it_can_read_in_place(save):
    X, _ = noisy_problem(500, 4)
    model = KaczmarzRegressor(solver="plain", random_state=0)
    assert_allclose(model.fit(save(X), X.sum(axis=1)).coef_, 1)
    with pytest.raises(ValueError, match="C-ordered float memory map"):
        model.fit(save(np.asfortranarray(X), "other"), X.sum(axis=1))
