"""``BayesianKaczmarzRegressor``: what it predicts, how sure it is, and awkward tables.

pytest's settings turn a ConvergenceWarning or a RuntimeWarning into a failure.
"""

from itertools import combinations

import numpy as np
import pytest
from bayesian_cases import covered, fit
from helpers import (
    TALL_SETS,
    WIDE_SETS,
    assert_same_model,
    base_problem,
    hashed_problem,
    load_real,
    noisy_problem,
    reference_fit,
    relative_error,
    with_peak_bytes,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_predict
from tables import draw_table

from skkaczmarz import BayesianKaczmarzRegressor

dense_and_csr = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
tall_and_wide = pytest.mark.parametrize("shape", [(80, 12), (40, 120)], ids=str)


def planted(rng, m=150, n=600, size=25, snr=3):
    """Return twice m rows, for training and for testing. The first columns are true."""
    X = rng.standard_normal((2 * m, n))
    y = X[:, :size] @ rng.choice([-1, 1], size)
    y += rng.normal(scale=(size / snr) ** 0.5, size=2 * m)
    return (X[:m], y[:m]), (X[m:], y[m:])


def assert_same_posterior(actual, expected, X):
    assert_same_model(actual, expected)
    for name in "inclusion_probabilities_", "noise_variance_":
        assert_allclose(getattr(actual, name), getattr(expected, name), rtol=1e-5)
    assert_allclose(actual.predict(X, True), expected.predict(X, True), rtol=1e-5)


def test_with_a_few_true_columns_it_predicts_better_than_the_lasso(rng):
    gains = []
    for _ in range(6):
        train, test = planted(rng, 60, 200, 3)
        lasso = LassoCV(tol=0.01).fit(*train)
        gains.append(fit(*train).score(*test) - lasso.score(*test))
    assert np.mean(gains) > 0.02


def test_probabilities_and_intervals_are_calibrated(rng):
    sure, inside = [], []
    for _ in range(12):
        train, (X, y) = planted(rng)
        model = fit(*train)
        sure.extend(np.flatnonzero(model.inclusion_probabilities_ > 0.9))
        inside.extend(covered(model, X, y))
    assert len(sure) > 12 and np.mean(np.array(sure) < 25) >= 0.85
    assert 0.85 <= np.mean(inside) <= 0.95


def test_with_many_rows_it_is_least_squares_and_knows_the_noise():
    X, y = noisy_problem(5000, 10)
    model = fit(X, y)
    assert relative_error(model.coef_[:4], reference_fit(X[:, :4], y)[0]) < 1e-3
    assert_array_equal(np.flatnonzero(model.inclusion_probabilities_ > 0.5), range(4))
    assert model.noise_variance_ == pytest.approx(0.25, rel=0.05)
    assert_allclose(model.predict(X, return_std=True)[1], 0.5, rtol=0.05)


def test_the_interval_widens_away_from_the_training_rows():
    X, y = noisy_problem(30, 60)
    model = fit(X, y)
    _, (near, far) = model.predict([X.mean(axis=0), 10 * X[0]], return_std=True)
    assert near**2 == pytest.approx(model.noise_variance_) and far > 2 * near


@tall_and_wide
@pytest.mark.parametrize("size", [None, 4, 10])
def test_y_without_noise_is_fitted_exactly(shape, size):
    X, _ = noisy_problem(*shape)
    coef = np.pad([2, -3, 4, 1.5], (0, shape[1] - 4))
    model = fit(X, X @ coef + 5, support_size=size)
    assert_allclose(model.coef_, coef, atol=1e-7)
    assert_allclose(model.inclusion_probabilities_, coef != 0, atol=1e-3)
    assert model.predict(X, return_std=True)[1].max() < 1e-5


@tall_and_wide
def test_pure_noise_gives_a_model_near_the_mean(shape, rng):
    scores, n_sure = [], 0
    for _ in range(10):
        X, y = rng.standard_normal((1000, shape[1])), rng.standard_normal(1000)
        model = fit(X[: shape[0]], y[: shape[0]])
        scores.append(model.score(X[shape[0] :], y[shape[0] :]))
        n_sure += np.count_nonzero(model.inclusion_probabilities_ > 0.9)
    assert np.mean(scores) > -0.1 and n_sure <= 2


def awkward_table(kind, m, n, rng):
    X = rng.standard_normal((m, n))
    if kind == "heavy tails":
        X = rng.standard_cauchy((m, n))
    elif kind == "skewed":
        X = np.exp(3 * X)
    elif kind == "duplicates":
        X = X[:, np.arange(n) % (n // 3)]
    elif kind == "nearly equal":
        X = X[:, :1] + 1e-4 * X
    elif kind == "nearly constant":
        X = 1e3 + 1e-9 * X
    elif kind == "constant within a fold":
        X[:, 1:] = np.eye(m)[:, rng.integers(m, size=n - 1)]
    elif kind == "random walks":
        X = X.cumsum(axis=1).cumsum(axis=1)
    elif kind == "one-hot":
        X = np.eye(n)[rng.integers(n, size=m)]
    elif kind == "powers":
        X = rng.uniform(1, 2, (m, 1)) ** np.linspace(0.5, 8, n)
    signal = X[:, :3] @ [1, -2, 1]
    return X, signal + 0.3 * (signal.std() or 1) * rng.standard_normal(m)


AWKWARD = [
    "plain",
    "heavy tails",
    "skewed",
    "duplicates",
    "nearly equal",
    "nearly constant",
    "constant within a fold",
    "random walks",
    "one-hot",
    "powers",
]


def assert_sound(model, X, y):
    assert model.converged_ and model.score(X, y) >= -1e-9
    probabilities = model.inclusion_probabilities_
    assert ((probabilities >= 0) & (probabilities <= 1)).all()
    assert 0 <= model.noise_variance_ <= y.var() * (1 + 1e-9)
    assert np.isfinite(model.predict(X, return_std=True)).all()


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize("shape", [(5, 3), (5, 40), (30, 30), (40, 150), (200, 12)])
def test_an_awkward_table_fits_no_worse_than_the_mean(kind, shape, rng):
    X, y = awkward_table(kind, *shape, rng)
    for size in None, 2:
        assert_sound(fit(X, y, support_size=size), X, y)


@pytest.mark.parametrize("seed", range(12))
def test_several_awkward_features_at_once_leave_the_fit_of_least_squares(seed):
    table = draw_table(seed, large=False, wide=False, heavy=False)
    X, y, weights = table.X, table.y, table.weights
    roots = np.ones(len(y)) if weights is None else np.sqrt(weights)
    A = np.c_[roots, (X - X[0]) * roots[:, np.newaxis]]
    A /= np.maximum(np.linalg.norm(A, axis=0), 1e-300)
    least = np.sum((y * roots - A @ np.linalg.lstsq(A, y * roots, 1e-11)[0]) ** 2)
    form = sparse.csr_array if seed % 2 else np.asarray
    residuals = (y - fit(form(X), y, weights).predict(X)) * roots
    assert residuals @ residuals < 1.5 * least + 1e-16 * len(y)


@pytest.mark.parametrize("name", [*WIDE_SETS, *TALL_SETS])
def test_real_tables_fit_without_a_warning(name):
    X, y = (part[:300] for part in load_real(name))
    model = fit(X, y, support_size=5)
    assert_sound(model, X, y)
    assert model.score(X, y) > 0.1 and np.count_nonzero(model.coef_) == 5


@pytest.mark.parametrize("n_rows", [1, 2, 3])
def test_fewer_rows_than_folds(n_rows):
    X, y = noisy_problem(n_rows, 6)
    model = fit(X, y)
    assert np.sum((y - model.predict(X)) ** 2) <= n_rows * y.var() + 1e-12
    assert np.isfinite(model.predict(X, return_std=True)).all()


def test_duplicates_share_a_coefficient_but_take_one_place_in_a_summary():
    X, y = noisy_problem(100, 6)
    X = np.c_[X, X[:, 2]]
    model, summary = fit(X, y), fit(X, y, support_size=4)
    assert_allclose(model.coef_[[2, 6]], 2, rtol=0.05)
    assert_allclose(*model.inclusion_probabilities_[[2, 6]])
    assert_array_equal(np.flatnonzero(summary.coef_), range(4))
    assert summary.score(X, y) > model.score(X, y) - 1e-3


@dense_and_csr
@pytest.mark.parametrize("value", [0.1, 0])
def test_a_constant_column_has_no_coefficient_and_no_probability(form, value, rng):
    (X, y), weights = base_problem(noise=1), rng.random(50)
    model = fit(form(np.insert(X, 1, value, axis=1)), y, weights)
    assert model.coef_[1] == model.inclusion_probabilities_[1] == 0
    assert_allclose(np.delete(model.coef_, 1), fit(X, y, weights).coef_)


@dense_and_csr
@tall_and_wide
def test_units_and_offsets_change_no_prediction(form, shape, rng):
    X, y = noisy_problem(*shape)
    moved = X * 10.0 ** rng.integers(-100, 100, shape[1])
    moved[:, 0] = 1.7e9 + 100 * X[:, 0]
    model, expected = fit(form(moved), 1e12 * y), fit(X, y)
    found = np.array(model.predict(form(moved), return_std=True)) / 1e12
    assert_allclose(found, expected.predict(X, return_std=True), atol=1e-5)


@tall_and_wide
@pytest.mark.parametrize("size", [None, 3])
def test_sparse_x_gives_the_dense_posterior(shape, size):
    X, y = noisy_problem(*shape)
    X[abs(X) < 0.7] = 0
    stored = sparse.csc_array(X)
    model, expected = (fit(A, y, support_size=size) for A in (stored, X))
    assert_same_posterior(model, expected, X)
    assert_allclose(model.predict(stored, True), expected.predict(X, True))


def test_wide_sparse_x_is_never_densified(rng):
    X = sparse.random_array((400, 20_000), density=0.002, format="csr", rng=rng)
    y = X @ rng.standard_normal(20_000)
    model, peak = with_peak_bytes(fit, X, y, support_size=5)
    assert peak < 8 * 400 * 20_000 / 2
    assert with_peak_bytes(model.predict, X, True)[1] < 8 * 400 * 20_000 / 10


def test_empty_columns_change_nothing():
    X, y, used = hashed_problem(60, 20, 2**20)
    model, expected = fit(X, y), fit(X[:, used], y)
    assert_allclose(model.coef_[used], expected.coef_)
    assert np.count_nonzero(model.inclusion_probabilities_) == len(used)
    assert_allclose(model.predict(X, True), expected.predict(X[:, used], True))


@tall_and_wide
def test_integer_weights_repeat_rows(shape, rng):
    (X, y), counts = noisy_problem(*shape), rng.integers(4, size=shape[0])
    groups = np.arange(shape[0])
    splits = list(KFold(4).split(X))
    rows = groups.repeat(counts)
    repeated = [[np.flatnonzero(np.isin(rows, side)) for side in s] for s in splits]
    expected = fit(X[rows], y[rows], cv=repeated)
    assert_same_posterior(fit(X, y, counts, cv=splits), expected, X)


@dense_and_csr
@tall_and_wide
def test_zero_weights_delete_wild_rows(form, shape):
    X, y = noisy_problem(*shape)
    kept = np.arange(len(y)) % 7 > 0
    expected = fit(X[kept], y[kept])
    X[~kept], y[~kept] = 1e200, -1e200
    assert_same_posterior(fit(form(X), y, kept), expected, X[kept])


def test_small_weights_are_scaled_up_to_one_a_row():
    X, y = noisy_problem(40, 60)
    assert_same_posterior(fit(X, y, np.full(40, 1e-6)), fit(X, y), X)


def test_equal_rows_that_disagree_show_the_noise():
    X, y = noisy_problem(10, 30)
    model = fit(np.r_[X, X], np.r_[y - 1, y + 1])
    assert 0.9 < model.noise_variance_ < 4 and model.score(X, y) > 0.8


@dense_and_csr
def test_a_column_that_only_the_last_row_has(form, rng):
    X = rng.standard_normal((40_000, 3))
    X[:-1, 2], X[-1, 2] = 0, 1
    assert_allclose(fit(form(X), X @ [1, 2, 3]).coef_, [1, 2, 3], rtol=1e-6)


def test_float32_stays_float32(rng):
    X = rng.standard_normal((200_000, 2), np.float32) * np.float32([1, 0.01])
    y = X @ np.float32([1, 200]) + rng.standard_normal(len(X), np.float32)
    model = fit(X, y)
    assert model.coef_.dtype == model.predict(X[:5], True)[1].dtype == np.float32
    assert_allclose(model.coef_, reference_fit(X, y)[0], rtol=1e-4)


@tall_and_wide
@pytest.mark.parametrize("size", [None, 3])
def test_each_target_is_fitted_on_its_own(shape, size, rng):
    X, y = noisy_problem(*shape)
    Y = np.c_[y, np.full(len(y), 7), 1e6 * rng.standard_normal(len(y)), X[:, 5]]
    model = fit(X, Y, support_size=size)
    mean, std = model.predict(X, return_std=True)
    assert model.inclusion_probabilities_.shape == model.coef_.shape == (4, shape[1])
    for k, target in enumerate(Y.T):
        alone = fit(X, target, support_size=size)
        expected = alone.predict(X, return_std=True)
        assert_allclose((mean[:, k], std[:, k]), expected, rtol=1e-5, atol=1e-7)


def test_one_factorisation_serves_all_levels_and_targets_of_a_fold(rng, capsys):
    fit(rng.standard_normal((30, 50)), rng.standard_normal((30, 4)), cv=3, verbose=1)
    assert capsys.readouterr().out.count("factorising") == 3 + 1


def test_threads_change_nothing():
    X, y = noisy_problem(40, 120)
    assert_same_posterior(fit(X, y, n_jobs=2), fit(X, y), X)


def test_grid_search_finds_a_support_size_that_holds_the_true_columns():
    X, y = noisy_problem(60, 100)
    model = BayesianKaczmarzRegressor(cv=2, random_state=0)
    search = GridSearchCV(model, {"support_size": [1, 2, 4]}, cv=2).fit(X, y)
    assert_array_equal(np.flatnonzero(search.best_estimator_.coef_), range(4))


def test_a_summary_keeps_the_probabilities_and_widens_the_interval():
    X, y = noisy_problem(60, 100)
    model, summary = fit(X, y), fit(X, y, support_size=2)
    assert_array_equal(summary.inclusion_probabilities_, model.inclusion_probabilities_)
    mean, std = summary.predict(X, return_std=True)
    assert np.mean(std**2) == pytest.approx(np.mean((y - mean) ** 2), rel=0.3)


@dense_and_csr
@pytest.mark.parametrize("forced", [[], [7]])
def test_a_summary_is_the_best_of_all_subsets(form, forced, rng):
    X = rng.standard_normal((40, 12)).cumsum(axis=1) * rng.lognormal(size=12)
    y = X / X.std(axis=0) @ rng.uniform(0.5, 1.5, 12) + rng.standard_normal(40)
    x = fit(form(X), y, always_include=forced).coef_ * X.std(axis=0)
    H = np.corrcoef(X.T) + 0.1 * np.eye(12)
    summaries = []
    for support in map(list, combinations(range(12), 4)):
        if set(forced) <= set(support):
            summaries.append(z := np.zeros(12))
            z[support] = np.linalg.solve(H[np.ix_(support, support)], H[support] @ x)
    best = min(summaries, key=lambda z: (z - x) @ H @ (z - x))
    found = fit(form(X), y, always_include=forced, support_size=4).coef_
    assert_allclose(found * X.std(axis=0), best, rtol=1e-8)


def test_a_summary_of_spectra_predicts():
    X, y = load_real("wide_plums")
    model = BayesianKaczmarzRegressor(5, random_state=0)
    found = cross_val_predict(model, X, y, cv=KFold(5, shuffle=True, random_state=0))
    assert np.mean((found - y) ** 2) < 0.9 * y.var()


@pytest.mark.parametrize("n", [12, 200])
@pytest.mark.parametrize("kind", ["dominant", "times"])
def test_huge_coefficients_leave_a_summary_its_small_effects(kind, n, rng):
    X = rng.standard_normal((100, n))
    y = X[:, [5, 9]] @ [1, -1] + 0.3 * rng.standard_normal(100)
    if kind == "dominant":
        y += X[:, :2] @ [1e9, 1e5]
    else:
        start, duration = 1.7e9 + 1e7 * X[:, 0], X[:, 1].copy()
        X[:, 0], X[:, 1], y = start, start + duration, y + 5 * duration
    summary = fit(X, y, support_size=4)
    assert_array_equal(np.flatnonzero(summary.coef_), [0, 1, 5, 9])
    assert np.std(y - summary.predict(X)) < 0.35


def test_a_summary_too_small_for_all_powers_of_a_year_keeps_the_trend(rng):
    year = rng.uniform(2000, 2025, (200, 1))
    X, t = year ** [1, 2, 3, 4], (year[:, 0] - 2012) / 10
    y = t + t**2 + 0.2 * t**3 + 0.01 * rng.standard_normal(200)
    assert fit(X, y, support_size=2).score(X, y) > 0.98


def test_groups_are_passed_as_splits():
    X, y = noisy_problem(40, 10)
    assert fit(X, y, cv=GroupKFold(4).split(X, y, np.arange(40) // 5)).score(X, y) > 0.9
    with pytest.raises(ValueError, match="groups"):
        fit(X, y, cv=GroupKFold(4))


def test_too_few_rounds_warn_and_leave_a_usable_model():
    X, y = noisy_problem(40, 120)
    with pytest.warns(ConvergenceWarning, match="No level of sparsity has settled"):
        model = fit(X, y, max_iter=2)
    assert not model.converged_ and model.score(X, y) > 0


def test_too_large_a_gram_matrix_is_refused():
    with pytest.raises(ValueError, match="both above the limit of 8192"):
        fit(sparse.eye_array(8193, format="csr"), np.arange(8193))


def test_dask_arrays_are_refused_but_for_a_plain_prediction():
    da = pytest.importorskip("dask.array")
    X, y = noisy_problem(40, 10)
    model, lazy = fit(X, y), da.from_array(X, chunks=(10, 10))
    with pytest.raises(TypeError, match="does not take Dask"):
        fit(lazy, y)
    with pytest.raises(TypeError, match="return_std does not take a Dask array"):
        model.predict(lazy, return_std=True)
    assert_allclose(model.predict(lazy).compute(), model.predict(X))


def test_ctrl_c_ends_a_long_fit(rng, ctrl_c_after):
    X, Y = rng.standard_normal((300, 3000)), rng.standard_normal((300, 500))
    model = BayesianKaczmarzRegressor()
    ctrl_c_after(0.3)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, Y)
    assert not hasattr(model, "coef_")
