"""Recursive least squares in its QR form (Gentleman, 1973): a block projection a chunk.

If x fits the earlier rows, whose triangular factor is R, then the fit of all rows is

    argmin ‖R (x' − x)‖² + ‖b − A x'‖²,

the regularised projection of x onto the chunk's equations A x' = b in the norm of R.
One QR factorisation of R stacked on A computes it. The stream stores c = R x, not x.
If the rows so far barely determine some combination of the coefficients, x must leave
it out, but c keeps what they say about it for later. Each call therefore decides the
rank anew, by the rule of ``fit``.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..._data.memory import MemoryStore
from ..._design.design import Design
from ..._design.factor import (
    append_equations,
    append_rows,
    least_norm_span,
    rank_cutoffs,
)
from ..._design.moments import MIN_SQUARES
from ..._utils.linalg import pivoted_qr, solve_triangular
from ..._utils.numerics import EPS, reciprocal
from ..._utils.typing import Array
from .chunk import Chunk
from .state import Stream

# A stream is exact while no more columns than this have varied. R then takes 2 MiB,
# and adding a row to it takes about as long as reading that row from a text file.
MAX_EXACT_COLUMNS = 512
# Each update adds rounding errors to R, which could make dependent columns look
# independent. Over a million updates, a column of unit norm gained about EPS / 200 with
# each. The test of the rank allows for this much, which leaves a margin.
ROUNDING_PER_UPDATE = EPS / 16
# The correlations are always shrunk by this much, which keeps R invertible. Columns
# that depend on each other in one chunk need not have done so in the earlier rows.
MIN_SHRINKAGE = 1e-4


@dataclass(frozen=True)
class Factor:
    """Q R = X[:, columns] for all rows so far, centred and weighted, without Q."""

    chunk: Chunk
    columns: Array
    triangle: Array  # R
    rotated_targets: Array  # c = Qᵀ y, one column a target
    residual_norms: Array  # of y − Q c
    n_updates: int
    # A stream that was pickled in format 1 has the penalty's rows √alpha·I inside R.
    ridge_in_factor: bool

    @classmethod
    def resume(cls, chunk: Chunk, stream: Stream, columns: Array) -> "Factor":
        """Return the factor of the rows before the chunk."""
        rows, targets, residual_norms = earlier_equations(chunk, stream, columns)
        n_updates = stream.get("n_updates", 0)
        has_ridge = stream.get("ridge_in_factor", False)
        factor = cls(
            chunk, columns, rows, targets, residual_norms, n_updates, has_ridge
        )
        kept = stream.get("factor_columns")
        if kept is None or not np.array_equal(columns, kept):
            factor = factor._triangularised()
        if has_ridge:
            factor = factor._with_ridge_on(np.count_nonzero(rows, axis=0) == 0)
        return factor

    def save(self) -> Stream:
        return Stream(
            factor_columns=self.columns,
            factor=self.triangle,
            rotated_targets=self.rotated_targets,
            residual_norms=self.residual_norms,
            n_updates=self.n_updates,
            ridge_in_factor=self.ridge_in_factor,
        )

    def with_new_rows(self) -> "Factor":
        """Project onto the chunk's rows."""
        factor = self
        for X, y in self.chunk.batches(self.columns):
            factor = factor._with_equations(X, y)
        return factor

    def solve(self) -> Array:
        """Return the coefficients of least norm on ``columns``, one row a target."""
        if not len(self.columns):
            return self.rotated_targets.T
        norms, cutoffs = self._norms, rank_cutoffs(self._noise)
        # After this division, a singular value below 1 may be due to rounding alone.
        if _has_full_rank(self.triangle / (norms * cutoffs)):
            return self.solve_ridge(np.full(len(norms), self._alpha))
        return self._solve_least_norm(norms, cutoffs)

    def _solve_least_norm(self, norms: Array, cutoffs: Array) -> Array:
        """Solve within the row space of X, where the answer is unique."""
        rows = self.triangle / norms
        span = least_norm_span(rows, norms, cutoffs)
        ridge = np.zeros((span.shape[1],) * 2)
        if self._alpha:
            ridge = append_rows(ridge, (self._alpha**0.5 / norms)[:, np.newaxis] * span)
        zeros = np.zeros((len(ridge), self.chunk.n_targets))
        equations = append_equations(ridge, zeros, rows @ span, self.rotated_targets)
        return (span @ solve_triangular(*equations[:2])).T / norms

    def solve_ridge(self, penalty: Array) -> Array:
        """Return the fit with a penalty for each column; it must be unique."""
        triangle, rotated = self.triangle, self.rotated_targets
        if penalty.any():
            # The penalty's rows go above R. Householder QR stays accurate for rows of
            # very different sizes if the largest come first, as a strong penalty's do.
            ridge = np.diag(np.sqrt(penalty))
            triangle, rotated, _ = append_equations(
                ridge, 0 * rotated, triangle, rotated, triangular=True
            )
        return solve_triangular(triangle, rotated).T

    def design(self) -> Design:
        """Return a small problem with the objective of all rows on ``columns``."""
        if self.chunk.n_free_rows >= len(self.columns):
            rows = np.vstack([self.triangle, np.zeros(len(self.columns))])
            targets = np.vstack([self.rotated_targets, self.residual_norms])
        else:
            # There are fewer rows than columns. The solvers tell that from the shape of
            # the problem, so the square R is cut down to as many rows as its rank.
            basis = self._range_basis()
            rows, targets = basis.T @ self.triangle, basis.T @ self.rotated_targets
        return reduced_design(rows, targets, self._alpha, self._noise)

    @property
    def _alpha(self) -> float:
        return 0.0 if self.ridge_in_factor else self.chunk.alpha

    @property
    def _norms(self) -> Array:
        return self.chunk.column_norms[self.columns]

    @property
    def _noise(self) -> Array:
        """The rounding in each column of R, relative to its norm."""
        of_data = self.chunk.column_noise[self.columns]
        return of_data + ROUNDING_PER_UPDATE * self.n_updates

    def _range_basis(self) -> Array:
        """Return an orthonormal basis of the range of R, with at least one vector."""
        cutoffs = rank_cutoffs(self._noise) * self._norms
        Q, _, _, rank = pivoted_qr(self.triangle * reciprocal(cutoffs))
        return Q[:, : max(rank, 1)]

    def _triangularised(self) -> "Factor":
        """Make R square and triangular again after columns were added or removed."""
        n = len(self.columns)
        no_targets = np.zeros((n, self.chunk.n_targets))
        empty = replace(self, triangle=np.zeros((n, n)), rotated_targets=no_targets)
        return empty._with_equations(self.triangle, self.rotated_targets)

    def _with_ridge_on(self, lacking: Array) -> "Factor":
        """Add the rows of alpha for the masked columns, which were constant so far."""
        ridge = self.chunk.alpha**0.5 * np.eye(len(self.columns))[lacking]
        return self._with_equations(ridge, np.zeros((len(ridge), self.chunk.n_targets)))

    def _with_equations(self, rows: Array, targets: Array) -> "Factor":
        triangle, rotated, norms = append_equations(
            self.triangle, self.rotated_targets, rows, targets
        )
        return replace(
            self,
            triangle=triangle,
            rotated_targets=rotated,
            residual_norms=np.hypot(self.residual_norms, norms),
            n_updates=self.n_updates + 1,
        )


def _has_full_rank(triangle: Array) -> bool:
    """Tell whether ‖R⁻¹‖_F < 1, which puts every singular value above 1.

    That is far cheaper than the pivoted QR that decides the other cases.
    """
    inverse, singular = lapack.dtrtri(triangle, overwrite_c=True)
    with np.errstate(over="ignore", invalid="ignore"):
        return not singular and bool(np.linalg.norm(inverse) < 1)


def earlier_equations(
    chunk: Chunk, stream: Stream, columns: Array
) -> tuple[Array, Array, Array]:
    """Return R on these columns, c, and the norm of each target that c leaves out.

    The equations R coef = c have the objective of the earlier rows, up to a constant.
    An exact stream has stored them. ``fit`` stores only the columns' norms, so after it
    their correlations are estimated from the next chunk, with linear shrinkage towards
    the identity (as in Ledoit and Wolf, 2004, but by an amount set by its shape).
    """
    if "factor" in stream:
        root = chunk.reweighting**0.5
        rows = _on_columns(stream["factor"] * root, stream["factor_columns"], columns)
        return rows, stream["rotated_targets"] * root, stream["residual_norms"] * root
    unknown = np.zeros(chunk.n_targets)
    if not chunk.earlier_norms[columns].any():
        return np.zeros((0, len(columns))), np.zeros((0, chunk.n_targets)), unknown
    factor = _estimate_correlation_factor(chunk, columns) * chunk.earlier_norms[columns]
    # The fit solved (Rᵀ R + alpha) coef = Rᵀ c, which gives c.
    coef = stream["coef"][:, columns].T
    invertible = factor + np.diag(factor.diagonal() == 0)
    shrunk = linalg.solve_triangular(invertible, chunk.alpha * coef, trans="T")
    return factor, factor @ coef + shrunk, unknown


def _on_columns(rows: Array, present: Array, wanted: Array) -> Array:
    """Return the wanted columns, with zeros for those that were constant so far."""
    if np.array_equal(present, wanted):
        return rows
    _, source, target = np.intersect1d(present, wanted, return_indices=True)
    result = np.zeros((len(rows), len(wanted)))
    result[:, target] = rows[:, source]
    return result


def _estimate_correlation_factor(chunk: Chunk, columns: Array) -> Array:
    factor = np.zeros((len(columns), len(columns)))
    for X, _ in chunk.batches(columns):
        factor = append_rows(factor, X)
    norms = np.linalg.norm(factor, axis=0)
    shrinkage = np.exp((1 - chunk.store.n_weighted_rows) / len(columns))
    kept = (norms > 0) * (1 - max(shrinkage, MIN_SHRINKAGE))
    correlated = factor * (np.sqrt(kept) * reciprocal(norms))
    return append_rows(np.diag(np.sqrt(1 - kept)), correlated)


def reduced_design(rows: Array, targets: Array, alpha: float, noise: Array) -> Design:
    """Return a factor's rows as a small problem that the solvers of ``fit`` take.

    They judge dependence against the ``noise`` of the original columns, which is larger
    for float32 and for a large mean, and cannot be read from the factor.
    """
    store = MemoryStore(_without_faded(rows), _without_faded(targets), None)
    design = Design.measure(store, alpha=alpha, fit_intercept=False)
    return replace(design, given_noise=noise)


def _without_faded(columns: Array) -> Array:
    """Set to zero the columns whose squares are close to underflow.

    They arise when the weights keep growing, so that the rows in which a column last
    varied count for almost nothing.
    """
    # Design.measure would refuse such columns. It tests the squared differences from
    # one row, which can be smaller than the squares here, so the threshold is higher.
    return columns * ((columns**2).sum(axis=0) > 4 * len(columns) * MIN_SQUARES)
