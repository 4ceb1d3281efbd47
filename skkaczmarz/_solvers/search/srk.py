"""Sparse randomized Kaczmarz (SRK) as the first source of proposals.

Step j draws a row a, and weights it by w = 1 on the set S of the largest entries of x
and 1/√j elsewhere. With u = w ⊙ a and a relaxation ω,

    x ← x + ω (b − u·x) / ‖u‖² · u

(Mansour and Yılmaz, arXiv:1305.3803, 2013, where ω = 1).
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from math import ceil, log
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._design.row_sample import RowSample
from ..._utils.typing import Array
from .problem import Problem, Proposal
from .working_set import Subset


class Schedule(NamedTuple):
    """How one start runs SRK."""

    slack: float  # S holds this fraction more than the support size
    relaxations: tuple[float, ...]  # one for each stage
    sweeps: float  # steps in all, per row that the problem needs
    first_step: int = 1  # the j of the first weight 1/√j


# The first run is short, as most problems are easy. Falling relaxation damps noise.
SHORT_SCHEDULE = Schedule(slack=0.25, relaxations=(1.0, 0.3, 0.05), sweeps=2.0)
# The later runs differ from each other only in their rows.
LONG_SCHEDULE = Schedule(slack=1.0, relaxations=(0.5,), sweeps=12.0)
# On a narrow table, swaps cost less than further stages would.
NARROW_SCHEDULE = Schedule(slack=0.25, relaxations=(0.5,), sweeps=1.0)
# On a path, a short and gentle run lets the fit of the last size take in new columns.
WARM_SCHEDULE = Schedule(slack=0.5, relaxations=(0.5,), sweeps=0.25, first_step=100)
# S always holds at least this many more columns than the support.
MIN_SLACK = 2
# Fewer steps than this cost less than the refit that follows them.
MIN_STAGE_STEPS = 32
# A sample of fewer rows than this would save no time.
MIN_SAMPLE_ROWS = 2048
# The noise of the sample must not decide the support, so it holds this many times the
# k·log(n) rows that recovery needs.
SAMPLE_OVERSAMPLING = 24
# A sweep has a step for each row, up to this many for each column, since more add
# little. The sample holds at least as many rows.
STEPS_PER_COLUMN = 4
# Where refits are costly, a longer sweep pays by leaving the swaps less to do.
LONG_STEPS_PER_COLUMN = 16
# With few rows, a sweep still needs this many steps for each slot in the support.
MIN_SWEEP_STEPS_PER_SLOT = 5
# Columns that are not centred add an offset to the rows. Its square is at most this
# fraction of the signal's, and far less unless the coefficients have one sign.
MAX_UNCENTRED_SHARE = 0.1


def sample_rows(design: Design, size: int, rng: Generator) -> RowSample:
    """Return enough rows to tell a support of this size about as well as all do."""
    n = design.n_live_columns
    for_recovery = ceil(SAMPLE_OVERSAMPLING * size * log(n + 1))
    n_rows = max(MIN_SAMPLE_ROWS, STEPS_PER_COLUMN * n, for_recovery)
    sample = RowSample.choose(design, n_rows, rng)
    if not design.store.sparse:
        return sample
    # A step on a centred row moves every entry of x, so that keeping the entries ranked
    # can cost n instead of the row's few. Nearly empty columns therefore stay as they
    # are. Only the proposal is affected, since every refit centres exactly.
    shift = design.standardisation.shift
    share_of_mean = design.moments.weight * (shift * design.scale) ** 2
    negligible = size * share_of_mean <= MAX_UNCENTRED_SHARE
    return replace(sample, shift=np.where(negligible, 0, shift))


def count_start_steps(problem: Problem, schedule: Schedule) -> int:
    """Return the steps of a start, for each target."""
    m, n = problem.quadratic.n_rows, problem.variables.n_live_columns
    cheap = problem.refits_are_cheap
    per_column = STEPS_PER_COLUMN if cheap else LONG_STEPS_PER_COLUMN
    sweep = max(
        min(m, per_column * n), MIN_SWEEP_STEPS_PER_SLOT * problem.n_chosen_columns
    )
    stage = schedule.sweeps * sweep / len(schedule.relaxations)
    return max(ceil(stage), MIN_STAGE_STEPS) * len(schedule.relaxations)


def count_kept(problem: Problem, schedule: Schedule) -> int:
    """Return the variables that S shrinks to: the support and some slack."""
    slack = max(ceil(schedule.slack * problem.size), MIN_SLACK)
    return min(problem.size + slack, problem.variables.count)


def by_srk(
    sample: RowSample,
    schedule: Schedule,
    origin: Subset | None,
    problem: Problem,
    rng: Generator,
) -> Iterator[Proposal]:
    """Propose the variables with the largest parts of x, after each stage of SRK.

    If refits are costly, only the last stage proposes.
    """
    shape = problem.quadratic.correlations.shape[::-1]
    x = np.zeros(shape) if origin is None else problem.expand(origin)
    for stage, n_steps in enumerate(run_srk(sample, schedule, problem, x, rng), 1):
        if stage == len(schedule.relaxations) or problem.refits_are_cheap:
            largest = problem.largest_variables(x, count_kept(problem, schedule))
            yield Proposal(problem.refit(largest), "srk", n_steps)


def run_srk(
    sample: RowSample, schedule: Schedule, problem: Problem, x: Array, rng: Generator
) -> Iterator[int]:
    """Move each target's row of x in place. Yield the steps so far after each stage."""
    variables, n = problem.variables, problem.variables.n_columns
    stage_steps = count_start_steps(problem, schedule) // len(schedule.relaxations)
    # The paper drops one column from S a step. Here S is down to size within a stage,
    # or at once if an earlier fit has ranked the columns.
    dropped = n if np.count_nonzero(x) else ceil(n / stage_steps)
    width = min(round(count_kept(problem, schedule) * variables.mean_width), n)
    supports, targets = np.ones(x.shape, np.uint8), problem.quadratic.targets
    constraints = variables.spread(problem.forced).view(np.uint8), problem.positive
    for stage, relaxation in enumerate(schedule.relaxations):
        for taken, drawn in sample.draws(stage_steps, rng):
            done = stage * stage_steps + taken
            first = done + schedule.first_step, n - dropped * (done + 1)
            off_weights, sizes = _list_steps(*first, dropped, width, len(drawn))
            for at, target in enumerate(targets.tolist()):
                state = relaxation, x[at], supports[at], *constraints
                sample.project_weighted(drawn, target, off_weights, sizes, *state)
        yield (stage + 1) * stage_steps * len(x)


@lru_cache(maxsize=4)
def _list_steps(
    first_step: int, first_size: int, dropped: int, last_size: int, count: int
) -> tuple[Array, Array]:
    """Return the weight off S, and the size of S, of steps that most starts share."""
    steps = np.arange(count, dtype=np.intp)
    sizes = np.maximum(first_size - dropped * steps, last_size)
    return 1 / np.sqrt(first_step + steps), sizes
