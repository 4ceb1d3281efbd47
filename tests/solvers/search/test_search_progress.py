"""What an observer of the search sees, and the model left when it cancels."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from subsets import objective, planted, refit, solver_inputs

from skkaczmarz._solvers.search.batch import MIN_TARGETS
from skkaczmarz._solvers.search.solve import solve, solve_path

X = planted(30, 80, 1)[0]
Y = np.random.default_rng(1).standard_normal((30, MIN_TARGETS))


def observed(n_targets, *, cancel, n_init=None, n_threads=1):
    """Return a design, options, progress, and the list of the models shown."""
    design, options, progress = solver_inputs(X, Y[:, :n_targets])
    shown = []

    def observer(current):
        assert threading.current_thread() is threading.main_thread()
        shown.append(current())
        return cancel

    progress.observer = observer
    return design, options._replace(n_init=n_init, n_threads=n_threads), progress, shown


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize(
    ("n_targets", "n_init", "n_shown"), [(1, 5, 5), (3, 2, 3), (MIN_TARGETS, 1, 2)]
)
def test_each_start_or_target_is_shown(n_targets, n_init, n_shown, n_threads, rng):
    design, options, progress, shown = observed(
        n_targets, cancel=False, n_init=n_init, n_threads=n_threads
    )
    coef = solve(design, 9, options, None, progress, rng).coef
    assert len(shown) == n_shown
    assert_allclose(shown[-1], coef, atol=1e-10)


@pytest.mark.parametrize("n_targets", [1, 3, MIN_TARGETS])
def test_a_cancelled_search_fits_every_target(n_targets, rng):
    """The support is large, so that every start takes steps."""
    steps = []
    for cancel in (False, True):
        design, options, progress, shown = observed(n_targets, cancel=cancel, n_init=2)
        coefs = solve(design, 16, options, None, progress, rng).coef
        steps.append(progress.n_steps)
    assert len(shown) == 1
    assert steps[1] < steps[0] / 2
    for y, coef in zip(Y.T, coefs, strict=False):
        assert np.count_nonzero(coef) == 16
        assert_allclose(coef, refit(X, y, coef.nonzero()[0]), atol=1e-10)


def test_each_size_of_a_path_is_shown(rng):
    design, options, progress, shown = observed(1, cancel=False)
    solve_path(design, np.array([1, 2, 4]), options, progress, rng)
    assert [np.count_nonzero(coef) for coef in shown] == [1, 2, 4]


@pytest.mark.parametrize("n_targets", [1, 3, MIN_TARGETS])
def test_a_cancelled_path_repeats_its_last_fit(n_targets, rng):
    design, options, progress, _ = observed(n_targets, cancel=True)
    path = solve_path(design, np.array([2, 4]), options, progress, rng).coef
    y, (smaller, larger) = Y[:, n_targets - 1], path[:, -1]
    assert_allclose(larger, smaller, atol=1e-12)
    assert objective(X, y, smaller) < objective(X, y, 0 * smaller)
