"""The average of the levels' posteriors, weighted by their cross-validated errors.

A level with the mean squared error e on m held-out rows has the Gaussian likelihood
e^(−m/2). Its weight is the square root of that, since an error estimated from the same
few rows tells the levels apart less well than a likelihood would claim.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._data.multiply import multiply
from ..._design.design import Design
from ..._utils.numerics import EPS
from ..._utils.typing import Array, Matrix
from ..progress import Progress
from ..solution import Stop
from .levels import NOISELESS, Levels, count_observations, fit_levels

TEMPERING = 0.5


class HeldOut(NamedTuple):
    """The held-out residuals of the levels, from which any average's error follows."""

    products: Array  # (n_targets, n_levels, n_levels), their weighted inner products
    weight: float  # of the rows


class Average(NamedTuple):
    """The averaged posterior in the design's units, one row a target."""

    mean: Array
    variance: Array
    inclusion: Array
    noise: Array  # as a fraction of y's variance
    error: Array  # the cross-validated mean squared error, likewise


def validate(
    whole: Design,
    training: Design,
    densities: Array,
    test: tuple[Matrix, Array, Array],
    progress: Progress,
) -> HeldOut:
    """Fit the levels to the training rows, and try them on a test's X, y, weights."""
    X, y, weights = test
    # The residuals count in standard deviations of y, and the largest weight as 1.
    weights = weights / whole.store.weight_unit
    unit = whole.standardisation.target_scale * whole.moments.weight**0.5
    means = training.intercept(np.zeros((training.n_targets, training.n_columns)))
    of_means = (weights @ ((y - means) * unit) ** 2)[:, np.newaxis, np.newaxis]
    products = np.tile(of_means, (len(densities), len(densities)))
    for targets, levels in fit_levels(training, densities, progress):
        design = training.for_targets(targets)
        coef = design.to_coef(_substitute(levels))
        found = multiply(X, coef.reshape(-1, design.n_columns), lambda values: None)
        found = found.reshape(len(y), -1, len(targets)) + design.intercept(coef)
        residuals = (y[:, np.newaxis, targets] - found) * unit[targets]
        residuals = (residuals.T * np.sqrt(weights)).clip(-1 / EPS, 1 / EPS)
        products[targets] = residuals @ residuals.transpose(0, 2, 1)
    return HeldOut(products, weights.sum())


def average(
    design: Design, densities: Array, folds: list[HeldOut], progress: Progress
) -> tuple[Average, Stop]:
    """Fit the levels to all rows, and average those that settle."""
    shape = design.n_targets, design.n_columns
    noise, error = np.ones((2, design.n_targets))
    result = Average(np.zeros(shape), np.zeros(shape), np.zeros(shape), noise, error)
    errors: Any = np.ones((design.n_targets, len(densities), len(densities)))
    if folds:
        errors = sum(fold.products for fold in folds) / sum(
            fold.weight for fold in folds
        )
    combine = partial(_combine, result, errors, count_observations(design))

    def show(targets: Array, read: Callable[[], Levels]) -> None:
        def current() -> Array:
            combine(targets, read())
            return design.to_coef(result.mean)

        progress.show(current)

    stop = Stop.TOLERANCE
    for targets, levels in fit_levels(design, densities, progress, True, show):
        combine(targets, levels)
        if not levels.settled.any(axis=0).all():
            stop = Stop.MAX_ITER_LEVELS
    return result, stop


def _usable(levels: Levels) -> Array:
    """Mask the sound levels that have settled or, if there are none, all sound ones."""
    usable = levels.sound & levels.settled
    return np.where(usable.any(axis=0), usable, levels.sound)


def _substitute(levels: Levels) -> Array:
    """Return the means, with the next denser level's, or zero, for one not usable."""
    means, usable = levels.mean, _usable(levels)[..., np.newaxis]
    densest = len(means) - 1 - usable[::-1].argmax(axis=0)
    denser = np.take_along_axis(means * usable, densest[np.newaxis], axis=0)[0]
    for level in reversed(range(len(means))):
        denser = means[level] = np.where(usable[level], means[level], denser)
    return means


def _combine(
    result: Average,
    errors: Array,
    n_observations: float,
    targets: Array,
    levels: Levels,
) -> None:
    """Write the averages of these targets. With no usable level, that is y's mean."""
    errors = errors[targets]
    # The folds have fewer rows, and so may miss an exact fit.
    exact = levels.exact.any(axis=0)
    usable = np.where(exact, levels.exact, _usable(levels))
    logs = np.log(np.maximum(np.einsum("tll->lt", errors), NOISELESS))
    excess = (logs - logs.min(axis=0, where=usable, initial=logs.max())).clip(0)
    weights = usable * np.exp(-TEMPERING * n_observations / 2 * excess)
    weights /= np.maximum(weights.sum(axis=0), 1)

    def mix(values: Array) -> Array:
        return np.einsum("lt,lt...->t...", weights, values)

    result.mean[targets] = mean = mix(levels.mean)
    result.variance[targets] = mix(levels.variance + (levels.mean - mean) ** 2)
    result.inclusion[targets] = mix(levels.inclusion).clip(0, 1)
    found, noise = usable.any(axis=0), mix(levels.noise)
    error = np.einsum("kt,tkl,lt->t", weights, errors, weights).clip(0)
    result.error[targets] = error = np.where(found, np.where(exact, noise, error), 1)
    result.noise[targets] = np.where(found, np.minimum(noise, error), 1)
