import numpy as np
import pytest
from helpers import (
    NIST_SETS,
    TALL_SETS,
    blurred,
    column_norms,
    conditioned,
    load_real,
    relative_error,
    standard_form,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse
from scipy.optimize import nnls
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning

from skkaczmarz import KaczmarzRegressor
from skkaczmarz._solvers.lstsq import costs


def fit(X, y, sample_weight=None, random_state=0, **options):
    model = KaczmarzRegressor(positive=True, random_state=random_state, **options)
    return model.fit(X, y, sample_weight)


def assert_optimal(X, y, sample_weight=None, random_state=0, **options):
    """Check a fit against the objective of SciPy's nnls, and return it."""
    model = fit(X, y, sample_weight, random_state, **options)
    A, b, x_mean, y_mean = standard_form(X, y, sample_weight, **options)
    best = nnls(A / column_norms(A), b, maxiter=100 * A.shape[1])[1] ** 2
    assert model.converged_
    assert model.coef_.min() >= 0
    objective = np.sum((b - A @ model.coef_) ** 2)
    assert objective <= best * (1 + 1e-8) + 1e-19 * (b @ b)
    assert model.intercept_ == pytest.approx(y_mean - x_mean @ model.coef_)
    return model


def assert_least_norm(X, coef):
    """Check that no move which keeps the fit and the signs shortens coef."""
    null = linalg.null_space(X, rcond=1e-12)
    null[np.abs(null) < 1e-10] = 0
    unit = coef / np.linalg.norm(coef)
    assert (unit < 1e-9).any(), "the bounds play no part"
    assert nnls(null[unit < 1e-9].T, null.T @ unit)[1] < 1e-6


DESIGNS = {
    "tall": lambda rng: rng.standard_normal((200, 20)),
    "square": lambda rng: rng.standard_normal((25, 25)),
    "wide": lambda rng: rng.standard_normal((15, 60)),
    "wide and positive": lambda rng: rng.random((20, 35)),
    "low rank": lambda rng: rng.standard_normal((60, 6)) @ rng.random((6, 15)),
    "ill-conditioned": lambda rng: conditioned(rng, 60, 12, 1e7),
    "badly scaled": lambda rng: rng.random((80, 9)) * np.logspace(-8, 8, 9),
    "sparse": lambda rng: sparse.random(150, 30, 0.1, "csr", random_state=rng),
    "sparse and wide": lambda rng: sparse.random(20, 60, 0.1, "csr", random_state=rng),
}


def noisy_targets(rng, X):
    y = X @ (rng.standard_normal(X.shape[1]) / column_norms(standard_form(X, X)[0]))
    return y + y.std() * (1 + 0.3 * rng.standard_normal(len(y)))


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("design", DESIGNS)
def test_reaches_the_objective_of_nnls(rng, design, fit_intercept):
    X = DESIGNS[design](rng)
    assert_optimal(X, noisy_targets(rng, X), fit_intercept=fit_intercept)


@pytest.mark.parametrize("alpha", [0, 1e-6, 1e3])
@pytest.mark.parametrize("design", ["tall", "wide", "sparse"])
def test_weights_and_alpha(rng, design, alpha):
    X = DESIGNS[design](rng)
    weights = 0.7 * rng.integers(0, 4, X.shape[0])
    assert_optimal(X, noisy_targets(rng, X), weights, alpha=alpha)


@pytest.mark.parametrize(
    "name",
    [
        *NIST_SETS,
        *(name for name in TALL_SETS if name != "tall_ames"),
        *("wide_colon", "wide_gasoline", "wide_leukemia", "hb_illc1033"),
    ],
)
def test_real_data(name):
    assert_optimal(*load_real(name), fit_intercept=name != "hb_illc1033")


def test_real_table_with_full_one_hot_codes():
    """Here nnls fits the rounding in a null vector, so it can be no oracle."""
    X, y = load_real("tall_ames")
    coef, (A, b, *_) = fit(X, y).coef_, standard_form(X, y)
    gradient = A.T @ (b - A @ coef) / column_norms(A) / np.linalg.norm(b)
    assert np.where(coef > 0, abs(gradient), gradient).max() < 1e-10
    assert_least_norm(A, coef)


def test_beats_clipping():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    clipped = np.maximum(KaczmarzRegressor(random_state=0).fit(X, y).coef_, 0)
    assert np.var(y - X @ assert_optimal(X, y).coef_) < 0.9 * np.var(y - X @ clipped)


def test_a_gradient_below_tol_can_hide_a_large_gain(rng):
    u, v, w = np.linalg.qr(rng.standard_normal((40, 3)))[0].T
    X, y = np.column_stack([u, 1e-8 * v - u]), u + 5e-3 * v + 1e-2 * w
    model = assert_optimal(X, y, fit_intercept=False)
    assert_allclose(model.coef_, 5e5, rtol=1e-4)


@pytest.mark.parametrize(
    ("size", "width", "noise"), [(60, 0.05, 1e-3), (30, 0.2, 1e-6)]
)
@pytest.mark.parametrize(("seed", "state"), [(0, 0), (5, 0), (6, 0), (9, 0), (24, 73)])
def test_deblurring_with_a_numerically_singular_matrix(seed, state, size, width, noise):
    blur, y = blurred(np.random.default_rng(seed), size, width, noise)
    assert_optimal(blur, y, fit_intercept=False, random_state=state)


@pytest.mark.parametrize("seed", [53, 59, 69, 121, 125, 152])
def test_a_singular_passive_set_hides_no_gain(seed):
    blur, y = blurred(np.random.default_rng(seed), 30, 0.2, 1e-6)
    assert_optimal(blur, y, fit_intercept=False)


def test_duplicate_columns_split_equally(rng):
    X = rng.standard_normal((50, 3))
    model = fit(X[:, [0, 1, 2, 0, 2]] * [1, 1, 1, 1, 2], X @ [4, -1, 5])
    alone = fit(X, X @ [4, -1, 5]).coef_
    assert_allclose(model.coef_, alone[[0, 1, 2, 0, 2]] * [0.5, 0, 0.2, 0.5, 0.4])


def test_the_lowest_level_of_a_full_one_hot_gets_zero():
    X = np.tile(np.eye(4), (5, 1))
    model = fit(X, X @ [3, -2, 0, 7])
    assert_allclose(model.coef_, [5, 0, 2, 9], atol=1e-8)
    assert model.intercept_ == pytest.approx(-2)


@pytest.mark.parametrize("design", ["wide", "low rank", "sparse and wide"])
def test_of_several_minimisers_the_shortest(rng, design):
    X = DESIGNS[design](rng)
    y = X @ (rng.exponential(size=X.shape[1]) ** 3 * (rng.random(X.shape[1]) < 0.6))
    coef = assert_optimal(X, y, fit_intercept=False).coef_
    assert_least_norm(standard_form(X, y, fit_intercept=False)[0], coef)


def test_recovers_a_sparse_signal_from_few_rows(rng):
    X = sparse.random(60, 200, 0.15, "csr", random_state=rng)
    signal = np.zeros(200)
    signal[:8] = 1 + rng.random(8)
    model = fit(X, X @ signal, fit_intercept=False)
    assert_allclose(model.coef_, signal, atol=1e-8)


def test_sparse_x_is_never_densified(rng):
    shape, n_stored = (200_000, 50_000), 2000  # 80 GB if it were dense
    places = rng.choice(shape[0], n_stored, replace=False), np.arange(n_stored) % 10
    X = sparse.csr_array((rng.random(n_stored), places), shape=shape)
    coef = np.zeros(shape[1])
    coef[:10] = np.arange(10) - 4
    model = fit(X, X @ coef, fit_intercept=False)
    assert_allclose(model.coef_, np.maximum(coef, 0), atol=1e-8)


def test_several_targets_equal_separate_fits(rng):
    X = DESIGNS["tall"](rng)
    Y = np.column_stack([noisy_targets(rng, X), np.full(len(X), 3), -X[:, 0] * 1e9])
    model = fit(X, Y)
    for coef, y in zip(model.coef_, Y.T, strict=True):
        assert_allclose(coef, fit(X, y).coef_, rtol=1e-7)
    assert model.history_.shape == (model.n_iter_,)
    assert model.history_[-1] <= model.tol


@pytest.mark.parametrize("design", ["tall", "wide", "low rank"])
@pytest.mark.parametrize("was_positive", [True, False])
def test_warm_start_never_changes_the_answer(rng, design, was_positive):
    X = DESIGNS[design](rng)
    y = X @ rng.uniform(-0.5, 1, X.shape[1])
    model = KaczmarzRegressor(positive=was_positive, warm_start=True, random_state=0)
    model.fit(X, noisy_targets(rng, X)).set_params(positive=True).fit(X, y)
    assert relative_error(model.coef_, fit(X, y).coef_) < 1e-7


def test_warm_start_saves_rounds(rng):
    X = DESIGNS["tall"](rng)
    y = noisy_targets(rng, X)
    model = fit(X, y, warm_start=True)
    cold_rounds = model.n_iter_
    assert model.fit(X, y).n_iter_ < cold_rounds


def test_no_useful_column_gives_zero(rng):
    X = rng.random((30, 4))
    assert_array_equal(fit(X, -X.sum(axis=1), fit_intercept=False).coef_, 0)


@pytest.mark.parametrize("design", ["tall", "wide"])
def test_tol_below_rounding_ends_without_a_warning(rng, design):
    X = DESIGNS[design](rng)
    y = noisy_targets(rng, X)
    assert relative_error(fit(X, y, tol=0).coef_, fit(X, y).coef_) < 1e-7


@pytest.mark.parametrize("design", ["tall", "wide"])
def test_too_few_rounds_warn_and_leave_a_feasible_fit(rng, design):
    X = DESIGNS[design](rng)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = fit(X, noisy_targets(rng, X), max_iter=1)
    assert (model.n_iter_, model.converged_) == (1, False)
    assert model.coef_.min() >= 0


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_fit_that_is_cut_short_keeps_a_better_start(rng):
    X, y = rng.standard_normal((30, 50)), rng.standard_normal(30)
    model = fit(X, y, warm_start=True)
    score = model.score(X, y)
    model.set_params(max_iter=1).fit(X, y)
    assert model.score(X, y) >= score - 1e-9


@pytest.mark.parametrize(
    ("design", "solver"), [("tall", "blocks"), ("ill-conditioned", "active_set")]
)
def test_the_method_is_named(rng, capsys, design, solver):
    X = DESIGNS[design](rng)
    assert fit(X, X @ rng.uniform(-0.1, 1, X.shape[1]), verbose=1).solver_ == solver
    assert f"solver '{solver}'" in capsys.readouterr().out


@pytest.mark.parametrize("max_columns", [60, 0])
def test_the_active_set_alone_finds_the_shortest_or_warns(
    rng, monkeypatch, max_columns
):
    """It is alone on an X too large for a Gram matrix and for a copy."""
    monkeypatch.setattr(costs, "suits_dense_gram", lambda design: False)
    monkeypatch.setattr(costs, "MAX_COPIED_ENTRIES", 0)
    monkeypatch.setattr(costs, "MAX_DENSE_COLUMNS", max_columns)
    X = DESIGNS["wide"](rng)
    y = X @ rng.exponential(size=60) ** 3
    if max_columns:
        model = assert_optimal(X, y, fit_intercept=False)
        assert_least_norm(X, model.coef_)
    else:
        with pytest.warns(ConvergenceWarning, match="least norm"):
            model = fit(X, y, fit_intercept=False)
    assert model.solver_ == "active_set"
    assert relative_error(model.predict(X), y) < 1e-9


@pytest.mark.parametrize("weight", [1e7, 1e8, 1e9])
@pytest.mark.parametrize("seed", range(6))
def test_a_heavy_row_that_makes_the_sum_one_hides_no_gain(seed, weight):
    rng = np.random.default_rng(seed)
    distances = np.linspace(0, 1, 100)[:, np.newaxis] - np.linspace(0, 1, 12)
    X = np.exp(-((distances / (0.1, 0.2)[seed % 2]) ** 2))
    mix = rng.random(12) * (rng.random(12) < 0.6)
    y = X @ mix / mix.sum() + 1e-3 * rng.standard_normal(100)
    X, y = np.vstack([X, np.full(12, weight)]), np.append(y, weight)
    # Householder's reflections, and so nnls, are accurate if the heavy row is first.
    expected = nnls(X[::-1], y[::-1])[0]
    assert_allclose(fit(X, y, fit_intercept=False).coef_, expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_codes_beside_their_negatives_in_far_units_keep_their_fit():
    for seed in [*range(20), 33, 145, 169, 229]:
        rng = np.random.default_rng(seed)
        n_levels = rng.integers(3, 12)
        codes = np.eye(n_levels)[rng.integers(n_levels, size=100)]
        y = codes @ rng.standard_normal(n_levels) + 0.1 * rng.standard_normal(100)
        X = np.hstack([codes, -codes]) * 10 ** rng.uniform(-20, 20, 2 * n_levels)
        means = codes @ (y @ codes / codes.sum(axis=0))
        assert_allclose(fit(X, y).predict(X), means, atol=1e-6)


def test_each_target_keeps_its_own_alpha_on_a_sparse_copy_of_x(rng):
    X = np.eye(600)[rng.permutation(1200) % 600]
    Y, alphas = rng.standard_normal((1200, 2)), np.array([1.0, 4.0])
    model = fit(X, Y, alpha=alphas, fit_intercept=False)
    assert model.solver_ == "columns"
    assert_allclose(model.coef_.T, np.maximum(X.T @ Y, 0) / (2 + alphas), atol=1e-9)
