"""The starts of a batch. Each proposes a row of columns for every target of a part.

A part is a ``Problem`` whose targets share no support. Rows are padded with −1.
"""

from collections import deque
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from ..._utils.typing import Array
from .problem import Problem
from .srk import Schedule, count_kept, count_start_steps, run_srk

# One stage of SRK, cut to so many steps a slot that it costs about what its swaps do.
SCHEDULE, STEPS_PER_SLOT = Schedule(slack=0.5, relaxations=(1.0,), sweeps=2.0), 12
# Where VAMP recovers a support at all, it nearly always ranks it first by this round.
VAMP_ROUNDS = 50

# Returns the columns, and the row projections made.
BatchStart: TypeAlias = Callable[[Problem, Generator], tuple[Array, int]]


def by_srk(part: Problem, rng: Generator) -> tuple[Array, int]:
    fraction = STEPS_PER_SLOT * part.size / count_start_steps(part, SCHEDULE)
    schedule = SCHEDULE._replace(sweeps=min(fraction, 1) * SCHEDULE.sweeps)
    x = np.zeros((len(part.targets), part.design.n_columns))
    (n_steps,) = run_srk(part, schedule, x, rng)
    return _largest_of_each(part, x, count_kept(part, schedule)), n_steps


def by_vamp(bimodal: bool, part: Problem, rng: Generator) -> tuple[Array, int]:
    vamp = part.data.vamp()
    assert vamp is not None
    rounds = vamp.iterates(
        part.targets, part.size, bimodal=bimodal, max_rounds=VAMP_ROUNDS
    )
    (x,) = deque(rounds, maxlen=1)
    return _largest_of_each(part, x, count_kept(part, SCHEDULE)), 0


def by_forward_selection(part: Problem, rng: Generator) -> tuple[Array, int]:
    """Propose nothing: a tableau fills its free slots with the best additions."""
    return np.empty((len(part.targets), 0), np.intp), 0


def at_random(part: Problem, rng: Generator) -> tuple[Array, int]:
    shape = len(part.targets), part.design.n_columns
    return rng.random(shape).argsort()[:, : part.n_optional], 0


def from_earlier(x: Array, part: Problem, rng: Generator) -> tuple[Array, int]:
    """Propose the supports of an earlier x, which has a row for every target."""
    own = x[part.targets]
    return _largest_of_each(part, own, np.count_nonzero(own, axis=1).max()), 0


def _largest_of_each(part: Problem, x: Array, count: int) -> Array:
    scores = x if part.positive else np.abs(x)
    count = max(min(count, part.max_refitted), 1)
    columns = np.argpartition(scores, -count)[:, -count:]
    columns.sort()
    return np.where(np.take_along_axis(scores, columns, 1) > 0, columns, -1)
