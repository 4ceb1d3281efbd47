"""The paper's two iterations as functions in the style of SciPy's solvers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from numpy.typing import ArrayLike

from .._data.system import ComplexSystem, RealSystem
from .._solvers.classic.iteration import PlainIteration
from .._utils.parameters import check_count, check_magnitude
from .._utils.random import Seed, as_generator
from .._utils.typing import Array, Matrix
from .arguments import check_matrix, check_rows, check_vector

# The default budget: passes over the longer side of A, and a floor for small systems,
# where steps are cheap and the paper's wide problems need tens of thousands.
DEFAULT_PASSES = 100
MIN_DEFAULT_STEPS = 100_000
# A check costs at least as much as this many steps, however small the system.
MIN_DEFAULT_CHECK_EVERY = 100

Callback: TypeAlias = Callable[[Array], object]


@dataclass(frozen=True, eq=False)
class KaczmarzResult:
    """The outcome of a Kaczmarz iteration.

    Attributes
    ----------
    x : ndarray of shape (n,)
        The last iterate, not thresholded: complex128 if A, b or x0 is complex, else
        float64.
    n_steps : int
        The number of steps taken, one row each.
    residual_norm : float
        ``norm(b - A @ x)``.
    converged : bool
        Whether that residual meets ``rtol``.

    Examples
    --------
    >>> from skkaczmarz import randomized_kaczmarz
    >>> randomized_kaczmarz([[2, 0], [0, 4]], [2, 8], rows=[0, 1])
    KaczmarzResult(x=array([1., 2.]), n_steps=2, residual_norm=0.0, converged=True)
    """

    x: Array
    n_steps: int
    residual_norm: float
    converged: bool


def randomized_kaczmarz(
    A: Matrix,
    b: ArrayLike,
    *,
    rows: str | ArrayLike = "norm",
    relaxation: float = 1.0,
    x0: ArrayLike | None = None,
    max_steps: int | None = None,
    rtol: float = 1e-8,
    check_every: int | None = None,
    callback: Callback | None = None,
    random_state: Seed = None,
) -> KaczmarzResult:
    """Solve a consistent system ``A @ x = b`` by randomized Kaczmarz (RK).

    Each step of Strohmer and Vershynin's method projects x onto the solutions of one
    equation: ``x += (b[i] - A[i] @ x) / norm(A[i])**2 * A[i].conj()``. The limit is
    the solution nearest to ``x0``. An inconsistent system has no limit: for least
    squares use :class:`KaczmarzRegressor`.

    Parameters
    ----------
    A : {array-like, sparse matrix} of shape (m, n)
        The matrix, real or complex.
    b : array-like of shape (m,)
        The right-hand side.
    rows : {"norm", "uniform", "cyclic"} or array-like of int, default="norm"
        The row of each step: drawn in proportion to its squared norm, drawn
        uniformly, taken in turn (Kaczmarz's own method), or read from the given
        indices until they end. A step on a zero row is counted and changes nothing.
    relaxation : float, default=1.0
        The factor on each step, strictly between 0 and 2.
    x0 : array-like of shape (n,), default=None
        The starting point. ``None`` means zero.
    max_steps : int, default=None
        The most steps to take. ``None`` means all the indices in ``rows``, or else
        ``100 * max(m, n, 1000)``.
    rtol : float, default=1e-8
        Stop at the first check where ``norm(b - A @ x) <= rtol * norm(b)``. If b is
        zero, the residual of ``x0`` stands in for it. Zero runs every step. Data
        rounded to float32 is consistent only to about 1e-7.
    check_every : int, default=None
        The steps between checks, each of which costs a pass over A. ``None`` means
        ``max(m, n, 100)``. It has no effect on which rows are drawn.
    callback : callable, default=None
        Called as ``callback(x)`` after every ``check_every`` steps, with a copy of
        the iterate.
    random_state : int, Generator or RandomState, default=None
        The source of the random rows. Pass an integer for a repeatable result.

    Returns
    -------
    KaczmarzResult
        The last iterate and how far it got. Running out of steps gives no warning:
        look at ``converged``.

    See Also
    --------
    sparse_randomized_kaczmarz : The variant for sparse solutions.

    References
    ----------
    .. [1] T. Strohmer and R. Vershynin, "A randomized Kaczmarz algorithm with
       exponential convergence", J. Fourier Anal. Appl. 15, 2009.

    Examples
    --------
    >>> from skkaczmarz import randomized_kaczmarz
    >>> A = [[3, 1], [1, 2], [1, -1]]
    >>> result = randomized_kaczmarz(A, [5, 5, -1], random_state=0)
    >>> result.converged, result.x.round(6)
    (True, array([1., 2.]))
    """
    iteration = _start(A, b, None, rows, relaxation, x0, random_state)
    return _run(iteration, max_steps, rtol, check_every, callback)


def sparse_randomized_kaczmarz(
    A: Matrix,
    b: ArrayLike,
    support_size: int,
    *,
    rows: str | ArrayLike = "norm",
    relaxation: float = 1.0,
    x0: ArrayLike | None = None,
    max_steps: int | None = None,
    rtol: float = 1e-8,
    check_every: int | None = None,
    callback: Callback | None = None,
    random_state: Seed = None,
) -> KaczmarzResult:
    """Find a sparse solution of ``A @ x = b`` by Mansour and Yılmaz's method (SRK).

    At step j = 1, 2, …, the support S holds the ``max(support_size, n - j + 1)``
    entries of x largest in magnitude, the first of equal ones. The step is that of
    :func:`randomized_kaczmarz` with the row multiplied by ``1 / sqrt(j)`` outside S.
    The system may be underdetermined, but must be consistent: for noisy data use
    :class:`SparseKaczmarzRegressor`.

    Parameters
    ----------
    A : {array-like, sparse matrix} of shape (m, n)
        The matrix, real or complex.
    b : array-like of shape (m,)
        The right-hand side.
    support_size : int
        The final size of S, clipped to n. The iteration needs slack: take about twice
        the number of non-zeros that you expect, and with m < n at most 0.4 m.
    rows : {"norm", "uniform", "cyclic"} or array-like of int, default="norm"
        The row of each step: drawn in proportion to its squared norm, drawn
        uniformly, taken in turn (Kaczmarz's own method), or read from the given
        indices until they end. A step on a zero row is counted and changes nothing.
    relaxation : float, default=1.0
        The factor on each step, strictly between 0 and 2.
    x0 : array-like of shape (n,), default=None
        The starting point. ``None`` means zero.
    max_steps : int, default=None
        The most steps to take. ``None`` means all the indices in ``rows``, or else
        ``100 * max(m, n, 1000)``.
    rtol : float, default=1e-8
        Stop at the first check where ``norm(b - A @ x) <= rtol * norm(b)``. If b is
        zero, the residual of ``x0`` stands in for it. Zero runs every step. Data
        rounded to float32 is consistent only to about 1e-7.
    check_every : int, default=None
        The steps between checks, each of which costs a pass over A. ``None`` means
        ``max(m, n, 100)``. It has no effect on which rows are drawn.
    callback : callable, default=None
        Called as ``callback(x)`` after every ``check_every`` steps, with a copy of
        the iterate.
    random_state : int, Generator or RandomState, default=None
        The source of the random rows. Pass an integer for a repeatable result.

    Returns
    -------
    KaczmarzResult
        The last iterate and how far it got. Running out of steps gives no warning:
        look at ``converged``.

    See Also
    --------
    randomized_kaczmarz : The same without the weights.

    References
    ----------
    .. [1] H. Mansour and Ö. Yılmaz, "A fast randomized Kaczmarz algorithm for sparse
       solutions of consistent linear systems", 2013.

    Examples
    --------
    Three non-zeros among 100 unknowns, from 40 equations:

    >>> import numpy as np
    >>> from skkaczmarz import sparse_randomized_kaczmarz
    >>> A = np.random.default_rng(0).standard_normal((40, 100))
    >>> b = A[:, [5, 50, 95]] @ [1.0, -2.0, 3.0]
    >>> result = sparse_randomized_kaczmarz(A, b, 10, random_state=0)
    >>> result.converged, np.flatnonzero(abs(result.x) > 1e-6).tolist()
    (True, [5, 50, 95])
    """
    size = check_count(support_size, "support_size", 1)
    iteration = _start(A, b, size, rows, relaxation, x0, random_state)
    return _run(iteration, max_steps, rtol, check_every, callback)


def _start(
    A: Matrix,
    b: ArrayLike,
    support_size: int | None,
    rows: str | ArrayLike,
    relaxation: float,
    x0: ArrayLike | None,
    random_state: Seed,
) -> PlainIteration:
    if not 0 < check_magnitude(relaxation, "relaxation") < 2:
        raise ValueError(f"relaxation must lie in (0, 2), got {relaxation!r}.")
    A = check_matrix(A)
    b = check_vector(b, "b", A.shape[0], "row")
    x0 = None if x0 is None else check_vector(x0, "x0", A.shape[1], "column")
    rows = check_rows(rows, A.shape[0])
    is_complex = any(part is not None and part.dtype.kind == "c" for part in (A, b, x0))
    return PlainIteration(
        ComplexSystem(A, b) if is_complex else RealSystem(A, b),
        as_generator(random_state),
        support_size=support_size,
        rows=rows,
        relaxation=float(relaxation),
        x0=x0,
    )


def _run(
    iteration: PlainIteration,
    max_steps: int | None,
    rtol: float,
    check_every: int | None,
    callback: Callback | None,
) -> KaczmarzResult:
    rtol = check_magnitude(rtol, "rtol")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable or None, got {callback!r}.")
    max_steps, check_every = _schedule(iteration, max_steps, check_every)
    if rtol == 0 and callback is None:
        iteration.advance(max_steps)
    while iteration.n_steps < max_steps:
        if rtol > 0 and iteration.relative_residual() <= rtol:
            break
        iteration.advance(min(check_every, max_steps - iteration.n_steps))
        if callback is not None and iteration.n_steps % check_every == 0:
            callback(iteration.x)
    return KaczmarzResult(
        x=iteration.x,
        n_steps=iteration.n_steps,
        residual_norm=iteration.residual_norm(),
        converged=iteration.relative_residual() <= rtol,
    )


def _schedule(
    iteration: PlainIteration, max_steps: int | None, check_every: int | None
) -> tuple[int, int]:
    """Check both counts and fill in their defaults."""
    longer_side = max(iteration.system.n_rows, iteration.system.n_columns)
    limits = [] if iteration.step_limit is None else [iteration.step_limit]
    if max_steps is not None:
        limits.append(check_count(max_steps, "max_steps", 0))
    if check_every is None:
        check_every = max(longer_side, MIN_DEFAULT_CHECK_EVERY)
    return (
        min(limits, default=max(DEFAULT_PASSES * longer_side, MIN_DEFAULT_STEPS)),
        check_count(check_every, "check_every", 1),
    )


for _public in (KaczmarzResult, randomized_kaczmarz, sparse_randomized_kaczmarz):
    _public.__module__ = "skkaczmarz"
