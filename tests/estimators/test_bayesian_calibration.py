"""Whether the Bayesian estimator's predictions, probabilities and intervals hold."""

import numpy as np
import pytest
from bayesian_cases import covered, enumerated_probabilities, fit
from helpers import load_real, noisy_problem
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.linear_model import BayesianRidge, LinearRegression, RidgeCV
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.preprocessing import PolynomialFeatures

from skkaczmarz import BayesianKaczmarzRegressor
from skkaczmarz._solvers.bayesian import sampler


def rms(values):
    return np.sqrt(np.mean(values**2))


def collinear_table(kind, rng):
    """Return 2,000 rows whose effects lie in weak directions of X."""
    noise = rng.standard_normal(2000)
    if kind == "times":
        start, duration = rng.uniform(0, 3600, 2000), rng.uniform(0, 60, 2000)
        idle = rng.standard_normal((2000, 5))
        return np.c_[start, start + duration, idle], duration + noise
    if kind == "powers":
        year = rng.uniform(2000, 2025, 2000)
        return year[:, np.newaxis] ** [1, 2, 3], np.sin(year / 4) + 0.1 * noise
    if kind == "interactions":
        base = 10 + rng.standard_normal((2000, 5))
        y = (base[:, 0] - 10) * (base[:, 1] - 10) + base[:, 2] + 0.3 * noise
        return PolynomialFeatures(include_bias=False).fit_transform(base), y
    factors, rotation = rng.standard_normal((2000, 30)), stats.ortho_group.rvs(30, 1, 0)
    return factors * np.geomspace(1, 1e-4, 30) @ rotation, factors.sum(axis=1) + noise


@pytest.mark.parametrize("kind", ["times", "powers", "interactions", "spectrum"])
@pytest.mark.parametrize("m", [200, 1000])
def test_a_tall_table_is_predicted_as_well_as_by_its_peers(kind, m, rng):
    X, y = collinear_table(kind, rng)
    train, test = (X[:m], y[:m]), (X[m:], y[m:])
    peers = (peer().fit(*train) for peer in (LinearRegression, BayesianRidge))
    model = fit(*train)
    assert model.score(*test) > max(peer.score(*test) for peer in peers) - 0.02
    assert 0.85 <= covered(model, *test).mean() <= 0.95


def test_two_columns_that_help_only_together_are_both_found(rng):
    X, y = collinear_table("times", rng)
    for table in X, np.c_[X, rng.standard_normal((2000, 60))]:
        model = fit(table, y)
        assert model.score(table, y) > 0.996
        assert model.inclusion_probabilities_[:2].min() > 0.99
        assert model.inclusion_probabilities_[2:].mean() < 0.1
    assert fit(X, y, support_size=2).score(X, y) > 0.996


@pytest.mark.parametrize("sign", [1, -1])
def test_such_a_pair_is_found_in_a_wide_table_too(sign, rng):
    X, y = collinear_table("times", rng)
    X = np.c_[X[:, :2] * [1, sign], rng.standard_normal((2000, 300))]
    y += 10 * X[:, 2]
    model = fit(X[:80], y[:80])
    assert model.score(X[80:], y[80:]) > 0.99
    assert model.inclusion_probabilities_[:3].min() > 0.99


def test_leukemia_is_predicted_nearly_as_well_as_by_ridge():
    X, y = load_real("wide_leukemia")
    folds = KFold(5, shuffle=True, random_state=0)
    ours, ridge = (
        np.mean((cross_val_predict(model, stats.zscore(X), y, cv=folds) - y) ** 2)
        for model in (BayesianKaczmarzRegressor(random_state=0), RidgeCV())
    )
    assert ours < ridge + 0.05 * y.var()


@pytest.mark.parametrize("dominant", [1e3, 1e6, 1e10])
def test_a_dominant_effect_does_not_hide_the_small_ones(dominant, rng):
    X = rng.standard_normal((600, 300))
    y = X[:, :4] @ [dominant, 0.4, -0.4, 0.4] + 0.5 * rng.standard_normal(600)
    model = fit(X[:100], y[:100])
    mean, std = model.predict(X[100:], return_std=True)
    assert_allclose([rms(mean - y[100:]), rms(std)], 0.5, rtol=0.2)
    assert model.inclusion_probabilities_[:4].min() > 0.99


def test_a_sparse_model_that_the_folds_miss_is_still_used():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((600, 300))
    y = X[:, :15] @ rng.choice([-1, 1], 15) + 0.3 * rng.standard_normal(600)
    model = fit(X[:100], y[:100], cv=[(np.arange(30), np.arange(30, 100))])
    assert model.score(X[100:], y[100:]) > 0.98
    assert 0.8 <= covered(model, X[100:], y[100:]).mean() <= 0.97


@pytest.mark.parametrize("shape", [(200, 5), (100, 300)], ids=str)
def test_a_mistyped_cell_leaves_the_other_rows_their_deviation(shape, rng):
    X = rng.standard_normal((shape[0] + 500, shape[1]))
    y = X[:, :3] @ [1, 2, 3] + 0.5 * rng.standard_normal(len(X))
    X[3, 0] = 9999
    mean, std = fit(X[:-500], y[:-500]).predict(X[-500:], return_std=True)
    assert rms(mean - y[-500:]) < 1.3
    assert 0.8 < rms(std) / rms(mean - y[-500:]) < 1.5


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("slope", [0, 0.1, 5])
@pytest.mark.parametrize("n", [1, 6])
def test_far_from_the_data_the_deviation_is_that_of_least_squares(form, slope, n, rng):
    X = rng.uniform(1990, 2000, (50, 1)) + rng.normal(scale=0.3, size=(50, n))
    y = slope * X[:, 0] + rng.standard_normal(50)
    far = X.mean(axis=0) + np.r_[100 * np.eye(n), np.full((1, n), -50)]
    A, B = np.c_[np.ones(50), X], np.c_[np.ones(n + 1), far]
    noise = np.linalg.lstsq(A, y, rcond=None)[1] / (49 - n)
    textbook = np.sqrt(noise * (1 + np.sum((B @ np.linalg.pinv(A)) ** 2, axis=1)))
    ratios = fit(form(X), y).predict(form(far), return_std=True)[1] / textbook
    assert 0.7 < ratios.min() <= ratios.max() < 1.5


def small_table(correlation, rng, m=60, n=8):
    common = rng.standard_normal((m, 1))
    X = correlation**0.5 * common + (1 - correlation) ** 0.5 * rng.normal(size=(m, n))
    return X, X[:, :4] @ [1, -0.6, 0.4, 0.3] + rng.standard_normal(m)


@pytest.mark.parametrize("correlation", [0, 0.8, 0.99])
@pytest.mark.parametrize("n_forced", [0, 2])
def test_the_probabilities_are_those_of_exact_enumeration(correlation, n_forced, rng):
    X, y = small_table(correlation, rng)
    found = fit(X, y, always_include=range(n_forced)).inclusion_probabilities_
    assert_allclose(
        found[n_forced:], enumerated_probabilities(X, y, n_forced), atol=0.05
    )


def test_small_working_sets_leave_the_probabilities_unbiased(rng, monkeypatch):
    # On a wide table most columns are rarely in a working set. So are they here.
    monkeypatch.setattr(sampler, "N_EXPLORED", 1)
    monkeypatch.setattr(sampler, "OVERSAMPLING", 0.5)
    monkeypatch.setattr(sampler, "AGREEMENT", 0)
    monkeypatch.setattr("skkaczmarz._solvers.bayesian.averaging.N_DRAWS", 1024)
    X, y = small_table(0.8, rng)
    found = fit(X, y).inclusion_probabilities_
    assert_allclose(found, enumerated_probabilities(X, y), atol=0.08)


def test_pure_noise_gets_low_probabilities(rng):
    tables = ((rng.normal(size=(400, 6)), rng.normal(size=400)) for _ in range(5))
    assert np.mean([fit(*table).inclusion_probabilities_ for table in tables]) < 0.1


def test_columns_that_could_stand_in_for_each_other_share(rng):
    n_true = n_sure = 0
    for _ in range(3):
        # Each of 20 patterns has 15 near copies. The last column has none.
        patterns = (rng.random((100, 20)) < 0.3).repeat(15, axis=1)
        X = np.c_[patterns ^ (rng.random((100, 300)) < 0.01), rng.random(100) < 0.3]
        true = [3, 20, 300]
        y = X[:, true] @ [2.0, -2, 2] + 0.7 * rng.standard_normal(100)
        found = fit(X, y).inclusion_probabilities_
        assert found[300] > 0.9
        assert 0.9 < min(found[:15].sum(), found[15:30].sum()) < 1.5
        n_true, n_sure = n_true + sum(found[true] > 0.9), n_sure + sum(found > 0.9)
    assert n_true >= 0.8 * n_sure


def test_columns_planted_in_real_tables_are_found_and_no_others(rng):
    is_true = []
    for name in "wide_riboflavin", "wide_eyedata", "wide_gasoline", "wide_colon":
        X = stats.zscore(load_real(name)[0])
        true = rng.choice(X.shape[1], 3, replace=False)
        signal = X[:, true].sum(axis=1)
        y = signal + 0.25 * signal.std() * rng.standard_normal(len(X))
        is_true.extend(
            np.isin(np.flatnonzero(fit(X, y).inclusion_probabilities_ > 0.9), true)
        )
    assert len(is_true) >= 6 and np.mean(is_true) >= 0.8


def test_neither_the_seed_nor_the_order_of_the_columns_moves_a_probability_far(rng):
    X, y = load_real("wide_riboflavin")
    order = rng.permutation(X.shape[1])
    first = fit(X, y).inclusion_probabilities_
    second = fit(X[:, order], y, random_state=1).inclusion_probabilities_
    assert first.max() > 0.5
    assert_allclose(second, first[order], atol=0.2)


def test_intervals_hold_with_weights(rng):
    X, y = noisy_problem(3000, 30)
    inside = [
        covered(fit(X[rows], y[rows], rng.uniform(0.2, 1.8, 100)), X[500:], y[500:])
        for rows in np.arange(500).reshape(5, 100)
    ]
    assert 0.85 <= np.mean(inside) <= 0.95


def start_and_end(rng, m):
    """Return times near 1.7e9 that differ by 3e-8 of their spread, and the duration."""
    start, duration = 1.7e9 + rng.uniform(0, 3e7, m), rng.uniform(0.5, 1.5, m)
    return np.c_[start, start + duration], duration + 0.003 * rng.standard_normal(m)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("forced", [None, [0, 1], [1]])
@pytest.mark.parametrize("n_idle", [0, 70, 300])
def test_times_that_cancel_to_eight_digits_give_the_duration(form, forced, n_idle, rng):
    times, y = start_and_end(rng, 700)
    X = np.c_[times, rng.standard_normal((700, n_idle))]
    model = fit(form(X[:200]), y[:200], always_include=forced)
    assert model.score(X[200:], y[200:]) > 0.9998
    assert model.inclusion_probabilities_[:2].min() > 0.99
    assert model.inclusion_probabilities_[2:].sum() < 1.5
    assert 0.8 <= covered(model, X[200:], y[200:]).mean() <= 0.97


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("forced", [None, [3]])
def test_such_times_beside_other_awkward_columns(form, forced, rng):
    times, y = start_and_end(rng, 900)
    small, codes = rng.standard_normal((900, 2)), np.eye(4)[rng.integers(4, size=900)]
    idle_cubic = rng.uniform(2000, 2025, (900, 1)) ** [1, 2, 3]
    X = np.c_[times, small, idle_cubic, times[:, 0] + rng.random(900), codes, -small]
    y += 0.002 * small[:, 0] + 0.1 * codes[:, 1]
    weights = rng.integers(3, size=400)
    model = fit(form(X[:400]), y[:400], weights, always_include=forced)
    assert rms(model.predict(X[400:]) - y[400:]) < 0.0033
    found = model.inclusion_probabilities_
    assert found[:2].min() > 0.99 and found[2] + found[12] > 0.99
    assert found[4:8].max() < 0.5


@pytest.mark.parametrize("seed", range(10))
def test_a_raw_cubic_in_the_year_leaves_the_noise(seed):
    rng = np.random.default_rng(seed)
    year = rng.uniform(2000, 2025, (300, 1))
    X, t = year ** [1, 2, 3], (year[:, 0] - 2012) / 10
    y = t**3 - t + 1e-5 * rng.standard_normal(300)
    for form in np.asarray, sparse.csr_array:
        model = fit(form(X), y)
        assert model.noise_variance_ == pytest.approx(1e-10, rel=0.3, abs=0)
        assert model.inclusion_probabilities_.min() > 0.99


def test_the_seed_alone_decides_the_samplers_course():
    (X, y), splits = noisy_problem(30, 100), KFold(3)
    first, again, other = (
        fit(X, y, cv=splits, random_state=seed).inclusion_probabilities_
        for seed in (1, 1, 2)
    )
    assert_allclose(again, first)
    assert 1e-4 < abs(other - first).max() < 0.2
