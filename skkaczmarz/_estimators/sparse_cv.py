"""Best-subset regression that chooses its own support size."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import MetadataRouter

from .._data.containers import is_dask_collection
from .._design.design import Design
from .._solvers.progress import Progress
from .._solvers.search.sizes import clip_size, default_grid
from .._solvers.search.solve import Options, solve, solve_path
from .._solvers.solution import Stop
from .._utils.parameters import check_choice
from .._utils.random import Seed, as_generator, draw_seed
from .._utils.threads import map_on_threads
from .._utils.typing import Array, Matrix
from .cv_results import choose_index, tabulate
from .folds import Folds, build_router
from .selection import BaseSelector, read_sizes
from .sparse import SparseKaczmarzRegressor


class SparseKaczmarzRegressorCV(BaseSelector):
    """:class:`SparseKaczmarzRegressor` with its support size cross-validated.

    Each fold follows one :func:`support_path`. The model is then fitted on all rows at
    the chosen size.

    Parameters
    ----------
    support_sizes : array-like of int, default=None
        The sizes to try. They are clipped to what the data allows, and sorted. ``None``
        gives up to 20 sizes from 1 to the least of the number of columns, a third of
        the distinct rows, and 200: consecutive at first, then in a steady ratio.
    cv : int, cross-validation generator or iterable, default=None
        The splits, as in :func:`~sklearn.model_selection.check_cv`. ``None`` means
        five folds without shuffling.
    scoring : str, callable or None, default=None
        The score to maximise. ``None`` means R² or, if a test fold has a single row,
        the negative mean squared error. A callable gets X as an array or CSR array.
    selection : {"best", "one_se"}, default="best"
        Take the size with the best mean score, or the smallest size within one
        standard error of it.
    alpha : float, default=0.0
        Strength of the ridge penalty. The intercept is not penalised.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    positive : bool, default=False
        Whether to keep the coefficients at or above zero.
    always_include : sequence of int or str, default=None
        Indices or names of columns that are in every support. They count towards its
        size.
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
        Threads for the folds and for the final fit; -1 means all cores. The result
        does not depend on it.
    verbose : int, default=0
        With 1, print a line for each fold and for each start of the final fit.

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
    best_score_ : float
        Mean score of the chosen size.
    cv_results_ : dict of ndarray of shape (n_sizes,)
        Columns for a data frame: ``param_support_size``, ``split<k>_test_score``,
        ``mean_test_score``, ``std_test_score`` and ``rank_test_score``.
    n_iter_ : int
        Rounds of the best start of the final fit.
    n_steps_ : int
        Row projections made, in the folds too.
    converged_ : bool
        Whether the final fit and every path met ``tol``. If not, ``fit`` gives a
        :class:`~sklearn.exceptions.ConvergenceWarning`.
    history_ : ndarray of shape (n_iter,)
        The fraction by which each of those rounds lowered the objective.
    n_features_in_ : int
        Number of features seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Names of the features, if X had names that are all strings.

    See Also
    --------
    SparseKaczmarzRegressor : The fit at one support size.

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

    def __init__(
        self,
        support_sizes: ArrayLike | None = None,
        *,
        cv: Any = None,
        scoring: Any = None,
        selection: str = "best",
        alpha: float = 0.0,
        fit_intercept: bool = True,
        positive: bool = False,
        always_include: Sequence[int | str] | None = None,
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
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.always_include = always_include
        self.joint_support = joint_support
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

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
            the splitter and the scorer request.

        Returns
        -------
        SparseKaczmarzRegressorCV
            The fitted estimator.
        """
        if any(map(is_dask_collection, (X, y, sample_weight))):
            raise TypeError(
                f"{type(self).__name__} does not take Dask collections. Call "
                "support_path on the training rows and score the held-out ones."
            )
        with self._all_or_nothing():
            design, y_is_vector = self._read_training_data(X, y, sample_weight)
            options, progress = self._search_options(design), self._new_progress()
            sizes = self._choose_grid(design, options.forced)
            folds = Folds(self, X, y, sample_weight, params)
            scores, of_folds = self._score_paths(
                folds, sizes, options, progress, y_is_vector
            )
            chosen = choose_index(scores, self.selection)
            size, rng = int(sizes[chosen]), as_generator(self.random_state)
            coef, stop, _ = solve(design, size, options, None, progress, rng)
            self._set_model(
                coef, design.intercept(coef), design.store.dtype, y_is_vector
            )
            self._set_support(options.forced, size)
            self.cv_results_ = tabulate(sizes, scores)
            self.best_score_ = float(scores[chosen].mean())
        self._set_progress(progress, Stop.worst([stop, of_folds]))
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Return how metadata reaches this estimator, its splitter and its scorer.

        Returns
        -------
        MetadataRouter
            The routing.
        """
        return build_router(self)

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

    def _choose_grid(self, design: Design, forced: Array) -> Array:
        if self.support_sizes is None:
            sizes = default_grid(design, int(forced.sum()))
        else:
            sizes = read_sizes(self.support_sizes, forced)
        return np.unique([clip_size(design, size, forced) for size in sizes])

    def _score_paths(
        self,
        folds: Folds,
        sizes: Array,
        options: Options,
        progress: Progress,
        y_is_vector: bool,
    ) -> tuple[Array, Stop]:
        """Return the scores by size and split, and add the paths to ``progress``."""
        seed = draw_seed(as_generator(self.random_state))
        serial = options._replace(n_threads=1)
        # With n_jobs the folds have the threads. Without, their passes may use them.
        pass_jobs = None if self.n_jobs is None else 1

        def follow(number: int) -> tuple[list[float], int, Stop]:
            design = Design.measure(
                folds.training_store(number, pass_jobs),
                alpha=float(self.alpha),
                fit_intercept=bool(self.fit_intercept),
            )
            own, rng = self._new_progress(), np.random.default_rng([seed, number])
            coefs, stop = solve_path(design, sizes, serial, own, rng)
            models = (
                self._fold_model(design, coef, size, options.forced, y_is_vector)
                for coef, size in zip(coefs, sizes, strict=True)
            )
            own.report(f"fold {number + 1} of {len(folds.splits)}, {own.n_steps} steps")
            return folds.score(number, models), own.n_steps, stop

        paths = map_on_threads(follow, range(len(folds.splits)), options.n_threads)
        scores, n_steps, reasons = zip(*paths, strict=True)
        progress.n_steps += sum(n_steps)
        finished = Stop.worst(reasons).converged
        return np.transpose(scores), Stop.TOLERANCE if finished else Stop.MAX_ITER_FOLD

    def _fold_model(
        self, design: Design, coef: Array, size: int, forced: Array, y_is_vector: bool
    ) -> SparseKaczmarzRegressor:
        """Return a point of a path as the fitted estimator that scorers expect."""
        model = SparseKaczmarzRegressor(size, fit_intercept=self.fit_intercept)
        model._set_model(coef, design.intercept(coef), design.store.dtype, y_is_vector)
        model._set_support(forced, size)
        model.n_features_in_ = design.n_columns
        return model
