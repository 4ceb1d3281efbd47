"""The starts of the search: each is needed somewhere, and more are never worse."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import OrthogonalMatchingPursuit
from subsets import FORMATS, best_objective, chosen, fit, objective, planted

from skkaczmarz import SparseKaczmarzRegressor, SparseKaczmarzRegressorCV, support_path
from skkaczmarz._design.row_sample import RowSample
from skkaczmarz._solvers.search import proof, starts


@pytest.mark.parametrize(("size", "signs"), [(30, False), (20, True)])
def test_recovers_signals_beyond_the_reach_of_omp(size, signs):
    ours = theirs = 0
    for seed in range(10):
        X, y, coef = planted(100, 400, size, seed, signs=signs)
        ours += np.allclose(fit(X, y, size).coef_, coef, atol=1e-10)
        omp = OrthogonalMatchingPursuit(n_nonzero_coefs=size).fit(X, y)
        theirs += np.allclose(omp.coef_, coef, atol=1e-10)
    assert theirs < 9 <= ours


def test_srk_finds_the_support_without_the_local_search():
    X, y, coef = planted(100, 400, 10, signs=True)
    model = fit(X, y, 10, max_iter=1)
    assert_allclose(model.coef_, coef, atol=1e-10)
    assert model.history_.tolist() == [0]


@pytest.mark.parametrize(
    ("shape", "size", "width"),
    [((263, 19), 3, 1), ((200, 60), 4, 1), ((150, 120), 3, 3)],
)
@FORMATS
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_srk_ranks_the_variables_of_a_narrow_table(stored, shape, size, width, rng):
    """One round refits only SRK's few best, which chance would nearly always miss."""
    labels = np.arange(shape[1]) // width
    for seed in range(5):
        X, true = rng.standard_normal(shape), rng.permutation(labels[-1] + 1)[:size]
        y = X @ np.isin(labels, true) + 0.1 * rng.standard_normal(len(X))
        model = fit(
            stored(X), y, size, feature_groups=labels, max_iter=1, random_state=seed
        )
        assert set(model.selected_groups_) == set(true)
        assert (model.start_, model.n_iter_, model.optimal_) == ("srk", 1, False)


def test_more_starts_are_never_worse():
    X, y, _ = planted(60, 400, 20, noise=2)
    found = [objective(X, y, fit(X, y, 20, n_init=n).coef_) for n in (1, 2, 3, 6, 12)]
    assert found == sorted(found, reverse=True)
    assert found[-1] < found[0]


def test_warm_start_keeps_a_better_support():
    X, y, _ = planted(40, 200, 12, noise=2)
    model = fit(X, y, 12, n_init=12)
    best = objective(X, y, model.coef_)
    model.set_params(n_init=1, warm_start=True).fit(X, y)
    assert objective(X, y, model.coef_) == pytest.approx(best)
    assert model.set_params(support_size=3).fit(X, y).support_.sum() == 3


def test_warm_start_from_an_empty_support(rng):
    X = rng.standard_normal((20, 4))
    model = fit(X, np.ones(20), 1, warm_start=True)
    assert chosen(model.fit(X, X[:, 2])) == [2]


@pytest.mark.parametrize(("size", "signs"), [(80, False), (50, True)])
def test_vamp_recovers_dense_signals_without_the_local_search(size, signs, monkeypatch):
    X, y, coef = planted(200, 800, size, signs=signs)
    model = fit(X, y + 5, size, max_iter=1, n_init=1)
    assert_allclose(model.coef_, coef, atol=1e-10)
    assert model.history_.tolist() == [0]
    monkeypatch.setattr(starts, "MIN_VAMP_SIZE", size + 1)
    with pytest.warns(ConvergenceWarning):
        assert not np.allclose(fit(X, y, size, max_iter=1).coef_, coef, atol=0.1)


@FORMATS
@pytest.mark.parametrize(
    "options", [{"positive": True}, {"always_include": [0]}, {"alpha": 1e-12}], ids=str
)
def test_vamp_serves_weights_and_options(stored, options, rng):
    X, _, coef = planted(200, 800, 70)
    X, coef, weights = X * rng.uniform(1, 3, 800) + 1, abs(coef), rng.uniform(1, 3, 200)
    model = fit(stored(X), X @ coef, 71, weights, n_init=1, max_iter=1, **options)
    assert_allclose(model.coef_, coef, atol=1e-8)


def test_vamp_rescues_a_path_whose_small_sizes_went_wrong():
    X, y, coef = planted(200, 800, 50, signs=True)
    coefs, _ = support_path(X, y, [10, 30, 51], random_state=0)
    assert_allclose(coefs[:, -1], coef, atol=1e-10)


def test_the_proof_finds_an_optimum_that_the_first_start_misses():
    """With twelve rows, the best seven columns have a small basin."""
    X, y, _ = planted(12, 14, 14, seed=60, correlation=0.95)
    model = fit(X, y, 7)
    assert objective(X, y, model.coef_) == pytest.approx(best_objective(X, y, 7))
    assert (model.start_, model.optimal_) == ("exact", True)


def test_random_subsets_find_it_where_there_is_no_proof(monkeypatch):
    monkeypatch.setattr(proof.Prover, "allowance", lambda *arguments: 0)
    X, y, _ = planted(12, 14, 14, seed=60, correlation=0.95)
    model = fit(X, y, 7)
    assert objective(X, y, model.coef_) == pytest.approx(best_objective(X, y, 7))
    assert (model.start_, model.optimal_) == ("random", False)


def test_thin_columns_do_not_lose_to_omp(monkeypatch):
    monkeypatch.setattr(starts, "AUTO_WORK", 0)  # as if the problem were large
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = sparse.random_array((150, 3000), density=0.03, rng=rng).toarray()
        X = X[:, X.any(axis=0)]
        y = X[:, :8] @ rng.standard_normal(8) + 0.01 * rng.standard_normal(150)
        Z = X / X.std(axis=0)
        omp = OrthogonalMatchingPursuit(n_nonzero_coefs=8).fit(Z, y)
        ours = objective(X, y, fit(sparse.csr_array(X), y, 8).coef_)
        assert ours <= objective(Z, y, omp.coef_) * (1 + 1e-9)


KINDS = {
    "srk": (lambda: planted(100, 400, 10, signs=True), 10),
    "vamp": (lambda: planted(200, 800, 80), 80),
    "random": (lambda: planted(30, 1000, 30, noise=1), 6),
}


@pytest.fixture
def projections(monkeypatch):
    """The number of rows in each call of SRK's kernel."""
    counts, project = [], RowSample.project_weighted

    def counted(sample, drawn, *arguments):
        counts.append(len(drawn))
        project(sample, drawn, *arguments)

    monkeypatch.setattr(RowSample, "project_weighted", counted)
    return counts


@pytest.mark.parametrize("kind", KINDS)
def test_the_search_begins_with_srk_and_says_which_start_won(kind, projections):
    make, size = KINDS[kind]
    model = fit(*make()[:2], size)
    assert model.start_ == kind
    assert model.n_steps_ == sum(projections) > 0


@pytest.mark.parametrize(
    ("model", "shape", "n_targets"),
    [
        (SparseKaczmarzRegressor(3), (40, 10), 2),
        (SparseKaczmarzRegressor(3), (20, 40), 120),
        (SparseKaczmarzRegressor("ebic"), (90, 200), 1),
        (SparseKaczmarzRegressorCV([1, 2, 4]), (40, 10), 1),
        (SparseKaczmarzRegressorCV([1, 16, 30], cv=2), (100, 300), 1),
    ],
)
def test_only_projections_count_as_steps(model, shape, n_targets, projections, rng):
    X, Y = rng.standard_normal(shape), rng.standard_normal((shape[0], n_targets))
    model.set_params(random_state=0).fit(X, Y + 3 * X[:, :1])
    assert model.n_steps_ == sum(projections) > 0
    assert len(model.start_) == n_targets
    assert set(model.start_) <= {"srk", "vamp", "random", "greedy", "path", "exact"}


def test_srk_ranks_nearly_empty_columns_that_it_does_not_centre(rng):
    X = sparse.random_array((4000, 4000), density=10 / 4000, rng=rng).tocsr()
    coef = np.zeros(4000)
    coef[np.argsort(X.power(2).sum(axis=0))[-200::40]] = 1
    model = fit(X, X @ coef + 100, 5, n_init=1, max_iter=1)
    assert model.start_ == "srk"
    assert_allclose(model.coef_, coef, atol=1e-10)
