"""The search for many separate targets on one Gram matrix, as in sparse coding.

Like Batch-OMP (Rubinstein, Zibulevsky and Elad, 2008) it forms H once. Each start then
runs a part of the targets through compiled code, from its proposal to a support that
no swap improves. There is no tabu search, and there are few starts, so the batch also
tells which targets would gain from a search of their own.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._utils.threads import map_in_order
from ..._utils.typing import Array
from . import batch_starts
from .batch_fit import descend_each, fit_supports
from .problem import MIN_PIVOT, NEGLIGIBLE, RESOLUTION, Problem, SearchData
from .starts import ENOUGH_ROWS, has_scarce_rows
from .variables import Groups

# Fewer targets than this take little time one by one, and are searched more thoroughly.
MIN_TARGETS = 100
# All of H may have this many columns (128 MiB), or as many as there are targets.
MAX_COLUMNS = 4096
# A part's arrays hold about this many entries.
PART_ENTRIES = 2**18
# A start that finds a true support, where another did not, lowers the objective by more
# than this factor. Among supports that only approximate, as of images, that is rare.
DECISIVE_FALL = 4
# If this fraction of the targets shows it, those whose starts differ get more starts,
MIN_DECISIVE_FRACTION = 0.1
# this many in the batch, before they are searched one by one.
EXTRA_STARTS = 4
# Where rows are so scarce that both starts may fail, VAMP tries this many targets,
# and such a fall in the second number of them counts for all.
TRIAL_TARGETS, MIN_DECISIVE_TRIALS = 8, 2
# Random subsets of a narrow X may do this much work, at k²n each, up to so many.
RANDOM_WORK, MAX_RANDOM_SUBSETS = 2**14, 16


class BatchResult(NamedTuple):
    x: Array  # a row for each of the design's targets
    kinds: Array  # the kind of start that won, for each of them
    to_search_alone: Array  # the targets that a search of their own may well improve
    imprecise: Array  # the others whose fit needs more digits than H has
    history: list[float]
    n_steps: int


def suits_batch(data: SearchData, sizes: Array) -> bool:
    """Tell whether the targets, of these sizes, are enough to pay for all of H."""
    n, count = data.design.n_columns, int(np.count_nonzero(sizes))
    # Searching each target alone would form about four rows of H for each place in its
    # support. All of H costs n / 2 rows, since it is symmetric.
    pays = count >= MIN_TARGETS and n <= min(
        8 * int(sizes.sum()), max(MAX_COLUMNS, count)
    )
    # A start of the batch counts as three rounds: its proposal, its swaps, their end.
    allowed = not data.options.joint and not isinstance(data.variables, Groups)
    return bool(pays and allowed and data.progress.max_iter >= 3)


def search_batch(
    data: SearchData, sizes: Array, earlier: Array | None, seed: int
) -> BatchResult:
    """Search each target of positive size, also from its row of an ``earlier`` x."""
    batch, n_init = _Batch(data, sizes, seed), data.options.n_init
    if earlier is not None:
        batch.run("warm", partial(batch_starts.from_earlier, earlier), batch.inexact())
    batch.run("srk", batch_starts.by_srk, batch.inexact())
    batch.run("greedy", batch_starts.by_forward_selection, batch.inexact())
    if n_init is None:
        to_search_alone = _add_starts(batch)
    else:
        to_search_alone = batch.inexact() if n_init > 1 else np.arange(0)
    x, imprecise = batch.fit()
    imprecise = np.setdiff1d(imprecise, to_search_alone)
    return BatchResult(
        x, batch.kinds, to_search_alone, imprecise, batch.history(), batch.n_steps
    )


def _add_starts(batch: "_Batch") -> Array:
    """Make the further starts of ``n_init="auto"``; return those to search alone."""
    largest = batch.data.problem(batch.targets[:1], int(batch.sizes.max()))
    decisive = batch.count_decisive_falls(batch.targets) >= MIN_DECISIVE_FRACTION * len(
        batch.targets
    )
    if not decisive and has_scarce_rows(largest, ENOUGH_ROWS):
        unconfirmed = batch.unconfirmed()
        trial = unconfirmed[:: len(unconfirmed) // TRIAL_TARGETS or 1][:TRIAL_TARGETS]
        for bimodal in (False, True) if batch.data.vamp() else ():
            batch.run("vamp", partial(batch_starts.by_vamp, bimodal), trial)
        decisive = batch.count_decisive_falls(trial) >= MIN_DECISIVE_TRIALS
    if batch.data.is_narrow:
        work = largest.size**2 * largest.design.n_columns
        for _ in range(min(RANDOM_WORK // work, MAX_RANDOM_SUBSETS)):
            batch.run("random", batch_starts.at_random, batch.inexact())
    for _ in range(EXTRA_STARTS if decisive else 0):
        batch.run("srk", batch_starts.by_srk, batch.unconfirmed())
    if 2 * len(batch.inexact()) < len(batch.targets):  # most have no noise
        return batch.inexact()
    return batch.unconfirmed() if decisive else np.arange(0)


class _Batch:
    """The best support of each target so far, and how its starts compare."""

    def __init__(self, data: SearchData, sizes: Array, seed: int) -> None:
        self.data, self.sizes, self.n_steps = data, sizes, 0
        (self.targets,) = sizes.nonzero()
        self.kinds = np.full(len(sizes), None)
        self._seed, self._n_starts = seed, 0
        self._supports = np.full((len(sizes), sizes.max()), -1, np.intp)
        # The best start's objective before and after its swaps, and the worst's after.
        self._proposed, self._best = np.ones((2, len(sizes)))
        self._worst, self._n_agreeing = np.zeros((2, len(sizes)))

    def inexact(self) -> Array:
        return self.targets[self._best[self.targets] > RESOLUTION]

    def unconfirmed(self) -> Array:
        """Return the inexact targets whose best objective only one start reached."""
        inexact = self.inexact()
        return inexact[self._n_agreeing[inexact] < 2]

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

    def run(self, kind: str, start: batch_starts.BatchStart, targets: Array) -> None:
        """Make one start for each of these targets."""
        progress = self.data.progress
        if progress.cancelled or not len(targets):
            return
        self._n_starts += 1

        def descend(members: Array) -> tuple[Array, Array, int]:
            part = self._part(members)
            rng = np.random.default_rng((self._seed, self._n_starts, members[0]))
            columns, n_steps = start(part, rng)
            return *descend_each(part, self._originals[columns]), n_steps

        parts, n_done = list(self._split(targets)), 0
        results = map_in_order(descend, parts, self.data.options.n_threads)
        for members, (supports, objectives, n_steps) in zip(
            parts, results, strict=True
        ):
            self._keep_best(kind, members, supports, *objectives)
            self.n_steps, n_done = self.n_steps + n_steps, n_done + len(members)
            progress.report(
                f"start {self._n_starts}, {n_done} of {len(targets)} targets"
            )
        progress.show(lambda: self.data.design.to_coef(self.fit()[0]))

    def fit(self) -> tuple[Array, Array]:
        """Return x on the best supports, and the targets that need more digits."""
        x, imprecise = np.zeros(self.data.correlations.shape), []
        for members in self._split(self.targets):
            part = self._part(members)
            x[members], mask = fit_supports(part, self._supports[members, : part.size])
            imprecise.append(members[mask])
        return x, np.concatenate(imprecise)

    @cached_property
    def _originals(self) -> Array:
        """The first duplicate of each column, and a last entry for the padding."""
        H, bar = self.data.gram.whole(), 1 - MIN_PIVOT / 2
        same = (bar < H) if self.data.options.positive else (bar < H) | (-bar > H)
        np.fill_diagonal(same, True)
        return np.append(same.argmax(axis=1), -1)

    def _split(self, targets: Array) -> Iterator[Array]:
        """Split the targets into parts, each of one support size."""
        for size in np.unique(self.sizes[targets]):
            alike = targets[self.sizes[targets] == size]
            entries = len(alike) * max(self.data.design.n_columns, size**2)
            n_parts = min(-(-entries // PART_ENTRIES), len(alike))
            yield from np.array_split(alike, n_parts)

    def _part(self, members: Array) -> Problem:
        data, size = self.data, int(self.sizes[members[0]])
        weights, correlations = np.ones(len(members)), data.correlations[members].T
        return Problem(data, members, weights, correlations, data.forced, size)

    def _keep_best(
        self,
        kind: str,
        members: Array,
        supports: Array,
        proposed: Array,
        reached: Array,
    ) -> None:
        best = self._best[members]
        margin = self.data.progress.tol * best + NEGLIGIBLE
        better = (reached < best - margin) | (self._n_agreeing[members] == 0)
        self._n_agreeing[members] += np.abs(reached - best) <= margin
        self._worst[members] = np.maximum(self._worst[members], reached)
        improved = members[better]
        self._supports[improved, : supports.shape[1]] = supports[better]
        self._proposed[improved], self._best[improved] = (
            proposed[better],
            reached[better],
        )
        self._n_agreeing[improved], self.kinds[improved] = 1, kind
