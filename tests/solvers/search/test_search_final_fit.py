"""The last stage of the search: ties, tiny coefficients, nearly dependent columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from subsets import (
    FORMATS,
    best_objective,
    chosen,
    fit,
    objective,
    planted,
    refit,
)

from skkaczmarz._data.memory import MemoryStore
from skkaczmarz._design.design import Design
from skkaczmarz._design.gram import Gram
from skkaczmarz._solvers.search.swap_gains import project


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("size", [12, 40])
def test_spare_slots_stay_empty_in_an_exact_fit(dtype, size):
    X, y, coef = planted(60, 150, 5)
    assert_array_equal(fit(X.astype(dtype), y.astype(dtype), size).support_, coef != 0)


@FORMATS
@pytest.mark.parametrize(("m", "n"), [(10, 40), (3000, 30)])
@pytest.mark.parametrize("seed", range(3))
def test_of_subsets_that_tie_no_nearly_singular_one_is_chosen(stored, m, n, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((m, 7)) @ rng.standard_normal((7, n))
    model = fit(stored(X), X[:, 0] + rng.standard_normal(m), 7)
    chosen = X[:, model.support_]
    assert chosen.shape[1] == 7
    assert np.linalg.cond(chosen - chosen.mean(axis=0)) < 1e4


def test_finds_coefficients_too_small_for_a_gram_matrix(rng):
    X, coef = rng.standard_normal((40, 150)), np.zeros(150)
    coef[[3, 50, 90]] = 1, 1e-8, 1e-11
    assert_allclose(fit(X, X @ coef, 5).coef_, coef, rtol=1e-3)


@pytest.mark.parametrize("size", [6, 8, 10])
def test_nearly_dependent_powers_are_resolved(size, rng):
    t = rng.uniform(3, 9, 80)
    X, y = t[:, np.newaxis] ** np.arange(1, 11), np.sin(2 * t)
    model = fit(X, y, size)
    assert model.support_.sum() == size
    assert objective(X, y, model.coef_) == pytest.approx(
        objective(X, y, refit(X, y, chosen(model))), rel=1e-4
    )


@FORMATS
@pytest.mark.parametrize("size", [4, 6])
def test_nearly_dependent_forced_columns_are_all_fitted(stored, size, rng):
    year, others = rng.integers(1990, 2021, 200), rng.standard_normal((200, 5))
    X = np.column_stack([year[:, np.newaxis] ** np.arange(1.0, 5), others])
    y = 3 * np.sin(year / 4) + others[:, :3].sum(axis=1)
    model = fit(stored(X), y, size, always_include=range(4))
    assert np.count_nonzero(model.coef_) == size
    assert objective(X, y, model.coef_) == pytest.approx(
        best_objective(X, y, size, forced=range(4)), rel=1e-5
    )


@FORMATS
@pytest.mark.parametrize("seed", range(4))
def test_the_first_of_equivalent_columns_is_chosen(stored, seed, rng):
    X = rng.standard_normal((30, 60))
    X[:, 40], X[:, 59] = -3 * X[:, 2], X[:, 7]
    y = X[:, 2] + X[:, 7] + X[:, 20] + 0.01 * rng.standard_normal(30)
    assert chosen(fit(stored(X), y, 3, random_state=seed)) == [2, 7, 20]


def test_rounding_does_not_keep_a_search_going():
    """On powers of a year, each visit to a subset changes its value a little."""
    for n_rows in range(100, 1001, 100):
        t = np.linspace(2015, 2025, 1000)[:n_rows, np.newaxis]
        X, y = t ** np.arange(1, 4), np.sin(t[:, 0])
        assert fit(X, y, 3, n_init=1).converged_


def test_a_large_mean_of_y_does_not_make_a_noisy_float32_fit_pass_for_exact(rng):
    X = rng.standard_normal((200, 30), np.float32)
    X[:, 20] = X[:, 0]
    y = X[:, :3] @ [5, 2, 0.5] + rng.standard_normal(200) + 1e7
    assert_array_equal(chosen(fit(X, y, 3)), [0, 1, 2])


@FORMATS
def test_a_full_column_does_not_hide_the_rounding_of_float32(stored, rng):
    """Sparse X is centred in float64 where a column is full, but is no more exact."""
    X = rng.standard_normal((300, 20), np.float32) * (rng.random((300, 20)) < 0.3)
    X[:, 0] = 10 + rng.standard_normal(300)
    y = 2 * X[:, 3] - 3 * X[:, 7] + 1000
    assert chosen(fit(stored(X), y, 6)) == [3, 7]


def test_a_failed_factorisation_still_projects_on_the_span(rng):
    X = rng.standard_normal((30, 6))
    X[:, 1] = X[:, 0]
    gram = Gram(Design.measure(MemoryStore(X, X, None), alpha=0, fit_intercept=True))
    gram.whole()[1, 1] -= 1e-14  # so that the pivot is negative on any processor
    pivots = project(gram, np.arange(3)).pivots
    A = (X - X.mean(axis=0)) / X.std(axis=0) / np.sqrt(30)
    assert_allclose(
        pivots,
        [0, 0, 0, *np.linalg.lstsq(A[:, 1:3], A[:, 3:], rcond=None)[1]],
        atol=1e-9,
    )
