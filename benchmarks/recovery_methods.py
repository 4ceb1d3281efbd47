"""The methods of the recovery benchmark. Each returns coefficients."""

import warnings
from functools import partial

import abess
import numpy as np
from scipy.optimize import linprog
from skkaczmarz._solvers.search.candidates import vamp_candidates
from sklearn.linear_model import OrthogonalMatchingPursuit, lars_path

from skkaczmarz import SparseKaczmarzRegressor
from skkaczmarz._data.memory import MemoryStore
from skkaczmarz._design.design import Design
from skkaczmarz._solvers.progress import Progress
from skkaczmarz._solvers.search.local_search import local_search
from skkaczmarz._solvers.search.problem import Candidate, Options
from skkaczmarz._solvers.search.solve import prepare
from skkaczmarz._solvers.search.srk import LONG_SCHEDULE, srk_candidates
from skkaczmarz._solvers.search.starts import propose


def ours(X, y, size, seed, **options):
    return SparseKaczmarzRegressor(size, random_state=seed, **options).fit(X, y).coef_


def omp(X, y, size, seed, **options):
    with warnings.catch_warnings():  # it warns when it ends early
        warnings.simplefilter("ignore", RuntimeWarning)
        model = OrthogonalMatchingPursuit(n_nonzero_coefs=size, **options)
        return model.fit(X, y).coef_


def splicing(X, y, size, seed, **options):
    return abess.LinearRegression(support_size=[size], **options).fit(X, y).coef_


def basis_pursuit(X, y, size, seed):
    """Solve min ‖x‖₁ subject to X x = y as a linear programme."""
    costs, options = np.ones(2 * X.shape[1]), {"presolve": False}
    parts = linprog(costs, A_eq=np.hstack([X, -X]), b_eq=y, options=options).x
    return np.subtract(*np.split(parts, 2))


def homotopy(X, y, size, seed):
    """Solve the same by following the Lasso's path to its end: faster on large X."""
    return lars_path(X, y, method="lasso", max_iter=20 * len(X), return_path=False)[2]


def one_start(start, improve, X, y, size, seed):
    """Run one start of the search, with or without its local search."""
    rng = np.random.default_rng(seed)
    store = MemoryStore(X, y[:, np.newaxis], None)
    design = Design.measure(store, alpha=0.0, fit_intercept=True)
    options = Options(np.zeros(X.shape[1], bool), False, False, 1, 1)
    defaults = SparseKaczmarzRegressor()
    data = prepare(
        design, size, options, Progress(defaults.max_iter, defaults.tol), rng
    )
    problem = data.problem(np.array([0]), size)
    subset, _ = propose(problem, start, rng)
    if improve:
        subset = local_search(problem, subset).subset
    return design.to_coef(problem.expand(subset))[0]


def random_columns(problem, rng):
    yield Candidate(rng.choice(problem.design.n_columns, problem.size, replace=False))


srk = partial(srk_candidates, LONG_SCHEDULE, None)
PARTS = {
    "SRK": partial(one_start, srk, False),
    "VAMP": partial(one_start, vamp_candidates, False),
    "Random + swaps": partial(one_start, random_columns, True),
    "SRK + swaps": partial(one_start, srk, True),
    "VAMP + swaps": partial(one_start, vamp_candidates, True),
}
