"""The posteriors of every target of one design, under all the priors.

They come in a fixed order: the sampled one, the ridges, and the levels.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._design.design import Design
from ..._design.distinct import weights_unlike_counts
from ..._design.orthogonal import orthogonalise
from ..._utils.numerics import ENTRIES_PER_BATCH, spans
from ..._utils.typing import Array
from ..progress import Progress
from .forced import ForcedColumns, fit_by_scales, fit_nothing
from .gaussian import N_RIDGES, Posteriors, fit_ridges
from .levels import N_LEVELS, Levels
from .observations import NOISELESS, count_noise_terms
from .sampler import sample
from .spread import Spread, spread_by_leverage
from .start import SimilarColumns

# The place of the sampled posterior among the priors.
SAMPLED = 0
# Before any rows are held out, each of the three kinds of prior has the same weight.
PRIOR_WEIGHTS = np.r_[1, [1 / N_RIDGES] * N_RIDGES, [1 / N_LEVELS] * N_LEVELS]
N_PRIORS = len(PRIOR_WEIGHTS)


class BayesianProblem(NamedTuple):
    """What the folds and the final fit share."""

    design: Design  # of all rows
    forced: Array  # masks the columns that are in every model
    by_leverage: bool  # whether the spread is that of least squares
    seed: int  # of the sampler


class TargetFit(NamedTuple):
    """What the priors make of one target, on the columns that vary.

    The noise of the posteriors and ``own_error`` are fractions of y's variance.
    """

    target: int
    posteriors: Posteriors
    inclusion: Array
    own_error: float = np.inf  # that the sampled posterior expects on a new row
    cut_short: bool = False  # whether the rounds ran out before any level had settled


# Is given a way to read the fits so far, which it need not call.
Show: TypeAlias = Callable[[Callable[[], list[TargetFit]]], None]


class Priors:
    """The fits to some rows of a problem, whose ``design`` this is.

    Each target's observations are divided by its design effect, from ``effects``.
    """

    def __init__(
        self,
        problem: BayesianProblem,
        design: Design,
        effects: Array,
        progress: Progress,
    ) -> None:
        self._problem, self._effects, self._progress = problem, effects, progress
        # A constant target needs no fit, and constant columns can give none.
        (self._targets,) = np.nonzero(design.target_norms * design.max_rank)
        self.n_observations, self.weights_unlike_counts = 1.0, False
        self.leverage: Spread | None = None
        if not len(self._targets):
            return
        progress.report(f"factorising a Gram matrix of order {design.max_rank}")
        whole = orthogonalise(design)
        count = count_noise_terms(design, whole.rank, whole.outside)
        self.whole, self.n_observations = replace(whole, n_observations=count), count
        self.weights_unlike_counts = weights_unlike_counts(design, whole.rank, count)
        if problem.by_leverage:
            self.leverage = spread_by_leverage(design, self.whole, effects)
        self._projected = ForcedColumns(self.whole, problem.forced[design.scale > 0])
        self._system = self._projected.rest
        if self._system.rank:
            self._similar = SimilarColumns(self._system)

    def fit(self, n_draws: int, show: Show = lambda read: None) -> Iterator[TargetFit]:
        """Yield each target's fit, with at most ``n_draws`` rounds of the sampler."""
        targets, progress = self._targets, self._progress
        if not (len(targets) and self._system.rank):
            # No column can add anything to the forced ones.
            for target in targets.tolist():
                free = fit_nothing(self._system, target, N_PRIORS)
                inclusion = self._projected.probabilities(free.mean[0])
                yield TargetFit(target, self._complete(target, free, 1), inclusion)
            return
        for span in spans(len(targets), ENTRIES_PER_BATCH // self._system.n_columns):
            batch = targets[span]
            levels = Levels(
                self._system, batch, self._problem.design.n_live_columns, progress.tol
            )
            earlier, progress.history = progress.history, []
            while True:
                levels.advance(progress)
                show(partial(self._fit_without_draws, levels, batch))
                if not (levels.running and progress.rounds_left):
                    break
            progress.history = max(earlier, progress.history, key=len)
            for target in batch:
                yield self._fit_target(
                    levels, target, 0 if progress.cancelled else n_draws
                )

    def _fit_without_draws(self, levels: Levels, targets: Array) -> list[TargetFit]:
        return [self._fit_target(levels, target, 0) for target in targets]

    def _fit_target(self, levels: Levels, target: int, n_draws: int) -> TargetFit:
        """Add the sampled posterior and the ridges to the levels.

        Without draws, the sparsest level stands in for the sampled posterior.
        """
        effect = self._effects[target]
        count = max(self._system.n_observations / effect, 1)
        system = replace(self._system, n_observations=count)
        of_levels, inclusions = levels.read(target)
        of_levels = of_levels._replace(noise=of_levels.noise * effect)
        if n_draws:
            start = self._similar.choose_start(target, inclusions[of_levels.usable])
            run = partial(sample, n_draws, self._problem.seed, self._progress)
            others, inclusion = fit_by_scales(system, target, start, run)
        else:
            sparsest, inclusion = Posteriors(*(p[:1] for p in of_levels)), inclusions[0]
            others = Posteriors.stack(sparsest, fit_ridges(system, target))
        free, share = Posteriors.stack(others, of_levels), self._similar.share
        free = free._replace(mean=share(free.mean, True), variance=share(free.variance))
        posteriors = self._complete(target, free, effect)
        return TargetFit(
            target,
            posteriors,
            self._projected.probabilities(share(inclusion).clip(0, 1)),
            _own_error(posteriors) if n_draws else np.inf,
            levels.cut_short(target),
        )

    def _complete(self, target: int, free: Posteriors, effect: float) -> Posteriors:
        """Add the forced columns, and give the noise as a fraction of y's variance."""
        noise = free.noise * self.n_observations / effect
        return self._projected.complete(target, free)._replace(noise=noise)


def _own_error(posteriors: Posteriors) -> float:
    """Return the error that the sampled posterior expects, were the columns unrelated.

    In an exact fit only dependent columns have a variance, and theirs cancels.
    """
    noise = posteriors.noise[SAMPLED]
    return noise + (noise > NOISELESS) * posteriors.variance[SAMPLED].sum()
