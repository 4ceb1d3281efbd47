"""The paper's two iterations as functions in the style of SciPy's solvers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from numpy.typing import ArrayLike

from .._solvers.classic.options import StepOptions, Stopping
from .._solvers.classic.solve import solve
from .._utils.parameters import check_count
from .._utils.random import Seed, as_generator
from .._utils.typing import Array, Matrix
from .arguments import check_matrix, check_step_options, check_stopping, check_vector

Bounds: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]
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
        The number of steps taken, one row each, skipped rows included.
    residual_norm : float
        ``norm(b - A @ x)``, over all the rows.
    converged : bool
        Whether the residual meets ``rtol`` or ``atol``. With a ``quantile``, only the
        rows within it count.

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
    n_candidates: int = 10,
    block_size: int = 1,
    relaxation: float = 1.0,
    bounds: Bounds | None = None,
    quantile: float | None = None,
    x0: ArrayLike | None = None,
    max_steps: int | None = None,
    rtol: float = 1e-8,
    atol: float = 0.0,
    check_every: int | None = None,
    callback: Callback | None = None,
    random_state: Seed = None,
) -> KaczmarzResult:
    """Solve a consistent system ``A @ x = b`` by randomized Kaczmarz (RK).

    Each step of Strohmer and Vershynin's method [1]_ projects x onto the solutions of
    one equation: ``x += (b[i] - A[i] @ x) / norm(A[i])**2 * A[i].conj()``. Without
    bounds, the limit is the solution nearest to ``x0``. An inconsistent system has no
    limit: stop at the noise with ``atol`` or, for least squares, use
    :class:`KaczmarzRegressor`. The options combine freely.

    Parameters
    ----------
    A : {array-like, sparse matrix} of shape (m, n)
        The matrix, real or complex. If it is sparse with 2**20 columns or more, at
        least half of them empty, then below n counts only the others.
    b : array-like of shape (m,)
        The right-hand side.
    rows : str or array-like of int, default="norm"
        The row of each step. A step on a zero row is counted and changes nothing.

        - ``"norm"``: drawn in proportion to its squared norm.
        - ``"uniform"``: drawn uniformly.
        - ``"cyclic"``: taken in turn, which is Kaczmarz's own method.
        - ``"shuffled"``: every row once a sweep of m steps, in a new order each time.
        - ``"greedy"``: of ``n_candidates`` rows drawn by norm, the one whose
          hyperplane is farthest from x [2]_.
        - Indices: read in turn until they end.
    n_candidates : int, default=10
        The rows that a greedy step compares; m or more means all of them, which is
        Motzkin's method. Other rules ignore it.
    block_size : int, default=1
        Project onto the rows B of this many steps at once [3]_:
        ``x += pinv(A[B]) @ (b[B] - A[B] @ x)``. They may be dependent, and a row within
        about 3e-7 of the span of the others, for its norm, is taken to be. Under any
        rule, m or more means all the rows. Steps still count rows.
    relaxation : float, default=1.0
        The factor on each step, strictly between 0 and 2.
    bounds : (lower, upper), default=None
        Clip x to these after each projection. Each is a number, an array of shape
        (n,), or ``None`` for no bound. The system must be real.
    quantile : float, default=None
        Skip a row whose hyperplane is farther from x than this quantile, in (0, 1], of
        all the rows' distances [4]_. The quantile is renewed every m steps, and
        ``rtol`` and ``atol`` apply to the rows within it. Set it a little below the
        fraction of b that is not corrupted. If A is mostly zeros, nearly all the rows
        that contain some entry of x may be skipped. That entry is then unknown, and the
        result does not count as converged.
    x0 : array-like of shape (n,), default=None
        The starting point. ``None`` means zero.
    max_steps : int, default=None
        The most steps to take. ``None`` means all the indices in ``rows``, or else
        ``100 * max(m, n, 1000)``.
    rtol : float, default=1e-8
        Stop at the first check where ``norm(b - A @ x) <= rtol * norm(b)``. If b is
        zero, the residual of ``x0`` stands in for it. If this and ``atol`` are zero,
        every step is run. Data rounded to float32 is consistent only to about 1e-7.
    atol : float, default=0.0
        Stop also where ``norm(b - A @ x) <= atol``. A little above the norm of the
        noise in b, this is the discrepancy principle.
    check_every : int, default=None
        The steps between checks, each of which costs a pass over A, rounded up to
        whole blocks. ``None`` means ``max(m, n, 100)``. It has no effect on the steps.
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
    .. [2] Y. Eldar and D. Needell, "Acceleration of randomized Kaczmarz method via the
       Johnson-Lindenstrauss lemma", 2011, arXiv:1008.4397.
    .. [3] D. Needell and J. Tropp, "Paved with good intentions: analysis of a
       randomized block Kaczmarz method", 2014, arXiv:1208.3805.
    .. [4] J. Haddock, D. Needell, E. Rebrova and W. Swartworth, "Quantile-based
       iterative methods for corrupted systems of linear equations", 2022,
       arXiv:2009.08089.

    Examples
    --------
    >>> from skkaczmarz import randomized_kaczmarz
    >>> A = [[3, 1], [1, 2], [1, -1]]
    >>> result = randomized_kaczmarz(A, [5, 5, -1], random_state=0)
    >>> result.converged, result.x.round(6)
    (True, array([1., 2.]))

    Two of 50 equations are corrupted, and x is known to be non-negative:

    >>> import numpy as np
    >>> A = np.random.default_rng(0).standard_normal((50, 3))
    >>> b = A @ [1.0, 0.5, 2.0]
    >>> b[:2] += 100
    >>> options = {"bounds": (0, None), "quantile": 0.9}
    >>> result = randomized_kaczmarz(A, b, **options, random_state=0)
    >>> result.converged, result.x.round(6)
    (True, array([1. , 0.5, 2. ]))
    """
    options = StepOptions(
        None, rows, n_candidates, block_size, relaxation, bounds, quantile
    )
    stopping = Stopping(max_steps, rtol, atol, check_every, callback)
    return _solve(A, b, x0, options, stopping, random_state)


def sparse_randomized_kaczmarz(
    A: Matrix,
    b: ArrayLike,
    support_size: int,
    *,
    rows: str | ArrayLike = "norm",
    n_candidates: int = 10,
    block_size: int = 1,
    relaxation: float = 1.0,
    bounds: Bounds | None = None,
    quantile: float | None = None,
    x0: ArrayLike | None = None,
    max_steps: int | None = None,
    rtol: float = 1e-8,
    atol: float = 0.0,
    check_every: int | None = None,
    callback: Callback | None = None,
    random_state: Seed = None,
) -> KaczmarzResult:
    """Find a sparse solution of ``A @ x = b`` by Mansour and Yılmaz's SRK [1]_.

    At step j = 1, 2, …, the support S holds the ``max(support_size, n - j + 1)``
    entries of x largest in magnitude, the first of equal ones. The step is that of
    :func:`randomized_kaczmarz` with the row multiplied by ``1 / sqrt(j)`` outside S.
    The system may be underdetermined, but must be consistent: for noisy data use
    :class:`SparseKaczmarzRegressor`. The options are described in full under
    :func:`randomized_kaczmarz`.

    Parameters
    ----------
    A : {array-like, sparse matrix} of shape (m, n)
        The matrix, real or complex. If it is sparse with 2**20 columns or more, at
        least half of them empty, then below n counts only the others.
    b : array-like of shape (m,)
        The right-hand side.
    support_size : int
        The final size of S, clipped to n. The iteration needs slack: take about twice
        the number of non-zeros that you expect, and with m < n at most 0.4 m.
    rows : str or array-like of int, default="norm"
        The row of each step: "norm", "uniform", "cyclic", "shuffled", "greedy" or
        indices. A greedy step compares the hyperplanes of the weighted rows.
    n_candidates : int, default=10
        The rows that a greedy step compares.
    block_size : int, default=1
        Project onto this many weighted rows at once. j counts rows, and a block has
        the weights of its first. Keep it well below ``support_size``: a larger block
        is fitted through the entries outside S, and may never converge.
    relaxation : float, default=1.0
        The factor on each step, strictly between 0 and 2.
    bounds : (lower, upper), default=None
        Clip x to these after each projection. The system must be real.
    quantile : float, default=None
        Skip a row whose hyperplane, unweighted, is farther from x than this quantile of
        all the rows' distances, and judge convergence on the others.
    x0 : array-like of shape (n,), default=None
        The starting point. ``None`` means zero.
    max_steps : int, default=None
        The most steps to take. ``None`` means all the indices in ``rows``, or else
        ``100 * max(m, n, 1000)``.
    rtol : float, default=1e-8
        Stop at the first check where ``norm(b - A @ x) <= rtol * norm(b)``.
    atol : float, default=0.0
        Stop also where ``norm(b - A @ x) <= atol``.
    check_every : int, default=None
        The steps between checks. ``None`` means ``max(m, n, 100)``.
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
       solutions of consistent linear systems", 2013, arXiv:1305.3803.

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
    options = StepOptions(
        size, rows, n_candidates, block_size, relaxation, bounds, quantile
    )
    stopping = Stopping(max_steps, rtol, atol, check_every, callback)
    return _solve(A, b, x0, options, stopping, random_state)


def _solve(
    A: Matrix,
    b: ArrayLike,
    x0: ArrayLike | None,
    options: StepOptions,
    stopping: Stopping,
    random_state: Seed,
) -> KaczmarzResult:
    stopping = check_stopping(stopping)
    A = check_matrix(A)
    b = check_vector(b, "b", A.shape[0], "row")
    x0 = None if x0 is None else check_vector(x0, "x0", A.shape[1], "column")
    options = check_step_options(options, *A.shape)
    rng = as_generator(random_state)
    return KaczmarzResult(*solve(A, b, x0, options, stopping, rng))


for _public in (KaczmarzResult, randomized_kaczmarz, sparse_randomized_kaczmarz):
    _public.__module__ = "skkaczmarz"
