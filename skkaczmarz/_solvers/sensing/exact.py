"""Exact fits: finishing one on its support, and checking that no other is as good."""

from itertools import islice

import numpy as np

from ..._utils.numerics import EPS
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
# The norm that is left of a random probe if the columns of a support are independent.
NEGLIGIBLE = 0.01


def refit_exactly(problem: SensingProblem, x: Array, support: Array) -> Array | None:
    """Return the sparsest x on a support that meets ``rtol``, or None if none does.

    This is the block projection with weights of one on the support and zero elsewhere.
    """
    A, b, rtol = problem.A, problem.b, problem.rtol
    x = x * support
    residual = b - A.dot(x)
    steps = conjugate_directions(
        lambda z: support * A.adjoint_dot(A.dot(z)),
        support * A.adjoint_dot(residual),
        lambda gradient: gradient,
    )
    squares = float(squared_norms(residual))
    for length, direction, gradient in islice(steps, MAX_STEPS):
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


def with_ambiguity(problem: SensingProblem, fit: Estimate, rank: float) -> Estimate:
    """Return an exact fit with the variance of the directions that b does not fix."""
    squares, support = squared(fit.mean), fit.mean != 0
    size = np.count_nonzero(support)
    if size == 0:  # a loose rtol accepts x = 0, whose relative error is 1
        return fit._replace(variance=np.ones(len(support)))
    if size > rank - 0.5 and rank < len(support) - 0.5:
        return fit._replace(variance=squares)  # any support of this size would fit b
    # Along a singular value below the root of this, the residual hides errors that are
    # as large as the entries.
    ridge = problem.squared_residual(fit.mean) / squares.sum() * size / len(problem.b)
    unfixed = _null_fractions(problem, support, ridge)
    return fit._replace(variance=np.maximum(fit.variance, squares * unfixed))


def _null_fractions(problem: SensingProblem, support: Array, ridge: float) -> Array:
    """Estimate how much of each entry lies in the null space of the support's columns.

    With H their Gram matrix, that is what (H + ridge I)⁻¹ ridge leaves of a random
    probe. Singular values below the root of the ridge count as zero.
    """
    A = problem.A
    probe = (support * problem.rng.standard_normal(len(support))).astype(A.dtype)

    def multiply(z: Array) -> Array:
        return support * A.adjoint_dot(A.dot(z)) + ridge * z

    left: Array = probe
    steps = conjugate_directions(multiply, ridge * probe - multiply(probe), lambda r: r)
    for length, direction, residual in islice(steps, MAX_STEPS):
        left = left + length * direction
        if squared_norms(left) <= NEGLIGIBLE**2:
            return np.zeros(len(support))
        if squared_norms(residual) <= (NEGLIGIBLE * ridge + A.eps) ** 2 * squared_norms(
            left
        ):
            break
    return squared(left)
