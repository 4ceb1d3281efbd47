"""The average of the priors' posteriors, weighted by their cross-validated errors.

A prior with the mean squared error e on m held-out rows has the Gaussian likelihood
e^(−m/2). Its weight follows a power of that, since an error estimated from the same few
rows tells the priors apart less well than a likelihood would claim.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import softmax

from ..._utils.typing import Array
from ..progress import Progress
from ..solution import Stop
from .gaussian import MIN_OBJECTIVE
from .held_out import HeldOut
from .observations import design_effects
from .priors import N_PRIORS, PRIOR_WEIGHTS, SAMPLED, BayesianProblem, Priors, TargetFit
from .spread import Spread, spread_by_column

# The power of the likelihood.
TEMPERING = 0.25
# The usual rounds of the sampler, which give probabilities to about a tenth.
N_DRAWS = 128
# A sparse model can be clear from all rows, yet hidden from folds with a fifth fewer.
# The sign is a sampled posterior that expects this many times less error than theirs.
BREAKTHROUGH = 3
# The coefficients keep up to this share of the error even if the folds show only noise,
# so that the deviation always grows with the distance from the data.
LEAST_COLUMN_SHARE = 0.1


class Average:
    """The averaged posterior of all rows, in the design's units, one row a target.

    ``noise`` and the cross-validated ``error`` are fractions of y's variance. Until a
    target is fitted, or if it is constant, its model is its mean.
    """

    def __init__(
        self, problem: BayesianProblem, folds: list[HeldOut], progress: Progress
    ) -> None:
        self._design = design = problem.design
        self._progress = progress
        folds = folds or [HeldOut.of_nothing(design.n_targets)]
        self._folds = HeldOut._make(map(sum, zip(*folds, strict=True)))
        self._effects = design_effects(self._folds.scores)
        self._priors = Priors(problem, design, self._effects, progress)
        self.weights_unlike_counts = self._priors.weights_unlike_counts
        self.mean = np.zeros((design.n_targets, design.n_columns))
        self.inclusion = self.mean + problem.forced
        self.noise, self.error = np.ones((2, design.n_targets))
        self._variance = np.zeros((design.n_targets, design.n_live_columns))

    def fit(self) -> Stop:
        """Fit the priors to all rows, and average them."""
        progress, stop = self._progress, Stop.TOLERANCE

        def current(read: Callable[[], list[TargetFit]] = list) -> Array:
            for fit in read():
                self._combine(fit)
            return self._design.to_coef(self.mean)

        def show(read: Callable[[], list[TargetFit]]) -> None:
            progress.show(partial(current, read))

        for fit in self._priors.fit(N_DRAWS, show):
            self._combine(fit)
            progress.show(current)
            if fit.cut_short:
                stop = Stop.MAX_ITER_LEVELS
        return stop

    def spread(self) -> Spread:
        """Return the variance of a prediction's error, as a fraction of y's."""
        shares = 1 - self.noise / self.error
        by_column = partial(spread_by_column, self._design, self._variance, shares)
        return (self._priors.leverage or by_column()).times(self.error)

    def _combine(self, fit: TargetFit) -> None:
        target, posteriors, live = fit.target, fit.posteriors, self._design.scale > 0
        weights, error = self._weigh(fit)
        self.mean[target, live] = mean = weights @ posteriors.mean
        self.inclusion[target, live] = fit.inclusion
        variance = weights @ (posteriors.variance + (posteriors.mean - mean) ** 2)
        self._variance[target], self.error[target] = variance, max(error, MIN_OBJECTIVE)
        of_columns = min(variance.sum(), LEAST_COLUMN_SHARE * self.error[target])
        most = self.error[target] - (0 if self._priors.leverage else of_columns)
        self.noise[target] = min(weights @ posteriors.noise, most, 1)

    def _weigh(self, fit: TargetFit) -> tuple[Array, float]:
        """Return the priors' weights, and the error of their average."""
        folds, target = self._folds, fit.target
        products = folds.products[target] / folds.weight
        errors = np.maximum(products.diagonal(), MIN_OBJECTIVE)
        expected = folds.own_errors[target] / folds.weight
        if BREAKTHROUGH * fit.own_error < min(errors.min(), expected):
            return np.eye(N_PRIORS)[SAMPLED], fit.own_error
        m = self._priors.n_observations / self._effects[target]
        logs = np.log(PRIOR_WEIGHTS) - TEMPERING * m / 2 * np.log(errors / errors.min())
        usable = fit.posteriors.usable & (folds.failures[target] == 0)
        weights = softmax(np.where(usable, logs, -np.inf))
        # An error estimated from m observations adds about 2 / m to the variance of
        # a new row, as in Student's t.
        return weights, (1 + 2 / m) * weights @ products @ weights
