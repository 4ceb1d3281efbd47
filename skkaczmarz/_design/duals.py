"""Passes over the consistent system A x + ridge z = b with x = Aᵀ z.

Its solution x is the ridge fit, or for ridge = 0 the exact fit of least norm. The
duals z have one row a target and one column a row of X.
"""

import numpy as np
from numpy.random import Generator

from .._data.store import Block
from .._kernels import rk
from .._kernels.passes import residual_products
from .._utils.numerics import reciprocal
from .._utils.random import draw_seed
from .._utils.typing import Array
from .design import Design, Standardisation


def sweep(
    design: Design, ridge: float, x: Array, duals: Array, rng: Generator
) -> tuple[Array, Array, Array]:
    """Project onto every row once, in a shuffled order.

    Returns the new x and duals, and for each target the sums of squares of the
    residuals met and of the step lengths.
    """
    store, duals, sums = design.store, duals.copy(), np.zeros((2, len(x)))
    for index in rng.permutation(len(store.bounds) - 1):
        span = slice(*store.bounds[index : index + 2])
        x, duals[:, span], block_sums = store.run(
            index,
            _sweep_block,
            design.standardisation,
            ridge,
            x,
            duals[:, span],
            draw_seed(rng),
        )
        sums += block_sums
    return x, duals, sums


def to_primal(design: Design, duals: Array) -> tuple[Array, Array]:
    """Return Aᵀ z and b · z."""
    shape = (len(duals), design.n_columns + 1)
    sums = design.store.total(_add_primal, shape, design.standardisation, duals)
    return sums[:, :-1] * design.scale, sums[:, -1]


def residual_norms(design: Design, ridge: float, x: Array, duals: Array) -> Array:
    """Return ‖b − A x − ridge z‖."""
    arguments = (design.standardisation, x * design.scale, ridge * duals)
    return np.sqrt(design.store.total(_add_squares, (len(x),), *arguments))


def _sweep_block(
    block: Block,
    standardisation: Standardisation,
    ridge: float,
    x: Array,
    duals: Array,
    seed: int,
) -> tuple[Array, Array, Array]:
    x, duals = x.copy(), duals.copy()
    order = np.random.default_rng(seed).permutation(len(block.y))
    targets = standardisation.targets(block.y)
    sums = rk.sweep(
        standardisation.rows(block), order, block.weights, targets, ridge, x, duals
    )
    return x, duals, sums


def _unweighted(block: Block, duals: Array) -> Array:
    """Return the block's duals as targets, which the kernels will weight."""
    own = duals[:, block.first_row : block.first_row + len(block.y)]
    if block.weights is not None:
        own = own * reciprocal(np.sqrt(block.weights))
    return np.ascontiguousarray(own.T)


def _add_primal(
    block: Block, out: Array, standardisation: Standardisation, duals: Array
) -> None:
    own, origin = (
        _unweighted(block, duals),
        np.zeros((len(duals), len(standardisation.shift))),
    )
    out[:, :-1] += residual_products(
        standardisation.rows(block), block.weights, own, origin
    )[0]
    weights = block.row_weights()
    kept = weights > 0
    out[:, -1] += weights[kept] @ (own[kept] * standardisation.targets(block.y[kept]))


def _add_squares(
    block: Block,
    out: Array,
    standardisation: Standardisation,
    vectors: Array,
    slack: Array,
) -> None:
    targets = standardisation.targets(block.y) - _unweighted(block, slack)
    out += residual_products(
        standardisation.rows(block), block.weights, targets, vectors
    )[1]
