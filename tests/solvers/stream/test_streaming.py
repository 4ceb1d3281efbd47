"""``partial_fit`` on few columns (exact) and on many (averaged or screened)."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from helpers import TALL_SETS, load_real, reference_fit, relative_error, with_peak_bytes
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score

from skkaczmarz import KaczmarzRegressor, SparseKaczmarzRegressor
from skkaczmarz._design.row_sample import RowSample

NARROW, WIDE = 6, 520
ACTIVE = [1, 3, 4]
DENSE = KaczmarzRegressor(random_state=0)
SELECTOR = SparseKaczmarzRegressor(3, n_init=1, random_state=0)
both_estimators = pytest.mark.parametrize(
    "model", [DENSE, SELECTOR], ids=["all", "few"]
)
both_widths = pytest.mark.parametrize("n_columns", [NARROW, WIDE])


def problem(rng, n_rows, n_columns=NARROW, noise=0.3):
    """Return shifted columns in different units, three of which matter."""
    Z = rng.standard_normal((n_rows, n_columns))
    y = Z[:, ACTIVE] @ [1.0, -2.0, 1.5] + 10 + noise * rng.standard_normal(n_rows)
    return (Z + 2) * np.geomspace(0.1, 100, n_columns), y


def feed(model, X, y, size=200, weights=None):
    for start in range(0, len(y), size):
        span = slice(start, start + size)
        model.partial_fit(X[span], y[span], None if weights is None else weights[span])
    return model


def streamed(model, X, y, size=200, weights=None, **parameters):
    return feed(clone(model).set_params(**parameters), X, y, size, weights)


def assert_near_in_norm(actual, expected, rtol=1e-7):
    assert relative_error(actual.coef_, expected.coef_) < rtol
    assert_allclose(actual.intercept_, expected.intercept_, rtol=100 * rtol)


@pytest.mark.parametrize("name", [name for name in TALL_SETS if name != "tall_ames"])
def test_one_pass_over_a_real_table_gives_least_squares(name, rng):
    X, y = load_real(name)
    rows = rng.permutation(len(y))
    coef, intercept = reference_fit(X, y)
    score = streamed(DENSE, X[rows], y[rows], 500).score(X, y)
    assert score > r2_score(y, X @ coef + intercept) - 1e-5


@both_estimators
@pytest.mark.parametrize(
    "parameters",
    [{}, {"alpha": 50.0}, {"fit_intercept": False}, {"positive": True, "alpha": 1.0}],
)
@pytest.mark.parametrize("size", [1, 11])
def test_few_columns_give_the_fit_of_all_rows(model, parameters, size, rng):
    X, y = problem(rng, 24)
    weights = rng.integers(1, 4, 24) * np.geomspace(1, 30, 24)
    weights[[5, 20]], X[5] = 0, 1e30
    expected = clone(model).set_params(**parameters).fit(X, y, weights)
    assert_near_in_norm(streamed(model, X, y, size, weights, **parameters), expected)


@both_estimators
def test_awkward_columns_in_sorted_chunks_of_any_format(model, rng):
    X, y = problem(rng, 400)
    X[:, 1] = 1.7e9 + 100 * X[:, 1]  # timestamps
    X[:250, 3] = 0.1  # constant at first
    X[:, 5] = np.arange(400) == 399  # a category seen once
    X[300, 0] *= 1e4
    X = np.column_stack([X, np.full(400, 0.1), np.zeros(400)])
    mixed = clone(model)
    formats = [
        sparse.csr_array,
        np.asfortranarray,
        sparse.coo_matrix,
        np.ndarray.tolist,
    ]
    for rows, convert in zip(np.split(np.arange(400), 4), formats, strict=True):
        mixed.partial_fit(convert(X[rows]), y[rows])
    assert_near_in_norm(mixed, clone(model).fit(X, y), 1e-6)
    assert not mixed.coef_[-2:].any()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_dependent_columns_get_the_coefficients_of_least_norm(dtype, rng):
    X, y = problem(rng, 3000)
    X = np.column_stack([X, np.eye(3)[rng.integers(3, size=3000)], X[:, 1] + X[:, 3]])
    model = streamed(DENSE, X.astype(dtype), y)
    assert model.coef_.dtype == dtype
    assert relative_error(model.coef_, reference_fit(X, y, least_norm=True)[0]) < 1e-6


@pytest.mark.parametrize("basis", ["powers", "bumps"])
def test_columns_that_start_tiny_leave_no_huge_coefficients(basis, rng):
    time = np.linspace(0, 1, 1000)[:, np.newaxis]
    X = {
        "powers": time ** np.arange(1, 13),
        "bumps": np.exp(-100 * (time - np.linspace(0, 1, 12)) ** 2),
    }[basis]
    y = np.sin(time * [6, 3]) + 0.1 * rng.standard_normal((1000, 2))
    coef, intercept = reference_fit(X, y)
    best = r2_score(y, X @ coef.T + intercept)
    assert streamed(DENSE, X, y, 50).score(X, y) == pytest.approx(best, abs=5e-4)


@pytest.mark.parametrize("kind", ["waking", "heavy_tails"])
def test_many_columns_survive_growing_ones(kind, rng):
    X = rng.standard_normal((3000, WIDE))
    if kind == "waking":
        X[:1500, :20] *= 1e-12
    else:
        X = np.exp(4 * X)
    y = X[:, 15:25].sum(axis=1) + 0.1 * rng.standard_normal(3000)
    assert streamed(DENSE, X, y, 100).score(X, y) > 0.9


def test_many_columns_come_near_least_squares(rng):
    X, y = problem(rng, 8000, WIDE, noise=1.0)
    y += 0.05 * (X / X.std(axis=0)).sum(axis=1)
    X[:4000, 7], X[7000, 8] = 0, 1e4 * X[7000, 8]
    y += 10 * X[:, 7]
    model, exact = streamed(DENSE, X, y, 500), Ridge(1e-6).fit(X, y)
    assert model.score(X, y) > exact.score(X, y) - 0.01
    assert model.coef_[7] == pytest.approx(exact.coef_[7], rel=0.1)


@pytest.mark.parametrize("alpha", [600.0, 4000.0, 40000.0])
def test_alpha_shrinks_many_columns_as_ridge_does(alpha, rng):
    X = rng.standard_normal((4000, WIDE))
    y = X @ rng.standard_normal(WIDE)
    expected = Ridge(alpha).fit(X, y).coef_
    coef = streamed(DENSE, X, y, 400, alpha=alpha).coef_
    assert coef @ expected / (expected @ expected) == pytest.approx(1, abs=0.1)


def test_twenty_of_a_thousand_features_are_found(rng):
    X = rng.standard_normal((4000, 1000))
    support = np.sort(rng.choice(1000, 20, replace=False))
    signal = X[:, support] @ (rng.choice([-1, 1], 20) * rng.uniform(0.2, 2, 20))
    y = signal + signal.std() / 20**0.5 * rng.standard_normal(4000)
    model = streamed(SELECTOR, X, y, 400, support_size=20)
    assert_array_equal(np.flatnonzero(model.support_), support)
    refit, _ = reference_fit(X[:, support], y)
    assert relative_error(model.coef_[support], refit) < 0.03


def test_a_late_candidate_gets_its_exact_coefficient_without_noise(rng):
    X, y = problem(rng, 1500, WIDE, noise=0)
    X = np.roll(X, WIDE // 3, axis=1)
    model = clone(SELECTOR).partial_fit(X[:1], y[:1])  # too little to choose by
    feed(model, X[1:], y[1:])
    assert model.score(X, y) > 1 - 1e-12


@both_widths
def test_the_options_of_the_search_are_honoured(n_columns, rng):
    X, y = problem(rng, 400, n_columns)
    positive = streamed(SELECTOR, X, y, support_size=2, positive=True)
    assert np.flatnonzero(positive.coef_ > 0).tolist() == [1, 4]
    frame = pd.DataFrame(X).add_prefix("x")
    forced = streamed(SELECTOR, frame, y, always_include=["x0"])
    assert np.flatnonzero(forced.support_).tolist() == [0, 3, 4]
    targets = np.column_stack([y, 10 * X[:, 5] / X[:, 5].std() + y / 10])
    apart = streamed(SELECTOR, X, targets, support_size=1)
    assert apart.support_.nonzero()[1].tolist() == [3, 5]
    joint = streamed(SELECTOR, X, targets, support_size=1, joint_support=True)
    assert joint.support_.nonzero()[1].tolist() == [5, 5]


@pytest.mark.parametrize("n_rows", [1, 30, 400])
def test_the_default_size_is_that_of_fit(n_rows, rng):
    X, y = problem(rng, n_rows, 150)
    model = clone(SELECTOR).set_params(support_size=None)
    assert streamed(model, X, y, 100).support_size_ == model.fit(X, y).support_size_


def test_constraints_may_change_between_calls(rng):
    X, y = problem(rng, 400)
    for model, change in [(DENSE, {"positive": True}), (SELECTOR, {"support_size": 5})]:
        changed = streamed(model, X[:200], y[:200]).set_params(**change)
        changed.partial_fit(X[200:], y[200:])
        assert_near_in_norm(changed, clone(changed).fit(X, y))


@both_estimators
@both_widths
def test_sparse_chunks_and_units_change_nothing(model, n_columns, rng):
    X, y = problem(rng, 600, n_columns)
    X[:, 5:] *= rng.random((600, n_columns - 5)) < 0.1
    weights = rng.random(600)
    expected = streamed(model, X, y, weights=weights)
    assert_near_in_norm(streamed(model, sparse.csr_array(X), y, 200, weights), expected)
    rescaled = streamed(model, X * 1e80, y * 1e80, weights=weights * 1e-200)
    assert relative_error(rescaled.coef_, expected.coef_) < 1e-7


@both_estimators
@both_widths
def test_chunks_count_by_their_weight(model, n_columns, rng):
    X, y = problem(rng, 2400, n_columns)
    for wrong in (slice(0, 400), slice(2000, 2400)):
        targets, weights = y.copy(), np.ones(2400)
        targets[wrong], weights[wrong] = -y[wrong], 1e-6
        assert streamed(model, X, targets, 400, weights).score(X, y) > 0.9


@both_estimators
@pytest.mark.parametrize(
    ("n_columns", "alpha"), [(NARROW, 0), (NARROW, 100), (WIDE, 100)]
)
def test_a_call_after_fit_continues_from_it(model, n_columns, alpha, rng):
    X, y = problem(rng, 1600, n_columns)
    y = np.column_stack([y, -2 * y])
    model = clone(model).set_params(alpha=alpha, tol=1e-4).fit(X[:1500], y[:1500])
    expected, steps = clone(model).fit(X, y).predict(X), model.n_steps_
    before = model.score(X, expected)
    model.partial_fit(X[1500:1501], y[1500:1501]).partial_fit(X[1501:], y[1501:])
    assert model.score(X, expected) > before - 0.001
    assert model.n_steps_ > steps


@both_estimators
def test_the_rows_of_fit_keep_their_weight(model, rng):
    X, y = problem(rng, 4000)
    y[3000:] = 10 + 5 * (y[3000:] - 10)
    continued = feed(clone(model).fit(X[:3000], y[:3000]), X[3000:], y[3000:], 500)
    assert continued.score(X, clone(model).fit(X, y).predict(X)) > 0.99


@both_estimators
def test_fit_starts_afresh(model, rng):
    X, y = problem(rng, 200)
    used = streamed(model, X[:, :5], -y).fit(X[:100], y[:100])
    fresh = clone(model).fit(X[:100], y[:100])
    assert used.converged_
    assert_array_equal(feed(used, X, y).coef_, feed(fresh, X, y).coef_)


@both_estimators
@pytest.mark.parametrize("shape", [(), (1,), (3,)])
def test_fitted_attributes(model, shape, rng):
    X, y = problem(rng, 600)
    y = np.multiply.outer(y, np.ones(shape))
    model = streamed(model, X, y)
    assert model.coef_.shape == (*shape, NARROW)
    assert np.shape(model.intercept_) == shape
    assert (model.n_iter_, model.converged_) == (1, False)
    assert model.history_.shape == (1,)
    assert 0 < model.history_[0] < 0.1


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
@both_widths
def test_a_call_that_fails_or_weighs_nothing_changes_nothing(
    model, n_columns, rng, monkeypatch
):
    X, y = problem(rng, 100, n_columns)
    model = streamed(model, X, y)
    before, spoilt = pickle.dumps(model), X.copy()
    spoilt[-1, 0] = np.nan
    for arguments, cause in [
        ((spoilt, y), "NaN"),
        ((spoilt, y, np.zeros(100)), "NaN"),
        ((X, y + np.inf), "infinity"),
        ((X[:, 1:], y), "features"),
        ((X, np.column_stack([y, y])), "target"),
        ((X, y[1:]), "inconsistent"),
        ((X[:0], y[:0]), "0 sample"),
        ((X, y, -np.ones(100)), "negative"),
        ((X, y, np.zeros(99)), "shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.partial_fit(*arguments)
    model.partial_fit(X, -y, np.zeros(100)).partial_fit(X, -y, 1e-300)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(type(model), "_close_call", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(X, -y)
    assert pickle.dumps(model) == before


@both_estimators
def test_refusals_name_their_cause(model, rng):
    X, y = problem(rng, 20)
    with pytest.raises(ValueError, match="Every sample_weight is zero"):
        clone(model).partial_fit(X, y, np.zeros(20))
    for name, value in [("alpha", 1.0), ("fit_intercept", False)]:
        with pytest.raises(ValueError, match=f"cannot change {name}"):
            streamed(model, X, y).set_params(**{name: value}).partial_fit(X, y)
    frame = pd.DataFrame(X).add_prefix("x")
    with pytest.raises(ValueError, match="feature names"):
        streamed(model, frame, y).partial_fit(frame.iloc[:, ::-1], y)
    assert not hasattr(clone(model).set_params(solver="plain"), "partial_fit")


def test_refusals_on_many_columns(rng):
    X, y = problem(rng, 50, WIDE)
    with pytest.raises(ValueError, match="positive=True for up to 512"):
        streamed(DENSE, X, y, positive=True)
    X[:, 200] = 0
    with pytest.raises(ValueError, match="always_include has gained"):
        streamed(SELECTOR, X, y).set_params(always_include=[200]).partial_fit(X, y)


@both_estimators
def test_sparse_chunks_stay_sparse(model, rng):
    shape = (1000, 20_000)
    places = np.repeat(np.arange(1000), 5), rng.integers(20_000, size=5000)
    X = sparse.csr_array((np.ones(5000), places), shape=shape)
    _, peak = with_peak_bytes(streamed, model, X, rng.standard_normal(1000), 500)
    assert peak < 8 * 500 * shape[1] / 8


def test_rows_wildly_unlike_those_of_fit_warn(rng):
    t = np.linspace(0, 1, 1200)
    X, y = np.vander(t, 8), np.sin(6 * t) + 0.1 * rng.standard_normal(len(t))
    model = clone(DENSE).fit(X[:300], y[:300])
    with pytest.warns(ConvergenceWarning, match="unlike those given to fit"):
        model.partial_fit(X[300:], y[300:])
    clone(DENSE).fit(X[::4], y[::4]).partial_fit(X[1::4], y[1::4])  # does not warn


def test_n_steps_counts_each_projection_of_a_sparse_stream_once(rng, monkeypatch):
    project, counts = RowSample.project_weighted, []

    def counting(sample, drawn, *state):
        counts.append(len(drawn))
        project(sample, drawn, *state)

    monkeypatch.setattr(RowSample, "project_weighted", counting)
    assert streamed(SELECTOR, *problem(rng, 400, WIDE)).n_steps_ == sum(counts)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_an_unfinished_search_warns_at_the_callers_line(method, rng):
    model = clone(SELECTOR).set_params(max_iter=1)
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        getattr(model, method)(*problem(rng, 50))
    assert caught[0].filename == __file__
