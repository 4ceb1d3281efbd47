"""Projections onto new rows in the metric of the earlier ones.

Having fitted the earlier rows, the objective of a change d is ‖R d‖² + ‖r − A d‖²,
where R is the factor of their scatter and r the new residual. Its minimiser is the
projection of zero onto the equations A R⁻¹ z + slack = r, with z = R d. So the model
stays the least-squares fit of all rows, in whatever order they come.
"""

import numpy as np
from numpy.random import Generator
from scipy.linalg import blas

from ..._data.memory import MemoryStore
from ..._design.design import Design, reciprocal
from ..._design.factor import append_rows, append_zero_equations
from ..._kernels import rk
from ..._kernels.rows import Rows
from ..._utils.typing import Array
from ..nonnegative.solve import solve_nonnegative
from ..progress import Progress
from ..solution import Solution, Start, Stop
from .scatter import guess_earlier_factor
from .state import Chunk, Stream

# A ridge of this fraction of each column's norm, by X's bytes a number, keeps rounding
# from blowing up the coefficients of columns that depend on each other.
LEAST_DAMPING = {8: 1e-6, 4: 1e-4}
# As a column grows, so does that ridge. The addition pulls towards the coefficient
# so far, which biases least, but may cost no more than this fraction of the norm of y.
MAX_PULL = 1e-3
# A sweep shrinks the error by about exp(−1 / (1 + leverage)) or more. A row of higher
# leverage than this is taken alone, which needs one projection.
MAX_LEVERAGE = 4
# The sweeps end at this fraction of the residual, well within the second number.
SETTLED, MAX_SWEEPS = 1e-11, 300
# Rows to look at beyond twice those that were last taken together.
LOOKAHEAD = 8


def learn(chunk: Chunk, stream: Stream, progress: Progress, rng: Generator) -> Stream:
    """Return the coefficients and the metric with the chunk's rows in them."""
    x = chunk.from_coef(stream["coef"])
    factor, damping, x = _top_up(chunk, *_open_metric(chunk, stream), x)
    for batch in chunk.batches(np.arange(chunk.n_columns)):
        b, A = batch[:, : chunk.n_targets], batch[:, chunk.n_targets :]
        start, span = 0, len(A)
        while start < len(A):
            whitened = _whiten(factor, A[start : start + span])
            taken = slice(start, start + len(whitened))
            z = _project(whitened, b[taken] - A[taken] @ x.T, progress, rng)
            x += blas.dtrsm(1.0, factor, z.T).T
            factor = append_rows(factor, A[taken])
            start, span = taken.stop, 2 * len(whitened) + LOOKAHEAD
    lengths = reciprocal(chunk.scale)
    return Stream(
        coef=chunk.to_coef(x), metric=factor * lengths, damping=damping * lengths**2
    )


def constrain(
    stream: Stream, start: Array, progress: Progress, rng: Generator
) -> Solution:
    """Return the best coefficients at or above zero: the nearest in the metric."""
    metric, coef = stream["metric"], stream["coef"]
    if (coef >= 0).all():
        return Solution(coef, Stop.TOLERANCE)
    store = MemoryStore(metric, metric @ coef.T, None)
    design = Design.measure(store, alpha=0.0, fit_intercept=False)
    return solve_nonnegative(design, Start(start), progress, rng)


def _open_metric(chunk: Chunk, stream: Stream) -> tuple[Array, Array]:
    """Return the earlier rows' factor and its damping, in the chunk's units."""
    if "metric" in stream:
        scale = chunk.scale * chunk.reweighting**0.5
        return stream["metric"] * scale, stream["damping"] * scale**2
    factor = np.diag(np.sqrt(chunk.penalty))
    if chunk.earlier_norms.any():
        guess = guess_earlier_factor(chunk, np.arange(chunk.n_columns))
        factor = append_rows(factor, guess)
    return factor, chunk.penalty


def _top_up(
    chunk: Chunk, factor: Array, damping: Array, x: Array
) -> tuple[Array, Array, Array]:
    """Add the damping that the columns now lack; return the factor, damping and x.

    A column that was tiny so far can have a huge coefficient, which no step could
    cancel. So x is carried across as R x, which is no larger than y.
    """
    n, least = chunk.n_columns, LEAST_DAMPING[chunk.store.dtype.itemsize]
    # A constant column has a zero in every row, so any positive damping serves.
    wanted = chunk.penalty + (least * chunk.column_norms * chunk.scale) ** 2
    wanted[chunk.scale == 0] = 1
    (low,) = np.nonzero(wanted > 2 * damping)
    if not len(low):
        return factor, damping, x
    anchor = np.clip(x, -MAX_PULL / least, MAX_PULL / least)
    ridge_rows = np.zeros((len(low), n))
    ridge_rows[np.arange(len(low)), low] = np.sqrt(wanted[low] - damping[low])
    factor, beyond = append_zero_equations(factor, factor @ (x - anchor).T, ridge_rows)
    x = anchor + blas.dtrsm(1.0, factor, beyond).T
    return factor, np.where(wanted > 2 * damping, wanted, damping), x


def _whiten(factor: Array, rows: Array) -> Array:
    """Return, times R⁻¹, as many of the first rows as can be taken together."""
    whitened = blas.dtrsm(1.0, factor, rows.T, trans_a=1).T
    (high,) = np.nonzero(np.einsum("ij,ij->i", whitened, whitened) > MAX_LEVERAGE)
    return whitened[: max(high[0], 1)] if len(high) else whitened


def _project(
    whitened: Array, residuals: Array, progress: Progress, rng: Generator
) -> Array:
    """Sweep over the rows until z and the slack of each row satisfy all of them."""
    (n_rows, n_targets), rows = residuals.shape, Rows(whitened)
    residuals = np.ascontiguousarray(residuals)
    z, slack = np.zeros((n_targets, whitened.shape[1])), np.zeros((n_targets, n_rows))
    goal = SETTLED**2 * (residuals**2).sum(axis=0)
    for _ in range(MAX_SWEEPS):
        met = rk.sweep(rows, rng.permutation(n_rows), None, residuals, 1.0, z, slack)[0]
        progress.n_steps += n_rows
        if n_rows == 1 or (met <= goal).all():
            break
    return z
