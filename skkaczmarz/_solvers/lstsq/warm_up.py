"""Plain RK, which solves a consistent system and shows how well-posed it is.

A step is x ← x + (bᵢ − aᵢ·x) aᵢ / ‖aᵢ‖², with row i drawn in proportion to ‖aᵢ‖²
(Strohmer and Vershynin, 2009).

Beside the targets runs a probe, a random vector with b = 0. Projections remove its part
in the row space, at a rate set by the least eigenvalue of H. So a probe that vanishes
certifies, but for a tiny chance, that the solution is unique and well-conditioned. One
that survives is a null vector, and is non-zero in the columns of every dependency.
"""

from math import log
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._design.row_sample import RowSample
from ..._utils.numerics import EPS
from ..._utils.typing import Array
from ..progress import Progress
from .costs import MIN_STEPS, count_probe_batches
from .preconditioners import with_strong_ridge_rows

# A batch of so many steps a column shrinks the squared error of an ideal system by e⁸.
# That is too much for the randomness of the steps to hide.
BATCH_STEPS_PER_COLUMN = 8
# RK goes on for a target while each batch leaves under this fraction of its squared
# residual.
MAX_DECAY = 0.25
# On noisy data RK's own error doubles the squared residual, which is 1 at zero. So an
# iterate with more than this is dropped, as it may be worse than no start at all.
MAX_SQUARES_KEPT = 0.5
# RK aims at this fraction of tol, so that the pass that judges it is the only one.
TOL_FRACTION = 0.1
# A residual below this is rounding, even that of float32, and not noise.
EXACT_FIT = 1e-5
# The probe's part along any one direction is above this 99 times in 100.
TYPICAL_PART = 1e-2
# A probe's part along any one direction is standard normal. It is smaller than this
# once in ten million times, so a whole probe that falls below it has vanished.
VANISHED = 1e-7


class WarmUp(NamedTuple):
    x: Array
    least_eigenvalue: float | None  # a lower bound for H, if the probe gave one
    solved: bool  # whether all targets seem to be fitted exactly


def warm_up(
    design: Design,
    sample: RowSample,
    start: Array,
    progress: Progress,
    rng: Generator,
) -> WarmUp:
    """Run RK from zero while it pays. A start is kept, and only the probe runs."""
    is_warm = start.any()
    x = design.from_coef(start) if is_warm else np.zeros(start.shape)
    if design.is_wide:
        return WarmUp(x, None, False)
    progress.report("warming up with plain projections")
    sample, probe = with_strong_ridge_rows(design, sample), _Probe(design, rng)
    # The first target shows whether the others are worth their steps.
    first = x[:0] if is_warm else x[:1]
    solved = _project(design, sample, first, probe, progress, rng)
    if solved and len(x) > 1:
        solved = _project(design, sample, x, probe, progress, rng)
    return WarmUp(x, probe.least_eigenvalue, solved)


def _project(
    design: Design,
    sample: RowSample,
    x: Array,
    probe: "_Probe",
    progress: Progress,
    rng: Generator,
) -> bool:
    """Run batches until neither x nor the probe gains; tell whether x is solved."""
    batch = max(BATCH_STEPS_PER_COLUMN * design.n_live_columns, MIN_STEPS)
    solved_squares = max(TOL_FRACTION * progress.tol, EPS) ** 2
    # A first batch whose iterate would be dropped is also the last.
    squares, active = np.full(len(x), MAX_SQUARES_KEPT / MAX_DECAY), len(x)
    while active or len(probe.vector):
        iterates = np.concatenate([x[:active], probe.vector])
        met = sample.project(iterates, active, batch, rng)
        progress.n_steps += batch
        if len(probe.vector):
            probe.update(iterates[active:], batch / sample.total_weight)
        if active:
            x[:], previous, squares = iterates[:active], squares, met[:active]
            gaining = (solved_squares < squares) & (squares < MAX_DECAY * previous)
            active *= bool(gaining.any())
    x[squares > MAX_SQUARES_KEPT] = 0
    return len(x) > 0 and bool((squares < EXACT_FIT**2).all())


class _Probe:
    """``vector`` has one row while the probe runs, and none otherwise."""

    def __init__(self, design: Design, rng: Generator) -> None:
        self._max_batches = count_probe_batches(design)
        self.vector = np.empty((0, design.n_columns))
        if self._max_batches:
            self.vector = draw_probe(design.scale > 0, rng)[np.newaxis]
        self.least_eigenvalue: float | None = None
        self._n_batches = 0

    def update(self, vector: Array, batch_time: float) -> None:
        """Take the probe after a batch, which shrinks a part by exp(−λ batch_time)."""
        self._n_batches += 1
        before = float(np.linalg.norm(self.vector))
        norm = max(float(np.linalg.norm(vector)), EPS)
        if norm <= VANISHED:
            rate = log(TYPICAL_PART / norm) / (self._n_batches * batch_time)
            self.least_eigenvalue = min(rate, 1.0)
        hope = (self._max_batches - self._n_batches) * log(before / norm)
        self.vector = vector if 0 < log(norm / VANISHED) <= hope else vector[:0]


def draw_probe(columns: Array, rng: Generator) -> Array:
    """Return a standard normal vector that is zero outside the masked columns."""
    return rng.standard_normal(len(columns)) * columns
