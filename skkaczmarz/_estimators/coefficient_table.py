"""A sparse model's coefficients, with intervals that allow for its search."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._data.containers import is_dask_collection
from .._solvers.inference.effects import SupportFit
from .._solvers.inference.table import SelectiveInference
from .._solvers.progress import Progress
from .._utils.parameters import check_count, check_n_jobs
from .._utils.threads import count_jobs
from .._utils.typing import Array, Matrix
from .convergence import without_warnings
from .pipelines import apply_steps, names_after_steps, split_pipeline
from .refits import Refits
from .sparse import SparseKaczmarzRegressor
from .sparse_cv import SparseKaczmarzRegressorCV

# With more columns a row than this, the search fits so much of the noise that the
# residuals understate it. The errors of cross-validation are then taken instead.
MAX_COLUMNS_PER_ROW = 0.5
# The scores that choose a size as the default one does.
MEASURED_SCORINGS = (None, "neg_mean_squared_error")


def coefficient_table(
    model: BaseEstimator,
    X: Matrix,
    y: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    level: float = 0.95,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> dict[str, Array]:
    """Return the chosen coefficients, with intervals that allow for their choice.

    Each interval is for the coefficient that least squares on the chosen columns would
    give if y had no noise. That is not a causal effect, and a column can have one by
    standing in for a column that was left out.

    The search prefers the columns that chance has flattered, so the intervals of an
    ordinary refit cover far too seldom. Here y is moved along each coefficient, and the
    model's whole search is repeated, about 30 times for each, to find where it keeps
    its choice. The distribution of the estimate is truncated to that region [1]_, and
    to a Bonferroni bound that keeps the interval finite [2]_.

    Parameters
    ----------
    model : SparseKaczmarzRegressor, SparseKaczmarzRegressorCV or Pipeline
        A model that is fitted to one target, or a pipeline that ends in one and whose
        other steps do not learn from y. It needs an integer ``random_state`` unless
        ``optimal_`` is True. ``alpha``, ``alphas``, ``positive``, ``warm_start``,
        ``solver="plain"`` and a ``scoring`` other than the squared error are refused,
        since the coverage with them is unknown. It is left unchanged.
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The data that ``model`` was fitted on.
    y : array-like of shape (n_samples,)
        The target that it was fitted to.
    sample_weight : float or array-like of shape (n_samples,), default=None
        The weights that it was fitted with. Each row is one observation, and its weight
        is a precision or a survey weight. A weight of zero deletes the row. If weights
        count observations, repeat the rows instead.
    level : float, default=0.95
        The share of the intervals that should cover, between 0 and 1.
    n_jobs : int or None, default=None
        Threads for the columns; -1 means all cores. ``None`` follows
        :class:`joblib.parallel_config`.
    verbose : int, default=0
        With 1, print a line after each column and group, with the time that is left.

    Returns
    -------
    dict of ndarray of shape (n_chosen,)
        Columns for a data frame, with a row for each chosen column of X.

        - ``feature``: its name, or else its index.
        - ``coef``: its entry of ``coef_``. A level of a full one-hot code has its
          difference from the mean of the levels.
        - ``lower``, ``upper``: the interval. It need not be centred on ``coef``, which
          the choice has biased, and may even exclude it.
        - ``p_value``: for a coefficient of zero. It is below ``1 - level`` if the
          interval excludes zero.
        - ``group``, ``group_p_value``: only with ``feature_groups``, the column's label
          and one test [3]_ that its whole group adds nothing to the other columns.

    See Also
    --------
    SparseKaczmarzRegressorCV : Chooses the size in a way that this table allows for.
    BayesianKaczmarzRegressor : Gives a probability for every column.

    Notes
    -----
    The rows must be independent, but their noise may differ in size. Only the choices
    that ``model`` itself makes are allowed for. If you picked its size by looking at
    results, or took it from a ``GridSearchCV``, the intervals are too narrow.

    References
    ----------
    .. [1] J. Lee, D. Sun, Y. Sun and J. Taylor, "Exact post-selection inference, with
       application to the lasso", Annals of Statistics 44(3), 2016.
    .. [2] A. McCloskey, "Hybrid confidence intervals for informative uniform asymptotic
       inference after model selection", Biometrika 111, 2024.
    .. [3] J. Loftus and J. Taylor, "Selective inference in regression models with
       groups of variables", arXiv:1511.01478, 2015.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from skkaczmarz import SparseKaczmarzRegressor, coefficient_table
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    >>> model = SparseKaczmarzRegressor(2, random_state=0).fit(X, y)
    >>> table = coefficient_table(model, X, y)
    >>> table["feature"].tolist()
    ['bmi', 's5']
    >>> table["lower"].round(), table["upper"].round()
    (array([ 6., 44.]), array([ 9., 68.]))
    """
    _check_arguments(level, n_jobs, verbose, X, y, sample_weight)
    steps, searcher = split_pipeline(model)
    _check_model(searcher)
    progress = Progress(1, 0.0, "coefficient_table" if verbose else None)
    # The user has seen the warnings of the fit, and the refits would repeat them.
    with without_warnings():
        progress.report("checking that the search can be repeated")
        refits = Refits(searcher, apply_steps(steps, X, y), y, sample_weight)
        tests = _test(refits, float(level), count_jobs(n_jobs), progress)
    names = names_after_steps(steps, searcher)[refits.support]
    return {"feature": names, "coef": searcher.coef_.ravel()[refits.support], **tests}


coefficient_table.__module__ = "skkaczmarz"


def _test(
    refits: Refits, level: float, n_threads: int, progress: Progress
) -> dict[str, Array]:
    """Return the columns of the table from ``lower`` on."""
    (rows,), (chosen,) = refits.weights.nonzero(), refits.support.nonzero()
    design, groups = refits.fit.design, refits.fit.groups
    tests, of_groups = np.empty((0, 3)), np.empty(0)

    def keeps_support(change: Array) -> bool:
        moved = refits.y.copy()
        moved[rows] += change
        return refits.keeps_support(moved)

    if len(chosen):
        X = refits.X[:, chosen][rows]
        X = X.toarray() if sparse.issparse(X) else X
        fit = SupportFit(X, refits.y[rows], refits.weights[rows], design.fit_intercept)
        is_wide = design.n_live_columns > MAX_COLUMNS_PER_ROW * len(rows)
        fit.measure_noise(refits.held_out_residuals()[rows] if is_wide else None)
        inference = SelectiveInference(
            fit, keeps_support, refits.log_n_supports(), n_threads, progress
        )
        tests = inference.test_columns(level)
        if groups is not None:
            of_groups = inference.test_groups(groups.of_column[chosen], tests[:, 2])
    table = dict(zip(("lower", "upper", "p_value"), tests.T, strict=True))
    if groups is not None:
        table["group"] = groups.labels[groups.of_column[chosen]]
        table["group_p_value"] = of_groups
    return table


def _check_arguments(level: Any, n_jobs: Any, verbose: Any, *data: Any) -> None:
    message = f"level must be a number between 0 and 1, such as 0.95, got {level!r}."
    if not isinstance(level, Real):
        raise TypeError(message)
    if not 0 < float(level) < 1:
        raise ValueError(message)
    check_n_jobs(n_jobs)
    if not isinstance(verbose, bool):
        check_count(verbose, "verbose", 0)
    if any(map(is_dask_collection, data)):
        raise TypeError(
            "coefficient_table does not take Dask collections. Call .compute() on them."
        )


def _check_model(model: Any) -> None:
    if hasattr(model, "param_grid") or hasattr(model, "param_distributions"):
        raise TypeError(
            f"coefficient_table cannot allow for what a {type(model).__name__} "
            "chooses, and its best_estimator_ would get intervals that are too narrow. "
            "Let SparseKaczmarzRegressorCV or a criterion choose the size."
        )
    # A subclass may search in another way.
    if type(model) not in (SparseKaczmarzRegressor, SparseKaczmarzRegressorCV):
        raise TypeError(
            "coefficient_table takes a SparseKaczmarzRegressor, a "
            "SparseKaczmarzRegressorCV or a Pipeline that ends in one, got "
            f"{type(model).__name__}."
        )
    check_is_fitted(model)
    parameters = model.get_params(deep=False)
    in_use = {
        "alpha": model.alpha != 0,
        "alphas": parameters.get("alphas") is not None,
        "positive": model.positive,
        "warm_start": parameters.get("warm_start"),
        "solver='plain'": parameters.get("solver") == "plain",
        "this scoring": parameters.get("scoring") not in MEASURED_SCORINGS,
        "several targets": model.coef_.size > model.n_features_in_,
        "partial_fit or a search that has not converged": not model.converged_,
    }
    if refused := [name for name, is_used in in_use.items() if is_used]:
        raise ValueError(
            f"coefficient_table does not support {' or '.join(refused)}, since the "
            "coverage of its intervals has not been measured in that case."
        )
