"""The paper's two iterations as functions in the style of SciPy's solvers."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from .._solvers.classic.options import StepOptions, Stopping
from .._solvers.classic.solve import solve
from .._utils.parameters import Seed, as_generator, check_count, check_flag
from .._utils.typing import Array, Matrix
from .classic_checks import check_problem, check_step_options, check_stopping

Bounds: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]
Callback: TypeAlias = Callable[[Array], object]
Prox: TypeAlias = Callable[[Array], ArrayLike]


@dataclass(frozen=True, eq=False)
class KaczmarzResult:
    """The outcome of a Kaczmarz iteration.

    Attributes
    ----------
    x : ndarray of shape (n,) or (n, k)
        The last iterate, not thresholded, with a column for each of k >= 2 right-hand
        sides. It is float64, or complex128 if A, b or x0 is complex and ``real`` is
        false.
    n_steps : int
        The number of steps taken, one row each, skipped rows included.
    residual_norm : float or ndarray of shape (k,)
        ``norm(b - A @ x)`` over all the rows, for each right-hand side.
    converged : bool
        Whether the residual meets ``rtol`` or ``atol``, for every right-hand side. With
        ``damp``, that is the residual of the damped system. With a ``quantile``, only
        the rows within it count, and they must also determine x.

    Examples
    --------
    >>> from skkaczmarz import randomized_kaczmarz
    >>> randomized_kaczmarz([[2, 0], [0, 4]], [2, 8], rows=[0, 1])
    KaczmarzResult(x=array([1., 2.]), n_steps=2, residual_norm=0.0, converged=True)
    """

    x: Array
    n_steps: int
    residual_norm: Any  # a float, or an array with one for each system
    converged: bool


def randomized_kaczmarz(
    A: Matrix | Sequence[Any],
    b: ArrayLike,
    *,
    rows: str | ArrayLike = "norm",
    n_candidates: int = 10,
    block_size: int = 1,
    relaxation: float = 1.0,
    bounds: Bounds | None = None,
    quantile: float | None = None,
    outliers: str = "skip",
    damp: float = 0.0,
    prox: Prox | None = None,
    real: bool = False,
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
    limit: stop at the noise with ``atol``, give it one with ``damp`` or, for least
    squares, use :class:`KaczmarzRegressor`. The options combine freely, except that a
    list of blocks takes no ``block_size``. A *sweep* is m steps.

    Parameters
    ----------
    A : {array-like, sparse matrix} of shape (m, n), or list of blocks
        The matrix, real or complex. If it is sparse with 2**20 columns or more, at
        least half of them empty, and there is no ``prox``, then below n counts only
        the others.

        Or its rows in blocks, such as one for each angle of a scan. A block B is a
        matrix, or an operator with ``shape``, ``dtype``, ``matvec`` and ``rmatvec``.
        With the block's residual r and ``g = B.conj().T @ r``, it moves x by
        ``(norm(r) / norm(g))**2 * g``. That counts as one step for each row of B.
        Zero rows are left out of r.
    b : array-like of shape (m,) or (m, k)
        The right-hand side or, in columns, k of them. All k systems take the same
        rows, or the same candidates under the greedy rule. One column counts as (m,).
    rows : str or array-like of int, default="norm"
        The row of each step or, if A is a list, the block. A step on a zero row is
        counted and does not change x.

        - ``"norm"``: drawn in proportion to its squared norm.
        - ``"uniform"``: drawn uniformly.
        - ``"cyclic"``: taken in turn, which is Kaczmarz's own method.
        - ``"shuffled"``: every row once a sweep, in a new order each time.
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
        (n,), or ``None`` for no bound. x must be real.
    quantile : float, default=None
        Skip a row whose hyperplane is farther from x than this quantile, in (0, 1], of
        all the rows' distances [4]_. The quantile is renewed once a sweep, and
        ``rtol`` and ``atol`` apply to the rows within it. Set it a little below the
        fraction of b that is not corrupted. A result counts as converged only if the
        rows within the quantile determine x as far as all the rows do. A second run
        tests that, and takes about as long as the first. The rows of an operator are
        all taken to have the same norm.
    outliers : {"skip", "clip"}, default="skip"
        What becomes of a row beyond the ``quantile``. With ``"clip"`` it is not
        skipped, but its step is cut to the distance at the quantile. A greedy step
        takes such a row only if its candidates, or their blocks, have no other.
    damp : float, default=0.0
        Solve the consistent system ``[A, damp * I]`` instead [5]_. The limit is the x
        within the bounds that minimises
        ``norm(b - A @ x)**2 + damp**2 * norm(x - x0)**2``, as in SciPy's ``lsqr``.
        Norms of rows, distances and the tolerances then refer to that system.
    prox : callable, default=None
        Replace x by ``prox(x)``, clipped to the bounds, after each whole sweep: for
        example a denoiser. It gets a copy of x, with all k columns, and must return
        finite values in the same shape.
    real : bool, default=False
        Seek a real x although A or b is complex. Each row is then two real equations,
        and a step projects onto both.
    x0 : array-like of shape (n,) or (n, k), default=None
        The starting point, for all right-hand sides or for each. ``None`` means zero.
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
        The steps between checks, rounded up to whole blocks. A check costs up to a pass
        over A, and has no effect on the steps. ``None`` means ``max(m, n, 100)``.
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

    Warns
    -----
    UserWarning
        If rows of tiny norm have magnified the noise in b. ``damp`` cures that. Where
        this is suspected, up to ten more sweeps with damping test it.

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
    .. [5] G. Herman, A. Lent and H. Hurwitz, "A storage-efficient algorithm for finding
       the regularized solution of a large, inconsistent system of equations",
       J. Inst. Math. Appl. 25, 1980.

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

    Two right-hand sides at once, with A in five blocks:

    >>> B = A @ [[1, 4], [2, 5], [3, 6]]
    >>> randomized_kaczmarz(np.split(A, 5), B, random_state=0).x.round(6)
    array([[1., 4.],
           [2., 5.],
           [3., 6.]])
    """
    options = StepOptions(
        rows=rows,
        n_candidates=n_candidates,
        block_size=block_size,
        relaxation=relaxation,
        bounds=bounds,
        quantile=quantile,
        outliers=outliers,
        damp=damp,
        prox=prox,
        real=real,
    )
    stopping = Stopping(max_steps, rtol, atol, check_every, callback)
    return _solve(A, b, x0, options, stopping, random_state)


def sparse_randomized_kaczmarz(
    A: Matrix | Sequence[Any],
    b: ArrayLike,
    support_size: int,
    *,
    rows: str | ArrayLike = "norm",
    n_candidates: int = 10,
    block_size: int = 1,
    relaxation: float = 1.0,
    bounds: Bounds | None = None,
    quantile: float | None = None,
    outliers: str = "skip",
    prox: Prox | None = None,
    real: bool = False,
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
    :class:`SparseKaczmarzRegressor`. There is no ``damp``, whose limit is not sparse.

    Parameters
    ----------
    A : {array-like, sparse matrix} of shape (m, n), or list of blocks
        The matrix, real or complex, or its rows in blocks. A block has the weights of
        its first row. If A is sparse with 2**20 columns or more, at least half of them
        empty, and there is no ``prox``, then below n counts only the others.
    b : array-like of shape (m,) or (m, k)
        The right-hand side or, in columns, k of them. Each has a support of its own.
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
    relaxation, bounds, quantile, outliers, prox, real, x0 : optional
        As in :func:`randomized_kaczmarz`. The quantile is that of the distances to the
        unweighted rows.
    max_steps, rtol, atol, check_every, callback, random_state : optional
        As in :func:`randomized_kaczmarz`.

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
    options = StepOptions(
        support_size=check_count(support_size, "support_size", 1),
        rows=rows,
        n_candidates=n_candidates,
        block_size=block_size,
        relaxation=relaxation,
        bounds=bounds,
        quantile=quantile,
        outliers=outliers,
        prox=prox,
        real=real,
    )
    stopping = Stopping(max_steps, rtol, atol, check_every, callback)
    return _solve(A, b, x0, options, stopping, random_state)


def _solve(
    A: Matrix | Sequence[Any],
    b: ArrayLike,
    x0: ArrayLike | None,
    options: StepOptions,
    stopping: Stopping,
    random_state: Seed,
) -> KaczmarzResult:
    stopping = check_stopping(stopping)
    check_flag(options.real, "real")
    problem = check_problem(A, b, x0, options.real)
    options = check_step_options(options, problem)
    outcome = solve(problem, options, stopping, as_generator(random_state))
    if outcome.needed_damp is not None:
        warnings.warn(
            "Some rows of A have a tiny norm, like rays that only graze an image. "
            "Their steps magnify the noise in b, so x may be far off. Give "
            f"randomized_kaczmarz a damp such as {outcome.needed_damp:.2g}, draw the "
            "rows with rows='norm', or remove those rows.",
            stacklevel=3,
        )
    return KaczmarzResult(*outcome[:4])


for _public in (KaczmarzResult, randomized_kaczmarz, sparse_randomized_kaczmarz):
    _public.__module__ = "skkaczmarz"
