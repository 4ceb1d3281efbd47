"""The error that VAMP's posterior overlooks, because it takes A to be generic.

Columns that are nearly dependent, as from regular subsampling or a blur, let very
different x fit b equally well. VAMP then settles on one of them and is sure of it.
"""

from itertools import islice

import numpy as np
from numpy.random import Generator

from ..._data.operator import Operator
from ..._utils.typing import Array
from .krylov import conjugate_gradients
from .prior import squared, squared_norms
from .projection import Projection

# What is left of a probe with entries of unit variance, if every direction is fixed.
NEGLIGIBLE = 0.01
MAX_PROBE_STEPS = 1000
# The columns of this many of the largest entries are compared with all others.
N_COMPARED = 8
# Two columns are coherent above this cosine, and this many times the most by chance.
MIN_COSINE, MIN_OVER_CHANCE = 0.5, 1.5


def null_fractions(A: Operator, support: Array, ridge: float, rng: Generator) -> Array:
    """Estimate how much of each entry lies in the null space of the masked columns.

    With H their Gram matrix, that is what (H + ridge I)⁻¹ ridge leaves of a random
    probe. Singular values below the root of the ridge count as zero.
    """
    probe = (support * rng.standard_normal(len(support))).astype(A.dtype)

    def multiply(z: Array) -> Array:
        return support * A.adjoint_dot(A.dot(z)) + ridge * z

    steps = conjugate_gradients(multiply, probe, ridge * probe - multiply(probe))
    for left, residual in islice(steps, MAX_PROBE_STEPS):
        if squared_norms(left) <= NEGLIGIBLE**2:
            return np.zeros(len(support))
        if residual <= (NEGLIGIBLE * ridge + A.eps) ** 2 * squared_norms(left):
            break
    return squared(left)


def coherent_fraction(projection: Projection, x: Array, ridge: float) -> float:
    """Estimate the fraction of ‖x‖² that other columns could carry nearly as well.

    The cosines are those that the projection sees: it removes the correlation of rows.
    """
    spectrum, ridge = projection.spectrum, max(ridge, projection.min_ridge)
    dof = spectrum.total(spectrum.values / (spectrum.values + ridge))
    bound = max(MIN_COSINE, MIN_OVER_CHANCE * np.sqrt(2 * np.log(len(x)) / dof))

    def project(u: Array) -> Array:
        return projection.project(u[np.newaxis], np.array([ridge]), np.zeros(1, int))[
            0
        ][0]

    origin, largest = project(0 * x), np.argsort(-abs(x))[:N_COMPARED]
    cosines = np.zeros(len(largest))
    for number, column in enumerate(largest):
        unit = np.zeros_like(x)
        unit[column] = 1
        overlaps = abs(origin - project(unit))
        own, overlaps[column] = overlaps[column], 0
        cosines[number] = overlaps.max() / max(
            own, overlaps.max(), np.finfo(float).tiny
        )
    return float(
        np.average(cosines**2 * (cosines > bound), weights=squared(x[largest]))
    )
