"""A preconditioner from a sketch: coordinates in which H is nearly the identity.

The coordinates span the row space of X in the user's units and nothing else, so a
solution in them is the one of least norm.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg

from ..._design.design import Design
from ..._design.moments import EPS
from ..._design.sketch import sketch
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array

# Cholesky squares the condition number. Up to this one, it still shows the rank.
MAX_CHOLESKY_CONDITION = 3e5
# A column that the others explain up to this fraction of its norm, or up to a multiple
# of its own rounding, depends on them. Sketching and QR leave errors near 1e-15.
MIN_RANK_CUTOFF, NOISE_MULTIPLE = 1e-13, 2
# The rounding in an entry of the triangular factor, for a column of unit norm.
FACTOR_ROUNDING = 16 * EPS
# Above these flops a factorisation could keep Ctrl-C waiting.
LONG_FACTORISATION = 1e8


class SketchBasis(NamedTuple):
    """``basis`` has one row a column of X; ``dual_basis`` is there if it lacks rank."""

    basis: Array
    dual_basis: Array | None

    def restrict(self, x: Array) -> Array:
        """Return the point within the basis that has the fitted values of x."""
        return x if self.dual_basis is None else x @ self.dual_basis @ self.basis.T


def build_sketch_basis(design: Design, rng: Generator) -> SketchBasis:
    """Sketch the design, in one pass, and factorise the sketch."""
    live = design.scale > 0
    norms = design.column_norms[live]
    unit_scale = np.zeros(design.n_columns)
    unit_scale[live] = 1 / norms
    rows = sketch(design.rescaled(unit_scale), rng)
    rows = rows if live.all() else rows[:, live]
    arguments = (rows, norms, design.column_noise[live], design.alpha)
    if rows.size * min(rows.shape) > LONG_FACTORISATION:
        basis, dual_basis = call_interruptibly(_factorise, *arguments)
    else:
        basis, dual_basis = _factorise(*arguments)

    def embedded(matrix: Array) -> Array:
        full = np.zeros((design.n_columns, matrix.shape[1]))
        full[live] = matrix
        return full

    shrinkage = (norms * design.scale[live])[:, np.newaxis]
    return SketchBasis(
        embedded(basis / shrinkage),
        None if dual_basis is None else embedded(dual_basis * shrinkage),
    )


def _factorise(rows: Array, norms: Array, noise: Array, alpha: float) -> SketchBasis:
    """Return the basis in the coordinates in which the columns have unit norm."""
    cutoffs = np.maximum(NOISE_MULTIPLE * noise, MIN_RANK_CUTOFF)
    ridge = (alpha**0.5 / norms)[:, np.newaxis]
    if len(rows) >= len(norms):
        basis = _cholesky_basis(rows, cutoffs, ridge)
        if basis is not None:
            return SketchBasis(basis, None)
        rows = _triangular_factor(rows)
    span = _least_norm_span(rows, norms, cutoffs)
    stacked = np.vstack([rows @ span, ridge * span]) if alpha else rows @ span
    factor = _triangular_factor(stacked)
    basis = linalg.solve_triangular(factor, span.T, trans="T", check_finite=False).T
    if span.shape[1] == len(norms):
        return SketchBasis(basis, None)
    return SketchBasis(basis, rows.T @ (rows @ basis) + ridge * (ridge * basis))


def _cholesky_basis(rows: Array, cutoffs: Array, ridge: Array) -> Array | None:
    """Return the basis the quick way, or None unless the rank is plainly full."""
    gram = rows.T @ rows
    try:
        basis = _inverse_factor(gram)
    except np.linalg.LinAlgError:
        return None
    limits = np.maximum(cutoffs, 1 / MAX_CHOLESKY_CONDITION)
    if not np.linalg.norm(limits[:, np.newaxis] * basis) < 1:
        return None
    if not ridge.any():
        return basis
    lengths = np.hypot(1, ridge)
    gram = gram / lengths / lengths.T + np.diagflat((ridge / lengths) ** 2)
    return _inverse_factor(gram) / lengths


def _triangular_factor(rows: Array) -> Array:
    return linalg.qr(rows, mode="raw", check_finite=False)[1]


def _inverse_factor(gram: Array) -> Array:
    return linalg.lapack.dtrtri(np.linalg.cholesky(gram).T)[0]


def _least_norm_span(rows: Array, norms: Array, cutoffs: Array) -> Array:
    """Return a basis of the points whose coefficients lie in the row space of X."""
    factor, order = linalg.qr(rows / cutoffs, mode="r", pivoting=True)
    rank = int(np.count_nonzero(np.abs(factor.diagonal()) > 1))
    if rank == len(norms):
        return np.eye(rank)
    inverse = linalg.lapack.dtrtri(factor[:rank, :rank])[0]
    combinations = inverse @ factor[:rank, rank:]  # of each dependent column
    # In the user's units, rounding in a combination could outweigh its true terms.
    errors = np.maximum(
        np.linalg.norm(factor[rank:, rank:], axis=0),
        FACTOR_ROUNDING / cutoffs[order[rank:]],
    )
    combinations[
        np.abs(combinations) <= np.outer(np.linalg.norm(inverse, axis=1), errors)
    ] = 0
    row_space = np.empty((len(norms), rank))
    row_space[order] = np.vstack([np.eye(rank), combinations.T])
    row_space *= (cutoffs * norms)[:, np.newaxis]
    # Elimination keeps unrelated groups of columns apart, whatever their scales.
    span = linalg.lu(row_space, permute_l=True)[0] * norms[:, np.newaxis]
    return span / np.abs(span).max(axis=0)
