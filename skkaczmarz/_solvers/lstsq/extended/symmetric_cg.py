"""Conjugate gradients around a forward and a backward sweep.

On rows this is CGMN, and on columns CGPCNE (Björck and Elfving, 1979). With G = L + D +
Lᵀ the matrix of the equations, the preconditioner is (D + L) D⁻¹ (D + Lᵀ). Eisenstat's
(1981) form needs no product with G: for t = (D + Lᵀ)⁻¹ p,

    (D + L)⁻¹ G t = t + (D + L)⁻¹ (p − D t).
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...._utils.typing import Array
from ...conjugate import conjugate_directions
from .equations import Equations


def iterations(
    equations: Equations, gradient: Array, order: Array, u: Array
) -> Iterator[float]:
    """Add G⁻¹ gradient to u, on the unknowns in ``order``.

    Yields the length of the steps that a sweep would take, at the start and after
    each iteration.
    """
    diagonal, solve = equations.diagonal, partial(equations.solve_triangle, order=order)
    step = np.empty(len(u))  # This is t, for the latest direction p.

    def multiply(direction: Array) -> Array:
        step[:] = solve(direction, upper=True)
        return step + solve(direction - diagonal * step, upper=False)

    first = solve(gradient, upper=False)
    yield float(first @ (diagonal * first)) ** 0.5
    for length, _, residual in conjugate_directions(multiply, first, diagonal.__mul__):
        u += length * step
        yield float(residual @ (diagonal * residual)) ** 0.5
    if first.any():
        yield 0.0  # Only rounding is left, and it lies in the null space.
