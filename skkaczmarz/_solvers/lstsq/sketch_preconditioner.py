"""A preconditioner from a sketch: coordinates in which H is nearly the identity.

If the sketch S A has the triangular factor R, the basis is B = R⁻¹, and A B has nearly
orthonormal columns (Rokhlin and Tygert, 2008). The coordinates span the row space of X
in the user's units and nothing else, so a solution in them is the one of least norm.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg

from ..._design.design import Design
from ..._design.factor import least_norm_span, rank_cutoffs
from ..._design.sketch import sketch
from ..._utils.linalg import invert_upper, product, solve_triangular
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array
from ..progress import Progress

# Cholesky squares the condition number. Up to this one, it still shows the rank.
MAX_CHOLESKY_CONDITION = 3e5


class SketchBasis(NamedTuple):
    """``basis`` has one row a column of X; ``dual_basis`` is there if it lacks rank."""

    basis: Array
    dual_basis: Array | None

    def restrict(self, x: Array) -> Array:
        """Return the point within the basis that has the fitted values of x."""
        if self.dual_basis is None:
            return x
        return product(product(x, self.dual_basis), self.basis.T)


def build_sketch_basis(
    design: Design, progress: Progress, rng: Generator
) -> SketchBasis:
    """Sketch the design, in one pass, and factorise the sketch."""
    live = design.scale > 0
    norms = design.column_norms[live]
    unit_scale = np.zeros(design.n_columns)
    unit_scale[live] = 1 / norms
    progress.report("sketching X for a preconditioner")
    rows = sketch(design.rescaled(unit_scale), rng)
    rows = rows if live.all() else rows[:, live]
    arguments = (rows, norms, design.column_noise[live], design.alpha)
    progress.report("factorising the sketch, of {:,} × {:,}".format(*rows.shape))
    flops = rows.size * min(rows.shape)
    basis, dual_basis = call_interruptibly(_factorise, *arguments, flops=flops)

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
    cutoffs = rank_cutoffs(noise)
    ridge = (alpha**0.5 / norms)[:, np.newaxis]
    if len(rows) >= len(norms):
        basis = _cholesky_basis(rows, cutoffs, ridge)
        if basis is not None:
            return SketchBasis(basis, None)
        rows = _triangular_factor(rows)
    span = least_norm_span(rows, norms, cutoffs)
    stacked = np.vstack([rows @ span, ridge * span]) if alpha else rows @ span
    factor = _triangular_factor(stacked)
    basis = solve_triangular(factor, span.T, trans="T").T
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
    return invert_upper(np.linalg.cholesky(gram).T)
