"""The starts of a batch. Each proposes a row of columns for every target of a group.

A group is a ``Problem`` whose targets share no support. Rows are padded with −1.
"""

from collections import deque
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from ..._utils.typing import Array
from .problem import Problem
from .srk import Schedule, count_start_steps, count_support, run_srk

# One stage of SRK, cut to so many steps a slot that it costs about what its swaps do.
SCHEDULE, STEPS_PER_SLOT = Schedule(slack=0.5, relaxations=(1.0,), sweeps=2.0), 12
# Where VAMP recovers a support at all, it nearly always ranks it first by this round.
VAMP_ROUNDS = 50

# Returns the columns, and the row projections made.
BatchStart: TypeAlias = Callable[[Problem, Generator], tuple[Array, int]]


def by_srk(group: Problem, rng: Generator) -> tuple[Array, int]:
    fraction = STEPS_PER_SLOT * group.size / count_start_steps(group, SCHEDULE)
    schedule = SCHEDULE._replace(sweeps=min(fraction, 1) * SCHEDULE.sweeps)
    x = np.zeros((len(group.targets), group.design.n_columns))
    (n_steps,) = run_srk(group, schedule, x, rng)
    return _largest_of_each(group, x, count_support(group, schedule)), n_steps


def by_vamp(bimodal: bool, group: Problem, rng: Generator) -> tuple[Array, int]:
    if (vamp := group.data.vamp()) is None:
        return by_srk(group, rng)
    rounds = vamp.iterates(
        group.targets, group.size, bimodal=bimodal, max_rounds=VAMP_ROUNDS
    )
    n_rounds, x = deque(enumerate(rounds, 1), maxlen=1).pop()
    n_steps = n_rounds * len(x) * group.design.store.n_weighted_rows
    return _largest_of_each(group, x, count_support(group, SCHEDULE)), n_steps


def by_forward_selection(group: Problem, rng: Generator) -> tuple[Array, int]:
    """Propose nothing: a tableau fills its free slots with the best additions."""
    return np.empty((len(group.targets), 0), np.intp), 0


def at_random(group: Problem, rng: Generator) -> tuple[Array, int]:
    shape = len(group.targets), group.design.n_columns
    return rng.random(shape).argsort()[:, : group.n_optional], 0


def from_earlier(x: Array, group: Problem, rng: Generator) -> tuple[Array, int]:
    """Propose the supports of an earlier x, which has a row for every target."""
    own = x[group.targets]
    return _largest_of_each(group, own, np.count_nonzero(own, axis=1).max()), 0


def _largest_of_each(group: Problem, x: Array, count: int) -> Array:
    scores = x if group.positive else np.abs(x)
    count = max(min(count, group.max_width), 1)
    columns = np.argpartition(scores, -count)[:, -count:]
    columns.sort()
    return np.where(np.take_along_axis(scores, columns, 1) > 0, columns, -1)
