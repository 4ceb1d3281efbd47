"""The average of the priors' posteriors, weighted by their cross-validated errors.

A prior with the mean squared error e on m held-out rows has the Gaussian likelihood
e^(−m/2). Its weight follows a power of that, since an error estimated from the same few
rows tells the priors apart less well than a likelihood would claim.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._data.products import multiply
from ..._design.design import Design
from ..._utils.numerics import EPS
from ..._utils.typing import Array, Matrix
from ..progress import Progress
from ..solution import Stop
from .gaussian import MIN_OBJECTIVE, Posteriors
from .observations import design_effects, sum_group_scores
from .priors import N_PRIORS, PRIOR_WEIGHTS, SAMPLED, BayesianProblem, Priors, TargetFit
from .spread import Spread, spread_by_column

# The power of the likelihood.
TEMPERING = 0.25
# The usual rounds of the sampler, which give probabilities to about a tenth.
N_DRAWS = 128
# The rounds of the sampler in a fold, which needs only a rough mean.
N_FOLD_DRAWS = 8
# The errors of correlated columns largely cancel, which their variances do not show. So
# they count for at most this share of a typical row's error.
MAX_COLUMN_SHARE = 0.5
# A sparse model can be clear from all rows, yet hidden from folds with a fifth fewer.
# The sign is a sampled posterior that expects this many times less error than theirs.
BREAKTHROUGH = 3
# The coefficients keep up to this share of the error even if the folds show only noise,
# so that the deviation always grows with the distance from the data.
LEAST_COLUMN_SHARE = 0.1


class TableRows(NamedTuple):
    """Some rows of the table, such as those on which a fold is tried."""

    X: Matrix
    y: Array
    weights: Array
    groups: Array | None  # numbered from zero

    def take(self, rows: Array) -> "TableRows":
        groups = None if self.groups is None else self.groups[rows]
        return TableRows(self.X[rows], self.y[rows], self.weights[rows], groups)


class HeldOut(NamedTuple):
    """What one fold has found, or the sum for several. Most have a row a target."""

    weight: float  # of the rows
    products: Array  # (n_targets, n_priors, n_priors), of the priors' residuals
    own_errors: Array  # that the sampled posteriors expected, times the weight
    failures: Array  # (n_targets, n_priors), 1 for a prior that was not usable
    scores: Array  # (2, n_targets), as from ``sum_group_scores``

    @classmethod
    def of_nothing(cls, n_targets: int) -> "HeldOut":
        """Return what stands for the folds if there are none: an error like y's."""
        ones, shape = np.ones(n_targets), (n_targets, N_PRIORS)
        products = np.ones((*shape, N_PRIORS))
        return cls(1.0, products, ones, np.zeros(shape), np.zeros((2, n_targets)))


def guess_design_effects(design: Design, table: TableRows) -> Array:
    """Return the design effects for the folds, with y in place of its residuals."""
    if table.groups is None:
        return np.ones(design.n_targets)
    (kept,) = table.weights.nonzero()
    X = table.X if len(kept) == len(table.y) else table.X[kept]
    weights, groups = table.weights[kept] / table.weights.max(), table.groups[kept]
    residuals = design.standardisation.targets(table.y[kept]).T * weights
    return design_effects(sum_group_scores(design, X, residuals, groups))


def validate(
    problem: BayesianProblem,
    training: Design,
    effects: Array,
    test: TableRows,
    progress: Progress,
) -> HeldOut:
    """Fit the priors to the training rows, and try them on the others.

    A squared residual is divided by the spread of its row. It then tells of the error
    on a typical row, and one row far from the others cannot rule the sums.
    """
    whole, n_targets = problem.design, training.n_targets
    priors = Priors(problem, training, effects, progress)
    leverage = priors.leverage and priors.leverage.variances(test.X)[:, 0]
    # The residuals count in standard deviations of y, and the largest weight as 1.
    weights = test.weights / whole.store.weight_unit
    unit = whole.standardisation.target_scale * whole.moments.weight**0.5
    means = training.intercept(np.zeros((n_targets, training.n_columns)))
    best = _bounded((test.y - means) * unit).T
    _, products, own_errors, failures, scores = HeldOut.of_nothing(n_targets)
    products *= (best**2 @ weights)[:, np.newaxis, np.newaxis]
    for target, posteriors, _, own_error, _ in priors.fit(N_FOLD_DRAWS):
        design = training.for_targets(np.array([target]))
        x = np.zeros((N_PRIORS, design.n_columns))
        x[:, design.scale > 0] = posteriors.mean
        coef = design.to_coef(x)
        found = (multiply(test.X, coef) + design.intercept(coef)).T
        residuals = _bounded((test.y[:, target] - found) * unit[target])
        spread = _spread(design, posteriors, test.X) if leverage is None else leverage
        products[target] = residuals * (weights / spread) @ residuals.T
        best[target] = residuals[products[target].diagonal().argmin()]
        own_errors[target], failures[target] = own_error, ~posteriors.usable
    if test.groups is not None:
        scores = sum_group_scores(whole, test.X, best * weights, test.groups)
    weight = weights.sum()
    return HeldOut(weight, products, weight * own_errors, failures, scores)


def _bounded(residuals: Array) -> Array:
    """Return residuals whose products cannot overflow."""
    return residuals.clip(-1 / EPS, 1 / EPS)


def _spread(design: Design, posteriors: Posteriors, X: Matrix) -> Array:
    """Return the spread of each row under the sampled posterior."""
    variances, noise = posteriors.variance[[SAMPLED]], posteriors.noise[SAMPLED]
    totals = variances.sum(axis=1)
    shares = np.minimum(totals / (totals + noise + EPS**2), MAX_COLUMN_SHARE)
    return spread_by_column(design, variances, shares).variances(X)[:, 0]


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
        self.priors = Priors(problem, design, self._effects, progress)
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

        for fit in self.priors.fit(N_DRAWS, show):
            self._combine(fit)
            progress.show(current)
            if fit.cut_short:
                stop = Stop.MAX_ITER_LEVELS
        return stop

    def spread(self) -> Spread:
        """Return the variance of a prediction's error, as a fraction of y's."""
        shares = 1 - self.noise / self.error
        by_column = partial(spread_by_column, self._design, self._variance, shares)
        return (self.priors.leverage or by_column()).times(self.error)

    def _combine(self, fit: TargetFit) -> None:
        target, posteriors, live = fit.target, fit.posteriors, self._design.scale > 0
        weights, error = self._weigh(fit)
        self.mean[target, live] = mean = weights @ posteriors.mean
        self.inclusion[target, live] = fit.inclusion
        variance = weights @ (posteriors.variance + (posteriors.mean - mean) ** 2)
        self._variance[target], self.error[target] = variance, max(error, MIN_OBJECTIVE)
        of_columns = min(variance.sum(), LEAST_COLUMN_SHARE * self.error[target])
        most = self.error[target] - (0 if self.priors.leverage else of_columns)
        self.noise[target] = min(weights @ posteriors.noise, most, 1)

    def _weigh(self, fit: TargetFit) -> tuple[Array, float]:
        """Return the priors' weights, and the error of their average."""
        folds, target = self._folds, fit.target
        products = folds.products[target] / folds.weight
        errors = np.maximum(products.diagonal(), MIN_OBJECTIVE)
        expected = folds.own_errors[target] / folds.weight
        if BREAKTHROUGH * fit.own_error < min(errors.min(), expected):
            return np.eye(N_PRIORS)[SAMPLED], fit.own_error
        m = self.priors.n_observations / self._effects[target]
        logs = np.log(PRIOR_WEIGHTS) - TEMPERING * m / 2 * np.log(errors / errors.min())
        usable = fit.posteriors.usable & (folds.failures[target] == 0)
        weights = softmax(np.where(usable, logs, -np.inf))
        # An error estimated from m observations adds about 2 / m to the variance of
        # a new row, as in Student's t.
        return weights, (1 + 2 / m) * weights @ products @ weights
