"""What a callback sees of the search, and the model left when it stops the fit."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from subsets import objective, planted, refit

from skkaczmarz import SparseKaczmarzRegressor

callback = pytest.importorskip("sklearn.callback")

# So many targets are searched as a batch.
MANY = 100
X = planted(30, 80, 1)[0]
Y = np.random.default_rng(1).standard_normal((30, MANY))


class Watcher(callback.FitCallback):
    """Keeps the coefficients of each iteration, and may ask to stop at the first."""

    def __init__(self, stop):
        self.stop, self.shown = stop, []

    def setup(self, estimator, context):
        pass

    teardown = setup

    def on_fit_task_begin(self, estimator, context):
        pass

    def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
        assert threading.current_thread() is threading.main_thread()
        if context.task_name != "iteration" or fitted_estimator is None:
            return False
        self.shown.append(fitted_estimator.coef_)
        return self.stop


def watched_fit(size, n_targets, *, stop, **options):
    model, watcher = SparseKaczmarzRegressor(size, random_state=0), Watcher(stop)
    model.set_params(**options).set_callbacks(watcher)
    return model.fit(X, Y[:, :n_targets]), watcher.shown


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize(
    ("size", "n_targets", "n_init", "n_shown"),
    [(9, 1, 5, 5), (2, 1, 5, 1), (9, 3, 2, 3), (9, MANY, 1, 2)],
    ids=["starts", "proved", "targets", "batch"],
)
def test_each_start_or_target_is_shown(size, n_targets, n_init, n_shown, n_jobs):
    model, shown = watched_fit(
        size, n_targets, stop=False, n_init=n_init, n_jobs=n_jobs
    )
    assert len(shown) == n_shown
    assert_allclose(shown[-1], model.coef_, atol=1e-10)


@pytest.mark.parametrize("n_targets", [1, 3, MANY])
def test_a_stopped_search_fits_every_target(n_targets):
    """The support is large, so that every start takes steps."""
    whole, _ = watched_fit(16, n_targets, stop=False, n_init=2)
    model, shown = watched_fit(16, n_targets, stop=True, n_init=2)
    assert len(shown) == 1
    assert model.n_steps_ < whole.n_steps_ / 2
    assert not model.optimal_.any()
    for y, coef in zip(Y.T, model.coef_, strict=False):
        assert np.count_nonzero(coef) == 16
        assert_allclose(coef, refit(X, y, coef.nonzero()[0]), atol=1e-10)


@pytest.mark.parametrize("n_targets", [1, 3, MANY])
@pytest.mark.filterwarnings("ignore:.*largest size")
def test_a_stopped_criterion_keeps_the_best_model_so_far(n_targets):
    whole, _ = watched_fit("aic", n_targets, stop=False)
    model, shown = watched_fit("aic", n_targets, stop=True)
    assert len(shown) == 1 and not model.converged_
    assert 0 < model.support_size_.sum() < whole.support_size_.sum()
    for y, coef in zip(Y.T, model.coef_, strict=False):
        assert_allclose(coef, refit(X, y, coef.nonzero()[0]), atol=1e-10)
        assert objective(X, y, coef) <= objective(X, y, 0 * coef)
