"""Probes: random starts for a fit of b = 0, which show the null space of A.

Projections remove the part of a probe that lies in the row space and keep the rest. So
a probe that vanishes shows that no column depends on the others. One that survives is
a null vector, and is non-zero in the columns of every dependency.
"""

from numpy.random import Generator

from ..._utils.typing import Array

# A probe's part along any one direction is standard normal. It is smaller than this
# once in ten million times, so a whole probe that falls below it has vanished.
VANISHED = 1e-7


def draw_probe(columns: Array, rng: Generator) -> Array:
    """Return a standard normal vector that is zero outside the masked columns."""
    return rng.standard_normal(len(columns)) * columns
