"""How the priors predict the rows that a fold holds out."""

from typing import NamedTuple

import numpy as np

from ..._data.products import multiply
from ..._design.design import Design
from ..._utils.numerics import EPS
from ..._utils.typing import Array, Matrix
from ..progress import Progress
from .gaussian import Posteriors
from .observations import design_effects, sum_group_scores
from .priors import N_PRIORS, SAMPLED, BayesianProblem, Priors
from .spread import spread_by_column

# The rounds of the sampler in a fold, which needs only a rough mean.
N_DRAWS = 8
# The errors of correlated columns largely cancel, which their variances do not show. So
# they count for at most this share of a typical row's error.
MAX_COLUMN_SHARE = 0.5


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
    for target, posteriors, _, own_error, _ in priors.fit(N_DRAWS):
        design = training.for_targets(np.array([target]))
        found = _predict(design, posteriors.mean, test.X)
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


def _predict(design: Design, means: Array, X: Matrix) -> Array:
    """Return a row of predictions for each of one target's means."""
    x = np.zeros((len(means), design.n_columns))
    x[:, design.scale > 0] = means
    coef = design.to_coef(x)
    return (multiply(X, coef) + design.intercept(coef)).T


def _spread(design: Design, posteriors: Posteriors, X: Matrix) -> Array:
    """Return the spread of each row under the sampled posterior."""
    variances, noise = posteriors.variance[[SAMPLED]], posteriors.noise[SAMPLED]
    totals = variances.sum(axis=1)
    shares = np.minimum(totals / (totals + noise + EPS**2), MAX_COLUMN_SHARE)
    return spread_by_column(design, variances, shares).variances(X)[:, 0]
