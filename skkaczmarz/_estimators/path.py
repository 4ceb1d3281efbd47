"""The sparse fits for many support sizes at once."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._data.limits import check_coefficient_count
from .._solvers.search.solve import solve_path
from .._utils.parameters import Seed, as_generator
from .._utils.threads import serial_blas
from .._utils.typing import Array, Matrix
from .base import Fit
from .convergence import warn_unless_converged
from .selection import count_forced, largest_size
from .sizes import as_sized, count_sizes, read_sizes
from .sparse import SparseKaczmarzRegressor


class _PathModel(SparseKaczmarzRegressor):
    _name = "support_path"


def support_path(
    X: Matrix,
    y: ArrayLike,
    support_sizes: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    alpha: float = 0.0,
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
) -> tuple[Array, Array]:
    """Fit :class:`SparseKaczmarzRegressor`'s model for each of several support sizes.

    Each search starts from the supports of the neighbouring sizes. That is far cheaper
    than separate fits, and the training objective never rises with the size. The
    supports need not be nested.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
        Training data.
    y : array-like of shape (n_samples,) or (n_samples, n_targets)
        Targets.
    support_sizes : array-like of int of shape (n_sizes,)
        Most non-zero coefficients of each fit, in any order; 0 is the model of the
        intercept alone. The result may hold up to 2**29 coefficients in all.
    sample_weight : float or array-like of shape (n_samples,), default=None
        Weights of the rows, at least zero.
    alpha : float, default=0.0
        Strength of the ridge penalty.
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
        Whether all targets share one support.
    n_init : int or "auto", default="auto"
        Starts from zero at each size that is not proved, besides those from its
        neighbours. ``"auto"`` makes all of a single fit's starts at the smallest size.
        At the other sizes it makes some if there are few columns, or few rows for that
        size.
    max_iter : int, default=1000
        Most rounds of each start.
    tol : float, default=1e-10
        A start ends when a round lowers the objective by at most this fraction.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the choice of rows.
    n_jobs : int or None, default=None
        Threads, as in :class:`SparseKaczmarzRegressor`.

    Returns
    -------
    coefs : ndarray of shape (n_features, n_sizes) or (n_targets, n_features, n_sizes)
        Coefficients, in the order of ``support_sizes``.
    intercepts : ndarray of shape (n_sizes,) or (n_targets, n_sizes)
        Intercepts, or zeros without ``fit_intercept``.

    See Also
    --------
    SparseKaczmarzRegressorCV : Chooses a size on this path by cross-validation.

    References
    ----------
    .. [1] H. Mansour and Ö. Yılmaz, "A fast randomized Kaczmarz algorithm for sparse
       solutions of consistent linear systems", arXiv:1305.3803, 2013.
    .. [2] A. Miller, "Subset Selection in Regression", 2nd edition, Chapman and Hall,
       2002.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_diabetes
    >>> from skkaczmarz import support_path
    >>> X, y = load_diabetes(return_X_y=True)
    >>> coefs, intercepts = support_path(X, y, [1, 2, 3], random_state=0)
    >>> [np.flatnonzero(coef).tolist() for coef in coefs.T]
    [[2], [2, 8], [2, 3, 8]]
    """
    model = _PathModel(
        alpha=alpha,
        fit_intercept=fit_intercept,
        positive=positive,
        always_include=always_include,
        feature_groups=feature_groups,
        joint_support=joint_support,
        n_init=n_init,
        max_iter=max_iter,
        tol=tol,
        random_state=random_state,
        n_jobs=n_jobs,
    )
    fit = model._read_training_data(X, y, sample_weight)
    sizes = as_sized(support_sizes)
    n_columns, n_targets = fit.columns.n_total, fit.design.n_targets
    check_coefficient_count(n_columns, n_targets, count_sizes(sizes))
    sizes = read_sizes(sizes, count_forced(fit), largest_size(fit))
    distinct = np.flatnonzero(np.bincount(sizes))  # np.unique would sort and copy
    options, rng = model._search_options(fit), as_generator(random_state)
    with serial_blas.lifted_on_error():
        path, stop, *_ = solve_path(fit.design, distinct, options, fit.progress, rng)
    result = _lay_out(fit, path, distinct.searchsorted(sizes))
    warn_unless_converged(model._name, stop, fit.progress)
    return result


def _lay_out(fit: Fit, path: Array, order: Array) -> tuple[Array, Array]:
    """Return the models at these indices of the path, along the last axis."""
    distinct, intercepts = (
        np.stack(arrays, axis=-1)
        for arrays in zip(*map(fit.in_own_dtype, path), strict=True)
    )
    coefs = np.zeros((len(distinct), fit.columns.n_total, len(order)), fit.dtype)
    for target, used in np.argwhere(distinct.any(axis=2)):
        row = coefs[target, fit.columns.indices[used]]
        distinct[target, used].take(order, out=row, mode="clip")  # "raise" would copy
    intercepts = intercepts[:, order]
    return (coefs[0], intercepts[0]) if fit.y_is_vector else (coefs, intercepts)


support_path.__module__ = "skkaczmarz"
