"""Best-subset regression that chooses its own support size."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.metrics import check_scoring
from sklearn.utils.metadata_routing import MetadataRouter

from .._data.limits import check_coefficient_count
from .._design.design import Design
from .._solvers.progress import Progress
from .._solvers.search.sizes import default_grid
from .._solvers.search.solve import SearchResult, solve, solve_path
from .._solvers.solution import Stop
from .._utils.parameters import (
    Seed,
    as_generator,
    check_choice,
    check_magnitude,
    draw_seed,
)
from .._utils.typing import Array, Matrix
from .base import Fit
from .callbacks import Task, with_callbacks
from .convergence import warn, warn_unless_converged
from .cv_results import choose_index, comparable_scores, is_rising, tabulate
from .folds import Folds, refuse_dask
from .routing import build_router, route
from .scoring import DefaultScorer, UserScorer
from .selection import BaseSelector, count_forced, group_numbers, largest_size
from .sizes import as_collection, read_distinct_sizes
from .sparse import SparseKaczmarzRegressor


class _FoldResult(NamedTuple):
    """What is kept of a fold's paths, with an entry for each candidate."""

    scores: Array
    nonzeros: list[Array]  # the flat indices of the non-zero coefficients
    stop: Stop


class SparseKaczmarzRegressorCV(BaseSelector):
    """:class:`SparseKaczmarzRegressor` with its support size cross-validated.

    Each fold follows one :func:`support_path`, or one for each of ``alphas``. The model
    is then fitted on all rows with the chosen size and penalty.

    Parameters
    ----------
    support_sizes : array-like of int, default=None
        The sizes to try; 0 is the model of the intercept alone. They are clipped to
        what the data allows, and sorted. ``None`` gives up to 20 sizes, consecutive at
        first and then in a steady ratio. They run from 1 to the number of columns if
        those are at most three quarters of the rows, and otherwise to a third of the
        rows, but never beyond 200. Rows that repeat both X and y count once. If the
        score still rises clearly at the last of them, ``fit`` warns.
    cv : int, cross-validation generator or iterable, default=None
        The splits, as in :func:`~sklearn.model_selection.check_cv`. ``None`` means
        five folds without shuffling.
    scoring : str, callable or None, default=None
        The score to maximise. ``None`` means R² against the variance of all y, not of
        the fold's, so that no fold outweighs the others because its y hardly varies.
        ``"r2"`` is the usual score. A callable gets X as an array or CSR array. If it
        raises on a split, ``fit`` warns and chooses on the others.
    selection : {"best", "one_se"}, default="best"
        Take the size with the best mean score, or the smallest size within one
        standard error of it, with the best of ``alphas`` for that size.
    alpha : float, default=0.0
        Strength of the ridge penalty. The intercept is not penalised.
    alphas : array-like of float, default=None
        Penalties to try with every size, in place of ``alpha``. They are in the units
        of X, so standardise it first. For m standardised rows, ``[0, 0.03 * m,
        0.3 * m, m]`` is a good grid.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    positive : bool, default=False
        Whether to keep the coefficients at or above zero.
    always_include : sequence of int or str, default=None
        Indices or names of columns that are in every support. They count towards its
        size.
    feature_groups : array-like of shape (n_features,), callable or None, default=None
        Groups of columns, as in :class:`SparseKaczmarzRegressor`. Sizes then count
        groups.
    joint_support : bool, default=False
        Whether all targets share one support. They always share its size.
    n_init : int or "auto", default="auto"
        Starts from zero: in the final fit as in :class:`SparseKaczmarzRegressor`, and
        in the folds as in :func:`support_path`.
    max_iter : int, default=1000
        Most rounds of each start.
    tol : float, default=1e-10
        A start ends when a round lowers the objective by at most this fraction.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the choice of rows. It does not shuffle the folds.
    n_jobs : int or None, default=None
        Threads for the folds and for the final fit; -1 means all cores. ``None``
        follows :class:`joblib.parallel_config`. It changes the result only by rounding.
    verbose : int, default=0
        With 1, print the progress of each fold and of the final fit.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        Coefficients: float32 if X is, and float64 otherwise.
    intercept_ : float or ndarray of shape (n_targets,)
        Intercept, or 0.0 without ``fit_intercept``.
    support_ : ndarray of bool, shaped as ``coef_``
        The chosen columns.
    support_size_ : int
        The chosen size.
    alpha_ : float
        The chosen one of ``alphas``, or else ``alpha``.
    selected_groups_ : ndarray, list of ndarray or None
        The labels of the chosen groups, as in :class:`SparseKaczmarzRegressor`; None
        without ``feature_groups``.
    selection_frequencies_ : ndarray, shaped as ``coef_``
        The fraction of the folds' fits, at the chosen size and penalty, that hold each
        column. A chosen column with a low one could well have been another.
    optimal_ : bool or ndarray of bool of shape (n_targets,)
        Whether the support of the final fit is proved the best of its size, as in
        :class:`SparseKaczmarzRegressor`.
    start_ : str or list of str
        The kind of start that won the final fit, as in
        :class:`SparseKaczmarzRegressor`.
    best_score_ : float
        Mean score of the chosen size and penalty.
    cv_results_ : dict of sequences of length n_candidates
        Columns for a data frame: ``params``, ``param_support_size``,
        ``split<k>_test_score``,
        ``mean_test_score``, ``std_test_score`` and ``rank_test_score``. The last three
        leave out the splits on which scoring failed. After a callback has stopped the
        fit, only the finished splits are there. With ``alphas`` there is
        ``param_alpha`` too, and a row for each pair, ordered as by ``GridSearchCV``.
    n_iter_ : int
        Rounds of the best start of the final fit.
    n_steps_ : int
        SRK's projections onto single rows, in the folds too.
    converged_ : bool
        Whether the final fit and every path met ``tol``. If not, ``fit`` gives a
        :class:`~sklearn.exceptions.ConvergenceWarning`, unless a callback stopped it.
    history_ : ndarray of shape (n_iter,)
        The fraction by which each of those rounds lowered the objective.
    n_features_in_ : int
        Number of features seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Names of the features, if X had names that are all strings.

    See Also
    --------
    SparseKaczmarzRegressor : The fit at one support size.
    SupportSizeDisplay : Draws the scores by size.

    References
    ----------
    .. [1] H. Mansour and Ö. Yılmaz, "A fast randomized Kaczmarz algorithm for sparse
       solutions of consistent linear systems", arXiv:1305.3803, 2013.
    .. [2] T. Hastie, R. Tibshirani and J. Friedman, "The Elements of Statistical
       Learning", 2nd edition, Springer, 2009. Section 7.10 has the rule of one
       standard error.

    Examples
    --------
    >>> from sklearn.datasets import make_regression
    >>> from skkaczmarz import SparseKaczmarzRegressorCV
    >>> X, y = make_regression(80, 100, n_informative=4, noise=1.0, random_state=0)
    >>> model = SparseKaczmarzRegressorCV(range(1, 9), random_state=0).fit(X, y)
    >>> model.support_size_
    4
    """

    __module__ = "skkaczmarz"
    _fitted_names = ("alpha_", "best_score_", "cv_results_", "selection_frequencies_")
    _params_without_routing = ("groups",)

    def __init__(
        self,
        support_sizes: ArrayLike | None = None,
        *,
        cv: Any = None,
        scoring: Any = None,
        selection: str = "best",
        alpha: float = 0.0,
        alphas: ArrayLike | None = None,
        fit_intercept: bool = True,
        positive: bool = False,
        always_include: Sequence[int | str] | None = None,
        feature_groups: ArrayLike | Callable[[str], Hashable] | None = None,
        joint_support: bool = False,
        n_init: int | str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-10,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.support_sizes = support_sizes
        self.cv = cv
        self.scoring = scoring
        self.selection = selection
        self.alpha = alpha
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.always_include = always_include
        self.feature_groups = feature_groups
        self.joint_support = joint_support
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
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
    ) -> "SparseKaczmarzRegressorCV":
        """Choose the support size, and fit the model on all rows.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Targets.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Weights of the rows, at least zero, in the fits and in the scores.
        **params : dict
            ``groups`` for the splitter or, with metadata routing enabled, whatever
            the splitter, the scorer and the callbacks request.

        Returns
        -------
        SparseKaczmarzRegressorCV
            The fitted estimator.
        """
        refuse_dask(self._name, X, y, sample_weight)
        with self._transaction("fit", 2, X, y, sample_weight, params) as task:
            fit = self._read_training_data(X, y, sample_weight)
            alphas = self._read_alphas()
            sizes = self._choose_grid(_with_penalty(fit, alphas.max()))
            folds, of_folds = self._cross_validate(fit, alphas, sizes, params, task)
            self._choose(fit, alphas, sizes, folds)
            fit = _with_penalty(fit, self.alpha_)
            result = self._refit(fit, of_folds is Stop.CANCELLED, task)
            self._store_search(fit, result)
            self._finish(fit, result.coef, Stop.worst([result.stop, of_folds]))
        warn_unless_converged(self._name, fit.stop, fit.progress)
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Return how metadata reaches this estimator, its splitter and its scorer.

        Returns
        -------
        MetadataRouter
            The routing.
        """
        return build_router(self, super().get_metadata_routing())

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_choice(self.selection, "selection", ("best", "one_se"))
        if not (
            self.scoring is None
            or isinstance(self.scoring, str)
            or callable(self.scoring)
        ):
            raise TypeError(
                f"scoring must be None, a name or a callable, got {self.scoring!r}."
            )

    def _read_alphas(self) -> Array:
        given: Any = self.alphas
        if given is None:
            return np.array([float(self.alpha)])
        is_vector = getattr(given, "ndim", 1) == 1 and not isinstance(given, str)
        if not (is_vector and isinstance(given, Iterable)):
            raise TypeError(f"alphas must be a sequence of numbers, got {given!r}.")
        given = as_collection(given, "alphas")
        alphas = [check_magnitude(alpha, "Each of alphas") for alpha in given]
        if not alphas:
            raise ValueError("alphas is empty.")
        return np.array(alphas)

    def _choose_grid(self, fit: Fit) -> Array:
        n_forced, sizes = count_forced(fit), self.support_sizes
        if sizes is None:
            sizes = default_grid(fit.design, n_forced, group_numbers(fit))
        grid = read_distinct_sizes(sizes, n_forced, largest_size(fit))
        check_coefficient_count(fit.design.n_columns, fit.design.n_targets, len(grid))
        return grid

    def _cross_validate(
        self, fit: Fit, alphas: Array, sizes: Array, params: dict[str, Any], task: Task
    ) -> tuple[list[_FoldResult], Stop]:
        """Follow a path for each penalty on each split, and count the paths' steps."""
        n_rows = fit.design.store.n_rows
        for_split, for_score = route(self, fit.sample_weight, n_rows, params)
        folds = Folds(fit, self.cv, **for_split)
        folds.share_cross_products()
        scorer = self._make_scorer(fit, folds, sizes, for_score)
        seed = draw_seed(as_generator(self.random_state))
        options = self._search_options(fit)._replace(n_threads=1, is_fold=True)

        def follow(number: int, training: Design, own: Progress) -> _FoldResult:
            scores, nonzeros, stops = [], [], []
            for alpha in alphas:
                rng = np.random.default_rng([seed, number])
                design = training.with_user_alpha(alpha)
                quadratic = folds.quadratic(number, design)
                coefs, stop, *_ = solve_path(
                    design, sizes, options, own, rng, quadratic
                )
                scores.append(scorer.score(number, design, coefs))
                nonzeros += [
                    coef.nonzero()[0] for coef in coefs.reshape(len(coefs), -1)
                ]
                stops.append(stop)
            return _FoldResult(np.concatenate(scores), nonzeros, Stop.worst(stops))

        results, stopped = folds.map(follow, self.n_jobs, task)
        scorer.report(np.column_stack([fold.scores for fold in results]))
        if stopped:
            return results, Stop.CANCELLED
        finished = all(fold.stop.converged for fold in results)
        return results, Stop.TOLERANCE if finished else Stop.MAX_ITER_FOLD

    def _make_scorer(
        self, fit: Fit, folds: Folds, sizes: Array, metadata: dict[str, Any]
    ) -> DefaultScorer | UserScorer:
        if self.scoring is None:
            return DefaultScorer(folds, fit.design)

        def fold_model(design: Design, index: int, coef: Array) -> BaseEstimator:
            size, alpha = int(sizes[index]), design.alpha * design.store.weight_unit
            model = SparseKaczmarzRegressor(
                size,
                alpha=alpha,
                fit_intercept=self.fit_intercept,
                feature_groups=self.feature_groups,
            )
            model._set_attributes(self._model(replace(fit, design=design), coef))
            model.support_size_, model.n_features_in_ = size, self.n_features_in_
            return model

        scorer = check_scoring(self, self.scoring)
        return UserScorer(folds, scorer, metadata, fold_model)

    def _choose(
        self, fit: Fit, alphas: Array, sizes: Array, folds: list[_FoldResult]
    ) -> None:
        """Store the scores, the candidate that they choose, and its folds' supports."""
        alphas, sizes = alphas.repeat(len(sizes)), np.tile(sizes, len(alphas))
        scores = np.column_stack([fold.scores for fold in folds])
        compared = comparable_scores(scores)
        chosen = choose_index(compared, sizes, self.selection)
        is_last = self.support_sizes is None and sizes[0] < sizes[chosen] == sizes[-1]
        if is_last and sizes[-1] < largest_size(fit) and is_rising(compared, chosen):
            warn(
                f"{self._name} chose the largest of its default sizes, {sizes[-1]}, "
                "where the score is still rising. Pass larger support_sizes."
            )
        tried = {} if self.alphas is None else {"alpha": alphas}
        self.cv_results_ = tabulate({**tried, "support_size": sizes}, scores)
        self.best_score_ = float(self.cv_results_["mean_test_score"][chosen])
        self.alpha_, self.support_size_ = float(alphas[chosen]), int(sizes[chosen])
        counts = np.zeros((fit.design.n_targets, fit.columns.n_total))
        for fold in folds:
            nonzero = np.zeros((fit.design.n_targets, fit.design.n_columns), bool)
            nonzero.flat[fold.nonzeros[chosen]] = True
            counts[self._support(fit, nonzero).nonzero()] += 1
        # Writing only the non-zeros keeps a very wide array from taking up memory.
        counts[counts.nonzero()] /= len(folds)
        self.selection_frequencies_ = counts[0] if fit.y_is_vector else counts

    def _refit(self, fit: Fit, hurried: bool, task: Task) -> SearchResult:
        """Fit all rows; with a single start if a callback has asked to stop."""
        options = self._search_options(fit)
        options = options._replace(n_init=1) if hurried else options
        # The grid was clipped for the strongest penalty, which allows the most columns.
        self.support_size_ = size = min(self.support_size_, largest_size(fit))
        rng = as_generator(self.random_state)
        fit.progress.report(f"fitting all rows at the size {size}")
        refit, model = task.subtask("refit", None), partial(self._model, fit)
        with refit.observing(fit.progress, model):
            result = solve(fit.design, size, options, None, fit.progress, rng)
        refit.end(partial(model, result.coef))
        return result


def _with_penalty(fit: Fit, alpha: float) -> Fit:
    return replace(fit, design=fit.design.with_user_alpha(alpha))
