"""scikit-learn's callbacks, on every route of every estimator."""

import inspect
import pickle

import numpy as np
import pytest
from helpers import conditioned, noisy_problem
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import get_scorer
from sklearn.pipeline import make_pipeline

from skkaczmarz import BayesianKaczmarzRegressor as Bayesian
from skkaczmarz import KaczmarzRegressor as Dense
from skkaczmarz import SparseKaczmarzRegressor as Subset
from skkaczmarz import SparseKaczmarzRegressorCV as SubsetCV

callback = pytest.importorskip("sklearn.callback")

X, y = noisy_problem(200, 12)


def routes():
    rng = np.random.default_rng(0)
    wide, wide_y = noisy_problem(30, 90)
    collinear = conditioned(rng, 300, 30, 1e6)
    thin = sparse.random_array((300, 200), density=0.05, format="csr", rng=rng)
    exact = X[:, :3] @ [1, 2, 3]
    return {
        "tall": (Dense(), X, y),
        "collinear": (
            Dense(),
            collinear,
            collinear.sum(axis=1) + noisy_problem(300, 4)[1],
        ),
        "wide": (Dense(), wide, wide_y),
        "sparse ridge": (Dense(alpha=0.1), thin, rng.standard_normal(300)),
        "targets": (Dense(), X, rng.standard_normal((200, 40))),
        "positive": (Dense(positive=True), X, y),
        "positive wide": (Dense(positive=True, alpha=1.0), wide, wide_y),
        "positive targets": (Dense(positive=True), X, rng.standard_normal((200, 40))),
        "plain": (Dense(solver="plain"), X, exact),
        "subset": (Subset(6, n_init=4), wide, wide_y),
        "subset on threads": (Subset(6, n_init=4, n_jobs=2), wide, wide_y),
        "subset targets": (Subset(3, n_jobs=2), X, np.c_[y, exact, np.sin(y)]),
        "joint subset": (Subset(3, joint_support=True), X, np.c_[y, np.sin(y)]),
        "plain subset": (Subset(5, solver="plain"), X, exact),
        "cv": (SubsetCV([2, 4], cv=3), X, y),
        "cv on threads": (SubsetCV([2, 4], cv=3, n_jobs=2), X, y),
        "bayesian": (Bayesian(), wide, wide_y),
        "bayesian summary": (Bayesian(4, n_jobs=2), X, np.c_[y, exact]),
    }


ROUTES = routes()


@pytest.fixture(params=ROUTES)
def route(request):
    model, *data = ROUTES[request.param]
    return clone(model).set_params(random_state=0), *data


class Recorder(callback.FitCallback):
    """Lists the hooks, and asks to stop at each task that ``stops`` is true of."""

    def __init__(self, stops=lambda context: False):
        self.events, self.models, self.stops = [], [], stops

    def setup(self, estimator, context):
        self.events.append(("setup", context))

    def on_fit_task_begin(self, estimator, context):
        self.events.append(("begin", context))

    def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
        self.events.append(("end", context))
        if fitted_estimator is not None:
            self.models.append(fitted_estimator)
        return self.stops(context)

    def teardown(self, estimator, context):
        self.events.append(("teardown", context))

    def count(self, name):
        return sum(kind == "end" and at.task_name == name for kind, at in self.events)

    def assert_well_nested(self):
        (first, _), *events, (last, _) = self.events
        assert (first, last) == ("setup", "teardown")
        open_tasks = [None]
        for kind, context in events:
            if kind == "begin":
                assert context.parent is open_tasks[-1]
                open_tasks.append(context)
            else:
                assert open_tasks.pop() is context
        assert open_tasks == [None]


def test_callbacks_see_models_and_change_nothing(route):
    model, X, y = route
    expected, recorder = clone(model).fit(X, y), Recorder()
    model.set_callbacks(recorder).fit(X, y)
    recorder.assert_well_nested()
    assert_array_equal(model.coef_, expected.coef_)
    assert vars(model).keys() - vars(expected).keys() == {"_skl_callbacks"}
    assert recorder.count("iteration") > 1  # the last one has no model
    assert all(np.isfinite(seen.score(X, y)) for seen in recorder.models)
    assert_array_equal(recorder.models[-1].coef_, model.coef_)
    assert recorder.models[-2].score(X, y) == pytest.approx(model.score(X, y), abs=0.01)


def test_a_callback_stops_the_fit_with_a_usable_model(route):
    model, X, y = route
    complete = clone(model).fit(X, y)
    recorder = Recorder(lambda context: context.task_name == "iteration")
    model.set_callbacks(recorder).fit(X, y)  # a warning would be an error
    recorder.assert_well_nested()
    assert recorder.count("iteration") == 1 and not model.converged_
    assert model.n_steps_ <= complete.n_steps_
    assert model.coef_.any() and np.isfinite(model.predict(X)).all()
    assert model.score(X, y) >= recorder.models[0].score(X, y) - 0.01
    assert not model.positive or model.coef_.min() >= 0


def test_no_snapshot_holds_anything_from_an_earlier_fit(route):
    model, X, y = route
    model.set_params(n_jobs=1)  # On threads, a snapshot depends on which is ahead.
    first, second = Recorder(), Recorder()
    clone(model).set_callbacks(first).fit(X, y)
    earlier_X, _ = noisy_problem(40, 5)
    model.fit(earlier_X, 1000 * earlier_X[:, 0])
    model.set_callbacks(second).fit(X, y)
    for after_none, after_another in zip(first.models, second.models, strict=True):
        assert_equal(without_callbacks(after_another), without_callbacks(after_none))


def without_callbacks(model):
    return {key: value for key, value in vars(model).items() if "callback" not in key}


@pytest.mark.parametrize("support_size", [None, 4])
@pytest.mark.parametrize("refit", [False, True])
def test_a_bayesian_snapshot_predicts_the_deviation_of_its_own_fit(support_size, refit):
    model, recorder = Bayesian(support_size, random_state=0), Recorder()
    if refit:
        model.fit(X, 1e6 * y)
    model.set_callbacks(recorder).fit(X, y)
    deviations = [seen.predict(X, return_std=True)[1] for seen in recorder.models]
    assert len(deviations) > 2
    assert 0 < np.min(deviations) <= np.max(deviations) < 2 * y.std()
    # The last two are from the end of the refit and from the end of the whole fit.
    assert_allclose(deviations[-2:], 2 * [model.predict(X, return_std=True)[1]])


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_cross_validation_that_is_stopped_chooses_on_its_finished_folds(n_jobs):
    model = SubsetCV([1, 4], cv=6, n_jobs=n_jobs, random_state=0)
    complete = clone(model).fit(X, y)
    recorder = Recorder(lambda at: at.task_name == "fold" and at.task_id == 1)
    model.set_callbacks(recorder).fit(X, y)
    recorder.assert_well_nested()
    splits = [key for key in model.cv_results_ if key.startswith("split")]
    assert len(splits) == 2 and not model.converged_
    for key in splits:
        assert_array_equal(model.cv_results_[key], complete.cv_results_[key])
    assert_allclose(model.coef_, complete.coef_)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_callback_that_raises_leaves_the_earlier_fit(make, n_jobs):
    model, recorder = make(n_jobs=n_jobs).fit(X, y), Recorder(lambda context: 1 / 0)
    before = model.coef_
    with pytest.raises(ZeroDivisionError):
        model.set_callbacks(recorder).fit(X, -y)
    assert model.coef_ is before and recorder.events[-1][0] == "teardown"
    assert_array_equal(pickle.loads(pickle.dumps(model.set_callbacks())).coef_, before)


@pytest.mark.parametrize("model", [Dense(), Subset(4)], ids=["dense", "subset"])
def test_each_partial_fit_is_one_task(model):
    recorder = Recorder(lambda context: True)
    model = clone(model).set_callbacks(recorder)
    for rows in np.split(np.arange(200), 4):
        model.partial_fit(X[rows], y[rows])
        assert_array_equal(recorder.models[-1].coef_, model.coef_)
    assert [kind for kind, _ in recorder.events] == 4 * [
        "setup",
        "begin",
        "end",
        "teardown",
    ]
    assert recorder.count("partial_fit") == 4


@pytest.mark.parametrize("routing", [False, True])
def test_scoring_monitor_logs_the_weighted_score(make, routing, rng):
    # scikit-learn 1.10 renames the parameter, and has a log for each data set.
    older = "scoring" in inspect.signature(callback.ScoringMonitor).parameters
    scorer, weights = get_scorer("r2"), rng.random(200) ** 4
    with config_context(enable_metadata_routing=routing):
        scoring = {
            "r2": scorer.set_score_request(sample_weight=True) if routing else "r2"
        }
        monitor = callback.ScoringMonitor(
            **{"scoring" if older else "scoring_train": scoring}
        )
        model = make().set_callbacks(monitor).fit(X, y, weights)
    whole, *parts = (
        monitor.get_logs().data if older else monitor.get_logs().train_scores
    )
    assert parts and whole["r2"] == pytest.approx(model.score(X, y, weights))


@pytest.mark.parametrize("wrap", [clone, make_pipeline])
def test_progress_bar(make, wrap, capsys):
    pytest.importorskip("rich")
    wrap(make()).set_callbacks(callback.ProgressBar()).fit(X, y)
    assert "100%" in capsys.readouterr().out


def test_a_warning_points_at_the_call_of_fit():
    with pytest.warns(ConvergenceWarning) as caught:
        Subset(3, max_iter=1).set_callbacks(Recorder()).fit(X, y)
    assert caught[0].filename == __file__
