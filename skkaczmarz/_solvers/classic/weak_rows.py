"""Rows of tiny norm, whose steps magnify the noise in b.

A step moves x by |b − a·x| / ‖a‖. A ray that only grazes an image has as much noise as
the others, so its step can be longer than the whole image. Draws by norm hardly ever
take such a row, but the other rules take it as often as any.
"""

import numpy as np

from ..._utils.typing import Array
from .iteration import Iteration
from .options import StepOptions
from .start import GivenSystem, general_system, start
from .system import norm

# A row is weak if its norm is below this fraction of the median norm.
WEAK_NORM = 0.1
# In a consistent system, the hyperplanes of weak rows are as near as any others. Noise
# shows when they are this many times farther, in the root mean square.
MIN_DISTANCE_RATIO = 5
# It does harm when one sweep over those rows moves x by this fraction of its norm.
MIN_HARM = 0.05
# A damped row's slack takes up its residual, so it does not repeat its step in each
# sweep.
MIN_DAMPED_HARM = 0.5
# Long steps may also be right, as when a weak row alone fixes the scale of x. So the
# harm is confirmed by a trial run with damping, of at most this many sweeps.
TRIAL_SWEEPS = 10
# The trial has to leave at most this fraction of b, and of the first run's residual.
MAX_TRIAL_RESIDUAL = 0.5
# An x that leaves less than this fraction of b is good enough without a trial.
MIN_HARMFUL_RESIDUAL = 0.03


def damp_needed(
    iteration: Iteration, solutions: Array, problem: GivenSystem, options: StepOptions
) -> float | None:
    """Return a value of ``damp`` that tames the weak rows, if they magnified noise."""
    is_rule = isinstance(options.rows, str)
    if not iteration.n_steps or (is_rule and options.rows in ("norm", "greedy")):
        return None
    norms = iteration.row_norms()
    if not is_rule and not isinstance(problem.A, list):
        norms = norms * np.isin(np.arange(len(norms)), options.rows)
    if not (weak := _find_weak_rows(norms)).any():
        return None
    system = general_system(problem, StepOptions(real=options.real))
    pairs = problem.each_system(solutions)
    if not any(
        _may_magnify_noise(weak, norms, options.damp, x, b, b - system.multiply(x))
        for x, b in pairs
    ):
        return None
    live = norms > 0
    damp = WEAK_NORM * float(np.median(norms[live]))
    trials = _damped_trial(problem, options, damp, iteration.n_steps)
    for (x, b), trial in zip(pairs, np.atleast_2d(trials.T), strict=True):
        before = min(norm((b - system.multiply(x))[live]), norm(b[live]))
        if norm((b - system.multiply(trial))[live]) < MAX_TRIAL_RESIDUAL * before:
            return damp
    return None


def _damped_trial(
    problem: GivenSystem, options: StepOptions, damp: float, max_steps: int
) -> Array:
    """Return x after a short run of damped RK, with a generator of its own."""
    damped = StepOptions(
        rows="shuffled",
        relaxation=options.relaxation,
        bounds=options.bounds,
        damp=damp,
        real=options.real,
    )
    trial = start(problem, damped, np.random.default_rng(0))
    trial.advance(min(max_steps, TRIAL_SWEEPS * len(problem.b)))
    return trial.x


def _find_weak_rows(row_norms: Array) -> Array:
    """Return a mask of the weak rows. Zero rows take no step, and do not count."""
    live = row_norms > 0
    if not live.any() or row_norms[live].min() >= WEAK_NORM * row_norms.max():
        return np.zeros(len(live), bool)
    return live & (row_norms < WEAK_NORM * np.median(row_norms[live]))


def _may_magnify_noise(
    weak: Array, row_norms: Array, damp: float, x: Array, b: Array, residuals: Array
) -> bool:
    """Tell whether the weak rows' steps are long, from x or from zero.

    Zero is tried as well because x may have been thrown onto a weak row's hyperplane,
    and is then far from all the others. The norms include the damping.
    """
    live = row_norms > 0
    if norm(residuals[live]) < MIN_HARMFUL_RESIDUAL * norm(b[live]):
        return False
    strong = live & ~weak
    harmful = (MIN_DAMPED_HARM if damp else MIN_HARM) * norm(x)

    def length_of_steps(misfit: Array, rows: Array) -> float:
        # Of a damped row's step, x takes the part ‖a‖ / ‖[a, damp]‖.
        parts = np.sqrt(np.maximum(1 - (damp / row_norms[rows]) ** 2, 0))
        with np.errstate(over="ignore"):
            return norm(parts * misfit[rows] / row_norms[rows])

    share = (np.count_nonzero(weak) / np.count_nonzero(strong)) ** 0.5
    return any(
        length_of_steps(misfit, weak)
        > max(MIN_DISTANCE_RATIO * share * length_of_steps(misfit, strong), harmful)
        for misfit in (residuals, b)
    )
