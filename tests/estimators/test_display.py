"""The picture of a cross-validation."""

import sys

import numpy as np
import pytest
from helpers import noisy_problem
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from skkaczmarz import KaczmarzRegressor, SparseKaczmarzRegressorCV, SupportSizeDisplay

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")


def fitted(**options):
    model = SparseKaczmarzRegressorCV([1, 2, 4, 8], cv=3, random_state=0, **options)
    return model.fit(*noisy_problem(60, 10))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_it_draws_the_scores_their_spread_and_the_choice():
    model = fitted()
    display = SupportSizeDisplay.from_estimator(model)
    mean, std = (model.cv_results_[f"{name}_test_score"] for name in ("mean", "std"))
    assert_array_equal(display.line_.get_xydata(), np.c_[[1, 2, 4, 8], mean])
    band = display.fill_between_.get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(band), np.unique([mean - std, mean + std]))
    assert_array_equal(display.chosen_line_.get_xdata(), [4, 4])
    assert display.ax_.figure is display.figure_
    assert display.ax_.get_ylabel() == "Held-out R²"


def test_it_takes_axes_styles_and_a_pipeline():
    _, ax = pyplot.subplots()
    pipeline = make_pipeline(fitted(scoring="neg_mean_squared_error"))
    display = SupportSizeDisplay.from_estimator(
        pipeline, ax=ax, line_kw={"c": "red", "marker": "x"}
    )
    assert display.ax_ is ax and len(pyplot.get_fignums()) == 1
    assert ax.get_ylabel() == "Held-out negative mean squared error"
    assert display.line_.get_marker() == "x"
    assert_allclose(display.fill_between_.get_facecolor(), [[1, 0, 0, 0.2]])
    assert display.plot(fill_between_kw={"color": "blue"}).ax_ is not ax


def test_it_names_what_it_cannot_draw():
    with pytest.raises(NotFittedError):
        SupportSizeDisplay.from_estimator(SparseKaczmarzRegressorCV())
    with pytest.raises(TypeError, match="got KaczmarzRegressor"):
        SupportSizeDisplay.from_estimator(KaczmarzRegressor())
    assert not pyplot.get_fignums()


def test_without_matplotlib_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        SupportSizeDisplay.from_estimator(fitted())


def test_each_penalty_has_a_curve_and_the_chosen_one_the_band():
    model = fitted(alphas=[300.0, 0.0, 30.0])
    display, results = SupportSizeDisplay.from_estimator(model), model.cv_results_
    for line, alpha in zip(display.lines_, model.alphas, strict=True):
        rows = results["param_alpha"] == alpha
        assert_array_equal(line.get_xdata(), results["param_support_size"][rows])
        assert_array_equal(line.get_ydata(), results["mean_test_score"][rows])
    assert display.line_ is display.lines_[1]
    assert display.line_.get_label() == "alpha = 0 (chosen)"
    band = display.fill_between_.get_paths()[0].vertices[:, 1]
    upper = results["mean_test_score"] + results["std_test_score"]
    assert band.max() == pytest.approx(upper[results["param_alpha"] == 0].max())
