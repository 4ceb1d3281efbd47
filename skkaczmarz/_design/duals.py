"""Passes over the system (A Aᵀ + ridge I) z = b, whose unknowns z are the duals.

x = Aᵀz is the ridge fit or, for ridge = 0, the exact fit of least norm. Duals and
residuals have one row for each target and one column for each row of X.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy import sparse

from .._data.compressed import targets_and_weights
from .._data.store import Block
from .._kernels import gauss_seidel, passes, rk
from .._utils.numerics import reciprocal, spans
from .._utils.typing import Array
from .design import Design, Standardisation

# Up to this many dense rows, their products cost at most a few dozen sweeps over X.
MAX_GRAM_ROWS = 1024
# They are summed over panels of this many columns, so that X is not copied.
PANEL_WIDTH = 512


@dataclass(frozen=True)
class DualSystem:
    """The rows of a design whose columns all have one scale, and so one penalty."""

    design: Design
    ridge: float
    roots: Array  # The square roots of the rows' weights.
    diagonal: Array  # That of A Aᵀ + ridge I, and zero for a row without weight.

    @classmethod
    def pose(
        cls, design: Design, unit_scale: Array, rng: Generator
    ) -> tuple["DualSystem", Array]:
        """Return the system and its b. ``unit_scale`` gives the columns unit norm."""
        store, standardisation = design.store, design.standardisation
        y, weights = targets_and_weights(store)
        kept, ridge = weights > 0, float(design.penalty.max())
        squares = np.concatenate(list(store.map(_squared_norms, standardisation)))
        diagonal = (np.where(kept, squares, 0) * weights + ridge) * kept
        # A row of weight zero may hold anything, and a row of zeros can fit nothing.
        b = np.where(diagonal > 0, standardisation.targets(y).T, 0)
        if store.sparse:
            keys = rng.random((2, design.n_columns)) * unit_scale
            b[:, kept] = _average_equal_rows(
                b[:, kept], weights[kept], _products(design, keys)[:, kept]
            )
        roots = np.sqrt(weights)
        return cls(design, ridge, roots, diagonal), np.ascontiguousarray(b * roots)

    def to_primal(self, z: Array) -> Array:
        """Return Aᵀz."""
        design, targets = self.design, z * reciprocal(self.roots)
        shape = len(z), design.n_columns
        sums = design.store.total(_add_primal, shape, design.standardisation, targets)
        return sums * design.scale

    def image(self, z: Array, x: Array) -> Array:
        """Return (A Aᵀ + ridge I) z, given x = Aᵀz."""
        products = _products(self.design, x * self.design.scale)
        return np.where(self.roots > 0, products, 0) * self.roots + self.ridge * z

    def sweep(self, residual: Array, rng: Generator) -> tuple[Array, Array]:
        """Project from zero onto all rows, shuffled; return the duals and their image.

        The residual takes the place of b.
        """
        if self._gram is not None:
            order = rng.permutation(self._live_rows)
            z, image = gauss_seidel.dense_sweep(self._gram, residual, order)
            return z, image
        design, targets = self.design, residual * reciprocal(self.roots)
        store, task = design.store, _sweep_sparse if design.store.sparse else _sweep
        x, z = np.zeros((len(residual), design.n_columns)), np.empty(residual.shape)
        for index in rng.permutation(len(store.bounds) - 1):
            span = slice(*store.bounds[index : index + 2])
            order = rng.permutation(np.flatnonzero(self.diagonal[span]))
            terms = self._terms[span] if store.sparse else self.ridge
            arguments = design.standardisation, terms, order, targets[:, span], x
            x, z[:, span] = store.run(index, task, *arguments)
        return z, self.image(z, x)

    @cached_property
    def _live_rows(self) -> Array:
        return np.flatnonzero(self.diagonal)

    @cached_property
    def _gram(self) -> Array | None:
        """A Aᵀ + ridge I, for few dense rows. A sweep then need not read X."""
        design, store = self.design, self.design.store
        if store.sparse or not store.in_place or store.n_rows > MAX_GRAM_ROWS:
            return None
        X, gram = store.take(np.arange(store.n_rows))[0], np.zeros(2 * [store.n_rows])
        for span in spans(design.n_columns, PANEL_WIDTH):
            panel = X[:, span] - design.standardisation.shift[span]
            panel[self.roots == 0] = 0  # A row of weight zero may hold anything.
            panel *= design.scale[span]
            gram += panel @ panel.T
        gram *= np.outer(self.roots, self.roots)
        np.fill_diagonal(gram, self.diagonal)
        return gram

    @cached_property
    def _terms(self) -> Array:
        """Describe the unweighted rows of a sparse X to ``gauss_seidel.sweep``."""
        design, shift = self.design, self.design.standardisation.shift
        length, squares = np.linalg.norm(shift), (self.roots * design.scale.max()) ** 2
        along = _products(design, shift[np.newaxis] / (length or 1.0))[0] + length
        penalties, inverses = (
            self.ridge * reciprocal(squares),
            reciprocal(self.diagonal),
        )
        lengths = np.full(len(along), length)
        return np.column_stack([lengths, along, penalties, squares * inverses])


def _average_equal_rows(targets: Array, weights: Array, keys: Array) -> Array:
    """Give rows with the same two keys the weighted mean of their targets.

    That keeps the minimisers, and makes repeated texts with different y consistent.
    """
    groups = np.unique(keys[0] + 1j * keys[1], return_inverse=True)[1]
    members = sparse.csr_array((weights, (groups, np.arange(len(groups)))))
    return ((members @ targets.T).T / np.bincount(groups, weights))[:, groups]


def _products(design: Design, vectors: Array) -> Array:
    """Return (X − shift) v for each vector v."""
    parts = design.store.map(_block_products, design.standardisation, vectors)
    return np.concatenate(list(parts), axis=1)


def _block_products(
    block: Block, standardisation: Standardisation, vectors: Array
) -> Array:
    if sparse.issparse(block.X):
        return (block.X @ vectors.T - vectors @ standardisation.shift).T
    return passes.dense_row_products(standardisation.rows(block), vectors)


def _squared_norms(block: Block, standardisation: Standardisation) -> Array:
    return passes.squared_norms(standardisation.rows(block))


def _sweep(
    block: Block,
    standardisation: Standardisation,
    ridge: float,
    order: Array,
    targets: Array,
    x: Array,
) -> tuple[Array, Array]:
    x, z, targets = x.copy(), np.zeros(targets.shape), np.ascontiguousarray(targets.T)
    rk.sweep(standardisation.rows(block), order, block.weights, targets, ridge, x, z)
    return x, z


def _sweep_sparse(
    block: Block,
    standardisation: Standardisation,
    terms: Array,
    order: Array,
    targets: Array,
    x: Array,
) -> tuple[Array, Array]:
    """Take the steps of ``_sweep`` on the stored values, which is twice as fast."""
    X, scale, shift = block.X, standardisation.scale.max(), standardisation.shift
    x, u, q = x.copy(), np.zeros(targets.shape), shift / (terms[0, 0] or 1.0)
    starts, values = X.indptr.astype(np.int64), X.data.astype(float, copy=False)
    for right, own_u, own_x in zip(targets / scale, u, x, strict=True):
        state = own_u, own_x, 0.0, q @ own_x, False, False
        swept = gauss_seidel.sweep(
            starts, X.indices, values, terms, right, order, *state
        )
        own_x -= swept[1] * q
    return x, u * reciprocal(np.sqrt(block.row_weights()) * scale)


def _add_primal(
    block: Block, out: Array, standardisation: Standardisation, targets: Array
) -> None:
    own = targets[:, block.first_row : block.first_row + len(block.y)].T
    out += passes.residual_products(
        standardisation.rows(block),
        block.weights,
        np.ascontiguousarray(own),
        np.zeros(out.shape),
    )[0]
