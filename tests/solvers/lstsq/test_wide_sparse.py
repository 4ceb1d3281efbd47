"""Sweeps over the rows of a large, wide, sparse X give the answer of least norm."""

import numpy as np
import pytest
import sparse_designs as designs
from helpers import relative_error, standard_form, with_peak_bytes
from scipy import linalg, sparse

from skkaczmarz import KaczmarzRegressor
from skkaczmarz._solvers.lstsq import costs


@pytest.fixture(autouse=True)
def no_sketch(monkeypatch):
    """Treat small X as too large to sketch, which leaves only the sweeps."""
    monkeypatch.setattr(costs, "can_sketch", lambda design: False)


def word_counts(rng, n_texts=60, n_words=400, length=40):
    odds = 1 / np.arange(1, n_words + 1)
    return sparse.csr_array(rng.multinomial(length, odds / odds.sum(), n_texts))


def repeated_and_empty(rng):
    X = word_counts(rng)[rng.integers(60, size=60)]
    return sparse.vstack([X, sparse.csr_array((2, 400))], "csr")


def uneven_rows(rng):
    return sparse.csr_array(word_counts(rng) * 10 ** rng.uniform(-2, 2, (60, 1)))


def assert_least_norm(model, X, Y, weights=None):
    for coef, y in zip(np.atleast_2d(model.coef_), np.atleast_2d(Y.T), strict=True):
        options = {"alpha": model.alpha, "fit_intercept": model.fit_intercept}
        A, b, *_ = standard_form(X, y, weights, **options)
        assert relative_error(coef, linalg.lstsq(A, b, cond=1e-12)[0]) < 1e-7


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("alpha", [0, 1e-3])
@pytest.mark.parametrize("design", [word_counts, repeated_and_empty, uneven_rows])
def test_designs(rng, design, alpha, fit_intercept, weighted):
    X = design(rng)
    Y = rng.standard_normal((X.shape[0], 2)) * [1, 1e9] + 3
    weights = 0.7 * rng.integers(4, size=len(Y)) if weighted else None
    model = KaczmarzRegressor(alpha=alpha, fit_intercept=fit_intercept, random_state=0)
    assert_least_norm(model.fit(X, Y, weights), X, Y, weights)
    assert model.solver_ == "rows"


def test_the_columns_take_over_from_an_inconsistent_system(rng):
    X = designs.scattered(rng, (40, 120))
    X, y = sparse.vstack([X, X[:5] + X[5:10]], "csr"), rng.standard_normal(45)
    model = KaczmarzRegressor(random_state=0).fit(X, y)
    assert_least_norm(model, X, y)
    assert model.solver_ in ("columns", "blocks")


def test_a_warm_start_saves_steps_and_keeps_the_answer(rng):
    X, y = word_counts(rng), rng.standard_normal(60)
    model = KaczmarzRegressor(warm_start=True, random_state=0)
    cold_steps = model.fit(X, y).n_steps_
    assert model.fit(X, y).n_steps_ < cold_steps / 4
    other = word_counts(rng)
    assert_least_norm(model.fit(other, y), other, y)


def test_memory_follows_the_entries(rng):
    X = designs.scattered(rng, (1500, 15_000), 0.005)
    fit = KaczmarzRegressor(random_state=0).fit
    _, peak = with_peak_bytes(fit, X, rng.standard_normal(1500))
    assert peak < 8 * (X.data.nbytes + X.indices.nbytes)


@pytest.mark.parametrize("seed", range(12))
def test_a_row_that_equals_the_mean(seed):
    rng = np.random.default_rng(seed)
    X = word_counts(rng)
    X, y = sparse.vstack([X, X.mean(axis=0)[np.newaxis]], "csr"), rng.random(61)
    assert_least_norm(KaczmarzRegressor(random_state=0).fit(X, y), X, y)
