"""Conjugate gradients around a forward and a backward sweep.

On rows this is CGMN, and on columns CGPCNE (Björck and Elfving, 1979). With G = L + D +
Lᵀ the matrix of the equations, the preconditioner is (D + L) D⁻¹ (D + Lᵀ). Eisenstat's
(1981) form needs no product with G: for t = (D + Lᵀ)⁻¹ p,

    (D + L)⁻¹ G t = t + (D + L)⁻¹ (p − D t).
"""

from collections.abc import Iterator

import numpy as np

from ...._utils.typing import Array
from .equations import Equations


def iterations(
    equations: Equations, gradient: Array, order: Array, u: Array
) -> Iterator[float]:
    """Add G⁻¹ gradient to u, on the unknowns in ``order``.

    Yields the length of the steps that a sweep would take, at the start and after
    each iteration.
    """
    diagonal, backward = equations.diagonal, np.ascontiguousarray(order[::-1])
    residual = equations.solve_triangle(gradient, order)
    direction = diagonal * residual
    squares = float(residual @ direction)
    yield squares**0.5
    while squares > 0:
        step = equations.solve_triangle(direction, backward)
        image = step + equations.solve_triangle(direction - diagonal * step, order)
        curvature = direction @ image
        if not curvature > 0:  # only rounding is left, in the null space
            yield 0.0
            return
        u += squares / curvature * step
        residual -= squares / curvature * image
        scaled = diagonal * residual
        before, squares = squares, float(residual @ scaled)
        direction = scaled + squares / before * direction
        yield squares**0.5
