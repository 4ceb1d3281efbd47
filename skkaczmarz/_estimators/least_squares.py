"""Least squares and ridge regression."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._solvers import dispatch
from .._solvers.classic.fit import solve_plainly
from .._solvers.solution import Solution, Start
from .._solvers.stream import least_squares as stream_least_squares
from .._solvers.stream.chunk import Call
from .._solvers.stream.state import Stream, record
from .._utils.parameters import Seed, as_generator, check_flag, check_solver
from .._utils.typing import Array, Matrix
from .base import Fit
from .callbacks import with_callbacks
from .streaming import BaseStreaming
from .validation import check_penalties, check_penalty_count, list_columns

# A column's term in the fit can be this many times the whole fit only if the terms of
# other columns cancel it, and so only if the columns are nearly dependent.
CANCELLING_TERM = 1e3


class KaczmarzRegressor(BaseStreaming):
    """Least squares and ridge regression by randomized Kaczmarz row projections.

    Minimises ``sum(w * (y - X @ coef - intercept)**2) + alpha * sum(coef**2)``, as
    :class:`~sklearn.linear_model.Ridge` does. Of several minimisers it returns the
    one of least norm. Columns need no scaling.

    Parameters
    ----------
    alpha : float or array-like of shape (n_targets,), default=0.0
        Strength of the ridge penalty, for all targets or for each. The intercept is not
        penalised. ``partial_fit`` takes only one value.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    positive : bool, default=False
        Whether to keep the coefficients at or above zero. If X is singular to rounding,
        the least norm is then not guaranteed.
    solver : {"auto", "plain"}, default="auto"
        ``"auto"`` reaches the least-squares answer on noisy and ill-conditioned data.
        ``"plain"`` is the iteration of Strohmer and Vershynin and nothing else. It
        converges only if y can be fitted exactly, and refuses ``alpha``, ``positive``
        and ``warm_start``.
    max_iter : int, default=1000
        Most rounds. A round is a run of projections and about one pass over X. It is
        up to 128 sweeps on sparse X or with ``positive``, and for the active-set method
        the fit of one passive set.
    tol : float, default=1e-10
        The fit stops when, judged on all rows, its fitted values are within
        ``tol * norm(y - mean(y))`` of those of the exact solution and its coefficients
        within ``100 * tol * norm(coef)``, or when rounding allows no more. Both errors
        are estimates. The first implies a test that needs no exact solution: with
        float64 X, no weights and otherwise default parameters, every centred column x
        has ``abs(x @ residual) <= tol * norm(x) * norm(y - mean(y))``. The plain solver
        stops when ``norm(residual) <= tol * norm(y - mean(y))``.
    warm_start : bool, default=False
        Whether to start from the last fit. That can save rounds; the answer is the
        same.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the choice of rows. NumPy's global state is never used.
    n_jobs : int or None, default=None
        Threads for the passes over a large X; -1 means all cores. ``None`` follows
        :class:`joblib.parallel_config`, or else uses as many as BLAS may, or one inside
        a parallel joblib loop. It changes the result only by rounding.
    verbose : int, default=0
        With 1, print a line for each phase and each round.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        Coefficients: float32 if X is, and float64 otherwise.
    intercept_ : float or ndarray of shape (n_targets,)
        Intercept, or 0.0 without ``fit_intercept``.
    solver_ : str
        The method that finished the fit: projections onto ``"rows"``, ``"columns"`` or
        ``"blocks"`` of columns, the ``"active_set"`` method, or ``"plain"``.
    n_iter_ : int
        Rounds run.
    n_steps_ : int
        Projections made, onto rows or columns. A block counts as its size.
    converged_ : bool
        Whether ``tol``, or the limit set by rounding, was reached. If not, ``fit``
        gives a :class:`~sklearn.exceptions.ConvergenceWarning`, unless a callback
        stopped it.
    history_ : ndarray of shape (n_iter,)
        The measure that is compared with ``tol``, after each round, for the worst
        target.
    n_features_in_ : int
        Number of features seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Names of the features, if X had names that are all strings.

    See Also
    --------
    SparseKaczmarzRegressor : Least squares on the best few features.

    References
    ----------
    .. [1] T. Strohmer and R. Vershynin, "A randomized Kaczmarz algorithm with
       exponential convergence", Journal of Fourier Analysis and Applications 15, 2009.
    .. [2] Y. Notay, "Flexible conjugate gradients", SIAM Journal on Scientific
       Computing 22, 2000.
    .. [3] Å. Björck and T. Elfving, "Accelerated projection methods for computing
       pseudoinverse solutions of systems of linear equations", BIT 19, 1979.
    .. [4] A. Zouzias and N. M. Freris, "Randomized extended Kaczmarz for solving least
       squares", SIAM Journal on Matrix Analysis and Applications 34, 2013.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from skkaczmarz import KaczmarzRegressor
    >>> X, y = load_diabetes(return_X_y=True, scaled=False)
    >>> model = KaczmarzRegressor(random_state=0).fit(X, y)
    >>> print(f"{model.score(X, y):.6f}", model.converged_)
    0.517748 True
    """

    __module__ = "skkaczmarz"
    _fitted_names = ("solver_", "_duals")

    def __init__(
        self,
        *,
        alpha: ArrayLike = 0.0,
        fit_intercept: bool = True,
        positive: bool = False,
        solver: str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-10,
        warm_start: bool = False,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    @with_callbacks
    def fit(
        self,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        **params: Any,
    ) -> "KaczmarzRegressor":
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            Training data. Memory maps and Dask arrays are read in place.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Targets.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Weights of the rows, at least zero.
        **params : dict
            Metadata that callbacks request, such as ``X_val`` and ``y_val``. It needs
            scikit-learn 1.10 or later, with metadata routing enabled.

        Returns
        -------
        KaczmarzRegressor
            The fitted estimator.
        """
        with self._fitting(X, y, sample_weight, params) as fit:
            alphas = check_penalties(self.alpha)
            coef, stop, self._duals = self._solve(fit, alphas)
            self._finish(fit, coef, stop)
            self.solver_ = fit.progress.method
            # No stream can go on from a fit whose targets had different penalties.
            alpha = alphas[0] if len(set(alphas)) == 1 else np.nan
            self._stream = record(fit.design, coef, alpha, fit.columns.indices)
            if not stop.converged:
                names = self._column_names
                fit.progress.diagnosis = _name_dependent_columns(fit, coef, names)
        return self

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_flag(self.warm_start, "warm_start")
        check_solver(
            self.solver,
            alpha=any(check_penalties(self.alpha)),
            positive=self.positive,
            warm_start=self.warm_start,
        )

    def _design_alpha(self) -> float:
        return check_penalties(self.alpha)[0]

    def _solve(self, fit: Fit, alphas: list[float]) -> Solution:
        design, progress = fit.design, fit.progress
        check_penalty_count(alphas, design.n_targets)
        rng = as_generator(self.random_state)
        if self.solver == "plain":
            progress.method = "plain"
            return solve_plainly(design, None, progress, rng)
        coef = self._previous_coef(fit) if self.warm_start else None
        start = None if coef is None else Start(coef, fit.earlier.get("_duals"))
        arguments = bool(self.positive), start, progress, rng
        if len(set(alphas)) == 1:
            return dispatch.solve(design, *arguments)
        return dispatch.solve_each_alpha(design, np.array(alphas), *arguments)

    def _learn(self, fit: Fit, call: Call) -> tuple[Stream, Solution]:
        alphas = check_penalties(self.alpha)
        check_penalty_count(alphas, fit.design.n_targets)
        if len(set(alphas)) > 1:
            raise ValueError(
                "partial_fit needs one alpha for all targets. Use fit, or a stream for "
                "each alpha."
            )
        learned = stream_least_squares.learn(call, self.positive)
        self.solver_ = call.progress.method
        return learned


def _name_dependent_columns(fit: Fit, coef: Array, names: Array | None) -> str:
    """Return a sentence that names the columns whose terms cancel, if there are any."""
    design = fit.design
    terms = np.abs(coef) * design.column_norms
    terms = (terms * design.standardisation.target_scale[:, np.newaxis]).max(axis=0)
    count = int(np.count_nonzero(terms > CANCELLING_TERM))
    if not count:
        return ""
    columns = fit.columns.indices[np.argsort(-terms)[:count]]
    return f"These columns are nearly dependent: {list_columns(columns, names)}."
