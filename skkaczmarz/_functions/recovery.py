"""Compressed sensing, for matrices and for operators."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import norm
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._data.operator import Operator
from .._solvers.vamp.recovery import Recovery
from .._utils.parameters import check_count, check_magnitude
from .._utils.random import Seed, as_generator
from .._utils.typing import Array, Matrix
from .arguments import check_matrix, check_vector


@dataclass(frozen=True, eq=False)
class RecoveryResult:
    """The outcome of :func:`recover_sparse`.

    Attributes
    ----------
    x : ndarray of shape (n,)
        The estimate: complex128 if A or b is complex, else float64.
    support : ndarray of int
        Ascending indices: with ``support_size`` of the non-zeros of x, and otherwise of
        the entries that are more likely than not to be non-zero. Rarely, an entry of a
        few times ``rtol * norm(x)`` or less is only what is left of the error.
    n_iter : int
        The rounds made, one block projection each.
    n_products : int
        The products of A or its adjoint with a vector.
    residual_norm : float
        ``norm(b - A @ x)``.
    error_estimate : float
        The posterior's estimate of ``norm(x - truth) / norm(x)``. It is large if there
        were too few measurements.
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
    max_iter: int = 1000,
    rtol: float = 1e-8,
    callback: Callable[[Array], object] | None = None,
    random_state: Seed = None,
) -> RecoveryResult:
    """Recover a sparse or compressible x from measurements ``b = A @ x + noise``.

    Each round of vector approximate message passing (VAMP) [1]_ projects onto all the
    rows as one block, and then weights each entry by its probability of being
    non-zero. The noise level and the distribution of the entries are learnt [2]_.

    Parameters
    ----------
    A : {array-like, sparse matrix, LinearOperator} of shape (m, n)
        The measurements, real or complex. An operator is anything that
        :func:`~scipy.sparse.linalg.aslinearoperator` accepts, with its adjoint, and is
        never turned into a matrix. It is fastest if its rows are orthogonal and of
        equal norm.
    b : array-like of shape (m,)
        The measured values.
    support_size : int, default=None
        The most non-zeros that x may have. ``None`` learns the sparsity: x is then the
        posterior mean, which is exactly sparse if the fit is exact.
    max_iter : int, default=1000
        The most rounds.
    rtol : float, default=1e-8
        Stop once ``error_estimate`` and ``norm(b - A @ x) / norm(b)`` are at most this,
        or as small as the precision of A allows. With noise the iteration settles
        before that.
    callback : callable, default=None
        Called as ``callback(x)`` after each round, with a copy of the posterior mean.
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
    BayesianKaczmarzRegressor : The same iteration, for prediction from a table.

    Notes
    -----
    The method suits incoherent measurements, such as random matrices and random rows of
    a transform. Where neighbouring columns are nearly equal, as in deblurring, it may
    not settle, and ``error_estimate`` is rough.

    References
    ----------
    .. [1] S. Rangan, P. Schniter and A. K. Fletcher, "Vector approximate message
       passing", IEEE Transactions on Information Theory 65(10), 2019.
    .. [2] A. K. Fletcher and P. Schniter, "Learning and free energies for vector
       approximate message passing", ICASSP, 2017.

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
    A = _check_measurements(A)
    b = check_vector(b, "b", A.shape[0], "row")
    if support_size is not None:
        support_size = check_count(support_size, "support_size", 1)
    max_iter, rtol = check_count(max_iter, "max_iter", 1), check_magnitude(rtol, "rtol")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be None or callable, got {callback!r}.")
    rng = as_generator(random_state)
    operator = Operator(A, np.iscomplexobj(b), rng)
    b = b.astype(operator.dtype)
    b_norm = float(norm(b))
    if b_norm == 0 or operator.shape[1] == 0:
        x, error = np.zeros(A.shape[1], operator.dtype), np.inf if b_norm else 0.0
        return RecoveryResult(
            x, np.arange(0), 0, operator.n_products, b_norm, error, True
        )

    def in_user_units(x: Array) -> Array:
        with np.errstate(over="ignore"):
            return operator.expand(x * operator.scale * b_norm)

    show = None if callback is None else lambda x: callback(in_user_units(x))
    recovery = Recovery(operator, b / b_norm, support_size, rtol, rng)
    estimate = recovery.solve(max_iter, show)
    scaled, support = recovery.sparsify(estimate.posterior)
    x = in_user_units(scaled)
    if not (np.isfinite(x).all() and x.any() == scaled.any()):
        raise ValueError(
            "A and b differ so much in magnitude that x is outside the range of "
            "float64. Rescale one of them."
        )
    error = recovery.relative_error(estimate, scaled)
    residual_norm = b_norm * float(norm(b / b_norm - operator.dot(scaled)))
    return RecoveryResult(
        x,
        np.flatnonzero(operator.expand(support)),
        recovery.n_iter,
        operator.n_products,
        residual_norm,
        error,
        bool(estimate.settled),
    )


def _check_measurements(A: Matrix) -> Matrix:
    """Return A as a checked matrix, or as a ``LinearOperator``."""
    if not (isinstance(A, LinearOperator) or hasattr(A, "matvec")):
        return check_matrix(A)
    if len(getattr(A, "shape", ())) != 2 or 0 in A.shape:
        raise ValueError(
            "The operator A must have a shape (m, n) and not be empty, got "
            f"{getattr(A, 'shape', None)}."
        )
    return aslinearoperator(A)


recover_sparse.__module__ = "skkaczmarz"
