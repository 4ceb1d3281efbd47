"""Non-negative ridge fits for a falling penalty, which tend to the fit of least norm.

For the penalty α and the products p = Aᵀ(b − A x), the answer is x = max(p, 0) / α. A
semi-smooth Newton step (Qi and Sun, 1993) on the dual problem fits the passive set
p > 0, so thousands of columns can enter and leave in one round even where A is wide.
A stage is the steps for one α. The path need only end near the right passive set, as
the active-set method finishes the fit; so its tolerances are loose.
"""

import numpy as np
from scipy.optimize import brentq

from ..._design.design import Design
from ..._utils.typing import Array
from .passive_fit import INEXACTNESS, PassiveFitter, best_point

# α is divided by this at each stage. With more, Newton's method takes short steps.
PENALTY_DIVISOR = 10
# Of the least squared column norm. Below it, p / α is mostly rounding.
MIN_PENALTY = 1e-12
# A stage ends once x is within this fraction of max(p, 0) / α.
STAGE_TOL = 0.1
# More rounds in one stage mean that rounding decides the passive set.
MAX_STAGE_ROUNDS = 20
# The path ends when a stage changes x by less than this fraction.
PATH_TOL = 1e-6
# Once a stage changes x by less than this fraction, a fit on the entries that do not
# shrink with α is tried as the limit of the path.
GUESS_TOL = 0.05
# That needs at least so many entries that shrink, and this fraction of the others.
MIN_SHRINKING, MIN_SHRINKING_FRACTION = 8, 0.1


def follow(design: Design, fitter: PassiveFitter) -> Array:
    """Return an x ≥ 0 with nearly the passive set of the answer of least norm."""
    common = design.with_common_scale(design.scale > 0)
    x = np.maximum(_follow_in_common_scale(common, fitter), 0)
    return design.from_coef(common.to_coef(x))[0]


def _follow_in_common_scale(design: Design, fitter: PassiveFitter) -> Array:
    squares = design.column_norms[design.scale > 0] ** 2
    last_alpha = max(design.alpha, MIN_PENALTY * squares.min())
    alpha, newton = max(squares.mean(), last_alpha), _DualNewton(design, fitter)
    while alpha > last_alpha and fitter.progress.rounds_left:
        before, misfit = newton.x, newton.misfit
        newton.settle(alpha, STAGE_TOL)
        moved = np.linalg.norm(newton.x - before)
        if alpha < squares.min() and moved <= PATH_TOL * np.linalg.norm(before):
            break
        near = moved <= GUESS_TOL * np.linalg.norm(before)
        if near and not design.alpha and newton.misfit < misfit / PENALTY_DIVISOR:
            limit = _guess_limit(design, fitter, before, newton.x)
            if limit is not None:
                return limit
        alpha = max(alpha / PENALTY_DIVISOR, last_alpha)
    newton.settle(alpha, PATH_TOL)
    return newton.x


def _guess_limit(
    design: Design, fitter: PassiveFitter, before: Array, x: Array
) -> Array | None:
    """Return the end of the path if the entries that last can fit b exactly.

    On the way to a sparse exact fit, many entries only shrink with α. Newton's
    method would spend most of its rounds on the signs of those.
    """
    lasting = np.abs(x - before) < x
    n_lasting = np.count_nonzero(lasting)
    n_shrinking = np.count_nonzero(x > 0) - n_lasting
    if (
        n_shrinking < max(MIN_SHRINKING, MIN_SHRINKING_FRACTION * n_lasting)
        or n_lasting >= design.n_free_rows
        or not fitter.progress.rounds_left
    ):
        return None
    limit = np.maximum(fitter.fit(design, lasting, x, tol=0), 0)
    point = best_point(design, limit[np.newaxis])
    fitter.end_round(design, point)
    near = np.linalg.norm(limit - x) <= np.linalg.norm(x - before)
    return limit if near and point.fits_exactly(fitter.progress.tol) else None


class _DualNewton:
    """Maximises 2 b·r − ‖r‖² − ‖max(Aᵀr, 0)‖² / α over the residual r.

    Nothing of the length of b is held. With C = [A, b], r is known by its coordinates
    u in r = −C u, and its products Cᵀr. Their last entries belong to b.
    """

    def __init__(self, design: Design, fitter: PassiveFitter) -> None:
        self._design, self._fitter = design.with_alpha(0), fitter
        self.x = np.zeros(design.n_columns)  # the last fit, of any sign
        self.misfit = 1.0  # its squared residual
        self._u, self._products = self._residual(self.x > 0, 0)

    def settle(self, alpha: float, tol: float) -> None:
        """Step until x is within this fraction of what its products imply."""
        design, progress = self._design.with_alpha(alpha), self._fitter.progress
        penalty = float(design.penalty.max())
        self._rescale(penalty)
        for _ in range(MAX_STAGE_ROUNDS):
            if not progress.rounds_left:
                return
            passive = self._products[:-1] > 0
            self.x = self._fitter.fit(design, passive, self.x, INEXACTNESS * penalty)
            clipped = np.maximum(self.x, 0)[np.newaxis]
            self._fitter.end_round(design, best_point(self._design, clipped))
            u, products = self._residual(passive, penalty)
            self._move_towards(u, products, penalty)
            gap = np.linalg.norm(self.x - _implied(products, penalty))
            if gap <= tol * np.linalg.norm(self.x):
                return

    def _residual(self, passive: Array, penalty: float) -> tuple[Array, Array]:
        """Return the coordinates and products of b − A x, from one pass over X."""
        (products,), (self.misfit,) = self._design.gradient(self.x[np.newaxis])
        # As an exact solve would leave them.
        products[passive] = penalty * self.x[passive]
        with_b = self.misfit + self.x @ products
        return np.append(self.x, -1), np.append(products, with_b)

    def _rescale(self, penalty: float) -> None:
        """Take the best multiple of r: near an exact fit it shrinks as α does."""
        implied = _implied(self._products, penalty)
        curvature = penalty * (implied @ implied) - self._u @ self._products
        if curvature > self._products[-1] > 0:
            factor = self._products[-1] / curvature
            self._u, self._products = factor * self._u, factor * self._products

    def _move_towards(self, u: Array, products: Array, penalty: float) -> None:
        """Go to the best point on the way, which needs no pass over X."""
        move, change = u - self._u, products - self._products
        squared_length = max(-move @ change, 0)

        def ascent(step: float) -> float:
            gap = self.x - _implied(self._products + step * change, penalty)
            return float(gap @ change[:-1] + (1 - step) * squared_length)

        step = brentq(ascent, 0, 1, disp=False) if ascent(0) > 0 > ascent(1) else 1.0
        self._u = u - (1 - step) * move
        self._products = products - (1 - step) * change


def _implied(products: Array, penalty: float) -> Array:
    return np.maximum(products[:-1], 0) / penalty
