"""Least squares on the best few features."""

import time
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from .._solvers.classic.fit import solve_plainly
from .._solvers.progress import Progress
from .._solvers.search.criteria import CRITERIA
from .._solvers.search.proof import NEARLY_DEPENDENT
from .._solvers.search.quadratic import Quadratic
from .._solvers.search.size_choice import choose_size
from .._solvers.search.sizes import default_size, default_stream_size
from .._solvers.search.solve import Options, SearchResult, solve
from .._solvers.solution import Solution
from .._solvers.stream import support as stream_support
from .._solvers.stream.chunk import Call
from .._solvers.stream.state import Stream, record
from .._utils.parameters import (
    Seed,
    as_generator,
    check_choice,
    check_count,
    check_flag,
    check_magnitude,
    check_solver,
)
from .._utils.typing import Array, Matrix
from .base import Fit
from .callbacks import with_callbacks
from .convergence import warn
from .selection import (
    BaseSelector,
    check_weights_count_rows,
    count_forced,
    group_numbers,
    largest_size,
    warn_of_largest_size,
)
from .sizes import check_room, is_per_target, read_target_sizes
from .streaming import BaseStreaming


class SparseKaczmarzRegressor(BaseSelector, BaseStreaming):
    """Best-subset regression by the sparse randomized Kaczmarz iteration (SRK).

    Minimises ``sum(w * (y - X @ coef - intercept)**2) + alpha * sum(coef**2)`` over
    coefficients with at most ``support_size`` non-zeros, or non-zero groups. SRK ranks
    the columns to give the search its first support. Swaps of one column for another,
    which do most of the work on correlated data, then lower the objective until no
    swap can. Branch and bound proves that no support is better if it can do so quickly,
    and ``optimal_`` tells whether it did. The coefficients are the exact fit on the
    support. Columns need no scaling.

    Parameters
    ----------
    support_size : int, array-like, {"aic", "aicc", "bic", "ebic"} or None, default=None
        Most non-zero coefficients or, with ``feature_groups``, most groups. Without
        ``joint_support`` it may be one number for each target. 0 gives the model of the
        intercept alone. It is clipped to the number of columns that vary and, with
        ``alpha=0``, to what the rows can determine.

        A name chooses the size, which may be 0, by an information criterion: Akaike's,
        its correction for few rows, the Bayesian one, or its extended form [3]_, which
        is the one for wide X. They try sizes as large as
        :class:`SparseKaczmarzRegressorCV` does by default, and count a row of weight w
        as w rows.

        With n columns that vary and m distinct rows, ``None`` means
        ``min(n / 10, m / log(n), 100)`` rounded down, at least 1, plus the columns in
        ``always_include``. With groups, n counts them and m is divided by their mean
        width.
    alpha : float, default=0.0
        Strength of the ridge penalty. The intercept is not penalised. Among nearly
        parallel columns, as in a coherent dictionary, the best subset can have huge
        coefficients that cancel each other. A small ``alpha`` cures that.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    positive : bool, default=False
        Whether to keep the coefficients at or above zero.
    always_include : sequence of int or str, default=None
        Indices or names of columns that are in every support. They count towards
        ``support_size``.
    feature_groups : array-like of shape (n_features,), callable or None, default=None
        A label for each column, or a callable from a column's name to its label, such
        as :func:`groups_by_variable` gives. Columns with one label enter or leave the
        support together, and a column in ``always_include`` brings its whole group. If
        chosen columns depend on each other, as a full one-hot code does, they get the
        coefficients of least norm. Not for ``positive=True`` or ``partial_fit``.
    joint_support : bool, default=False
        Whether all targets share one support, chosen for the sum of their objectives.
    solver : {"auto", "exact", "plain"}, default="auto"
        ``"auto"`` is the search, with a fixed amount of work for its proof: about 3 ms,
        or a fifth of the fit. ``"exact"`` goes on until the support is proved or
        ``time_limit`` has passed. It refuses ``positive``, and a stream that has not
        kept all that its rows tell.

        ``"plain"`` is the iteration of Mansour and Yılmaz and nothing else,
        with the coefficients zeroed outside its final support. It
        needs data without noise and a ``support_size`` above the true one, and refuses
        ``alpha``, ``positive``, ``always_include``, ``feature_groups``,
        ``joint_support``, ``warm_start``, ``n_init`` above 1, the criteria and size 0.
    time_limit : float or None, default=60.0
        Seconds after which ``solver="exact"`` warns, and keeps the best support found.
        ``None`` means no limit. The other solvers never look at the clock.
    n_init : int or "auto", default="auto"
        Most starts of the search. For one seed, more starts never give a worse
        objective. ``"auto"`` stops when several agree or a fixed amount of work is
        done. A proof or an exact fit always ends the search.
    max_iter : int, default=1000
        Most rounds of each start. The first round proposes a support, and each later
        one swaps columns, so 1 gives the proposal alone, with no proof. A round of the
        plain solver has a step per row.
    tol : float, default=1e-10
        A start has converged when its fit is exact, or when a round, which weighs
        every swap of one column for another on all rows, lowers the objective by no
        more than this fraction. It is no bound on the residual. The plain solver
        stops when ``norm(residual) <= tol * norm(y - mean(y))``.
    warm_start : bool, default=False
        Whether to try the last fit's support first, besides the usual starts. The
        criteria do not use it.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the choice of rows. NumPy's global state is never used.
    n_jobs : int or None, default=None
        Threads for the starts, the targets, the proof of ``solver="exact"`` and the
        passes over a large X; -1 means all cores.
        ``None`` follows :class:`joblib.parallel_config`, or else runs one start
        at a time, and passes on as many threads as BLAS may use. It changes the
        result only by rounding.
    verbose : int, default=0
        With 1, print a line for each phase, each start and each second of a proof.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        Coefficients: float32 if X is, and float64 otherwise.
    intercept_ : float or ndarray of shape (n_targets,)
        Intercept, or 0.0 without ``fit_intercept``.
    support_ : ndarray of bool, shaped as ``coef_``
        The chosen columns. They are fewer than ``support_size_`` if no other column
        improves the fit. With ``feature_groups``, all columns of the chosen groups.
    selected_groups_ : ndarray, list of ndarray or None
        The labels of the chosen groups, in the order of their columns; None without
        ``feature_groups``. For a 2-D y without ``joint_support``, one array a target.
    support_size_ : int or ndarray of shape (n_targets,)
        The limit that was used: ``support_size`` after clipping, its default, or the
        criterion's choice. It is an array if ``support_size`` is a sequence, or if a
        criterion chooses for a 2-D y without ``joint_support``.
    optimal_ : bool or ndarray of bool of shape (n_targets,)
        True only if it is proved that no other support of size ``support_size_`` has an
        objective that is lower by more than rounding; see :doc:`/proof` for the margin.
        False means that this is not known. For a 2-D y without ``joint_support``, one a
        target.
    start_ : str or list of str
        The kind of start from which swaps first reached the support: ``"srk"``,
        ``"vamp"`` (approximate message passing), ``"random"``, ``"greedy"`` (forward
        selection), ``"warm"`` (the last fit), ``"path"`` (the fit of another size),
        ``"exact"`` (branch and bound found a better one), or ``"none"`` if no search
        was needed. For a 2-D y without ``joint_support``, one a target.
    n_iter_ : int
        Rounds of the best start.
    n_steps_ : int
        SRK's projections onto single rows, over all starts and targets. Swaps and the
        rounds of message passing are not counted.
    converged_ : bool
        Whether the best start met ``tol``. If not, ``fit`` gives a
        :class:`~sklearn.exceptions.ConvergenceWarning`, unless a callback stopped it.
        It means that no swap gains; ``optimal_`` speaks of all other supports.
    history_ : ndarray of shape (n_iter,)
        The fraction by which each round of the best start lowered the objective, for
        the worst target: 1 for the first round, and 0 once the fit is exact.
    n_features_in_ : int
        Number of features seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Names of the features, if X had names that are all strings.

    See Also
    --------
    SparseKaczmarzRegressorCV : Chooses the support size by cross-validation.
    support_path : The fits for many support sizes at once.
    SupportSelector : Passes the chosen columns on to the next step of a pipeline.

    References
    ----------
    .. [1] H. Mansour and Ö. Yılmaz, "A fast randomized Kaczmarz algorithm for sparse
       solutions of consistent linear systems", arXiv:1305.3803, 2013.
    .. [2] A. Miller, "Subset Selection in Regression", 2nd edition, Chapman and Hall,
       2002.
    .. [3] J. Chen and Z. Chen, "Extended Bayesian information criteria for model
       selection with large model spaces", Biometrika 95(3), 759-771, 2008.

    Examples
    --------
    >>> import numpy as np
    >>> from skkaczmarz import SparseKaczmarzRegressor
    >>> X = np.random.default_rng(0).standard_normal((40, 200))
    >>> y = 2 * X[:, 7] - 3 * X[:, 50] + X[:, 123]
    >>> model = SparseKaczmarzRegressor(3, random_state=0).fit(X, y)
    >>> np.flatnonzero(model.support_)
    array([  7,  50, 123])
    >>> model.coef_[model.support_].round(6)
    array([ 2., -3.,  1.])
    >>> model.optimal_
    True
    """

    __module__ = "skkaczmarz"

    def __init__(
        self,
        support_size: int | Sequence[int] | Array | str | None = None,
        *,
        alpha: float = 0.0,
        fit_intercept: bool = True,
        positive: bool = False,
        always_include: Sequence[int | str] | None = None,
        feature_groups: ArrayLike | Callable[[str], Hashable] | None = None,
        joint_support: bool = False,
        solver: str = "auto",
        time_limit: float | None = 60.0,
        n_init: int | str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-10,
        warm_start: bool = False,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.support_size = support_size
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.always_include = always_include
        self.feature_groups = feature_groups
        self.joint_support = joint_support
        self.solver = solver
        self.time_limit = time_limit
        self.n_init = n_init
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
    ) -> "SparseKaczmarzRegressor":
        """Choose the support and fit the model on it.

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
        SparseKaczmarzRegressor
            The fitted estimator.
        """
        with self._fitting(X, y, sample_weight, params) as fit:
            self._store_search(fit, result := self._search(fit))
            self._finish(fit, result.coef, result.stop)
            self._stream = record(
                fit.design, result.coef, self.alpha, fit.columns.indices
            )
        self._warn_unless_proved(fit.progress)
        return self

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if is_per_target(self.support_size):
            if self.joint_support:
                raise ValueError(
                    "With joint_support all targets share one support, so support_size "
                    "must be one integer, not one for each target."
                )
        elif isinstance(self.support_size, str):
            check_choice(self.support_size, "support_size", CRITERIA)
        elif self.support_size is not None:
            check_count(self.support_size, "support_size", 0)
        check_flag(self.warm_start, "warm_start")
        if self.time_limit is not None:
            check_magnitude(self.time_limit, "time_limit")
        check_choice(self.solver, "solver", ("auto", "exact", "plain"))
        if self.solver == "exact" and self.positive:
            raise ValueError(
                "solver='exact' cannot prove a support with positive=True. Use "
                "solver='auto', which searches without a proof."
            )
        if self.solver == "plain":
            self._check_plain_options()

    def _check_plain_options(self) -> None:
        check_solver(
            self.solver,
            alpha=self.alpha,
            positive=self.positive,
            always_include=self.always_include is not None,
            feature_groups=self.feature_groups is not None,
            joint_support=self.joint_support,
            n_init=self.n_init not in ("auto", 1),
            warm_start=self.warm_start,
            **{f"support_size={self.support_size!r}": self._may_choose_nothing()},
        )

    def _may_choose_nothing(self) -> bool:
        sizes: Any = self.support_size
        return isinstance(sizes, str) or 0 in (
            sizes if is_per_target(sizes) else [sizes]
        )

    def _can_use_threads(self, fit: Fit) -> bool:
        return self.solver == "exact" or super()._can_use_threads(fit)

    def _search_options(self, fit: Fit) -> Options:
        options = super()._search_options(fit)
        if self.solver != "exact":
            return options
        limit = np.inf if self.time_limit is None else float(self.time_limit)
        return options._replace(exact=True, deadline=time.monotonic() + limit)

    def _warn_unless_proved(self, progress: Progress) -> None:
        if self.solver != "exact" or np.all(self.optimal_) or progress.cancelled:
            return
        reason = progress.diagnosis or NEARLY_DEPENDENT
        warn(
            f"{self._name} keeps the best support found, but has not proved it. "
            + reason,
            ConvergenceWarning,
        )

    def _read_size(self, fit: Fit, default: Callable[[], int]) -> int | Array:
        n_forced, limit = count_forced(fit), largest_size(fit)
        if self.support_size is None:
            return min(default() + n_forced, limit)
        if is_per_target(self.support_size):
            n_targets = fit.design.n_targets
            return read_target_sizes(self.support_size, n_targets, n_forced, limit)
        size = check_count(self.support_size, "support_size", 0)
        check_room(size, n_forced)
        return min(size, limit)

    def _search(self, fit: Fit, quadratic: Quadratic | None = None) -> SearchResult:
        """Choose the support. A caller may have the design's quadratic already."""
        if isinstance(self.support_size, str):
            return self._solve_by_criterion(fit, quadratic)
        return self._solve_at_size(fit, quadratic)

    def _solve_at_size(self, fit: Fit, quadratic: Quadratic | None) -> SearchResult:
        default = partial(default_size, fit.design, group_numbers(fit))
        self.support_size_ = size = self._read_size(fit, default)
        rng = as_generator(self.random_state)
        if self.solver == "plain":
            plain = solve_plainly(fit.design, np.maximum(size, 1), fit.progress, rng)
            kinds = np.full(n_targets := len(plain.coef), "srk", object)
            return SearchResult(
                plain.coef, plain.stop, kinds, np.zeros(n_targets, bool)
            )
        earlier = self._previous_coef(fit) if self.warm_start else None
        options = self._search_options(fit)
        return solve(fit.design, size, options, earlier, fit.progress, rng, quadratic)

    def _solve_by_criterion(
        self, fit: Fit, quadratic: Quadratic | None
    ) -> SearchResult:
        name, rng = str(self.support_size), as_generator(self.random_state)
        check_weights_count_rows(name, fit.design)
        options = self._search_options(fit)
        choice = choose_size(fit.design, name, options, fit.progress, rng, quadratic)
        single = fit.y_is_vector or self.joint_support
        self.support_size_ = int(choice.sizes[0]) if single else choice.sizes
        if choice.may_be_too_large:
            warn_of_largest_size(name, choice.sizes.max(), "SparseKaczmarzRegressorCV")
        return choice.result

    def _learn(self, fit: Fit, call: Call) -> tuple[Stream, Solution]:
        if fit.groups is not None or isinstance(self.support_size, str):
            raise ValueError(
                "partial_fit supports neither feature_groups nor a criterion as "
                "support_size. Use fit, which reads memory maps and Dask arrays."
            )
        default = partial(default_stream_size, fit.design)
        self.support_size_ = size = self._read_size(fit, default)
        update, result = stream_support.learn(
            call.chunk,
            call.stream,
            call.previous,
            size,
            self._search_options(fit),
            call.progress,
            call.rng,
        )
        self._store_search(fit, result)
        self._warn_unless_proved(call.progress)
        return update, Solution(result.coef, result.stop)
