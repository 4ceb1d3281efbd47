"""The best few supports of each size, as a table."""

from collections.abc import Callable, Hashable, Sequence
from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from .._design.distinct import weights_unlike_counts
from .._solvers.search.criteria import CRITERIA, Criterion, count_rows
from .._solvers.search.proof import NEARLY_DEPENDENT
from .._solvers.search.runners_up import Listed, list_best_supports
from .._solvers.search.variables import as_variables
from .._utils.numerics import EPS, ONLY_ROUNDING
from .._utils.parameters import Seed, as_generator, check_count, check_flag
from .._utils.threads import serial_blas
from .._utils.typing import Array, Matrix
from .base import Fit
from .convergence import UNSCALED_WEIGHTS, warn
from .selection import MIN_MEAN_WEIGHT, count_forced, group_numbers, largest_size
from .sizes import read_distinct_sizes
from .sparse import SparseKaczmarzRegressor

# Each row is a fit of its own and some Python objects, so this many take ten seconds.
MAX_ROWS = 100_000


class _TableModel(SparseKaczmarzRegressor):
    _name = "best_subsets"


def best_subsets(
    X: Matrix,
    y: ArrayLike,
    support_sizes: ArrayLike,
    *,
    n_best: int = 1,
    time_limit: float | None = 60.0,
    sample_weight: ArrayLike | None = None,
    alpha: float = 0.0,
    fit_intercept: bool = True,
    positive: bool = False,
    always_include: Sequence[int | str] | None = None,
    feature_groups: ArrayLike | Callable[[str], Hashable] | None = None,
    n_init: int | str = "auto",
    max_iter: int = 1000,
    tol: float = 1e-10,
    random_state: Seed = None,
    n_jobs: int | None = None,
) -> dict[str, Array]:
    """List the best supports of each size, as ``regsubsets`` does in R.

    Branch and bound proves that no other support belongs in the list, to within the
    margin of :class:`SparseKaczmarzRegressor`'s ``optimal_``.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
        Training data.
    y : array-like of shape (n_samples,)
        The one target.
    support_sizes : array-like of int
        The sizes to list, from 0. Each is clipped to the most that X allows.
    n_best : int, default=1
        Supports of each size, if there are as many. The table may have up to 100,000
        rows.
    time_limit : float or None, default=60.0
        Seconds for all proofs together, which begin at the smallest size. A warning
        then names the sizes that are not proved. They list the best supports found,
        which may be fewer than ``n_best``.
    sample_weight : float or array-like of shape (n_samples,), default=None
        Weights of the rows, at least zero. ``adjusted_r2`` and the criteria count a
        weight as so many rows.
    alpha : float, default=0.0
        Strength of the ridge penalty. The supports are ranked with the penalty, and
        ``rss`` is given without it.
    fit_intercept : bool, default=True
        Whether to fit an intercept. Without one, ``r2`` compares with predicting zero.
    positive : bool, default=False
        Must be False, since no proof covers non-negative coefficients.
    always_include : sequence of int or str, default=None
        Indices or names of columns that are in every support. They count towards its
        size.
    feature_groups : array-like of shape (n_features,), callable or None, default=None
        Groups of columns, as in :class:`SparseKaczmarzRegressor`. Sizes then count
        groups.
    n_init : int or "auto", default="auto"
        Starts of the search at the sizes that are not proved, as in
        :func:`support_path`.
    max_iter : int, default=1000
        Most rounds of each such start.
    tol : float, default=1e-10
        A start ends when a round lowers the objective by at most this fraction.
    random_state : int, Generator, RandomState or None, default=None
        Seeds those starts. The rows that are proved do not depend on it.
    n_jobs : int or None, default=None
        Threads that share each proof.

    Returns
    -------
    dict of ndarray
        Columns for ``pandas.DataFrame``, with a row for each support, by size and then
        rank. ``size`` and ``rank``, which is 1 for the best, identify the row.
        ``features`` is a list of names or indices in the order of X, or of group
        labels. ``rss``, ``r2`` and ``adjusted_r2`` measure the fit. ``aic``, ``aicc``,
        ``bic`` and ``ebic`` are the criteria of ``support_size``, for which lower is
        better. ``optimal`` tells whether the rows of that size are proved.

    See Also
    --------
    support_path : The coefficients of the best support found at each size.

    References
    ----------
    .. [1] G. M. Furnival and R. W. Wilson, "Regressions by leaps and bounds",
       Technometrics 16, 1974.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from skkaczmarz import best_subsets
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> table = best_subsets(X, y, [1, 2], n_best=2)
    >>> table["features"].tolist()
    [['bmi'], ['s5'], ['bmi', 's5'], ['bmi', 'bp']]
    >>> table["r2"].round(2)
    array([0.34, 0.32, 0.46, 0.4 ])
    """
    check_flag(positive, "positive")
    if positive:
        raise ValueError(
            "best_subsets cannot prove a support with positive=True. Use support_path, "
            "which searches without a proof."
        )
    model = _TableModel(
        alpha=alpha,
        fit_intercept=fit_intercept,
        always_include=always_include,
        feature_groups=feature_groups,
        solver="exact",
        time_limit=time_limit,
        n_init=n_init,
        max_iter=max_iter,
        tol=tol,
        n_jobs=n_jobs,
    )
    n_best = check_count(n_best, "n_best", 1)
    fit = model._read_training_data(X, y, sample_weight)
    sizes = read_distinct_sizes(support_sizes, count_forced(fit), largest_size(fit))
    n_optional = _check_table(fit, sizes, n_best)
    options, rng = model._search_options(fit), as_generator(random_state)
    with serial_blas.lifted_on_error():
        rows = list_best_supports(fit.design, sizes, n_best, options, fit.progress, rng)
    if unproved := sorted({row.size for row in rows if not row.optimal}):
        warn(
            f"best_subsets lists the best supports found at the sizes {unproved}, but "
            f"has not proved them. {fit.progress.diagnosis or NEARLY_DEPENDENT}",
            ConvergenceWarning,
        )
    return _tabulate(fit, rows, n_optional, getattr(model, "feature_names_in_", None))


def _check_table(fit: Fit, sizes: Array, n_best: int) -> int:
    """Refuse a table that cannot be made, and count the variables to choose from."""
    design, n_forced = fit.design, count_forced(fit)
    if design.n_targets > 1:
        raise ValueError(
            f"best_subsets takes one target, but y has {design.n_targets}. Call it for "
            "each."
        )
    variables = as_variables(design, group_numbers(fit))
    n_optional = int(np.count_nonzero(variables.live & ~variables.mask_of(fit.forced)))
    n_rows = 0
    for size in sizes.tolist():
        n_rows += min(n_best, comb(n_optional, size - n_forced))
        if n_rows > MAX_ROWS:
            raise ValueError(
                f"The table would have more than {MAX_ROWS} rows, which is the limit. "
                "Lower n_best, or ask for fewer sizes."
            )
    total = count_rows(design)
    if total < MIN_MEAN_WEIGHT * design.store.n_weighted_rows:
        warn(
            "adjusted_r2 and the criteria count the weights as rows, but those add up "
            f"to {total:.3g}. Divide sample_weight by its mean."
        )
    elif weights_unlike_counts(design, 0, total - design.fit_intercept):
        warn(f"Each criterion of best_subsets {UNSCALED_WEIGHTS}")
    return n_optional


def _tabulate(
    fit: Fit, rows: list[Listed], n_optional: int, names: Array | None
) -> dict[str, Array]:
    design, m = fit.design, count_rows(fit.design)
    features = np.empty(len(rows), object)
    for at, row in enumerate(rows):
        features[at] = _features(fit, row.columns, names)
    squares = np.array([row.squares for row in rows])
    ranks = np.array([row.n_independent for row in rows])
    counts = np.array([row.n_optional for row in rows])
    total = design.target_norms[0] ** 2 * design.store.weight_unit
    n_free = m - design.fit_intercept
    n_spare = np.where(n_free > ranks, n_free - ranks, np.nan)
    table = {
        "size": np.array([row.size for row in rows]),
        "rank": np.array([row.place for row in rows]),
        "features": features,
        "rss": squares * total,
        "r2": 1 - squares,
        "adjusted_r2": 1 - squares * n_free / n_spare,
    }
    # Below the rounding of y, one exact fit is no better than another.
    rounding = ONLY_ROUNDING * EPS * (design.target_moments.norms(False)[0] or 1)
    mean_squares = np.maximum(table["rss"], rounding**2 * design.store.weight_unit) / m
    for name in CRITERIA:
        criterion = Criterion(name, design, n_optional)
        table[name] = criterion.value(mean_squares, ranks, counts)
    return table | {"optimal": np.array([row.optimal for row in rows])}


def _features(fit: Fit, columns: Array, names: Array | None) -> list[Any]:
    """Return the names, indices or group labels of some of the design's columns."""
    indices = fit.columns.indices[columns]
    if fit.groups is not None:
        return fit.groups.labels_in(indices).tolist()
    return (indices if names is None else names[indices]).tolist()


best_subsets.__module__ = "skkaczmarz"
