"""No method leaves a fit that is worse than its start."""

import numpy as np
import pytest
from helpers import standard_form
from least_squares_cases import fit
from sklearn.exceptions import ConvergenceWarning
from tables import CONTAINERS, draw_table

from skkaczmarz import KaczmarzRegressor
from skkaczmarz._solvers import dispatch
from skkaczmarz._solvers.solution import Stop


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("seed", range(16))
def test_a_fit_that_is_cut_short_is_no_worse_than_its_start(seed, positive):
    table = draw_table(seed, large=seed % 4 == 0, wide=seed % 3 == 0)
    X = CONTAINERS["array" if seed % 2 else "csr"](table.X)
    A, b, *_ = standard_form(table.X, table.y, table.weights)
    model = KaczmarzRegressor(positive=positive, warm_start=True, random_state=0)
    before = np.linalg.norm(b)
    for max_iter in (1, 3, 1, 2):
        model.set_params(max_iter=max_iter).fit(X, table.y, table.weights)
        after = np.linalg.norm(b - A @ model.coef_)
        assert after <= before + 1e-9 * np.linalg.norm(b)
        before = after


@pytest.mark.parametrize("stop", [Stop.TOLERANCE, Stop.UNFINISHED])
@pytest.mark.parametrize("wild", [1e10, 1e155, np.nan])
def test_a_method_that_diverges_is_undone(rng, monkeypatch, wild, stop):
    def diverge(problem, budget):
        problem.coef[:], problem.unsolved[:] = wild, False
        budget.end_round(1.0)
        return stop

    methods = [dispatch.Method("rows", "a faulty method", diverge)]
    monkeypatch.setattr(dispatch, "choose_methods", lambda *_: methods)
    X = rng.standard_normal((30, 3))
    with pytest.warns(ConvergenceWarning):
        assert not fit(X, X @ [1, 2, 3]).coef_.any()
    methods.append(dispatch.PASSIVE_BLOCKS)
    assert fit(X, X @ [1, 2, 3], positive=True).coef_ == pytest.approx([1, 2, 3])
