"""All of H and Aᵀb for dense X, from products of columns that add up over the rows.

A cross-validation forms them once for each fold. The sum over the other folds gives a
fold's design, H and Aᵀb without another pass. Subtracting the fold from the total would
instead cancel the digits of the others if it held outliers.
"""

from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .._data.products import centred_chunks
from .._data.store import Block, Store
from .._utils.numerics import ENTRIES_PER_BATCH, spans
from .._utils.typing import Array
from .design import Design, Standardisation
from .gram import Gram
from .moments import MIN_SQUARES, Moments


class CrossProducts(NamedTuple):
    """The weighted products of X's columns with those of [X, y], about their means."""

    moments: Moments  # of [X, y]
    products: Array

    @classmethod
    def of(cls, X: Array, y: Array, weights: Array, rows: Array) -> "CrossProducts":
        """Return those of some rows, whose weights are above zero."""
        batches = spans(len(rows), max(ENTRIES_PER_BATCH // X.shape[1], X.shape[1]))
        parts = (cls._of_batch(X, y, weights, rows[batch]) for batch in batches)
        return reduce(cls.merge, parts)

    @classmethod
    def _of_batch(
        cls, X: Array, y: Array, weights: Array, rows: Array
    ) -> "CrossProducts":
        n, weights = X.shape[1], weights[rows]
        Z = np.concatenate([X[rows], y[rows]], axis=1, dtype=np.float64)
        weight, origin = float(weights.sum()), Z[weights.argmax()].copy()
        Z -= origin
        Z -= (offset := weights.dot(Z) / weight)
        Z *= np.sqrt(weights)[:, np.newaxis]
        # BLAS halves the work of a matrix times its own transpose.
        products = Z.T.dot(Z)[:n] if y.shape[1] <= n else Z[:, :n].T @ Z
        return cls(
            Moments(weight, origin, offset, np.einsum("ij,ij->j", Z, Z)), products
        )

    def merge(self, other: "CrossProducts") -> "CrossProducts":
        """Return those of both sets of rows (Chan, Golub and LeVeque, 1983)."""
        first, second = self.moments, other.moments
        gap, moments = first.gap_to(second), first.merge(second)
        weighted = gap[: len(self.products)] * (
            first.weight * second.weight / moments.weight
        )
        products = weighted[:, np.newaxis] * gap
        products += self.products
        products += other.products
        return CrossProducts(moments, products)

    def design(
        self, store: Store, unit: float, alpha: float, fit_intercept: bool
    ) -> Design:
        """Return the design of a store of these rows. Our weights are in ``unit``."""
        ratio, n = unit / store.weight_unit, store.n_columns
        weight, origin, offset, squares = self.moments
        weight, squares = weight * ratio, squares * ratio * (squares > MIN_SQUARES)
        of_x = Moments(weight, origin[:n], offset[:n], squares[:n])
        of_y = Moments(weight, origin[n:], offset[n:], squares[n:])
        shift = of_x.mean * fit_intercept
        return Design.of_moments(
            store, shift, of_x, of_y, alpha, fit_intercept, store.dtype
        )

    def standardised(self, design: Design) -> tuple[Gram, Array]:
        """Return H and Aᵀb for such a design, which may have another penalty."""
        n, (weight, *_), products = design.n_columns, self.moments, self.products
        if not design.fit_intercept:
            mean = self.moments.mean
            products = products + np.outer(weight * mean[:n], mean)
        products = products * (design.moments.weight / weight)
        products[:, n:] *= design.standardisation.target_scale
        return _standardised(design, products)


def read_gram_and_correlations(design: Design) -> tuple[Gram, Array]:
    """Return all of H, and Aᵀb with a column a target, in one pass over dense X."""
    shape = design.n_columns, design.n_columns + design.n_targets
    products = design.store.total(_add_products, shape, design.standardisation)
    return _standardised(design, products)


def _add_products(block: Block, out: Array, standardisation: Standardisation) -> None:
    b, n = standardisation.targets(block.y), len(out)
    if block.weights is not None:
        b[block.weights == 0] = 0  # Such a row may hold anything.
        b *= np.sqrt(block.weights)[:, np.newaxis]
    for span, rows in centred_chunks(block, standardisation.shift, None, out, 0.5):
        out[:, :n] += rows.T.dot(rows)
        out[:, n:] += rows.T.dot(b[span])


def _standardised(design: Design, products: Array) -> tuple[Gram, Array]:
    """Scale the products of the centred columns with each other and with b."""
    n = len(products)
    products *= design.scale[:, np.newaxis]
    H = products[:, :n] * design.scale
    if design.alpha:
        H.flat[:: n + 1] += design.penalty
    return Gram(design, whole=H), products[:, n:]


def add_all_but_one(parts: list[CrossProducts]) -> list[CrossProducts]:
    """Return for each of two or more parts the sum of the others."""
    before = list(accumulate(parts[:-1], CrossProducts.merge))
    after = list(accumulate(parts[:0:-1], CrossProducts.merge))[::-1]
    return [after[0], *map(CrossProducts.merge, before, after[1:]), before[-1]]
