"""Projections on a support: to finish a fit, to test it, and to limit its size.

Each is the block projection with weights of one on the support and zero elsewhere,
which conjugate gradients reach.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..._data.operator import Operator, is_small
from ..._utils.linalg import pivoted_qr
from ..._utils.numerics import EPS, ONLY_ROUNDING
from ..._utils.typing import Array
from ..conjugate import conjugate_directions
from ..vamp.prior import squared, squared_norms
from .problem import Estimate, SensingProblem

# The most steps of conjugate gradients on a support.
MAX_STEPS = 1000
# A refit goes on until its gradient is this fraction of ``rtol``, so that the false
# entries become small enough to drop.
REFIT_MARGIN = 1e-4
# It is given up once the gradient is this fraction of a residual that is too large.
STALLED = 1e-3
# A norm is negligible at this fraction of the one that it is compared with, such as the
# size of the entries of a random probe.
NEGLIGIBLE = 0.01
# A support's columns stand in for dropped ones if, of what those fitted, they leave
# at most this fraction of the squared norm that random columns would leave.
MAX_UNEXPLAINED = 0.5


def refit_exactly(problem: SensingProblem, x: Array, support: Array) -> Array | None:
    """Return the sparsest x on a support that meets ``rtol``, or None if none does."""
    A, b, rtol = problem.A, problem.b, problem.rtol
    x = x * support
    residual = b - A.dot(x)
    steps = _steps(A, support, residual)
    squares = float(squared_norms(residual))
    for length, direction, gradient in steps:
        x += length * direction
        gradient_squares = squared_norms(gradient)
        if gradient_squares <= max(REFIT_MARGIN * rtol, EPS) ** 2:
            break
        if gradient_squares <= STALLED**2 * squares:
            squares = problem.squared_residual(x)
            if gradient_squares <= STALLED**2 * squares and squares > rtol**2:
                return None
    order = np.argsort(abs(x))
    x[order[np.cumsum(squared(x[order])) <= (rtol / 2) ** 2]] = 0
    return x if problem.squared_residual(x) <= rtol**2 else None


def with_ambiguity(
    problem: SensingProblem, fit: Estimate, rank: float, rivals: Array | bool = False
) -> Estimate:
    """Return an exact fit with the variance of the directions that b does not fix.

    Those may involve the ``rivals``, a mask of columns outside the support.
    """
    squares, support = squared(fit.mean), fit.mean != 0
    size = int(support.sum())
    if size == 0:  # a loose rtol accepts x = 0, whose relative error is 1
        return fit._replace(variance=np.ones(len(support)))
    if size > rank - 0.5 and rank < len(support) - 0.5:
        return fit._replace(variance=squares)  # any support of this size would fit b
    ridge = problem.blind_ridge(fit.mean, size)
    unfixed = _dependent_columns(problem, support | rivals, ridge)
    return fit._replace(variance=np.maximum(fit.variance, squares * unfixed))


def spanned_columns(problem: SensingProblem, support: Array) -> Array:
    """Return a mask that holds the columns in the span of a support's, and few others.

    They are orthogonal to what a fit on the support leaves of a random vector.
    """
    A, tolerance = problem.A, problem.A.eps**0.5
    probe = problem.rng.standard_normal(A.shape[0]).astype(A.dtype)
    z = _fit(A, support, probe, NEGLIGIBLE * tolerance)
    return abs(A.adjoint_dot(probe - A.dot(z))) <= tolerance


def redundant_entries(problem: SensingProblem, x: Array, support: Array) -> Array:
    """Return a mask of the entries whose columns the rest of the support spans.

    Of several equal columns, the one that needs the least x in the user's units stays.
    """
    A, redundant = problem.A, np.zeros(len(x), bool)
    (columns,) = _dependent_columns(problem, support, 0.0).nonzero()
    if len(columns) and is_small((A.shape[0], support.sum())):
        (columns,) = support.nonzero()  # the probe may miss one of many
    if len(columns) and is_small((A.shape[0], len(columns))):
        columns = columns[np.argsort(problem.units[columns] / abs(x[columns]))]
        matrix = np.transpose([A.column(j) for j in columns.tolist()])
        # Of equal columns, pivoting takes the one with the lowest cutoff.
        cutoffs = A.eps**0.5 * np.linspace(1, 2, len(columns))
        *_, order, rank = pivoted_qr(matrix, cutoffs, with_q=False)
        redundant[columns[order[rank:]]] = True
    return redundant


def restrict(problem: SensingProblem, x: Array, support: Array) -> Array:
    """Return x on a smaller support, refitted if that can make up for what is dropped.

    It can where a dropped column is like a kept one. Otherwise a refit would only
    spread the dropped entries over the others as errors.
    """
    A, kept = problem.A, x * support
    lost = A.dot(x - kept)
    if (squares := float(squared_norms(lost))) <= problem.rtol**2:
        return kept
    # The fit need be no closer than x itself was.
    enough = NEGLIGIBLE * min(squares, problem.squared_residual(x)) ** 0.5
    refitted = kept + _fit(A, support, lost, max(enough, ONLY_ROUNDING * A.eps))
    by_chance = squares * (1 - np.count_nonzero(support) / len(lost))
    allowed = max(MAX_UNEXPLAINED * by_chance, problem.rtol**2)
    if squared_norms(A.dot(x - refitted)) > allowed:
        return kept
    exact = refit_exactly(problem, refitted, support)
    return refitted if exact is None else exact


def _dependent_columns(problem: SensingProblem, support: Array, ridge: float) -> Array:
    """Return a mask of the support's columns that its other columns can stand in for.

    With H their Gram matrix, those are where (H + ridge I)⁻¹ ridge leaves something of
    a random probe. Singular values below the root of the ridge count as zero.
    """
    A, size = problem.A, np.count_nonzero(support)
    # Two equal columns leave the difference of their entries. Evenly spaced values keep
    # that from being small by chance.
    left: Array = np.zeros(len(support), A.dtype)
    left[support] = problem.rng.permutation(np.linspace(2 / size, 2, size))
    least = NEGLIGIBLE * ridge + ONLY_ROUNDING * A.eps
    for length, direction, gradient in _steps(A, support, -A.dot(left), ridge):
        left += length * direction
        squares = squared_norms(left)
        if squares <= NEGLIGIBLE**2 or squared_norms(gradient) <= least**2 * squares:
            break
    return abs(left) > NEGLIGIBLE


def _fit(A: Operator, support: Array, target: Array, tolerance: float) -> Array:
    """Return the least-squares fit on a support, to this norm of its gradient."""
    z: Array = np.zeros(A.shape[1], A.dtype)
    for length, direction, gradient in _steps(A, support, target):
        z += length * direction
        if squared_norms(gradient) <= tolerance**2:
            break
    return z


def _steps(
    A: Operator, support: Array, residual: Array, ridge: float = 0.0
) -> Iterator[tuple[float, Array, Array]]:
    """Yield the steps to the z on a support that minimises ‖r − A z‖² + ridge ‖z‖²."""
    steps = conjugate_directions(
        lambda z: support * A.adjoint_dot(A.dot(z)) + ridge * z,
        support * A.adjoint_dot(residual),
        lambda gradient: gradient,
    )
    return islice(steps, MAX_STEPS)
