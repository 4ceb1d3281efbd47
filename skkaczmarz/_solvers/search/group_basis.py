"""Better columns for groups that a Gram matrix cannot resolve.

The cube of a year differs from a combination of the year and its square by a millionth
of its norm. H holds the square of that, which is lost in rounding, so the search would
not see what the group can fit. A QR factorisation keeps those digits. The search
therefore gets a copy of X with such groups rotated to nearly orthogonal columns.
A rotation changes neither the span of a group nor the norm of its coefficients.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from ..._design.design import Design
from ..._design.factor import (
    MIN_RANK_CUTOFF,
    NOISE_MULTIPLE,
    rank_cutoffs,
    triangular_factor,
)
from ..._design.gram import Gram
from ..._utils.linalg import pivoted_qr
from ..._utils.numerics import ONLY_ROUNDING
from ..._utils.typing import Array, Matrix
from .quadratic import Quadratic
from .variables import Groups

# If a group's block of H has an eigenvalue below this, the next may be out of reach.
SMALL_EIGENVALUE = 1e-6
# On wide X, other groups explain most of any direction of a group. If it is smaller
# than this, the final fit would take the rest for rounding, so the search must too.
MIN_WIDE_DIRECTION = 100 * MIN_RANK_CUTOFF
# The groups' own blocks of H are cut from blocks of about this many columns. Wider ones
# would waste more products between groups, and narrower ones would need more passes.
COLUMNS_PER_PASS = 128


def resolve_groups(
    design: Design, groups: Groups, quadratic: Quadratic
) -> tuple[Design, Groups, Quadratic]:
    """Return the design to search, its groups, and its quadratic with their blocks.

    In the result, the columns of a group are clearly independent or exactly dependent.
    """
    blocks = _own_blocks(groups, quadratic.gram)
    unresolved = _find_unresolved(design, groups, blocks, quadratic.gram.rounding)
    if len(unresolved):
        design = _rotated(design, groups, unresolved)
        groups = Groups(design.scale > 0, groups.labels)
        quadratic = Quadratic.of(design, whole=groups.is_narrow)
        blocks = _own_blocks(groups, quadratic.gram)
    return design, groups, quadratic._replace(group_blocks=blocks)


def _own_blocks(groups: Groups, gram: Gram) -> Array:
    everyone = np.arange(groups.count)
    (cuts,) = np.diff(groups.bounds(everyone)[:-1] // COLUMNS_PER_PASS).nonzero()
    blocks = []
    for some in np.split(everyone, cuts + 1):
        labels = groups.labels[columns := groups.columns_of(some)]
        blocks.append(gram.block(columns)[labels[:, np.newaxis] == labels])
    return np.concatenate(blocks)


def _find_unresolved(
    design: Design, groups: Groups, blocks: Array, rounding: float
) -> Array:
    """Return the groups whose columns are nearly dependent, but not exactly."""
    unresolved = np.zeros(groups.count, bool)
    # For each group, a direction in which H shows no norm, and the error of that norm.
    direction, errors = np.zeros(groups.n_columns), np.zeros(groups.count)
    for width in np.unique(groups.widths[groups.widths > 1]).tolist():
        (alike,) = np.nonzero(groups.widths == width)
        columns = groups.columns_of(alike).reshape(-1, width)
        own = blocks[groups.block_starts[alike, np.newaxis] + np.arange(width**2)]
        penalty = design.penalty[columns]
        own[:, :: width + 1] -= penalty
        values, vectors = np.linalg.eigh(own.reshape(-1, width, width))
        small = values + np.einsum("gij,gi->gj", vectors**2, penalty) < SMALL_EIGENVALUE
        unseen = small & (values <= ONLY_ROUNDING * rounding)
        unresolved[alike] = (small & ~unseen).any(axis=1)
        direction[columns] = np.einsum("gij,gj->gi", vectors, unseen)
        gaps = np.maximum(np.where(unseen, 1, values).min(axis=1), SMALL_EIGENVALUE)
        errors[alike] = unseen.sum(axis=1) * rounding / np.sqrt(gaps)
    direction[~groups.live_columns] = 0
    (suspects,) = np.nonzero(groups.mask_of(direction != 0) & ~unresolved)
    if len(suspects):
        cutoffs = np.maximum(NOISE_MULTIPLE * design.column_noise, MIN_RANK_CUTOFF)
        errors += groups.sums(np.abs(direction) * cutoffs)
        unresolved[_with_a_norm(design, groups, suspects, direction, errors)] = True
    return np.flatnonzero(unresolved)


def _with_a_norm(
    design: Design, groups: Groups, suspects: Array, direction: Array, errors: Array
) -> list[int]:
    """Return the groups in whose part of a direction the rows of A have a norm.

    As with one-hot codes, usually none has, which one pass over X shows for them all.
    """
    x, columns = np.zeros((1, groups.n_columns)), groups.columns_of(suspects)
    x[0, columns] = direction[columns]
    _, (square,) = design.with_alpha(0.0).homogeneous.gradient(x)
    if square <= np.sum(errors[suspects] ** 2):
        return []
    if len(suspects) == 1:
        return suspects.tolist()
    halves = np.array_split(suspects, 2)
    return [
        g for h in halves for g in _with_a_norm(design, groups, h, direction, errors)
    ]


def _rotated(design: Design, groups: Groups, chosen: Array) -> Design:
    """Return the design with each chosen group times its own rotation."""
    of_groups = [groups.columns_of(group) for group in chosen[:, np.newaxis]]
    of_groups = [columns[groups.live_columns[columns]] for columns in of_groups]
    blocks = [sparse.csr_array(_rotation(design, columns)) for columns in of_groups]
    rotations = sparse.block_diag(blocks, "csr")
    columns = np.concatenate(of_groups)
    shift = design.standardisation.shift[columns]
    store = design.store.transformed(_rotate, columns, shift, rotations)
    alpha = design.alpha * design.store.weight_unit
    rotated = Design.measure(store, alpha=alpha, fit_intercept=design.fit_intercept)
    return replace(rotated, dtype=design.dtype)


def _rotation(design: Design, columns: Array) -> Array:
    """Return an orthonormal basis of the row space of some columns of X, and zeros.

    It is the P of the decomposition X = Q L Pᵀ (Stewart, "The QLP approximation to the
    singular value decomposition", 1999), so X P has nearly orthogonal columns.
    """
    norms = design.column_norms[columns]
    factor = triangular_factor(design.with_alpha(0.0).homogeneous, columns)
    cutoffs = rank_cutoffs(design.column_noise[columns])
    if design.is_wide:
        cutoffs = np.maximum(cutoffs, MIN_WIDE_DIRECTION)
    _, R, order, rank = pivoted_qr(factor / (norms * design.scale[columns]), cutoffs)
    rows = R[:rank, order.argsort()] * cutoffs * norms  # in the units of X
    _, R, order, _ = pivoted_qr(rows)
    rotation = np.zeros((len(columns), len(columns)))
    rotation[order, :rank] = linalg.qr(R.T, mode="economic")[0]
    return rotation


def _rotate(X: Matrix, columns: Array, shift: Array, rotations: Matrix) -> Matrix:
    if not sparse.issparse(X):
        X = np.array(X, np.float64)
        X[:, columns] = (X[:, columns] - shift) @ rotations
        return X
    rotated = sparse.csr_array((X[:, columns].toarray() - shift) @ rotations)
    order = np.arange(X.shape[1])
    order[columns] = X.shape[1] + np.arange(len(columns))
    return sparse.hstack([X, rotated], "csr")[:, order].sorted_indices()
