"""KaczmarzRegressor reaches the exact answer, whatever the design."""

import numpy as np
import pytest
from helpers import (
    NIST_SETS,
    SPARSE_SETS,
    TALL_SETS,
    TEXT_SET,
    WIDE_SETS,
    blurred,
    load_arrays,
    load_real,
    reference_fit,
    relative_error,
    standard_form,
)
from least_squares_cases import (
    HARD_DESIGNS,
    assert_least_norm_solution,
    fit,
    fit_error,
    noisy_targets,
    one_hot,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.preprocessing import PolynomialFeatures

from skkaczmarz import KaczmarzRegressor, randomized_kaczmarz
from skkaczmarz._data.memory import MemoryStore
from skkaczmarz._kernels import gauss_seidel, rk, unit_rows


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("name", HARD_DESIGNS)
def test_hard_designs(name, container, rng):
    X = HARD_DESIGNS[name](rng)
    y = noisy_targets(X, rng)
    assert_least_norm_solution(fit(container(X), y), X, y)


@pytest.mark.parametrize(
    "load", [load_breast_cancer, load_diabetes, load_digits, load_wine]
)
def test_bundled_data(load):
    X, y = load(return_X_y=True)
    assert_least_norm_solution(fit(X, y), X, y)


def test_polynomial_features_of_unscaled_data():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    X = PolynomialFeatures(2).fit_transform(X)
    assert fit_error(fit(X, y), X, y, reference_fit(X, y)[0]) < 1e-7


@pytest.mark.parametrize("name", TALL_SETS + WIDE_SETS + SPARSE_SETS)
def test_real_data(name):
    X, y = load_real(name)
    assert_least_norm_solution(fit(X, y), X, y)


def test_text_matrix():
    X, y = load_real(TEXT_SET)
    model = fit(X, y)
    X = X.astype(np.float64)
    centring = np.eye(len(y)) - 1 / len(y)
    kernel = centring @ (X @ X.T).toarray() @ centring + 1 / len(y)
    coef = X.T @ (centring @ np.linalg.solve(kernel, y - y.mean()))
    assert relative_error(model.predict(X) - y.mean(), y - y.mean()) < 1e-7
    assert relative_error(model.coef_, coef) < 1e-6


@pytest.mark.parametrize("name", NIST_SETS)
def test_certified_digits(name):
    data = load_arrays(name)
    X, y, fit_intercept = data["X"], data["y"], bool(data["fit_intercept"])
    coef, intercept = data["coef_certified"], data["intercept_certified"]
    default = fit(X, y, fit_intercept=fit_intercept).predict(X)
    assert (
        np.linalg.norm(default - X @ coef - intercept) < 1e-7 * len(y) ** 0.5 * y.std()
    )
    model = fit(X, y, fit_intercept=fit_intercept, tol=1e-15)
    rtol = {"nist_filip": 1e-6, "nist_wampler5": 1e-5}.get(name, 1e-7)
    assert_allclose(model.coef_, coef, rtol=rtol)
    assert_allclose(model.intercept_, intercept, rtol=rtol)


@pytest.mark.parametrize("tol", [0, 1e-15])
@pytest.mark.parametrize("name", HARD_DESIGNS)
def test_tiny_tol_stops_at_rounding(name, tol, rng):
    X = HARD_DESIGNS[name](rng)
    y = noisy_targets(X, rng)
    model = fit(X, y, tol=tol)
    assert model.n_iter_ < model.max_iter / 2
    assert_least_norm_solution(model, X, y)


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("name", HARD_DESIGNS)
def test_tol_means_what_the_docstring_says(name, tol, rng):
    X = HARD_DESIGNS[name](rng)
    y = noisy_targets(X, rng)
    model = fit(X, y, tol=tol)
    A, b, _, _ = standard_form(X, y)
    assert fit_error(model, X, y, reference_fit(X, y)[0]) <= tol
    gradient = abs(A.T @ (b - A @ model.coef_))
    assert (gradient <= tol * np.linalg.norm(A, axis=0) * np.linalg.norm(b)).all()


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("alpha", [1e-6, 1e-2, 1, 1e3, 1e6])
@pytest.mark.parametrize("name", ["gaussian", "wide", "wide, inconsistent", "one-hot"])
def test_alpha_gives_ridge(name, alpha, container, rng):
    X = HARD_DESIGNS[name](rng)
    y, weights = noisy_targets(X, rng), rng.uniform(0.1, 5, len(X))
    ridge = Ridge(alpha, solver="svd").fit(X, y, weights)
    model = fit(container(X), y, weights, alpha=alpha)
    assert relative_error(model.coef_, ridge.coef_) < 1e-6
    assert_allclose(model.intercept_, ridge.intercept_, rtol=1e-6)


@pytest.mark.parametrize("alpha", [1e-6, 1, 1e6])
@pytest.mark.parametrize("name", ["tall_ames", "wide_gasoline", "hb_illc1033"])
def test_alpha_gives_ridge_on_real_data(name, alpha):
    X, y = load_real(name)
    # Ridge's own SVD keeps singular values that are only rounding, as on Ames.
    A, b, _, _ = standard_form(X, y)
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    coef = (b @ U * s / (s**2 + alpha) * (s > 1e-13 * s[0])) @ Vt
    assert relative_error(fit(X, y, alpha=alpha).coef_, coef) < 1e-6


def test_wide_ridge_stays_in_the_row_space():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((10, 50))
        X[:, :2] *= 3000
        y = rng.standard_normal(10)
        u, s, vt = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
        expected = (y @ u * s / (s**2 + 1e-3))[:-1] @ vt[:-1]
        model = KaczmarzRegressor(alpha=1e-3, random_state=seed).fit(X, y)
        assert relative_error(model.coef_, expected) < 2e-7


def test_least_norm_keeps_unrelated_scales_apart(rng):
    base = rng.standard_normal((200, 2))
    y = noisy_targets(base, rng)
    X = base[:, [0, 0, 1, 1]] * [1e9, 2e9, 1e-9, 3e-9]
    first, second = reference_fit(base, y)[0]
    expected = [first / 5e9, 2 * first / 5e9, second * 1e8, second * 3e8]
    assert_allclose(fit(X, y).coef_, expected, rtol=1e-8)


@pytest.mark.parametrize("shape", [(300, 5), (20, 50)])
def test_a_faint_direction_is_not_mistaken_for_convergence(shape, rng):
    X = rng.standard_normal(shape)
    y = rng.standard_normal(len(X))
    if shape[0] > shape[1]:
        X[:, 1] = X[:, 0] + 1e-8 * y
    else:
        X[1] = X[0] + 1e-8 * X[1]
    assert relative_error(fit(X, y).predict(X), y) < 1e-6


def test_rounds_go_on_while_the_fit_improves_and_the_coefficients_swing(rng):
    blur, y = blurred(rng, 30, 0.2, 1e-6)
    X = blur[:, np.linspace(0, 29, 22).round().astype(int)]  # condition number 4e12
    basis = np.linalg.qr(X)[0]
    fitted = fit(X, y, fit_intercept=False).predict(X)
    assert relative_error(fitted, basis @ (basis.T @ y)) < 1e-9


def test_a_sum_rounded_to_float32_counts_as_dependent(rng):
    X = rng.standard_normal((500, 3))
    X[:, 2] = X[:, 0] + X[:, 1]
    y = noisy_targets(X, rng)
    coef, _ = reference_fit(X, y, least_norm=True)
    assert_allclose(fit(X.astype(np.float32), y).coef_, coef, rtol=1e-4)


@pytest.mark.parametrize("name", ["gaussian", "wide", "tall, ill-conditioned"])
def test_targets_share_the_passes(name, rng, monkeypatch):
    X = HARD_DESIGNS[name](rng)
    Y = np.column_stack(
        [noisy_targets(X, rng) * 100**k for k in range(5)] + [X[:, 0] * 0]
    )
    passes, run = [], MemoryStore.run
    monkeypatch.setattr(
        MemoryStore, "run", lambda *args: passes.append(1) or run(*args)
    )
    fit(X, Y[:, 0])
    for_one = len(passes)
    model = fit(X, Y)
    assert len(passes) - for_one < 1.5 * for_one
    for coef, y in zip(model.coef_[:-1], Y.T, strict=False):
        assert relative_error(coef, reference_fit(X, y, least_norm=True)[0]) < 1e-6
    assert not model.coef_[-1].any()


@pytest.mark.parametrize(
    "name", ["gaussian", "wide", "tall, ill-conditioned", "one-hot"]
)
def test_warm_start_saves_rounds_and_keeps_the_answer(name, rng):
    X = HARD_DESIGNS[name](rng)
    y = noisy_targets(X, rng)
    model = fit(rng.standard_normal(X.shape), 1e9 * y, warm_start=True)
    assert_least_norm_solution(model.fit(X, y), X, y)
    y += 1e-6 * y.std() * rng.standard_normal(len(y))
    assert_least_norm_solution(model.fit(X, y), X, y)
    assert model.n_iter_ < fit(X, y).n_iter_


@pytest.mark.parametrize("name", ["wide", "tall, ill-conditioned"])
def test_every_round_projects_and_n_steps_counts_it(name, rng, monkeypatch):
    X = HARD_DESIGNS[name](rng)
    y = noisy_targets(X, rng)
    calls = []
    kernels = (rk, "project", 1), (unit_rows, "sum_iterates", 1)
    for module, name, place in (*kernels, (gauss_seidel, "dense_sweep", 2)):
        kernel = getattr(module, name)

        def counted(*args, kernel=kernel, place=place):
            calls.append(len(args[place]))  # This argument is the order of the rows.
            return kernel(*args)

        monkeypatch.setattr(module, name, counted)
    model = fit(X, y)
    assert model.n_steps_ == sum(calls)
    assert len(calls) >= model.n_iter_


@pytest.mark.parametrize("max_iter", [1, 3])
@pytest.mark.parametrize(
    "name", ["wide", "wide, inconsistent", "tall, ill-conditioned"]
)
def test_max_iter_caps_the_rounds_and_warns(name, max_iter, rng):
    X = HARD_DESIGNS[name](rng)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = fit(X, noisy_targets(X, rng), max_iter=max_iter)
    assert not model.converged_
    assert model.n_iter_ == len(model.history_) == max_iter
    assert model.history_[-1] > model.tol


def test_verbose_prints_each_round(capsys):
    X, y = load_diabetes(return_X_y=True)
    quiet = fit(X, y)
    assert capsys.readouterr().out == ""
    model = fit(X, y, verbose=1)
    assert capsys.readouterr().out.count("] round ") == model.n_iter_
    assert_array_equal(model.coef_, quiet.coef_)


class TestPlainSolver:
    @pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
    def test_solves_a_consistent_system(self, container, rng):
        X, coef = rng.random((200, 10)), rng.standard_normal((2, 10))
        weights = rng.random(200)
        model = fit(container(X), X @ coef.T + 3, weights, solver="plain")
        assert_allclose(model.coef_, coef, atol=1e-8)
        assert_allclose(model.intercept_, 3)
        assert model.history_[-1] <= model.tol

    def test_is_the_function_on_centred_data(self):
        X, y = load_diabetes(return_X_y=True, scaled=False)
        with pytest.warns(ConvergenceWarning, match="solver='auto'"):
            model = fit(X, y, solver="plain", max_iter=3)
        result = randomized_kaczmarz(
            X - X.mean(axis=0), y - y.mean(), max_steps=3 * len(X), random_state=0
        )
        assert model.n_steps_ == result.n_steps
        assert_allclose(model.coef_, result.x, rtol=1e-8)

    @pytest.mark.parametrize("option", ["alpha", "positive", "warm_start"])
    def test_refuses_what_it_cannot_honour(self, option):
        value = 1.0 if option == "alpha" else True
        with pytest.raises(ValueError, match=option):
            fit(np.eye(3), np.ones(3), solver="plain", **{option: value})


def test_wide_x_takes_the_row_sweeps_alone(rng):
    X, y = rng.standard_normal((40, 300)), rng.standard_normal(40)
    model = fit(X, y)
    assert_least_norm_solution(model, X, y)
    assert model.n_steps_ == len(X) * model.n_iter_


def test_a_dependency_of_hundreds_of_dense_columns(rng):
    X = np.hstack([np.eye(420).repeat(3, axis=0), one_hot(rng, 1260, 130)])
    y = rng.standard_normal(1260)
    expected = np.linalg.lstsq(*standard_form(X, y)[:2], rcond=1e-10)[0]
    assert relative_error(fit(X, y).coef_, expected) < 1e-7
