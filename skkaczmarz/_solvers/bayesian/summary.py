"""A model's summary in a few columns, by projection predictive selection.

The summary z of a model x is the vector with so few non-zero entries that minimises

    (z − x)ᵀH (z − x),  H = AᵀA + ridge I,

the squared difference of their predictions on new rows, whose Gram matrix H estimates.
That is a best-subset problem with H x in place of Aᵀb, and the subset search solves it.

Piironen, Paasiniemi and Vehtari, "Projective inference in high-dimensional problems:
prediction and feature selection", Electronic Journal of Statistics 14(1), 2020.
"""

from dataclasses import fields
from functools import cached_property

import numpy as np
from numpy.random import default_rng

from ..._design.design import Design
from ..._utils.numerics import MIN_PIVOT
from ..._utils.typing import Array
from ..progress import Progress
from ..search.driver import Driver
from ..search.local_search import resume
from ..search.problem import Options
from ..search.quadratic import Quadratic
from ..search.solve import Search, limit_blas
from .averaging import Average
from .priors import BayesianProblem
from .start import SimilarColumns

# Relative to a column's squared norm, or to ‖A x‖² / ‖x‖² if that is less, as when the
# entries of x cancel. Without it the summary overfits few rows.
RIDGE = 0.1
# The search ends once a round lowers the distance by less than this fraction.
SEARCH_TOL = 1e-4
# It needs a handful of rounds, so this many is only a safeguard.
MAX_ROUNDS = 100


class _EvenRidge(Design):
    """A design whose penalty is ``alpha`` on each standardised coefficient."""

    @cached_property
    def penalty(self) -> Array:
        return self.alpha * (self.scale > 0)


def summarise(
    problem: BayesianProblem, average: Average, size: int, progress: Progress
) -> tuple[Array, Array]:
    """Return each target's summary, and its squared distance from the model in H.

    The forced columns are in every summary, and count towards ``size``.
    """
    design, forced, x = problem.design, problem.forced, average.mean.copy()
    places, losses = max(size - int(forced.sum()), 0), np.zeros(len(x))
    (targets,) = np.nonzero(np.count_nonzero(x[:, ~forced], axis=1) > places)
    if not len(targets):
        return x, losses
    # Equal columns take one place, so the first of them gets all their coefficients.
    live, similar = design.scale > 0, SimilarColumns(average.priors.whole)
    x[:, live] = (x * ~forced)[:, live] @ similar.gather + (x * forced)[:, live]
    for target in targets:
        progress.report(f"summarising target {target + 1} in {size} columns")
        own = Progress(MAX_ROUNDS, SEARCH_TOL, cancelled=progress.cancelled)
        model = x[[target]]
        ridged, unit = _add_ridge(design.for_targets(np.array([target])), model, forced)
        with limit_blas(design):
            change = _search(ridged, model * unit, forced, places, own, problem.seed)
        losses[target] = np.vdot(change, ridged.curvature(change))
        x[target] = (model * unit + change)[0] / unit
    return _shrink_worse_than_mean(design, x), losses


def _add_ridge(design: Design, x: Array, forced: Array) -> tuple[Design, float]:
    """Return the design of H on the columns in use, and the factor for x in it."""
    quotient = float(np.vdot(x, design.curvature(x)) / np.vdot(x, x))
    ridge = RIDGE * min(max(quotient, 0), 1)
    unit = (1 + ridge) ** 0.5  # The search expects H to have a unit diagonal.
    design = design.rescaled(design.scale * (forced | (x[0] != 0)) / unit)
    given = {field.name: getattr(design, field.name) for field in fields(design)}
    return _EvenRidge(**given).with_alpha(ridge / unit**2), unit


def _search(
    design: Design, x: Array, forced: Array, places: int, progress: Progress, seed: int
) -> Array:
    """Return z − x, where z has the forced columns and ``places`` others."""
    # The search needs H to be far from singular. The right side keeps the true ridge,
    # since a larger one would draw z towards huge entries of x that no longer cancel.
    exact, design = design, design.with_alpha(max(design.alpha, MIN_PIVOT))
    # To leave column j out costs at least alpha·xⱼ². If that is more than all but the
    # largest entries are worth, j is in the best summary. Its entry then has no bearing
    # on the others, and is set aside so that it cannot swamp their digits.
    tail = x * ~forced
    tail[0, np.argsort(-abs(tail[0]), kind="stable")[:places]] = 0
    sure = forced | (design.alpha * x[0] ** 2 > np.vdot(tail, design.curvature(tail)))
    rest = x * ~sure
    products = exact.curvature(rest)
    if not (norm := max(float(np.vdot(rest, products)), 0) ** 0.5):
        return -rest
    quadratic = Quadratic.of(design, correlations=products.T / norm)
    size, options = places + int(forced.sum()), Options(sure, n_init=1)
    search = Search(design, size, options, progress, default_rng(seed), quadratic)
    driver = Driver(search.problem(np.arange(1)), search.starts, options)
    ((problem, outcome),) = driver.follow([size], earlier=x)
    # Where columns nearly cancel, the proof judges by y, so swaps have the last word.
    best = resume(problem, outcome.subset.variables, outcome.kind).subset
    return norm * problem.expand(best) - rest


def _shrink_worse_than_mean(design: Design, z: Array) -> Array:
    """Replace a summary that fits its own rows worse than zero by its best multiple."""
    gradients, objectives = design.gradient(z)
    for target in np.flatnonzero(objectives > 1):
        squares = z[target] @ design.curvature(z[[target]])[0]
        if squares > 0:
            z[target] *= max(1 + gradients[target] @ z[target] / squares, 0)
    return z
