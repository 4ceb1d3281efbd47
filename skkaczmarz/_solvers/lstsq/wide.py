"""Shuffled Kaczmarz sweeps inside flexible conjugate gradients, for wide X.

With all columns on one scale, the answer of least norm is x = Aᵀz, where the duals z
solve (A Aᵀ + ridge I) z = b. A sweep over the rows of that system is regularised ART
(Herman, Lent and Hurwitz, 1980). Each sweep on the residual gives a direction, which is
made conjugate to the earlier ones (Notay, 2000). Directions are stored as duals, one
number for each row, which on wide X is far less than one for each column.
"""

from contextlib import nullcontext
from itertools import count

import numpy as np
from numpy.random import Generator

from ..._design.duals import DualSystem
from ..._utils.numerics import (
    ENTRIES_PER_CHUNK,
    EPS,
    MAX_SCRATCH_ENTRIES,
    ROUNDING_MARGIN,
    reciprocal,
    spans,
)
from ..._utils.threads import serial_blas
from ..._utils.typing import Array
from ..conjugate import Window
from ..contract import Budget, LeastSquares
from ..solution import Stop
from .stopping import MAX_ROUNDING_ERROR, NEAR_ROUNDING, row_norms, stopping_measure

# A target's window holds this many numbers for each entry of X, which makes it cost
# about as much as a sweep. An X that fits in the cache counts as filling it.
WINDOW_PER_ENTRY = 4
# Without rounding, and with a full window, a system needs at most one sweep a row.
MAX_SWEEPS_PER_ROW = 4
# The error never grows on a consistent system. A residual this far above the best
# one means that the system is inconsistent or that rounding has taken over.
DIVERGENCE = 1e3
# Judging a sweep can take longer than the sweep. So between every so many, the measure
# is taken to follow the residual.
CHECK_PERIOD = 4
# The largest fraction of x that rounding may put outside the row space.
HARMLESS_DRIFT = 1e-7


def solve(problem: LeastSquares, budget: Budget) -> Stop:
    """Sweep from zero, or from the duals of an earlier fit, which may be any."""
    design = problem.design.with_common_scale(problem.design.scale > 0)
    system, b = DualSystem.pose(design, problem.design.scale, problem.rng)
    z, x = np.zeros(b.shape), np.zeros(design.coef_shape)
    if problem.duals is not None and problem.duals.shape == b.shape:
        z, x = _best_multiple(system, b, problem.duals)
    m, n_entries = b.shape[1], design.store.n_entries
    # A window holds two arrays: directions, and their images.
    numbers = WINDOW_PER_ENTRY * max(n_entries, ENTRIES_PER_CHUNK, m) // 2
    length = min(max(min(numbers, MAX_SCRATCH_ENTRIES) // m, 1), m)
    budget.max_sweeps = min(budget.max_sweeps, MAX_SWEEPS_PER_ROW * m)
    if design.store.sparse:
        budget.allow_long_rounds(n_entries)

    def solve_group(group: slice, own: Budget) -> Stop:
        run = _Run(system, b[group], x[group], z[group], own, problem.rng)

        def current() -> Array:
            shown = x.copy()
            shown[group] += system.to_primal(run.change)
            return design.to_coef(shown)

        own.current = current
        return run.solve(length)

    groups = spans(len(b), MAX_SCRATCH_ENTRIES // (m * length))
    # On sparse X, BLAS has only vectors to work on, and its threads would slow it.
    with serial_blas if design.store.sparse else nullcontext():
        stop = budget.share(groups, solve_group)
    problem.coef, problem.duals = design.to_coef(x), z
    return stop


def _best_multiple(system: DualSystem, b: Array, z: Array) -> tuple[Array, Array]:
    """Return the best multiple of some duals, which is no worse than zero, and Aᵀz."""
    z = z * (system.diagonal > 0)
    x = system.to_primal(z)
    curvature = _dots(x, x) + system.ridge * _dots(z, z)
    factor = (_dots(b, z) * reciprocal(curvature))[:, np.newaxis]
    return factor * z, factor * x


class _Run:
    """Improves x and z of some targets in place, by cycles from the true residual."""

    def __init__(
        self,
        system: DualSystem,
        b: Array,
        x: Array,
        z: Array,
        budget: Budget,
        rng: Generator,
    ) -> None:
        self._system, self._b, self._x, self._z = system, b, x, z
        self._budget, self._rng = budget, rng
        self._inverse_norms = reciprocal(np.sqrt(system.diagonal))
        self.change = np.zeros(z.shape)  # The present cycle has yet to add this to z.
        # The most that x has moved for a unit change of the residual. As ‖b‖ ≤ 1, that
        # is at least ‖x‖.
        self._amplification = row_norms(x)

    def solve(self, window_length: int) -> Stop:
        system, x, z = self._system, self._x, self._z
        previous = np.full(len(x), np.inf)
        column_norms = system.design.column_norms * system.design.scale
        while True:
            residual = self._b - system.image(z, x) if z.any() else self._b.copy()
            size, distance = row_norms(residual), self._distance(residual)
            measure = self._measure(size, row_norms(x))
            stalled = distance > previous / 2
            floor = ROUNDING_MARGIN * EPS * (1 + row_norms(x * column_norms))
            floor = np.where(stalled, NEAR_ROUNDING * floor, floor)
            done = measure <= self._budget.tol
            done |= size <= np.minimum(floor, MAX_ROUNDING_ERROR)
            if (done | stalled).all() or self._budget.spent:
                break
            window = Window(z.shape, window_length, shared=False)
            previous, change = distance, self._run_cycle(residual, ~done, window)
            z += change
            x += system.to_primal(change)
            self.change[:] = 0
        self._budget.close(measure.max())
        # Rounding in Aᵀz lies outside the row space, where no residual shows it.
        drift = EPS * row_norms(z * np.sqrt(system.diagonal))
        if (done & (drift <= HARMLESS_DRIFT * row_norms(x))).all():
            return self._budget.converged()
        return Stop.UNFINISHED

    def _run_cycle(self, residual: Array, active: Array, window: Window) -> Array:
        """Return the change of z that finished, or else left x nearest to the rows."""
        system, budget, change = self._system, self._budget, self.change
        best, least = np.zeros(change.shape), self._distance(residual)
        rounding = ROUNDING_MARGIN * EPS * system.diagonal.max()
        n_steps, ratio = system.design.store.n_weighted_rows, np.ones(len(change))
        for n_sweeps in count(1):
            direction, image = system.sweep(residual, self._rng)
            window.add(direction[:, np.newaxis], image[:, np.newaxis])
            step = (_dots(direction, residual) * active)[:, np.newaxis]
            change += step * direction
            residual -= step * image
            size = row_norms(residual)
            worst = max((ratio * size).tolist())
            budget.count_sweeps(1, n_steps, worst)
            if n_sweeps % CHECK_PERIOD and worst > budget.tol / 2 and not budget.spent:
                continue
            measure = self._estimate(direction, size)
            distance = self._distance(residual)
            ratio = measure * reciprocal(size)
            # Below the rounding of the images, the residual is no longer the true one.
            finished = measure <= budget.tol / 2
            finished |= size <= rounding * row_norms(change)
            keep = active & (finished | (distance < least))
            best[keep], least = change[keep], np.minimum(least, distance)
            active &= ~finished & (distance <= DIVERGENCE * least) & (step[:, 0] != 0)
            if budget.spent or not active.any():
                break
        return best

    def _distance(self, residual: Array) -> Array:
        """Return the norm of x's distances from the rows' hyperplanes."""
        return row_norms(residual * self._inverse_norms)

    def _measure(self, residual: Array, x_norm: Array) -> Array:
        return stopping_measure(residual, self._amplification * residual, x_norm)

    def _estimate(self, direction: Array, residual: Array) -> Array:
        """Return the measure within a cycle, given a direction of unit curvature."""
        ridge, z = self._system.ridge, self._z + self.change
        # Unit curvature means ‖Aᵀd‖² + ridge ‖d‖² = 1, and the residual changes by at
        # least 1 / ‖d‖ along d.
        squares = _dots(direction, direction)
        ratio = np.sqrt(np.maximum(1 - ridge * squares, 0) * squares)
        self._amplification = np.maximum(self._amplification, ratio)
        # Near the solution, ‖x‖² = z·b − ridge ‖z‖².
        x_norm = np.sqrt(np.maximum(_dots(z, self._b - ridge * z), 0))
        return self._measure(residual, x_norm)


def _dots(vectors: Array, others: Array) -> Array:
    return np.add.reduce(vectors * others, axis=1)
