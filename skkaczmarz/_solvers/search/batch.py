"""The search for many separate targets on one Gram matrix, as in sparse coding.

Like Batch-OMP (Rubinstein, Zibulevsky and Elad, 2008) it forms H once. Each start then
runs a part of the targets through compiled code, from its proposal to a support that
no swap improves. There is no tabu search, and there are few starts, so the batch also
tells which targets would gain from a search of their own.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.random import Generator

from ..._utils.numerics import ENTRIES_PER_BATCH
from ..._utils.threads import map_in_order
from ..._utils.typing import Array
from ..progress import Progress
from . import srk
from .batch_fit import descend_each, fit_supports, prove_each
from .problem import Options, Problem
from .quadratic import DEPENDENT_PIVOT, NEGLIGIBLE, RESOLUTION
from .starts import ENOUGH_ROWS, SUBSETS_PER_START, Starts, has_scarce_rows
from .variables import Constraints, Groups

# Fewer targets than this take little time one by one, and are searched more thoroughly.
MIN_TARGETS = 100
# All of H may have this many columns (128 MiB), or as many as there are targets.
MAX_COLUMNS = 4096
# A start that finds a true support, where another did not, lowers the objective by more
# than this factor. Among supports that only approximate, as of images, that is rare.
DECISIVE_FALL = 4
# If this fraction of the targets shows such a fall, there are true supports to find.
MIN_DECISIVE_FRACTION = 0.1
# The targets whose starts differ then get this many more, before a search of their own.
EXTRA_STARTS = 4
# Where rows are so scarce that both starts may fail, VAMP tries this many targets.
TRIAL_TARGETS = 8
# A decisive fall in this many of those counts for all targets.
MIN_DECISIVE_TRIALS = 2
# Where VAMP recovers a support at all, it nearly always ranks it first by this round.
VAMP_ROUNDS = 50
# SRK makes one stage, which keeps half as many columns again as the support has.
SCHEDULE = srk.Schedule(slack=0.5, relaxations=(1.0,), sweeps=2.0)
# With at most this many steps for each slot, it costs about what the swaps do.
STEPS_PER_SLOT = 12
# The random subsets of each target of a narrow table may do this work, at k²n each.
RANDOM_WORK = 2**14

# Proposes a row of columns, padded with −1, for each target of a part: a problem whose
# targets share no support. It also returns the row projections that it made.
BatchStart: TypeAlias = Callable[[Problem, Generator], tuple[Array, int]]


class BatchResult(NamedTuple):
    x: Array  # a row for each of the design's targets
    kinds: Array  # the kind of start that won, for each of them
    proved: Array
    to_search_alone: Array  # the targets that a search of their own may well improve
    imprecise: Array  # the others whose fit needs more digits than H has


def suits_batch(
    constraints: Constraints, options: Options, sizes: Array, progress: Progress
) -> bool:
    """Tell whether the targets, of these sizes, are enough to pay for all of H."""
    if len(sizes) < MIN_TARGETS or options.joint or options.exact:
        return False
    n, count = constraints.variables.n_columns, int(np.count_nonzero(sizes))
    # Searching each target alone would form about four rows of H for each place in its
    # support. All of H costs n / 2 rows, since it is symmetric.
    pays = count >= MIN_TARGETS and n <= min(
        8 * int(sizes.sum()), max(MAX_COLUMNS, count)
    )
    # A start of the batch counts as three rounds: its proposal, its swaps, their end.
    has_rounds = progress.max_iter >= 3
    return pays and has_rounds and not isinstance(constraints.variables, Groups)


def search_batch(
    problem: Problem,
    starts: Starts,
    options: Options,
    sizes: Array,
    earlier: Array | None,
) -> BatchResult:
    """Search each target of positive size, also from its row of an ``earlier`` x."""
    batch = _Batch(problem, starts, options.n_threads, sizes)
    if earlier is not None:
        batch.run("warm", partial(_from_earlier, earlier), batch.unsettled())
    batch.run("srk", partial(_by_srk, starts), batch.unsettled())
    batch.run("greedy", _by_forward_selection, batch.unsettled())
    batch.prove()
    if options.n_init is None:
        to_search_alone = _add_starts(batch, starts)
    else:
        to_search_alone = batch.unsettled() if options.n_init > 1 else np.arange(0)
    x, imprecise = batch.fit()
    problem.progress.merge(batch.history(), batch.n_steps)
    imprecise = np.setdiff1d(imprecise, to_search_alone)
    batch.proved[np.setdiff1d(batch.targets, batch.inexact())] = True
    return BatchResult(x, batch.kinds, batch.proved, to_search_alone, imprecise)


def _add_starts(batch: "_Batch", starts: Starts) -> Array:
    """Make the further starts of ``n_init="auto"``; return those to search alone."""
    targets = batch.targets
    largest = batch.part(targets[[batch.sizes[targets].argmax()]])
    n_falls = batch.count_decisive_falls(targets)
    decisive = n_falls >= MIN_DECISIVE_FRACTION * len(targets)
    if not decisive and has_scarce_rows(largest, ENOUGH_ROWS):
        unconfirmed = batch.unconfirmed()
        trial = unconfirmed[:: len(unconfirmed) // TRIAL_TARGETS or 1][:TRIAL_TARGETS]
        for bimodal in (False, True) if len(trial) and starts.vamp() else ():
            batch.run("vamp", partial(_by_vamp, starts, bimodal), trial)
        decisive = batch.count_decisive_falls(trial) >= MIN_DECISIVE_TRIALS
    if largest.variables.is_narrow:
        work = largest.size**2 * largest.variables.n_columns
        for _ in range(min(RANDOM_WORK // work, SUBSETS_PER_START)):
            batch.run("random", _at_random, batch.unsettled())
    for _ in range(EXTRA_STARTS if decisive else 0):
        batch.run("srk", partial(_by_srk, starts), batch.unconfirmed())
    if 2 * len(batch.inexact()) < len(targets):  # most have no noise
        return batch.unsettled()
    return batch.unconfirmed() if decisive else np.arange(0)


class _Batch:
    """The best support of each target so far, and how its starts compare."""

    def __init__(
        self, problem: Problem, starts: Starts, n_threads: int, sizes: Array
    ) -> None:
        self._design, self._problem, self._n_threads = starts.design, problem, n_threads
        self.sizes, self.n_steps = sizes, 0
        (self.targets,) = sizes.nonzero()
        self.kinds = np.full(len(sizes), None)
        self.proved = sizes == 0
        self._seed, self._n_starts = starts.seed, 0
        self._supports = np.full((len(sizes), sizes.max()), -1, np.intp)
        # The best start's objective before and after its swaps, and the worst's after.
        self._proposed, self._best = np.ones((2, len(sizes)))
        self._worst, self._n_agreeing = np.zeros((2, len(sizes)))

    def inexact(self) -> Array:
        return self.targets[self._best[self.targets] > RESOLUTION]

    def unsettled(self) -> Array:
        """Return the targets whose support is neither exact nor proved."""
        inexact = self.inexact()
        return inexact[~self.proved[inexact]]

    def unconfirmed(self) -> Array:
        """Return those of them whose best objective only one start reached."""
        unsettled = self.unsettled()
        return unsettled[self._n_agreeing[unsettled] < 2]

    def count_decisive_falls(self, targets: Array) -> int:
        bars = DECISIVE_FALL * self._best[targets] + RESOLUTION
        return int(np.count_nonzero(self._worst[targets] > bars))

    def history(self) -> list[float]:
        """Return the rounds of the best starts as one local search would count them."""
        inexact = self.inexact()
        falls = 1 - self._best[inexact] / self._proposed[inexact]
        if self._proposed[self.targets].max() <= RESOLUTION:
            return [0.0]
        return [1.0, float(falls.max()), 0.0] if falls.any() else [1.0, 0.0]

    def run(self, kind: str, start: BatchStart, targets: Array) -> None:
        """Make one start for each of these targets."""
        progress = self._problem.progress
        if progress.cancelled or not len(targets):
            return
        self._n_starts += 1

        def descend(members: Array) -> tuple[Array, Array, int]:
            part = self.part(members)
            rng = np.random.default_rng((self._seed, self._n_starts, members[0]))
            columns, n_steps = start(part, rng)
            return *descend_each(part, self._originals[columns]), n_steps

        parts, n_done = list(self._split(targets)), 0
        results = map_in_order(descend, parts, self._n_threads)
        for members, (supports, objectives, n_steps) in zip(
            parts, results, strict=True
        ):
            self._keep_best(kind, members, supports, *objectives)
            self.n_steps, n_done = self.n_steps + n_steps, n_done + len(members)
            progress.report(
                f"start {self._n_starts}, {n_done} of {len(targets)} targets"
            )
        progress.show(lambda: self._design.to_coef(self.fit()[0]))

    def prove(self) -> None:
        """Try for the proofs, and take any better support that they find."""
        for members in self._split(self.inexact()):
            part = self.part(members)
            starts = self._supports[members, : part.size]
            supports, self.proved[members] = prove_each(self._design, part, starts)
            if len(members := members[proved := self.proved[members]]):
                supports, objectives = descend_each(
                    self.part(members), supports[proved]
                )
                self._keep_best("exact", members, supports, *objectives)
                self._supports[members, : part.size] = supports  # the first of any ties

    def fit(self) -> tuple[Array, Array]:
        """Return x on the best supports, and the targets that need more digits."""
        x, imprecise = np.zeros(self._design.coef_shape), []
        for members in self._split(self.targets):
            part = self.part(members)
            supports = self._supports[members, : part.size]
            x[members], mask = fit_supports(self._design, part, supports)
            imprecise.append(members[mask])
        return x, np.concatenate(imprecise)

    @cached_property
    def _originals(self) -> Array:
        """The first duplicate of each column, and a last entry for the padding."""
        H, bar = self._problem.quadratic.gram.whole(), 1 - DEPENDENT_PIVOT / 2
        same = (bar < H) if self._problem.positive else (bar < H) | (-bar > H)
        np.fill_diagonal(same, True)
        return np.append(same.argmax(axis=1), -1)

    def _split(self, targets: Array) -> Iterator[Array]:
        """Split the targets into parts, each of one support size."""
        for size in np.unique(self.sizes[targets]):
            alike = targets[self.sizes[targets] == size]
            entries = len(alike) * max(self._design.n_columns, size**2)
            n_parts = min(-(-entries // ENTRIES_PER_BATCH), len(alike))
            yield from np.array_split(alike, n_parts)

    def part(self, members: Array) -> Problem:
        problem, size = self._problem, int(self.sizes[members[0]])
        quadratic = problem.quadratic._replace(
            correlations=problem.quadratic.correlations[:, members],
            targets=members,
            target_weights=np.ones(len(members)),
        )
        return Problem(quadratic, problem.constraints, size, problem.progress)

    def _keep_best(
        self,
        kind: str,
        members: Array,
        supports: Array,
        proposed: Array,
        reached: Array,
    ) -> None:
        best = self._best[members]
        margin = self._problem.progress.tol * best + NEGLIGIBLE
        better = (reached < best - margin) | (self._n_agreeing[members] == 0)
        self._n_agreeing[members] += np.abs(reached - best) <= margin
        self._worst[members] = np.maximum(self._worst[members], reached)
        improved = members[better]
        self._supports[improved, : supports.shape[1]] = supports[better]
        self._proposed[improved] = proposed[better]
        self._best[improved] = reached[better]
        self._n_agreeing[improved], self.kinds[improved] = 1, kind


def _by_srk(starts: Starts, part: Problem, rng: Generator) -> tuple[Array, int]:
    fraction = STEPS_PER_SLOT * part.size / srk.count_start_steps(part, SCHEDULE)
    schedule = SCHEDULE._replace(sweeps=min(fraction, 1) * SCHEDULE.sweeps)
    x = np.zeros(part.quadratic.correlations.shape[::-1])
    (n_steps,) = srk.run_srk(starts.sample, schedule, part, x, rng)
    return _largest_of_each(part, x, srk.count_kept(part, schedule)), n_steps


def _by_vamp(
    starts: Starts, bimodal: bool, part: Problem, rng: Generator
) -> tuple[Array, int]:
    vamp, targets = starts.vamp(), part.quadratic.targets
    assert vamp is not None
    rounds = vamp.iterates(targets, part.size, bimodal=bimodal, max_rounds=VAMP_ROUNDS)
    (x,) = deque(rounds, maxlen=1)
    return _largest_of_each(part, x, srk.count_kept(part, SCHEDULE)), 0


def _by_forward_selection(part: Problem, rng: Generator) -> tuple[Array, int]:
    """Propose nothing: a tableau fills its free slots with the best additions."""
    return np.empty((len(part.quadratic.targets), 0), np.intp), 0


def _at_random(part: Problem, rng: Generator) -> tuple[Array, int]:
    shape = part.quadratic.correlations.shape[::-1]
    return rng.random(shape).argsort()[:, : part.n_optional], 0


def _from_earlier(x: Array, part: Problem, rng: Generator) -> tuple[Array, int]:
    own = x[part.quadratic.targets]
    return _largest_of_each(part, own, np.count_nonzero(own, axis=1).max()), 0


def _largest_of_each(part: Problem, x: Array, count: int) -> Array:
    scores = x if part.positive else np.abs(x)
    count = max(min(count, part.max_refitted), 1)
    columns = np.argpartition(scores, -count)[:, -count:]
    columns.sort()
    return np.where(np.take_along_axis(scores, columns, 1) > 0, columns, -1)
