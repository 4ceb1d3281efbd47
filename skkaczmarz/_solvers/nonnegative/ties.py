"""The shortest x ≥ 0 among minimisers that differ by a null vector of a few columns.

In the user's units, let Q be an orthonormal basis of the null space, and u the shortest
minimiser of any sign. The answer is u + Q t for the shortest t with u + Q t ≥ 0. That
is a least-distance problem (Lawson and Hanson, 1974, chapter 23).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._design.factor import append_rows, find_dependencies, rank_cutoffs
from ..._design.sketch import sketch
from ..._kernels.least_distance import LeastDistance
from ..._utils.linalg import pivoted_qr
from ..._utils.numerics import EPS, ONLY_ROUNDING, reciprocal
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array
from ..contract import LeastSquares
from ..lstsq import costs
from ..lstsq.stopping import MAX_ROUNDING_ERROR, NEAR_ROUNDING, row_norms

# Rounding decides comparisons of fits that are finer than this.
MIN_TOL = 1e-14
# The sign of a gradient means nothing below this fraction of the terms of its fit.
GRADIENT_NOISE = ONLY_ROUNDING * EPS
# Lawson and Hanson allow three passive sets a column. Here a removal counts too.
EXCHANGES_PER_COLUMN = 10
# A column whose gradient is above minus this may be positive in some minimiser.
TIE_MARGIN = MAX_ROUNDING_ERROR**2
# If the bounds leave no room around x, rounding can make them contradict each other. A
# second attempt then lets a column carry this fraction of the fit with the wrong sign.
SLACK = 1e-13


def largest_breach(x: Array, gradient: Array) -> Array:
    """Return how far each x ≥ 0 is from the Karush–Kuhn–Tucker conditions."""
    return np.where(x > 0, np.abs(gradient), gradient).max(axis=-1, initial=0)


class Shortened(NamedTuple):
    """One entry for each target."""

    found: Array  # Whether the shortest minimiser has taken the place of the given one.
    breach: Array  # Its largest breach, or zero if that may be rounding.
    least_distance: Array  # That of the tied columns, as in ``NullSpace``.


class Ties:
    """Finds null spaces in one sketch of the design, which has the same ones."""

    def __init__(self, problem: LeastSquares) -> None:
        self._problem = problem

    def shorten(
        self, targets: Array, tol: float, pull: float = 0.0, min_distance: float = 0.0
    ) -> Shortened:
        """Shorten the problem's minimisers for these targets, where that keeps the fit.

        A penalty may have moved a gradient by ``pull`` times x. A target is left alone
        if its tied columns are within ``min_distance`` of a dependency that they lack.
        """
        design = self._problem.design.for_targets(targets)
        coef = self._problem.coef[targets]
        x = design.from_coef(coef)
        gradients, before = design.gradient(x)
        margin = TIE_MARGIN + pull * x.max(axis=1, keepdims=True)
        tied = ((x > 0) | (gradients > -margin)) & (design.scale > 0)
        found, distances = np.zeros(len(x), bool), np.zeros(len(x))
        masks, groups = np.unique(tied, axis=0, return_inverse=True)
        for number, mask in enumerate(masks):
            members, (columns,) = groups.ravel() == number, mask.nonzero()
            if len(columns) > costs.MAX_DENSE_COLUMNS or not costs.can_sketch(design):
                continue
            null_space, block = self._null_space(columns), np.ix_(members, columns)
            distances[members] = null_space.least_distance
            if null_space.least_distance > min_distance:
                coef[block], found[members] = null_space.shorten(coef[block])
        # In far units, the rounding of a null vector can spoil the fit and inflate x.
        # So the allowance comes from the x that was given.
        rounding = NEAR_ROUNDING * GRADIENT_NOISE * (1 + row_norms(x))
        x = design.from_coef(coef)
        gradients, after = design.gradient(x)
        found &= after <= (np.sqrt(before) + rounding) ** 2 + tol * (before + tol)
        self._problem.coef[targets[found]] = coef[found]
        breaches = largest_breach(x, gradients)
        return Shortened(found, breaches * (breaches > rounding), distances)

    def _null_space(self, columns: Array) -> "NullSpace":
        design = self._problem.design
        units = reciprocal(design.column_norms[columns])
        cutoffs = rank_cutoffs(design.column_noise[columns])
        return NullSpace(self._rows[:, columns], units / units.max(), cutoffs)

    @cached_property
    def _rows(self) -> Array:
        design = self._problem.design
        unit_scale = reciprocal(design.column_norms) * (design.scale > 0)
        rows = sketch(design.rescaled(unit_scale), self._problem.rng)
        if len(rows) <= design.n_columns:
            return rows
        # A triangle with the same null spaces makes each pivoted factorisation cheap.
        return append_rows(np.zeros(2 * [design.n_columns]), rows)


class NullSpace:
    """That of some columns of unit norm, whose coefficients are ``units`` times x."""

    def __init__(self, rows: Array, units: Array, cutoffs: Array) -> None:
        order, combinations, distances = find_dependencies(rows, cutoffs)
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
        self._basis = pivoted_qr(null[self._members])[0] if null.size else null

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
