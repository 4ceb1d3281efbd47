"""Logistic regression on the best few features."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit
from sklearn.base import ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data.containers import count_rows, is_dask_array
from .._solvers.logistic.deviance import Deviance
from .._solvers.logistic.size_choice import choose_size
from .._solvers.logistic.subsets import SubsetSearch, Support
from .._solvers.search.criteria import CRITERIA
from .._solvers.search.sizes import default_grid, default_size
from .._solvers.search.solve import limit_blas
from .._solvers.solution import Stop
from .._utils.parameters import Seed, as_generator, check_choice, check_count
from .._utils.typing import Array, Matrix
from . import prediction, validation
from .base import Fit
from .callbacks import Attributes, with_callbacks
from .convergence import warn
from .labels import read_labels
from .selection import (
    BaseSearch,
    check_weights_count_rows,
    count_forced,
    group_numbers,
    largest_size,
    warn_of_largest_size,
)
from .sizes import check_room

# If class weights raise the gain of a useless column by more than this factor, even
# "ebic" often takes one.
MAX_WEIGHT_INFLATION = 2


class SparseKaczmarzClassifier(ClassifierMixin, BaseSearch):
    """Best-subset logistic regression for two classes.

    Minimises the weighted deviance, which is twice the log loss, plus
    ``alpha * sum(coef**2)``, over coefficients with at most ``support_size`` non-zeros,
    or non-zero groups. Near any fit the deviance is a weighted sum of squares [1]_.
    Each round hands that to the search of :class:`SparseKaczmarzRegressor`, in which
    the sparse randomized Kaczmarz iteration (SRK) proposes and swaps improve, and fits
    the result by Newton's method. The support is not proved the best. On it, the
    coefficients are those of ``LogisticRegression(C=1 / alpha)``.

    Parameters
    ----------
    support_size : int, {"aic", "aicc", "bic", "ebic"} or None, default=None
        Most non-zero coefficients or, with ``feature_groups``, most groups. 0 gives the
        model of the intercept alone. It is clipped, and ``None`` is about a tenth of
        the columns, as in :class:`SparseKaczmarzRegressor`.

        A name chooses the size, which may be 0, by that estimator's information
        criterion, with the deviance in place of ``m * log(RSS / m)``. A row counts as
        many times as its weight, which includes that of its class.
    alpha : float or "scale", default="scale"
        Strength of the ridge penalty. The intercept is not penalised. ``"scale"`` is a
        penalty of 1 on columns of unit variance or, without an intercept, of unit mean
        square. Units then do not matter, and the coefficients are always finite. 0 is
        maximum likelihood, which warns if the chosen columns separate the classes.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    class_weight : dict, "balanced" or None, default=None
        A weight for each label, by which ``sample_weight`` is multiplied.
        ``"balanced"`` gives each class half of the total weight.
    always_include : sequence of int or str, default=None
        Indices or names of columns that are in every support. They count towards
        ``support_size``.
    feature_groups : array-like of shape (n_features,), callable or None, default=None
        A label for each column, or a callable from a column's name to its label, such
        as :func:`groups_by_variable` gives. Columns with one label enter or leave the
        support together, and a column in ``always_include`` brings its whole group. If
        they depend on each other, ``alpha=0`` gives the coefficients of least norm.
    n_init : int or "auto", default="auto"
        Starts of the search: SRK's proposal, the columns that are best alone, and then
        random ones. ``"auto"`` means 2. For one seed and size, more never give a worse
        objective.
    max_iter : int, default=1000
        Most rounds of each start. 1 gives the fit on the best proposal.
    tol : float, default=1e-10
        A start has converged when a round lowers the objective by no more than this
        fraction. The fit on a support is exact whatever it is.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the starts. NumPy's global state is never used.
    n_jobs : int or None, default=None
        Threads for the passes over a large X; -1 means all cores. ``None`` follows
        :class:`joblib.parallel_config`, or else takes as many as BLAS may use. It
        changes the result only by rounding.
    verbose : int, default=0
        With 1, print a line for each round.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels, sorted. A positive score speaks for the second.
    coef_ : ndarray of shape (1, n_features)
        Coefficients in the units of X: float32 if X is, and float64 otherwise.
    intercept_ : ndarray of shape (1,)
        Intercept, or zero without ``fit_intercept``.
    support_ : ndarray of bool of shape (n_features,)
        The chosen columns. They are fewer than ``support_size_`` if no other column
        improves the fit. With ``feature_groups``, all columns of the chosen groups.
    selected_groups_ : ndarray or None
        The labels of the chosen groups, in the order of their columns; None without
        ``feature_groups``.
    support_size_ : int
        The limit that was used: ``support_size`` after clipping, its default, or the
        criterion's choice.
    n_iter_ : int
        Rounds of the best start.
    n_steps_ : int
        SRK's projections onto single rows, over all starts.
    converged_ : bool
        Whether the best start met ``tol``, and the objective has a minimum on its
        support. If not, ``fit`` gives a
        :class:`~sklearn.exceptions.ConvergenceWarning`, unless a callback stopped it.
    history_ : ndarray of shape (n_iter,)
        The fraction by which each round of the best start lowered the objective: 1 for
        the first round.
    n_features_in_ : int
        Number of features seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Names of the features, if X had names that are all strings.

    See Also
    --------
    SparseKaczmarzRegressor : The same choice for a numeric outcome.
    sklearn.multiclass.OneVsRestClassifier : Fits a model for each of many classes.

    References
    ----------
    .. [1] D. W. Hosmer, B. Jovanovic and S. Lemeshow, "Best subsets logistic
       regression", Biometrics 45(4), 1265-1270, 1989.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from skkaczmarz import SparseKaczmarzClassifier
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> model = SparseKaczmarzClassifier(3, random_state=0).fit(X, y)
    >>> X.columns[model.support_].tolist()
    ['worst radius', 'worst texture', 'worst concave points']
    >>> round(model.score(X, y), 2)
    0.97
    """

    __module__ = "skkaczmarz"

    _fitted_names: ClassVar[tuple[str, ...]] = ("classes_",)
    # The shared code reads these options, which only the regressors offer.
    positive = joint_support = False

    def __init__(
        self,
        support_size: int | str | None = None,
        *,
        alpha: float | str = "scale",
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | str | None = None,
        always_include: Sequence[int | str] | None = None,
        feature_groups: ArrayLike | Callable[[str], Hashable] | None = None,
        n_init: int | str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-10,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.support_size = support_size
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.always_include = always_include
        self.feature_groups = feature_groups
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
    ) -> "SparseKaczmarzClassifier":
        """Choose the support and fit the model on it.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data. Memory maps are read in place.
        y : array-like of shape (n_samples,)
            Labels of two classes.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Weights of the rows, at least zero. A row of weight w counts as w rows.
        **params : dict
            Metadata that callbacks request, such as ``X_val`` and ``y_val``. It needs
            scikit-learn 1.10 or later, with metadata routing enabled.

        Returns
        -------
        SparseKaczmarzClassifier
            The fitted estimator.
        """
        with self._fitting(X, y, sample_weight, params) as fit, limit_blas(fit.design):
            search = SubsetSearch(
                Deviance(fit.design, scaled=isinstance(self.alpha, str)),
                self._search_options(fit),
                fit.progress,
                as_generator(self.random_state),
            )
            by_criterion = isinstance(self.support_size, str)
            solve = self._solve_by_criterion if by_criterion else self._solve_at_size
            support = search.prefer_first_columns(solve(fit, search))
            fit.progress.history = list(support.history)
            stop = Stop.TOLERANCE if support.converged else Stop.MAX_ITER_SEARCH
            stop = Stop.ILL_CONDITIONED if support.model.stalled else stop
            self._finish(fit, search.coef(support.model), stop)
            self.converged_ &= not support.model.separated
        if support.model.separated:
            self._warn_of_separation()
        return self

    def decision_function(self, X: Matrix) -> Array:
        """Return the scores, which are the log odds of ``classes_[1]``.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples.

        Returns
        -------
        ndarray of shape (n_samples,)
            The scores.
        """
        check_is_fitted(self)
        features = validation.check_features(X)
        self._match_features(X, reset=False)
        return prediction.predict(
            features, self.coef_[0], self.intercept_[0], self._column_names
        )

    def predict(self, X: Matrix) -> Array:
        """Return the more probable class.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples.

        Returns
        -------
        ndarray of shape (n_samples,)
            Labels from ``classes_``.
        """
        is_second = self.decision_function(X) > 0
        return self.classes_.take(is_second)

    def predict_proba(self, X: Matrix) -> Array:
        """Return the probability of each class.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Probabilities, in the order of ``classes_``.
        """
        return np.asarray(expit(self._log_odds(X)))

    def predict_log_proba(self, X: Matrix) -> Array:
        """Return the logarithm of the probability of each class.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Logarithms, in the order of ``classes_``.
        """
        return np.asarray(log_expit(self._log_odds(X)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _log_odds(self, X: Matrix) -> Array:
        scores = self.decision_function(X)
        return np.column_stack([-scores, scores])

    def _design_alpha(self) -> float:
        if not isinstance(self.alpha, str):
            return super()._design_alpha()
        check_choice(self.alpha, "alpha", ("scale",))
        return 1.0

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if isinstance(self.support_size, str):
            check_choice(self.support_size, "support_size", CRITERIA)
        elif self.support_size is not None:
            check_count(self.support_size, "support_size", 0)

    def _read_training_data(
        self,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        earlier_columns: Array | None = None,
    ) -> Fit:
        self._require_target(y)
        if is_dask_array(X):
            raise TypeError(
                f"{self._name} does not fit a Dask array. Pass X.compute() if that "
                "fits in memory, or else a memory map."
            )
        labels = read_labels(y, sample_weight, self.class_weight, count_rows(X))
        fit = super()._read_training_data(X, labels.y, labels.weights)
        self.classes_ = labels.classes
        if (
            isinstance(self.support_size, str)
            and labels.inflation > MAX_WEIGHT_INFLATION
        ):
            warn(
                f"support_size={self.support_size!r} counts the weights as rows, and "
                f"class_weight makes chance look {labels.inflation:.3g} times as "
                "significant as it is. Choose the size without class_weight, or by "
                "cross-validation."
            )
        return fit

    def _solve_at_size(self, fit: Fit, search: SubsetSearch) -> Support:
        n_forced = count_forced(fit)
        if self.support_size is None:
            size = default_size(search.deviance.design, group_numbers(fit)) + n_forced
        else:
            check_room(size := int(self.support_size), n_forced)
        self.support_size_ = min(size, largest_size(fit))
        return search.fit(self.support_size_)

    def _solve_by_criterion(self, fit: Fit, search: SubsetSearch) -> Support:
        name, design = str(self.support_size), search.deviance.design
        check_weights_count_rows(name, design)
        n_forced, limit = count_forced(fit), largest_size(fit)
        grid = np.minimum(default_grid(design, n_forced, group_numbers(fit)), limit)
        grid = np.union1d(grid, n_forced)
        support, self.support_size_ = choose_size(search, name, grid)
        if n_forced < self.support_size_ == grid[-1] < limit:
            warn_of_largest_size(name, self.support_size_, "GridSearchCV")
        return support

    def _model(self, fit: Fit, coef: Array) -> Attributes:
        """Return the attributes of a row of coefficients that ends in the intercept."""
        model = super()._model(fit, coef[:, :-1])
        model["coef_"] = model["coef_"][np.newaxis]
        model["intercept_"] = coef[:, -1].astype(fit.dtype)
        return model

    def _warn_of_separation(self) -> None:
        warn(
            f"{self._name} found complete or quasi-complete separation: the chosen "
            "columns predict some rows perfectly, so with alpha=0 some coefficients "
            "have no finite best value, and their sizes mean nothing. Use "
            "alpha='scale'.",
            ConvergenceWarning,
        )
