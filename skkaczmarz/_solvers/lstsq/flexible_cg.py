"""Flexible conjugate gradients along directions that row projections find."""

from typing import Protocol

import numpy as np

from ..._design.design import Design
from ..._design.moments import EPS
from ..._kernels.window import store_new_part
from ..._utils.typing import Array
from ..progress import Progress
from .stopping import MAX_ROUNDING_ERROR, StoppingRule, is_stationary

# The stored directions and their images take no more than this.
WINDOW_BYTES = 2**25
MIN_WINDOW, MAX_WINDOW = 4, 256
# Each cycle at least halves its estimate. If the true measure keeps more than this
# share, rounding is all that is left.
STALLED = 0.75
# On a numerically singular X the recurrence can run away. This is how far it may.
MAX_GROWTH = 1e6
# Below this fraction of its start, a recurrence that grows by DEEP_GROWTH, or moves
# by less than the third, is chasing its own rounding. It returns to its best point.
DEEP, DEEP_GROWTH, STUCK = 1e-5, 100, 1e-4


class Preconditioner(Protocol):
    """Estimates H⁻¹g, in coordinates z of its own choice."""

    # The fraction of its start down to which a recurrence follows the true gradient.
    precision: float

    def apply(self, z: Array) -> Array:
        """Return the x of these coordinates."""

    def apply_transpose(self, gradient: Array) -> Array:
        """Return the gradient with respect to z."""

    def directions(self, gradient: Array, progress: Progress) -> Array:
        """Return an array of shape (n_targets, n_directions, n_coordinates)."""


def descend(
    design: Design,
    preconditioner: Preconditioner,
    rule: StoppingRule,
    x: Array,
    progress: Progress,
    max_rounds: int,
) -> bool:
    """Improve x in place and tell whether it converged.

    Cycles of cheap rounds follow the gradient by recurrence. The true gradient
    between cycles alone decides, and corrects what rounding did to the last cycle.
    """
    last_round = len(progress.history) + min(max_rounds, progress.rounds_left)
    gradient, objective = _start(design, x)
    previous, settled = np.full(len(x), np.inf), np.zeros(len(x), bool)
    while True:
        reduced = preconditioner.apply_transpose(gradient)
        fit_error, measure = rule.errors(reduced, x)
        goal = np.maximum(progress.tol, rule.floor(x, objective))
        settled |= (measure <= goal) | (measure > STALLED * previous)
        if settled.all() or len(progress.history) >= last_round:
            break
        aim = np.maximum(
            np.minimum(goal, measure / 2), preconditioner.precision * measure
        )
        aim[settled] = np.inf
        before, limit = x.copy(), 2 * objective + EPS
        _run_cycle(
            design, preconditioner, rule, x, reduced, measure, aim, progress, last_round
        )
        gradient, objective = design.gradient(x)
        if (spoiled := ~(objective <= limit)).any():
            x[spoiled] = before[spoiled]
            gradient, objective = design.gradient(x)
        previous = measure
    progress.amend(measure.max())
    allowed = max(progress.tol, MAX_ROUNDING_ERROR)
    return bool(
        settled.all()
        and (fit_error <= allowed).all()
        and is_stationary(design, gradient, allowed)
    )


def _start(design: Design, x: Array) -> tuple[Array, Array]:
    """Return the gradient and objective, from zero for an x that is worse than it."""
    gradient, objective = design.gradient(x)
    worse = ~(objective[: design.n_targets] <= 1) & x[: design.n_targets].any(axis=1)
    if not worse.any():
        return gradient, objective
    x[worse.nonzero()] = 0
    return design.gradient(x)


def _run_cycle(
    design: Design,
    preconditioner: Preconditioner,
    rule: StoppingRule,
    x: Array,
    gradient: Array,
    measure: Array,
    aim: Array,
    progress: Progress,
    last_round: int,
) -> None:
    window = _Window(*gradient.shape)
    start, z, moving = x.copy(), np.zeros(gradient.shape), aim < np.inf
    least, best = np.full(len(x), np.inf), start
    deep, astray = DEEP * measure, np.zeros(len(x), bool)
    while moving.any() and len(progress.history) < last_round:
        pull = gradient * moving[:, np.newaxis]
        found = preconditioner.directions(pull, progress)
        found -= found @ window.images.swapaxes(1, 2) @ window.directions
        flat = found.reshape(-1, gradient.shape[1])
        images = preconditioner.apply_transpose(
            design.curvature(preconditioner.apply(flat))
        ).reshape(found.shape)
        for k in range(found.shape[1]):
            rule.observe(window.add(found[:, k], images[:, k]))
        lengths = pull[:, np.newaxis] @ window.directions.swapaxes(1, 2)
        z += (lengths @ window.directions)[:, 0]
        gradient = gradient - (lengths @ window.images)[:, 0]
        x[:] = start + preconditioner.apply(z)
        previous, measure = measure, rule.errors(gradient, x)[1]
        progress.record(measure.max())
        best = np.where((measure < least)[:, np.newaxis], x, best)
        least = np.minimum(least, measure)
        stuck = np.abs(measure - previous) < STUCK * measure
        astray |= moving & (least < deep) & (stuck | (measure > DEEP_GROWTH * least))
        moving &= (measure > aim) & (measure < MAX_GROWTH * least) & ~astray
    x[astray] = best[astray]


class _Window:
    """For each target, the latest directions d, orthonormal under H, and each H d."""

    def __init__(self, n_targets: int, n_coordinates: int) -> None:
        affordable = WINDOW_BYTES // (16 * n_targets * n_coordinates)
        self._limit = min(max(affordable, MIN_WINDOW), MAX_WINDOW)
        self._pairs = np.empty((2, n_targets, MIN_WINDOW, n_coordinates))
        self._n_added = 0

    @property
    def directions(self) -> Array:
        return self._pairs[0, :, : self._n_added]

    @property
    def images(self) -> Array:
        return self._pairs[1, :, : self._n_added]

    def add(self, direction: Array, image: Array) -> Array:
        """Store and return the new part of a direction, or zero if it has none."""
        if self._n_added == self._pairs.shape[2] <= self._limit // 2:
            self._pairs = np.concatenate([self._pairs, self._pairs], axis=2)
        capacity = self._pairs.shape[2]
        n_stored, slot = min(self._n_added, capacity), self._n_added % capacity
        store_new_part(direction, image, self._pairs, n_stored, slot)
        self._n_added += 1
        return self._pairs[0, :, slot]
