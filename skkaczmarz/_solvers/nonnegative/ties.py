"""The shortest x ≥ 0 among minimisers that differ by a null vector of a few columns.

In the user's units, let Q be an orthonormal basis of the null space, and u the shortest
minimiser of any sign. The answer is u + Q t for the shortest t with u + Q t ≥ 0. That
is a least-distance problem (Lawson and Hanson, 1974, chapter 23).
"""

from functools import cached_property, partial

import numpy as np
from numpy.random import Generator
from scipy import linalg

from ..._design.design import Design
from ..._design.factor import find_dependencies, rank_cutoffs
from ..._design.sketch import sketch
from ..._kernels.least_distance import LeastDistance
from ..._utils.numerics import reciprocal
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array
from ..lstsq.stopping import MAX_ROUNDING_ERROR, NEAR_ROUNDING, row_norms
from .passive_fit import EXCHANGES_PER_COLUMN, GRADIENT_NOISE

# A column whose gradient is above minus this may be positive in some minimiser.
TIE_MARGIN = MAX_ROUNDING_ERROR**2
# If the bounds leave no room around x, rounding can make them contradict each other. A
# second attempt then lets a column carry this fraction of the fit with the wrong sign.
SLACK = 1e-13


class Ties:
    """Finds null spaces in one sketch of the design, which has the same ones."""

    def __init__(self, design: Design, rng: Generator) -> None:
        self._design, self._rng = design, rng

    def null_space(self, columns: Array) -> "NullSpace":
        """Return the null space of the columns at these indices."""
        design = self._design
        units = reciprocal(design.column_norms[columns])
        cutoffs = rank_cutoffs(design.column_noise[columns])
        return NullSpace(self._rows[:, columns], units / units.max(), cutoffs)

    @cached_property
    def _rows(self) -> Array:
        design = self._design
        unit_scale = reciprocal(design.column_norms) * (design.scale > 0)
        rows = sketch(design.rescaled(unit_scale), self._rng)
        if len(rows) <= design.n_columns:
            return rows
        # A triangle with the same null spaces makes each pivoted factorisation cheap.
        flops = rows.size * design.n_columns
        return call_interruptibly(np.linalg.qr, rows, "r", flops=flops)


class NullSpace:
    """That of some columns of unit norm, whose coefficients are ``units`` times x."""

    def __init__(self, rows: Array, units: Array, cutoffs: Array) -> None:
        flops = rows.size * min(rows.shape)
        order, combinations, distances = call_interruptibly(
            find_dependencies, rows, cutoffs, flops=flops
        )
        # The least distance of an independent column from the span of those before it.
        self.least_distance = float(distances.min(initial=1))
        self._units = units
        null = np.empty((len(units), combinations.shape[1]))
        null[order] = np.vstack([-combinations, np.eye(null.shape[1])])
        null *= (units / cutoffs)[:, np.newaxis]
        # With the largest rows first, and pivoting, QR keeps the digits of the small
        # ones (Cox and Higham, 1998). Rows of zeros are columns in no dependency.
        sizes = row_norms(null)
        self._members = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        self._basis = null[self._members]
        if null.size:
            qr = partial(linalg.qr, mode="economic", pivoting=True)
            self._basis = call_interruptibly(qr, self._basis, flops=len(null) ** 3)[0]

    def shorten(self, coef: Array) -> tuple[Array, Array]:
        """Return the shortest equivalent of each row, and whether it was found."""
        if not len(self._members):
            return coef, np.ones(len(coef), bool)
        shortest, found = coef.copy(), np.zeros(len(coef), bool)
        for k, given in enumerate(coef):
            slack = SLACK * np.linalg.norm(given / self._units) * self._units
            for allowed in (0 * slack, slack):
                point = self._shorten(given[self._members], allowed[self._members])
                if point is not None:
                    shortest[k, self._members], found[k] = point, True
                    break
        return shortest, found

    @cached_property
    def _constraints(self) -> tuple[LeastDistance, Array]:
        """The bounds as constraints with unit normals, and the normals' lengths."""
        lengths = row_norms(self._basis)
        normals = self._basis * reciprocal(lengths)[:, np.newaxis]
        return LeastDistance(np.ascontiguousarray(normals)), lengths

    def _shorten(self, given: Array, slack: Array) -> Array | None:
        basis, (solver, lengths) = self._basis, self._constraints
        point = given - basis @ (given @ basis)
        noise = GRADIENT_NOISE * np.linalg.norm(given)
        offsets, n_steps = (point + slack) * reciprocal(lengths), len(basis)
        t, active = call_interruptibly(
            solver.solve,
            *(offsets, noise, EXCHANGES_PER_COLUMN * n_steps),
            flops=n_steps * basis.size,
        )
        point += basis @ t
        if not (point + slack >= -NEAR_ROUNDING * noise * lengths).all():
            return None
        point[active] = 0
        return np.maximum(point, 0)
