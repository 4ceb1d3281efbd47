"""Flexible conjugate gradients (Notay, 2000) around shuffled Kaczmarz sweeps.

For large, wide, sparse X. The duals z solve (A Aᵀ + ridge I) z = b, and x = Aᵀz. A
sweep over its rows is regularised ART (Herman, Lent and Hurwitz, 1980). Each sweep on
the residual gives a direction, which is made conjugate to the earlier ones. Directions
are stored as duals, one entry a row. Storing moves of x, as ``wide`` does, would cost
more than the sweeps.
"""

from dataclasses import replace
from itertools import count

import numpy as np
from numpy.linalg import norm
from numpy.random import Generator

from ..._data.compressed import merge_equal_rows, targets_and_weights
from ..._design.design import Design
from ..._utils.numerics import EPS, reciprocal
from ..._utils.typing import Array, Matrix
from ..progress import Progress
from ..solution import Solution, Stop
from ..targets import solve_each_target
from .extended.equations import CentredMatrix, Equations
from .extended.rounds import Rounds
from .stopping import MAX_ROUNDING_ERROR, stopping_measure
from .wide import DIVERGENCE, HARMLESS_DRIFT, ROUNDING_MARGIN

# The directions and their images take this many numbers for each entry of X, which
# makes them cost about a sweep. A small X is counted as having the second number.
WINDOW_PER_ENTRY, MIN_ENTRIES = 4, 2**16


def solve(
    design: Design,
    duals: Array | None,
    progress: Progress,
    rng: Generator,
    *,
    max_sweeps: float,
    spare_rounds: int,
) -> Solution:
    """Solve for each target in at most ``max_sweeps``, leaving ``spare_rounds``."""
    progress.report("sweeping over the rows")
    merge, rows, b = _distinct_rows(design, rng)
    design = design.with_common_scale(design.scale > 0)
    x, z = np.zeros((len(b), design.n_columns)), np.zeros(b.shape)
    if duals is not None and duals.shape == (len(b), merge.shape[1]):
        z[:] = duals @ merge.T

    def coef() -> Array:
        return design.to_coef(x)

    def solve_target(target: int, own: Progress) -> Stop:
        rounds = Rounds(own, coef, design.store.n_entries, max_sweeps, spare_rounds)
        equations = replace(rows, right=b[target] * (rows.diagonal > 0))
        return _Run(equations, x[target], z[target], rounds, rng).solve()

    stop = solve_each_target(design.target_norms > 0, solve_target, progress)
    return Solution(coef(), stop, z @ merge)


def _distinct_rows(design: Design, rng: Generator) -> tuple[Matrix, Equations, Array]:
    """Merge equal rows, whose y may differ. Return the map, the equations and all b."""
    y, weights = targets_and_weights(design.store)
    common, roots = design.with_common_scale(design.scale > 0), np.sqrt(weights)
    # Two random products tell rows apart, in units in which every column counts.
    keys = (rng.random((2, design.n_columns)) * design.scale).T
    merge, stored = merge_equal_rows(design.store, roots, common.scale, keys)
    mean = design.standardisation.shift * common.scale
    centring = (mean / norm(mean), merge @ roots * norm(mean)) if mean.any() else ()
    ridge, zeros = np.full(merge.shape[0], common.penalty.max()), np.zeros(len(mean))
    rows = Equations(CentredMatrix(stored, *centring), ridge, 0 * ridge, zeros)
    b = np.zeros((len(y), design.n_targets))  # a row of weight zero may hold anything
    b[roots > 0] = design.standardisation.targets(y[roots > 0])
    return merge, rows, (b.T * roots) @ merge.T


class _Run:
    """Improves one target's x and z in place."""

    def __init__(
        self, equations: Equations, x: Array, z: Array, rounds: Rounds, rng: Generator
    ) -> None:
        self._equations, self._x, self._z = equations, x, z
        self._rounds, self._rng, self._tol = rounds, rng, rounds.progress.tol
        self._inverse_norms = reciprocal(np.sqrt(equations.diagonal))
        # The best multiple of an earlier fit's duals is never worse than zero.
        z *= equations.right @ z * reciprocal(np.array(equations.curvature(z)))
        x[:] = equations.image(z)
        # The most that x has moved for a unit of residual. That of zero is ‖b‖ ≤ 1.
        self._amplification = float(norm(x))

    def solve(self) -> Stop:
        """Run cycles from the true residual, for as long as each gains something."""
        equations, previous = self._equations, np.inf
        column_norms = np.sqrt(equations.matrix.stored.power(2).sum(axis=0))
        while True:
            residual = equations.gradient(self._z, self._x)
            size, distance = float(norm(residual)), self._distance(residual)
            measure = self._measure(size, float(norm(self._x)))
            floor = ROUNDING_MARGIN * EPS * (1 + norm(self._x * column_norms))
            converged = measure <= self._tol or size <= min(floor, MAX_ROUNDING_ERROR)
            if converged or self._rounds.spent or distance > previous / 2:
                break
            previous, change = distance, self._run_cycle(residual)
            self._z += change
            self._x += equations.image(change)
        self._rounds.close(measure)
        # Rounding in Aᵀz lies outside the row space, where no residual shows it.
        drift = EPS * norm(self._z * np.sqrt(equations.diagonal))
        if not converged or drift > HARMLESS_DRIFT * norm(self._x):
            return Stop.MAX_ITER
        return Stop.TOLERANCE if measure <= self._tol else Stop.ROUNDING

    def _distance(self, residual: Array) -> float:
        """Return the norm of x's distances from the rows' hyperplanes."""
        return float(norm(residual * self._inverse_norms))

    def _measure(self, residual: float, x_norm: float) -> float:
        errors = np.array([residual, self._amplification * residual, x_norm])
        return float(stopping_measure(*errors))

    def _run_cycle(self, residual: Array) -> Array:
        """Return the change of z that left x nearest to the hyperplanes."""
        m = len(residual)
        n_entries = max(self._equations.matrix.stored.nnz, MIN_ENTRIES, m)
        length = min(WINDOW_PER_ENTRY * n_entries // (2 * m), m)
        # The window holds the earlier directions, and then their images.
        window, (best, change) = np.zeros((2, length, m)), np.zeros((2, m))
        least = self._distance(residual)
        rounding = ROUNDING_MARGIN * EPS * self._equations.diagonal.max()
        for k in count():
            with_image = self._sweep(residual)
            with_image -= (window[1, :k] @ with_image[0]) @ window[:, :k]
            if (
                not (curvature := with_image[0] @ with_image[1]) > 0
            ):  # only rounding is left
                break
            window[:, k % length] = direction, image = with_image / curvature**0.5
            step = direction @ residual
            change += step * direction
            residual -= step * image
            if (distance := self._distance(residual)) < least:
                best[:], least = change, distance
            measure = self._estimate(direction, self._z + change, residual)
            self._rounds.count(1, len(self._equations.live), measure)
            if measure <= self._tol / 2:
                return change
            # Below the rounding of the images, the residual is no longer the true one.
            if norm(residual) <= rounding * norm(change):
                return change
            if distance > DIVERGENCE * least or self._rounds.spent:
                break
        return best

    def _sweep(self, residual: Array) -> Array:
        """Return the duals d of one sweep from zero, and (A Aᵀ + ridge I) d."""
        equations = self._equations
        d, v = np.zeros(len(residual)), np.zeros(len(self._x))
        equations.sweep(self._rng.permutation(equations.live), d, v, residual)
        return np.array([d, equations.matrix.times(v) + equations.penalty * d])

    def _estimate(self, direction: Array, z: Array, residual: Array) -> float:
        """Return the measure at z, given a new direction of unit curvature."""
        equations = self._equations
        moved = max(1 - equations.penalty @ direction**2, 0) ** 0.5
        self._amplification = max(self._amplification, moved * float(norm(direction)))
        # Near the solution, ‖x‖² = z·b − ridge ‖z‖².
        squares = z @ equations.right - equations.penalty @ z**2
        return self._measure(float(norm(residual)), max(squares, 0) ** 0.5)
