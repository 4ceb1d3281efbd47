"""Non-negative ridge fits for a falling penalty, which tend to the fit of least norm.

For the penalty α and the products p = Aᵀ(b − A x), the answer is x = max(p, 0) / α. A
semi-smooth Newton step on the dual problem solves the face p > 0, so thousands of
columns can enter and leave in one round even where A is wide.
"""

import numpy as np
from scipy.optimize import brentq

from ..._design.design import Design
from ..._utils.typing import Array
from .faces import FaceSolver, best_point

# With a larger fall, Newton's method starts too far away and takes short steps.
PENALTY_FALL = 10
# Of the least squared column norm. Below it, p / α is mostly rounding.
MIN_PENALTY = 1e-12
# The products are as large as the penalty, and a face is solved to this fraction of it.
LOOSENESS = 1e-3
# The penalty falls once x is within this fraction of max(p, 0) / α.
SETTLED = 0.1
# More rounds at one penalty mean that rounding decides the face.
MAX_STAGE_ROUNDS = 20
# The path has arrived when a fall moves x by less than this fraction.
ARRIVED = 1e-6
# From here on, its end is worth a guess.
NEARLY_ARRIVED = 0.05
# Entries that fade with the penalty are no accident if they are this many, and this
# share of the face.
MIN_FADING, MIN_FADING_SHARE = 8, 0.1


def follow(design: Design, faces: FaceSolver) -> Array:
    """Return a point of the orthant on, or near, the face of the least-norm answer."""
    common = design.with_common_scale(design.scale > 0)
    x = np.maximum(_follow_in_common_scale(common, faces), 0)
    return design.from_coef(common.to_coef(x))[0]


def _follow_in_common_scale(design: Design, faces: FaceSolver) -> Array:
    squares = design.column_norms[design.scale > 0] ** 2
    last_alpha = max(design.alpha, MIN_PENALTY * squares.min())
    alpha, newton = max(squares.mean(), last_alpha), _DualNewton(design, faces)
    while alpha > last_alpha and faces.progress.rounds_left:
        before, misfit = newton.x, newton.misfit
        newton.settle(alpha, SETTLED)
        moved = np.linalg.norm(newton.x - before)
        if alpha < squares.min() and moved <= ARRIVED * np.linalg.norm(before):
            break
        near = moved <= NEARLY_ARRIVED * np.linalg.norm(before)
        if near and not design.alpha and newton.misfit < misfit / PENALTY_FALL:
            limit = _guess_limit(design, faces, before, newton.x)
            if limit is not None:
                return limit
        alpha = max(alpha / PENALTY_FALL, last_alpha)
    newton.settle(alpha, ARRIVED)
    return newton.x


def _guess_limit(
    design: Design, faces: FaceSolver, before: Array, x: Array
) -> Array | None:
    """Return the end of the path if the entries that last can fit b exactly.

    On the way to a sparse exact fit, many entries only fade with the penalty. Newton's
    method would spend most of its rounds on the signs of those.
    """
    lasting = np.abs(x - before) < x
    n_lasting = np.count_nonzero(lasting)
    n_fading = np.count_nonzero(x > 0) - n_lasting
    if (
        n_fading < max(MIN_FADING, MIN_FADING_SHARE * n_lasting)
        or n_lasting >= design.n_free_rows
        or not faces.progress.rounds_left
    ):
        return None
    limit = np.maximum(faces.solve(design, lasting, x, tol=0), 0)
    point = best_point(design, limit[np.newaxis])
    faces.progress.record(point.violation)
    near = np.linalg.norm(limit - x) <= np.linalg.norm(x - before)
    return limit if near and point.fits_exactly(faces.progress.tol) else None


class _DualNewton:
    """Maximises 2 b·r − ‖r‖² − ‖max(Aᵀr, 0)‖² / α over the residual r.

    Nothing of the length of b is held. With C = [A, b], r is known by its recipe u,
    for which r = −C u, and its products Cᵀr. Their last entries belong to b.
    """

    def __init__(self, design: Design, faces: FaceSolver) -> None:
        self._design, self._faces = design.with_alpha(0), faces
        self.x = np.zeros(design.n_columns)  # the last face's minimiser, of any sign
        self.misfit = 1.0  # its squared residual
        self._recipe, self._products = self._residual(self.x > 0, 0)

    def settle(self, alpha: float, share: float) -> None:
        """Step until x is within this fraction of what its products imply."""
        design, progress = self._design.with_alpha(alpha), self._faces.progress
        penalty = float(design.penalty.max())
        self._rescale(penalty)
        for _ in range(min(MAX_STAGE_ROUNDS, progress.rounds_left)):
            face = self._products[:-1] > 0
            self.x = self._faces.solve(design, face, self.x, LOOSENESS * penalty)
            clipped = np.maximum(self.x, 0)[np.newaxis]
            progress.record(best_point(self._design, clipped).violation)
            recipe, products = self._residual(face, penalty)
            self._move_towards(recipe, products, penalty)
            gap = np.linalg.norm(self.x - _implied(products, penalty))
            if gap <= share * np.linalg.norm(self.x):
                return

    def _residual(self, face: Array, penalty: float) -> tuple[Array, Array]:
        """Return the recipe and products of b − A x, from one pass over X."""
        (products,), (self.misfit,) = self._design.gradient(self.x[np.newaxis])
        products[face] = penalty * self.x[face]  # as an exact solve would leave them
        with_b = self.misfit + self.x @ products
        return np.append(self.x, -1), np.append(products, with_b)

    def _rescale(self, penalty: float) -> None:
        """Take the best multiple of r: near an exact fit it shrinks as α does."""
        implied = _implied(self._products, penalty)
        curvature = penalty * (implied @ implied) - self._recipe @ self._products
        if curvature > self._products[-1] > 0:
            factor = self._products[-1] / curvature
            self._recipe, self._products = (
                factor * self._recipe,
                factor * self._products,
            )

    def _move_towards(self, recipe: Array, products: Array, penalty: float) -> None:
        """Go to the best point on the way, which needs no pass over X."""
        move, change = recipe - self._recipe, products - self._products
        squared_length = max(-move @ change, 0)

        def ascent(step: float) -> float:
            gap = self.x - _implied(self._products + step * change, penalty)
            return float(gap @ change[:-1] + (1 - step) * squared_length)

        step = brentq(ascent, 0, 1, disp=False) if ascent(0) > 0 > ascent(1) else 1.0
        self._recipe = recipe - (1 - step) * move
        self._products = products - (1 - step) * change


def _implied(products: Array, penalty: float) -> Array:
    return np.maximum(products[:-1], 0) / penalty
