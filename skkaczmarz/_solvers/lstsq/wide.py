"""Shuffled Kaczmarz sweeps with Gearhart and Koshy's (1989) acceleration, for wide X.

With all columns on one scale, [A, √ridge I] is a consistent system whose solution of
least norm x* is the answer. A sweep that moves x by d, in steps sᵢ, also tells how far
x* lies along d:

    (x* − x)·d = (Σ‖sᵢ‖² + ‖d‖²) / 2.

So the error can be made orthogonal to all recent moves (arXiv:2311.18305).
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._design.duals import residual_norms, sweep, to_primal
from ..._utils.numerics import EPS, reciprocal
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
    spare_rounds = max(progress.rounds_left - max_sweeps, 0)
    while True:
        run = _Run(design, duals, progress)
        while progress.rounds_left > spare_rounds and run.is_running():
            run.sweep(rng)
        sweeps = run.finish()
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
    drift = row_norms(x - to_primal(design, duals)[0])
    rounding = ROUNDING_MARGIN * EPS * design.n_live_columns**0.5 * row_norms(duals)
    allowed = max(COEF_SLACK * tol, HARMLESS_DRIFT) * row_norms(x)
    return bool((drift > allowed + rounding).any())


class _Run:
    """Sweeps from one start. A point holds x, then its duals, for each target."""

    def __init__(self, design: Design, duals: Array | None, progress: Progress) -> None:
        self._design, self._progress, self._n = design, progress, design.n_columns
        self._ridge = float(design.penalty.max())
        self._point = self._start(duals)
        self._best, self._least = self._point.copy(), np.full(design.n_targets, np.inf)
        self._moves = _Moves(self._point.shape, self._n, self._ridge)
        self._settled, self._diverged = np.zeros(design.n_targets, bool), False

    def is_running(self) -> bool:
        return not (self._settled.all() or self._diverged)

    def sweep(self, rng: Generator) -> None:
        design, point, least, moving = (
            self._design,
            self._point,
            self._least,
            ~self._settled,
        )
        x, z, (squares, travelled) = sweep(
            design, self._ridge, point[:, : self._n], point[:, self._n :], rng
        )
        swept, residual = np.hstack([x, z]), np.sqrt(squares)
        improved = moving & (residual < least)
        self._best[improved], least[improved] = swept[improved], residual[improved]
        self._moves.forget_if_stale(residual)
        point += self._moves.accelerate(
            (swept - point) * moving[:, np.newaxis], travelled
        )
        measure, floor = self._judge(least)
        self._settled |= (measure <= self._progress.tol / 2) | (least <= floor / 2)
        self._diverged = bool((residual > DIVERGENCE * least)[~self._settled].any())
        self._progress.n_steps += design.store.n_weighted_rows
        self._progress.record(measure.max(), self._coef)

    def finish(self) -> Sweeps:
        """Judge by the true residual, which bounds the error of the fitted values."""
        x, duals = (part.copy() for part in np.hsplit(self._best, [self._n]))
        if not self._settled.all():
            return Sweeps(self._coef(), duals, False)
        residual = residual_norms(self._design, self._ridge, x, duals)
        measure, floor = self._judge(residual)
        self._progress.amend(measure.max())
        converged = (measure <= self._progress.tol) | (residual <= floor)
        return Sweeps(self._coef(), duals, bool(converged.all()))

    def _coef(self) -> Array:
        return self._design.to_coef(self._best[:, : self._n])

    def _start(self, duals: Array | None) -> Array:
        """Return the best multiple of the duals, which is never worse than zero."""
        shape = (self._design.n_targets, self._design.store.n_rows)
        if duals is None or duals.shape != shape:
            return np.zeros((shape[0], self._n + shape[1]))
        x, along = to_primal(self._design, duals)
        squares = row_norms(x) ** 2 + self._ridge * row_norms(duals) ** 2
        return (along * reciprocal(squares))[:, np.newaxis] * np.hstack([x, duals])

    def _judge(self, residual: Array) -> tuple[Array, Array]:
        """Return the stopping measure, and the residual that rounding explains."""
        x = self._best[:, : self._n]
        terms = row_norms(x * self._design.column_norms * self._design.scale)
        floor = np.minimum(ROUNDING_MARGIN * EPS * (1 + terms), MAX_ROUNDING_ERROR)
        x_error = self._moves.amplification * residual
        return stopping_measure(residual, x_error, row_norms(x)), floor


class _Moves:
    """For each target, the latest moves, orthonormal in (x, √ridge z)."""

    def __init__(self, shape: tuple[int, ...], n_columns: int, ridge: float) -> None:
        n_targets, length = shape
        affordable = WINDOW_BYTES // (8 * n_targets * length)
        self._limit = min(max(affordable, MIN_WINDOW), MAX_WINDOW)
        self._moves = np.zeros((n_targets, MIN_WINDOW, length))
        self._n_added, self._largest_residual = 0, np.zeros(n_targets)
        self._n_columns = n_columns
        self._weights = np.where(np.arange(length) < n_columns, 1.0, ridge)
        # The most that x has moved for a unit change of the residual.
        self.amplification = np.zeros(n_targets)

    def forget_if_stale(self, residual: Array) -> None:
        stale = residual < RESTART_REDUCTION * self._largest_residual
        self._moves[stale] = 0
        self._largest_residual = np.maximum(residual, self._largest_residual * ~stale)

    def accelerate(self, move: Array, travelled: Array) -> Array:
        """Return the step of least error, from a sweep's move and Σ‖projection‖²."""
        along = (travelled + move**2 @ self._weights) / 2
        earlier = self._moves[:, : self._n_added]
        overlaps = earlier @ (move * self._weights)[:, :, np.newaxis]
        move = move - (overlaps.swapaxes(1, 2) @ earlier)[:, 0]
        factor = reciprocal(np.sqrt(move**2 @ self._weights))
        move *= factor[:, np.newaxis]
        x, z = np.hsplit(move, [self._n_columns])
        self.amplification = np.maximum(self.amplification, row_norms(x) * row_norms(z))
        if self._n_added == self._moves.shape[1] <= self._limit // 2:
            self._moves = np.concatenate([self._moves, self._moves], axis=1)
        self._moves[:, self._n_added % self._moves.shape[1]] = move
        self._n_added += 1
        return move * (along * factor)[:, np.newaxis]
