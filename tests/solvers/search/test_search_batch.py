"""Many targets at once, against refits, swaps, OMP and searches one by one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import orthogonal_mp
from subsets import (
    FORMATS,
    best_objective,
    fit,
    objective,
    planted,
    refit,
)

from skkaczmarz import support_path
from skkaczmarz._solvers.search import batch, driver

N_TARGETS = batch.MIN_TARGETS


@pytest.fixture
def searched_alone(monkeypatch):
    """The targets that get starts of their own."""
    targets, search = [], driver.Driver._search

    def spy(self, problem, *arguments):
        targets.extend(problem.quadratic.targets)
        return search(self, problem, *arguments)

    monkeypatch.setattr(driver.Driver, "_search", spy)
    return targets


def coded(m, n, size, rng, *, correlation=0.0, noise=0.0):
    """Return X, many targets, and their sparse coefficients."""
    X = planted(m, n, 1, correlation=correlation)[0]
    coef = rng.standard_normal((N_TARGETS, n))
    coef *= rng.random(coef.shape).argsort() < size
    return X, X @ coef.T + noise * rng.standard_normal((m, N_TARGETS)), coef


def test_a_batch_fits_closer_than_omp(rng, searched_alone):
    X, Y, _ = coded(32, 100, 100, rng, correlation=0.8)
    X /= np.linalg.norm(X, axis=0)
    model = fit(X, Y, 5, fit_intercept=False)
    by_omp = X @ orthogonal_mp(X, Y, n_nonzero_coefs=5)
    assert np.linalg.norm(Y - model.predict(X)) < 0.95 * np.linalg.norm(Y - by_omp)
    assert not searched_alone
    assert model.converged_
    assert model.n_steps_ >= N_TARGETS


@FORMATS
@pytest.mark.parametrize(
    "options",
    [{}, {"alpha": 20.0}, {"positive": True}, {"fit_intercept": False}],
    ids=str,
)
@pytest.mark.parametrize("forced", [[], [1]])
def test_a_batch_gives_exact_fits_of_the_best_subsets(stored, options, forced, rng):
    X, Y, _ = coded(30, 7, 7, rng, correlation=0.7, noise=1)
    X, weights = X * np.geomspace(0.3, 3, 7) + 0.5, rng.integers(3, size=30)
    model = fit(stored(X), Y, 3, weights, always_include=forced, **options)
    assert model.support_[:, forced].all()
    assert model.support_.sum(axis=1).max() == 3
    unsigned = {key: value for key, value in options.items() if key != "positive"}
    for y, coef in zip(Y.T[::15], model.coef_[::15], strict=True):
        expected = refit(X, y, coef.nonzero()[0], weights, **options)
        assert_allclose(coef, expected, atol=1e-11)
        least = best_objective(X, y, 3, weights, forced, **options)
        assert objective(X, y, coef, weights, **unsigned) == pytest.approx(least)


def test_no_single_swap_improves_a_target_of_a_batch(rng):
    X, Y, _ = coded(20, 70, 70, rng, correlation=0.6)
    for y, coef in zip(Y.T[:4], fit(X, Y, 3).coef_, strict=False):
        support = set(coef.nonzero()[0])
        swaps = (support - {i} | {j} for i in support for j in range(70))
        least = min(objective(X, y, refit(X, y, swap)) for swap in swaps)
        assert objective(X, y, coef) == pytest.approx(least, rel=1e-10)


def test_each_target_of_a_batch_keeps_its_own_size(rng, searched_alone):
    X, Y, _ = coded(30, 70, 70, rng)
    Y, sizes = np.column_stack([Y, np.ones(30)]), 1 + np.arange(N_TARGETS + 1) % 4
    coef = fit(X, Y, sizes).coef_
    assert_array_equal(np.count_nonzero(coef, axis=1), [*sizes[:-1], 0])
    assert not searched_alone


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_batch_leaves_spare_slots_empty_and_prefers_first_duplicates(dtype, rng):
    X, Y, coef = coded(40, 80, 3, rng)
    X = np.hstack([X, -2 * X[:, :20]])
    model = fit(X.astype(dtype), Y.astype(dtype), 6)
    assert_array_equal(model.support_, np.pad(coef != 0, [(0, 0), (0, 20)]))


def test_a_batch_resolves_what_a_gram_matrix_cannot(rng, monkeypatch):
    monkeypatch.setattr(batch, "MIN_TARGETS", 5)
    t = rng.uniform(3, 9, (80, 1))
    X, Y = t ** np.arange(1, 11), np.sin(t * np.linspace(1.5, 2.5, 5))
    for y, coef in zip(Y.T, fit(X, Y, 10).coef_, strict=True):
        expected = objective(X, y, refit(X, y, range(10)))
        assert objective(X, y, coef) == pytest.approx(expected, rel=1e-3)
    X, _, coef = coded(40, 80, 2, rng)
    coef[:, 0] = 1e-9
    assert_allclose(fit(X, X @ coef.T, 4).coef_, coef, rtol=1e-4)


def test_targets_that_the_batch_misses_are_searched_alone(rng, searched_alone):
    X, Y, coef = coded(40, 120, 13, rng)
    assert np.isclose(fit(X, Y, 13).coef_, coef).all(axis=1).mean() > 0.97
    assert 0 < len(searched_alone) < N_TARGETS / 4


def test_vamp_shows_that_there_is_more_to_find(rng, searched_alone, monkeypatch):
    """Both starts of the batch fail on nearly all of these targets."""
    monkeypatch.setattr(batch, "MIN_TARGETS", 16)
    X, _, coef = coded(200, 800, 50, rng)
    signs = np.sign(coef[:16])
    assert np.isclose(fit(X, X @ signs.T, 50).coef_, signs).all(axis=1).mean() > 0.8
    assert searched_alone


def test_a_batch_is_never_worse_with_more_starts_or_a_warm_start(rng, searched_alone):
    X, Y, _ = coded(20, 70, 70, rng)

    def residuals(model):
        return np.linalg.norm(Y - model.predict(X), axis=0)

    one, model = residuals(fit(X, Y, 4, n_init=1)), fit(X, Y, 4, n_init=2)
    two = residuals(model)
    assert len(searched_alone) == N_TARGETS
    assert (two <= one + 1e-9).all()
    assert two.sum() < one.sum()
    model.set_params(n_init=1, warm_start=True).fit(X, Y)
    assert (residuals(model) <= two + 1e-9).all()


def test_threads_do_not_change_a_batch(rng, monkeypatch):
    monkeypatch.setattr(batch, "ENTRIES_PER_BATCH", 1000)
    X, Y, _ = coded(20, 70, 70, rng)
    assert_allclose(fit(X, Y, 4, n_jobs=2).coef_, fit(X, Y, 4).coef_, rtol=1e-10)


def test_a_path_of_many_targets_runs_in_batches(rng, searched_alone):
    X, Y, _ = coded(30, 70, 70, rng)
    sizes = [4, 1, 2, 4]
    coefs, intercepts = support_path(X, Y, sizes, random_state=0)
    assert (np.count_nonzero(coefs, axis=1) == sizes).all()
    residuals = Y[..., np.newaxis] - np.einsum("ij,tjs->its", X, coefs) - intercepts
    four, one, two, again = np.linalg.norm(residuals, axis=0).T
    assert ((four == again) & (four < two) & (two < one)).all()
    assert not searched_alone


def test_each_target_of_a_narrow_batch_gets_its_proof(rng, searched_alone):
    X, Y, _ = coded(14, 12, 12, rng, correlation=0.95, noise=0.1)
    model = fit(X, Y, 5)
    assert model.optimal_.all() and not searched_alone
    for y, coef in zip(Y.T[::20], model.coef_[::20], strict=True):
        assert objective(X, y, coef) == pytest.approx(best_objective(X, y, 5))
    assert not fit(X, Y, 5, positive=True).optimal_.any()
