"""The second half of extended Kaczmarz: the shortest x that fits as a given x̂ does.

Projections on the rows of A x = A x̂, from zero, stay in the row space and so end at
that x. With x ≥ 0 they are Hildreth's (1957) method, in which x = max(Aᵀz, 0).

The system is made small first. A random null vector is zero in the columns that are in
no dependency, and has equal entries in those that can only move together, such as the
levels of a factor. Each such group becomes one unknown.
"""

from functools import cached_property

import numpy as np
from numpy.linalg import norm
from numpy.random import Generator
from scipy import sparse

from ...._utils.linalg import solve_triangular
from ...._utils.numerics import EPS, ROUNDING_MARGIN
from ...._utils.typing import Array, Matrix
from ...contract import Budget
from ...solution import Stop
from ..costs import MAX_BASIS_SIZE
from ..stopping import ASSUMED_SINGULAR_VALUE, COEF_SLACK, is_null_vector
from ..warm_up import VANISHED, draw_probe
from .descent import NewDescent
from .equations import CentredMatrix, Columns, Equations
from .gram import SMALL_FACTOR

# A probe's gradient falls by this factor, which is a little short of its rounding.
PROBE_TOL = 1e-14
# A column is in a dependency if its entry of a surviving probe is above this.
SURVIVING_ENTRY = 1e-10
# Entries of a probe that differ by less than this fraction are taken as equal. If
# equal ones are told apart, that costs only time.
EQUAL_ENTRIES = 1e-9
# The opposite mistake would lengthen x. Further probes bring its chance below this.
MAX_MERGE_RISK = 1e-6
# A sum below this fraction of its terms is rounding. Its row must not be projected on.
CANCELLED = 1e-12


class LeastNorm:
    """Moves x within the null space of the ``free`` columns."""

    def __init__(
        self,
        columns: Columns,
        free: Array,
        budget: Budget,
        descend: NewDescent,
        rng: Generator,
    ) -> None:
        budget.progress.report("looking for columns that depend on each other")
        self._columns, self.free, self._descend, self._rng = columns, free, descend, rng
        self._probe = self._draw_null_vector(budget)
        (members,) = np.nonzero(np.abs(self._probe) > SURVIVING_ENTRY)
        groups = self._find_groups(members, self._probe, budget)
        self._members, self._sizes = members[groups.argsort()], np.bincount(groups)
        self._firsts = self._sizes.cumsum() - self._sizes
        self._basis: Array | None = None

    def find_basis(self, budget: Budget) -> None:
        """Span the null space by probes, if it is small and has no groups to exploit.

        The rows are then as hard to solve as the columns were, and a probe is cheap if
        the columns have a factor.
        """
        if not 0 < len(self._members) == len(self._sizes):
            return
        members, n_rows = self._members, len(self._columns.roots)
        # The basis may take as much memory as the factor.
        limit = min(max(SMALL_FACTOR // len(members), 1), MAX_BASIS_SIZE)
        if len(members) - n_rows > limit:
            return
        basis, probe = np.empty((0, len(members))), self._probe[members]
        while len(basis) <= limit and self._probe_stop.converged:
            for _ in range(2):  # The second pass removes what rounding left.
                probe = probe - basis @ probe @ basis
            if norm(probe) <= VANISHED:
                self._basis = basis.T
                return
            basis = np.vstack([basis, probe / norm(probe)])
            probe = self._draw_null_vector(budget)[members]

    def shorten(self, x: Array, positive: bool, budget: Budget) -> Stop:
        """Change x in place, unless the sweeps do not finish."""
        scale = self._columns.scale[self._members]
        coef, length = x[self._members] * scale, norm(x * self._columns.scale)
        if not (self._probe_stop.converged and coef.any()):
            return self._probe_stop
        if self._basis is not None:
            q, r = np.linalg.qr(self._basis * scale[:, np.newaxis])
            x[self._members] -= self._basis @ solve_triangular(r, coef @ q)
            return self._probe_stop
        budget.progress.report("sweeping over the rows, for the answer of least norm")
        # In a group of size s, coef = d + t / √s, where d = coef − min(coef) is fixed
        # and t ≥ 0 keeps coef ≥ 0. Then ‖coef‖² is (t − centre)² plus a constant, with
        # centre = −√s mean(d).
        coef, roots = coef / length, np.sqrt(self._sizes)
        minima = np.minimum.reduceat(coef, self._firsts)
        centre = (minima - np.add.reduceat(coef, self._firsts) / self._sizes) * roots
        right = self._rows.times(minima * roots)
        duals = np.zeros(len(right))
        equations = Equations(self._rows, 0 * duals, right, -centre, clip_v=positive)
        # An error in x leaves at least this much residual, if no row is very faint.
        gain = COEF_SLACK * ASSUMED_SINGULAR_VALUE * equations.diagonal.max() ** 0.5

        def measure(residual: Array, _: Array) -> float:
            return float(norm(residual) / (gain or 1.0))

        stop = self._descend(equations, duals, measure, budget).run()
        if stop.converged:
            moved = equations.image(duals) / roots
            moved = np.maximum(moved, 0) if positive else moved
            coef = coef - np.repeat(minima, self._sizes) + np.repeat(moved, self._sizes)
            x[self._members] = coef * length / scale
        return stop

    def _draw_null_vector(self, budget: Budget) -> Array:
        """Fit b = 0 from a random start, of which only a null vector survives."""
        matrix, zeros = self._columns.matrix, np.zeros(len(self.free))
        equations = Equations(
            matrix, zeros, zeros, 0 * self._columns.roots, free=self.free
        )
        lengths = np.sqrt(matrix.squared_norms)
        probe = draw_probe(self.free, self._rng) / lengths
        first_size = norm(probe * lengths)

        def measure(gradient: Array, probe: Array) -> float:
            size = float(norm(probe * lengths))
            return float(norm(gradient / lengths) / first_size) * (size > VANISHED)

        descent = self._descend(equations, probe, measure, budget)
        self._probe_stop = descent.run(PROBE_TOL)
        if norm(probe * lengths) <= VANISHED:
            return zeros
        noise = self._columns.design.column_noise[self._columns.indices]
        gradient = descent.gradient_norm
        if descent.by_blocks:  # These go on until only the rounding of float64 is left.
            noise, gradient = 0 * noise, 0.0
        sizes = probe * lengths, noise, equations.curvature(probe) ** 0.5, gradient
        if self._probe_stop.converged and not is_null_vector(*sizes):
            self._probe_stop = Stop.ILL_CONDITIONED
        return probe * self._probe_stop.converged

    def _find_groups(self, members: Array, probe: Array, budget: Budget) -> Array:
        """Number the members so that those with equal entries in all probes agree."""
        groups, chance = np.zeros(len(members), np.intp), 1.0
        while True:
            values = (probe * self._columns.scale)[members]
            order = np.lexsort([values, groups])
            is_new = _differs_from_previous(values[order], EQUAL_ENTRIES)
            is_new |= np.diff(groups[order], prepend=0) > 0
            groups[order] = np.cumsum(is_new) - 1
            n_groups, chance = groups.max(initial=0) + 1, chance * EQUAL_ENTRIES
            if 2 * n_groups > len(members):  # merging would save little
                return np.arange(len(members))
            # Two standard normal numbers agree to a fraction f about once in π / f.
            if n_groups**2 / 2 * chance / np.pi <= MAX_MERGE_RISK:
                return groups
            probe = self._draw_null_vector(budget)

    @cached_property
    def _rows(self) -> CentredMatrix:
        """The distinct unweighted rows, with one column for each group.

        The differences from any one row span what the centred rows do, and those from
        the shortest row are at most twice as long as the rows.
        """
        columns, stored = self._columns, self._columns.matrix.stored
        factors = self._sizes.repeat(self._sizes) ** -0.5 / columns.scale[self._members]
        factors /= factors.max()
        bounds = np.append(self._firsts, len(factors)).astype(stored.indptr.dtype)
        merge = sparse.csr_array(
            (factors, self._members.astype(bounds.dtype), bounds),
            (len(self._firsts), stored.shape[0]),
        )
        # Rows are told apart by their products with a random vector.
        key = self._rng.random(len(self._firsts))
        key /= np.maximum.reduceat(factors, self._firsts)
        products = stored.T @ (merge.T @ key) / columns.roots
        # Most rows equal the one before them, and are dropped before the costly sort.
        distinct = np.flatnonzero(_differs_from_previous(products))
        distinct = distinct[products[distinct].argsort()]
        distinct = distinct[_differs_from_previous(products[distinct])]
        terms = stored[:, distinct]
        terms.data /= columns.roots[distinct][terms.indices]
        # The sums themselves can all be rounding, as when each row holds +1 and −1.
        largest = (merge @ abs(terms)).max(axis=1).toarray().ravel()
        rows: Matrix = (merge @ terms).T.tocsr()
        if columns.matrix.q is not None:
            rows = rows - rows[np.full(len(distinct), np.diff(rows.indptr).argmin())]
        rows.data[np.abs(rows.data) <= CANCELLED * largest[rows.indices]] = 0
        rows.eliminate_zeros()
        return CentredMatrix(rows)


def _differs_from_previous(values: Array, by: float = ROUNDING_MARGIN * EPS) -> Array:
    return np.abs(np.diff(values, prepend=np.inf)) > by * np.abs(values)
