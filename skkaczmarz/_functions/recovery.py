"""Compressed sensing, for matrices and for operators."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._data.checked_operator import operator_shape
from .._data.limits import MAX_COEFFICIENTS
from .._data.measurements import Measurements
from .._data.operator import is_operator
from .._solvers.progress import CurrentCoef, Progress
from .._solvers.sensing.solve import Recovery
from .._utils.parameters import (
    Seed,
    as_generator,
    check_count,
    check_flag,
    check_magnitude,
)
from .._utils.typing import Array, Matrix
from .arguments import check_callable, check_matrix, check_vector

# Any rtol from 1 up stops at once. One above this could not even be squared.
MAX_RTOL = 1e150


@dataclass(frozen=True, eq=False)
class RecoveryResult:
    """The outcome of :func:`recover_sparse`.

    Attributes
    ----------
    x : ndarray of shape (n,)
        The estimate: complex128 if A or b is complex, and float64 if both are real, if
        ``real=True``, or if A is an operator that takes real vectors only.
    support : ndarray of int
        Ascending indices: with ``support_size`` of the non-zeros of x, and otherwise of
        the entries that are more likely than not to be non-zero. Rarely, an entry of a
        few times ``rtol * norm(x)`` or less is only what is left of the error.
    n_iter : int
        The rounds made, one block projection each.
    n_products : int
        The products of an operator or its adjoint with a vector. For a matrix, those
        outside the factorisations.
    residual_norm : float
        ``norm(b - A @ x)``.
    error_estimate : float
        An estimate of the relative error ``norm(x - truth) / norm(truth)``, from 0 to
        1. It is large if the measurements do not determine x, and so also if A barely
        sees many of the unknowns, even if those happen to be zero.
    converged : bool
        Whether ``rtol`` is met or, as with noise, the iteration has settled. It can
        settle on a poor answer, so read ``error_estimate`` too.

    Examples
    --------
    >>> from skkaczmarz import recover_sparse
    >>> A = [[1, 0, 1], [0, 1, 1], [1, 2, 0], [3, 1, 1]]
    >>> result = recover_sparse(A, [2, 2, 0, 2])
    >>> result.x.round(6), result.support, result.converged
    (array([0., 0., 2.]), array([2]), True)
    """

    __module__ = "skkaczmarz"

    x: Array
    support: Array
    n_iter: int
    n_products: int
    residual_norm: float
    error_estimate: float
    converged: bool


def recover_sparse(
    A: Matrix,
    b: ArrayLike,
    support_size: int | None = None,
    *,
    real: bool = False,
    max_iter: int = 1000,
    rtol: float = 1e-8,
    callback: Callable[[Array], object] | None = None,
    random_state: Seed = None,
) -> RecoveryResult:
    """Recover a sparse or compressible x from measurements ``b = A @ x + noise``.

    Each round projects onto all the rows as one block, and then weights each entry by
    how likely it is to be large. The noise level and the distribution of the entries
    are learnt. Random measurements are solved by vector approximate message passing
    (VAMP) [1]_. Others, such as blur, scans and MRI, are solved by reweighted
    projections in the manner of sparse Bayesian learning [2]_. The choice is automatic.

    Parameters
    ----------
    A : {array-like, sparse matrix, LinearOperator} of shape (m, n)
        The measurements, real or complex. An operator is anything that
        :func:`~scipy.sparse.linalg.aslinearoperator` accepts, with its adjoint. It may
        be linear over the real numbers only, as a real FFT is. It is fastest if its
        rows are orthogonal and of equal norm. Only an operator of at most 2**22
        entries is ever turned into a matrix.
    b : array-like of shape (m,)
        The measured values. For a PyLops operator, b may have the shape ``A.dimsd``.
    support_size : int, default=None
        The most non-zeros that x may have. ``None`` learns the sparsity: x is then the
        posterior mean, which is exactly sparse if the fit is exact. Under a limit,
        equal columns take one place between them.
    real : bool, default=False
        Whether x is known to be real although A or b is complex. Each row is then two
        real equations, so about half as many rows are needed.
    max_iter : int, default=1000
        The most rounds of all methods together. A run of reweighted projections, whose
        rounds cost more, makes at most ``max(100, max_iter // 10)``.
    rtol : float, default=1e-8
        Stop once x is sparse and ``norm(b - A @ x) / norm(b)`` is at most this, or as
        small as the precision of A and b allows. With noise the iteration settles
        before that.
    callback : callable, default=None
        Called as ``callback(x)`` after each round, with a copy of its estimate. The
        rounds of runs that are later discarded are shown too.
    random_state : int, Generator or RandomState, default=None
        The source of the vectors that probe A. Pass an integer for a repeatable result.

    Returns
    -------
    RecoveryResult
        The estimate and how far to trust it. Nothing warns: look at ``converged`` and
        ``error_estimate``.

    See Also
    --------
    sparse_randomized_kaczmarz : Weighted projections onto one row at a time.
    BayesianKaczmarzRegressor : Prediction from a table, with many small effects.

    Notes
    -----
    If x is an image or several signals with one support, flatten it in any regular
    order. Large entries that lie close together are noticed, and help the recovery.

    References
    ----------
    .. [1] S. Rangan, P. Schniter and A. K. Fletcher, "Vector approximate message
       passing", IEEE Transactions on Information Theory 65(10), 2019.
    .. [2] M. E. Tipping, "Sparse Bayesian learning and the relevance vector machine",
       Journal of Machine Learning Research 1, 2001.

    Examples
    --------
    >>> import numpy as np
    >>> from skkaczmarz import recover_sparse
    >>> A = np.random.default_rng(0).standard_normal((30, 100))
    >>> result = recover_sparse(A, A[:, [3, 40, 77]] @ [2, -1, 0.5], random_state=0)
    >>> result.support, result.x[result.support].round(6)
    (array([ 3, 40, 77]), array([ 2. , -1. ,  0.5]))
    >>> result.converged and result.error_estimate < 1e-8
    True
    """
    A, b = _check_measurements(A), _in_one_dimension(b, A)
    b = check_vector(b, "b", A.shape[0], "row")
    if support_size is not None:
        support_size = check_count(support_size, "support_size", 1)
    max_iter, rtol = check_count(max_iter, "max_iter", 1), _check_rtol(rtol)
    check_flag(real, "real")
    check_callable(callback, "callback")
    rng = as_generator(random_state)

    measurements = Measurements(A, b, real, rng)

    def show(current: CurrentCoef) -> bool:
        if callback is not None:
            callback(measurements.in_user_form(current()))
        return False  # a callback cannot end the run

    progress = Progress(max_iter, rtol, observer=show)
    recovery = Recovery(measurements, support_size, progress, rng)
    x, support, error, settled = recovery.solve()
    residual_norm = measurements.residual_norm(x)
    return RecoveryResult(
        measurements.in_user_form(x),
        measurements.user_indices(support),
        len(progress.history),
        (measurements.checked or recovery).n_products,
        residual_norm,
        error,
        settled,
    )


def _check_measurements(A: Matrix) -> Matrix:
    """Return A as a checked matrix, or as the operator that it is."""
    if not is_operator(A):
        return check_matrix(A)
    if max(operator_shape(A, "A")) > MAX_COEFFICIENTS:
        raise ValueError(
            f"The operator A has the shape {A.shape}, above the limit of "
            f"{MAX_COEFFICIENTS} rows or columns: recovery holds dozens of dense "
            "vectors of those lengths."
        )
    return A


def _in_one_dimension(b: ArrayLike, A: Matrix) -> ArrayLike:
    """Flatten a b that has the shape of the operator's results, as PyLops names it."""
    has_own_shape = isinstance(b, np.ndarray) and b.shape == getattr(A, "dimsd", None)
    return np.asanyarray(b).reshape(-1) if has_own_shape else b


def _check_rtol(rtol: float) -> float:
    if check_magnitude(rtol, "rtol") > MAX_RTOL:
        raise ValueError(
            f"rtol is a fraction of norm(b), and should be below 1, got {rtol!r}."
        )
    return float(rtol)


recover_sparse.__module__ = "skkaczmarz"
