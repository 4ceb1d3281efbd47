"""Sparse randomized Kaczmarz (SRK) as a source of candidate supports.

Step j draws a row a, and weights it by w = 1 on the set S of the largest entries of x
and 1/√j elsewhere. With u = w ⊙ a and a relaxation ω,

    x ← x + ω (b − u·x) / ‖u‖² · u

(Mansour and Yılmaz, "A sparse randomized Kaczmarz algorithm", 2013, where ω = 1).
"""

from collections.abc import Iterator
from math import ceil, log
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._utils.typing import Array
from .linalg import squared_norms, top_indices
from .problem import Problem, Subset


class Schedule(NamedTuple):
    """How one start runs SRK."""

    slack: float  # S holds this fraction more than the support size
    relaxations: tuple[float, ...]  # one for each stage
    sweeps: float  # steps in all, per row that the problem needs
    first_step: int = 1  # the j of the first weight 1/√j


# The first two starts are short, for most problems are easy.
SHORT_SCHEDULES = (Schedule(0.25, (1.0, 0.3, 0.05), 2.0), Schedule(1.0, (0.5,), 2.0))
# The others take turns. Low relaxation suits coefficients of equal size, high
# relaxation suits mixed sizes near the limit of recovery, and a falling one, noise.
LONG_SCHEDULES = (
    Schedule(0.5, (1.4,), 12.0),
    Schedule(0.75, (0.5,), 12.0),
    Schedule(0.25, (1.0, 0.5, 0.1), 12.0),
    Schedule(1.5, (0.25,), 24.0),
)
# S always holds at least this many more columns than the support.
MIN_SLACK = 2
# Fewer steps than this cost less than the refit that follows them.
MIN_STAGE_STEPS = 32
# The sample of tall data holds at least this many rows, this many a column, and this
# many times the k·log(n) that recovery needs. Its noise must not decide the support.
MIN_SAMPLE_ROWS, SAMPLE_ROWS_PER_COLUMN, SAMPLE_OVERSAMPLING = 2048, 4, 24
# A sweep has a step for each row, up to this many a column: more add little. Where
# refits are costly, a longer run pays by leaving the local search less to do.
SWEEP_STEPS_PER_COLUMN, LONG_SWEEP_STEPS_PER_COLUMN = 4, 16
# With few rows, a sweep still needs this many steps for each slot in the support.
MIN_SWEEP_STEPS_PER_SLOT = 5


def choose_schedule(index: int) -> Schedule:
    """Return the schedule of a start."""
    later = index - len(SHORT_SCHEDULES)
    return (
        SHORT_SCHEDULES[index]
        if later < 0
        else LONG_SCHEDULES[later % len(LONG_SCHEDULES)]
    )


def count_useful_rows(design: Design, size: int) -> int:
    """Return how many rows tell the support about as well as all of them."""
    n = design.n_live_columns
    for_recovery = ceil(SAMPLE_OVERSAMPLING * size * log(n + 1))
    return max(MIN_SAMPLE_ROWS, SAMPLE_ROWS_PER_COLUMN * n, for_recovery)


def count_start_steps(problem: Problem, schedule: Schedule) -> int:
    """Return the steps of a start, for each target."""
    design = problem.design
    m, n = design.store.n_weighted_rows, design.n_live_columns
    cheap = problem.refits_are_cheap
    per_column = SWEEP_STEPS_PER_COLUMN if cheap else LONG_SWEEP_STEPS_PER_COLUMN
    sweep = max(min(m, per_column * n), MIN_SWEEP_STEPS_PER_SLOT * problem.size)
    stage = schedule.sweeps * sweep / len(schedule.relaxations)
    return max(ceil(stage), MIN_STAGE_STEPS) * len(schedule.relaxations)


class SRKRun:
    """One run of SRK for each target, from zero or from an earlier fit."""

    def __init__(
        self, problem: Problem, schedule: Schedule, origin: Subset | None
    ) -> None:
        self.problem, self.schedule = problem, schedule
        self.n_steps = 0
        slack = max(ceil(schedule.slack * problem.size), MIN_SLACK)
        self._width = min(problem.size + slack, problem.design.n_columns)
        self._stage_steps = count_start_steps(problem, schedule) // len(
            schedule.relaxations
        )
        # The paper drops one column from S a step. Here S is down to size within a
        # stage, or at once if an earlier fit has ranked the columns.
        self._dropped_per_step = ceil(
            problem.design.n_columns / (1 if origin else self._stage_steps)
        )
        self._x = problem.expand(origin or problem.empty())
        self._inside = np.ones(self._x.shape, np.uint8)

    def stages(self, rng: Generator) -> Iterator[Array]:
        """Yield the columns of the largest entries after each stage worth a refit."""
        problem, relaxations = self.problem, self.schedule.relaxations
        for stage, relaxation in enumerate(relaxations):
            self._advance(stage * self._stage_steps, relaxation, rng)
            if problem.refits_are_cheap or stage == len(relaxations) - 1:
                scores = squared_norms(
                    self._x.T * problem.target_weights, problem.positive
                )
                scores[problem.design.scale == 0] = -np.inf
                scores[problem.forced] = np.inf
                yield top_indices(scores, min(self._width, problem.max_width))

    def _advance(self, start: int, relaxation: float, rng: Generator) -> None:
        problem, sample = self.problem, self.problem.sample
        n, forced = problem.design.n_columns, problem.forced.view(np.uint8)
        for taken, drawn in sample.draws(self._stage_steps, rng):
            steps = np.arange(start + taken, start + taken + len(drawn), dtype=np.intp)
            off_weights = 1 / np.sqrt(steps + self.schedule.first_step)
            sizes = np.maximum(n - self._dropped_per_step * (steps + 1), self._width)
            for target, x, inside in zip(
                problem.targets, self._x, self._inside, strict=True
            ):
                state = relaxation, x, inside, forced, problem.positive
                sample.project_weighted(drawn, target, off_weights, sizes, *state)
                self.n_steps += len(drawn)
