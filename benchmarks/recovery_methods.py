"""The methods of the recovery benchmark. Each returns coefficients."""

import warnings

import abess
import numpy as np
from scipy.optimize import linprog
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import OrthogonalMatchingPursuit

from skkaczmarz import SparseKaczmarzRegressor
from skkaczmarz._data.memory import MemoryStore
from skkaczmarz._design.design import Design
from skkaczmarz._solvers.progress import Progress
from skkaczmarz._solvers.search.solve import Options, make_problems
from skkaczmarz._solvers.search.starts import resume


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


def srk_alone(X, y, size, seed, n_init):
    """Stop each start after its first round: SRK, refitted and pruned."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return ours(X, y, size, seed, n_init=n_init, max_iter=1)


def polish_alone(X, y, size, seed, n_init):
    """Give each start random columns in place of those that SRK proposes."""
    rng, n = np.random.default_rng(seed), X.shape[1]
    store = MemoryStore(X, y[:, np.newaxis], None)
    design = Design.measure(store, alpha=0.0, fit_intercept=True)
    options = Options(np.zeros(n, bool), False, False, n_init, 1)
    defaults = SparseKaczmarzRegressor()
    (problem,) = make_problems(
        design, size, options, Progress(defaults.max_iter, defaults.tol), rng
    )
    best = problem.empty()
    for _ in range(n_init):
        subset = resume(problem, rng.choice(n, size, replace=False)).subset
        best = subset if subset.objective < best.objective else best
        if best.exact:
            break
    return design.to_coef(problem.expand(best))[0]
