"""Shuffled Kaczmarz sweeps with Gearhart–Koshy acceleration, for wide designs.

With all columns on one scale, [A, √ridge I] is a consistent system whose solution of
least norm is the answer. A sweep that moves the point by d also tells how far the
solution lies along d, so the error can be made orthogonal to every such move.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._design.design import Design, reciprocal
from ..._design.duals import lift, residual_norms, sweep
from ..._design.moments import EPS
from ..._utils.typing import Array
from ..progress import Progress
from .stopping import COEF_SLACK, MAX_ROUNDING_ERROR, row_norms, stopping_measure

# The stored moves take no more than this.
WINDOW_BYTES = 2**26
MIN_WINDOW, MAX_WINDOW = 4, 512
# The error never grows on a consistent system. A residual this far above the best
# one means that the system is inconsistent or that rounding has taken over.
DIVERGENCE = 1e3
# Rounding in the early, long moves spoils the steps once they are this much shorter.
RESTART_REDUCTION = 1e-11
# How far above its typical size the rounding in a residual is expected to stay.
ROUNDING_MARGIN = 8
# A fraction of x outside the row space that is not worth another run.
HARMLESS_DRIFT = 1e-7


class Sweeps(NamedTuple):
    coef: Array
    duals: Array
    converged: bool


def solve(
    design: Design,
    duals: Array | None,
    progress: Progress,
    max_sweeps: int,
    rng: Generator,
) -> Sweeps:
    """Sweep from zero or from the duals of an earlier fit, which may be any."""
    design = design.with_common_scale(design.scale > 0)
    last_round = len(progress.history) + max_sweeps
    while True:
        sweeps = _run(design, duals, progress, last_round - len(progress.history), rng)
        if not (sweeps.converged and _has_drifted(design, sweeps, progress.tol)):
            return sweeps
        duals = sweeps.duals


def _has_drifted(design: Design, sweeps: Sweeps, tol: float) -> bool:
    """Tell whether x has left the row space, which no residual shows.

    Dependent rows, such as centred ones, give directions as weak as the ridge. The
    long steps along those magnify rounding. A run from the duals needs only short ones.
    """
    if not design.alpha:
        return False
    x, duals = design.from_coef(sweeps.coef), sweeps.duals
    drift = row_norms(x - lift(design, duals)[0])
    rounding = ROUNDING_MARGIN * EPS * design.n_live_columns**0.5 * row_norms(duals)
    allowed = max(COEF_SLACK * tol, HARMLESS_DRIFT) * row_norms(x)
    return bool((drift > allowed + rounding).any())


def _run(
    design: Design,
    duals: Array | None,
    progress: Progress,
    max_sweeps: int,
    rng: Generator,
) -> Sweeps:
    ridge, n = float(design.penalty.max()), design.n_columns
    point = _start(design, ridge, duals)  # x and the duals, side by side
    best, least = point.copy(), np.full(len(point), np.inf)
    moves = _Moves(point.shape, n, ridge)
    settled, restarted_at = np.zeros(len(point), bool), np.zeros(len(point))
    for _ in range(max_sweeps):
        x, z, (squares, travelled) = sweep(
            design, ridge, point[:, :n], point[:, n:], rng
        )
        progress.n_steps += design.store.n_weighted_rows
        swept, residual = np.hstack([x, z]), np.sqrt(squares)
        improved = ~settled & (residual < least)
        best[improved], least[improved] = swept[improved], residual[improved]
        stale = residual < RESTART_REDUCTION * restarted_at
        moves.forget(stale)
        restarted_at = np.where(stale, residual, np.maximum(residual, restarted_at))
        point += moves.accelerate((swept - point) * ~settled[:, np.newaxis], travelled)
        measure, floor = _judge(design, least, best[:, :n], moves.amplification)
        progress.record(measure.max())
        settled |= (measure <= progress.tol / 2) | (least <= floor / 2)
        if settled.all() or (residual > DIVERGENCE * least)[~settled].any():
            break
    x, z = np.ascontiguousarray(best[:, :n]), best[:, n:].copy()
    converged = settled.all() and _verify(design, x, z, moves.amplification, progress)
    return Sweeps(design.to_coef(x), z, bool(converged))


def _start(design: Design, ridge: float, duals: Array | None) -> Array:
    """Return the best multiple of the duals, which is never worse than zero."""
    shape = (design.n_targets, design.store.n_rows)
    if duals is None or duals.shape != shape:
        return np.zeros((shape[0], design.n_columns + shape[1]))
    x, along = lift(design, duals)
    factor = along * reciprocal(row_norms(x) ** 2 + ridge * row_norms(duals) ** 2)
    return factor[:, np.newaxis] * np.hstack([x, duals])


def _judge(
    design: Design, residual: Array, x: Array, amplification: Array
) -> tuple[Array, Array]:
    """Return the stopping measure, and the residual that rounding alone explains."""
    terms = row_norms(x * design.column_norms * design.scale)
    floor = np.minimum(ROUNDING_MARGIN * EPS * (1 + terms), MAX_ROUNDING_ERROR)
    return stopping_measure(residual, amplification * residual, row_norms(x)), floor


def _verify(
    design: Design, x: Array, duals: Array, amplification: Array, progress: Progress
) -> bool:
    """Judge by the true residual, which bounds the error of the fitted values."""
    residual = residual_norms(design, design.penalty.max(), x, duals)
    measure, floor = _judge(design, residual, x, amplification)
    progress.amend(measure.max())
    return bool(((measure <= progress.tol) | (residual <= floor)).all())


class _Moves:
    """For each target, the latest moves, orthonormal in (x, √ridge z)."""

    def __init__(self, shape: tuple[int, ...], n_columns: int, ridge: float) -> None:
        n_targets, length = shape
        affordable = WINDOW_BYTES // (8 * n_targets * length)
        self._limit = min(max(affordable, MIN_WINDOW), MAX_WINDOW)
        self._moves = np.zeros((n_targets, MIN_WINDOW, length))
        self._n_added = 0
        self._n_columns = n_columns
        self._metric = np.where(np.arange(length) < n_columns, 1.0, ridge)
        # The most that x has moved for a unit change of the residual.
        self.amplification = np.zeros(n_targets)

    def forget(self, targets: Array) -> None:
        self._moves[targets] = 0

    def accelerate(self, move: Array, travelled: Array) -> Array:
        """Return the step of least error, from a sweep's move and Σ‖projection‖²."""
        along = (travelled + move**2 @ self._metric) / 2
        earlier = self._moves[:, : self._n_added]
        overlaps = earlier @ (move * self._metric)[:, :, np.newaxis]
        move = move - (overlaps.swapaxes(1, 2) @ earlier)[:, 0]
        factor = reciprocal(np.sqrt(move**2 @ self._metric))
        move *= factor[:, np.newaxis]
        x, z = np.hsplit(move, [self._n_columns])
        self.amplification = np.maximum(self.amplification, row_norms(x) * row_norms(z))
        if self._n_added == self._moves.shape[1] <= self._limit // 2:
            self._moves = np.concatenate([self._moves, self._moves], axis=1)
        self._moves[:, self._n_added % self._moves.shape[1]] = move
        self._n_added += 1
        return move * (along * factor)[:, np.newaxis]
