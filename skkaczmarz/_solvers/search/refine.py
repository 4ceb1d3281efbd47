"""From the best subset to coefficients that are exact on the true residual."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..._design.design import Design
from ..._utils.numerics import EPS, ROUNDING_MARGIN, reciprocal
from ..._utils.typing import Array
from .group_fit import GroupFits
from .linalg import inflation, squared_norms
from .local_search import SPARE_CANDIDATES, rows_are_costly, rows_fit
from .problem import MIN_PIVOT, Problem, Subset
from .qr import QRWorkingSet
from .starts import resume
from .swaps import project
from .working_set import refit_and_prune

Fits = TypeVar("Fits", QRWorkingSet, GroupFits)

# Above this objective, rounding in the data cannot pass for a column's gain.
CLEARLY_INEXACT = 1e-5
# Below this variance inflation, the normal equations give about twelve digits.
MILD_INFLATION = 1000
# A Gram matrix misjudges the swaps of a column whose pivot is below this.
NEAR_SPAN = 10 * MIN_PIVOT


def refine(problem: Problem, subset: Subset) -> Subset:
    """Break ties, and settle by QR whatever the normal equations cannot resolve."""
    if not len(subset.columns):
        return subset
    if subset.groups is not None:
        fits = GroupFits(problem, subset.groups)
        return _drop_rounding_groups(*_complete(fits, fits.fit(subset.groups)))
    spanned, most_inflation = _examine_span(problem, subset)
    if len(spanned) > len(subset.columns):
        subset = _prefer_first_columns(problem, subset, spanned)
    elif subset.objective > CLEARLY_INEXACT and most_inflation <= MILD_INFLATION:
        return subset
    working_set = QRWorkingSet(problem, spanned)
    subset = working_set.exchange(working_set.fit(subset.columns))
    return _drop_rounding(*_complete(working_set, subset))


def _complete(fits: Fits, subset: Subset) -> tuple[Fits, Subset]:
    """Add to a nearly exact fit the variables that are too slight to show in H."""
    problem = fits.problem
    while subset.exact and subset.objective > _rounding(problem, subset):
        variables = _add_tiny_coefficients(problem, subset)
        wider = type(fits)(problem, variables)
        if (extended := wider.fit(variables)).objective >= subset.objective / 2:
            break
        fits, subset = wider, extended
    return fits, subset


def _prefer_first_columns(problem: Problem, subset: Subset, spanned: Array) -> Subset:
    """Of the subsets with this span, such as those of duplicates, return the first."""
    first = refit_and_prune(problem, spanned)
    longer = len(first.columns) > len(subset.columns)
    return subset if longer or subset.beats(first, problem.tol) else first


def _examine_span(problem: Problem, subset: Subset) -> tuple[Array, float]:
    """Return the columns that seem to lie in the span, and the variance inflation.

    The columns are the subset's own and the first few others. The inflation is the
    largest entry on the diagonal of H[S, S]⁻¹.
    """
    columns = subset.columns
    if problem.data.most_inflation <= MILD_INFLATION:
        return columns, problem.data.most_inflation
    if not rows_fit(problem) or (subset.exact and rows_are_costly(problem)):
        return columns, inflation(problem.gram.block(columns))
    _, inverse_factor, _, pivots = project(problem, columns)
    largest = squared_norms(inverse_factor).max()
    pivots[columns] = np.inf
    (others,) = np.nonzero((pivots <= NEAR_SPAN) & problem.variables.live)
    limit = problem.size + SPARE_CANDIDATES
    # If that many lie in the span, the fit interpolates, as that of any subset would.
    if not len(others) or (subset.exact and len(others) > limit):
        return columns, largest
    chosen = problem.forced[others] | (np.arange(len(others)) < limit)
    return np.union1d(columns, others[chosen]), largest


def _rounding(problem: Problem, subset: Subset) -> float:
    """Return the objective that rounding in the data would leave of an exact fit."""
    from_columns = problem.design.column_noise[subset.columns] @ np.abs(subset.x)
    of_targets = target_noise(problem.design)[problem.targets] * problem.target_weights
    return float(np.sum((ROUNDING_MARGIN * (from_columns + of_targets)) ** 2))


def target_noise(design: Design) -> Array:
    """Return the rounding in each target, relative to its centred norm."""
    sizes = design.target_moments.norms(False) * reciprocal(design.target_norms)
    # The dtype is that of X, and y may have more digits. This cap keeps a large mean of
    # y from making every fit count as exact.
    most = CLEARLY_INEXACT**0.5 / ROUNDING_MARGIN
    return np.minimum(np.finfo(design.dtype).eps * sizes, most)


def _add_tiny_coefficients(problem: Problem, subset: Subset) -> Array:
    """Fill free slots by searching again, with the residual as the target."""
    forced = problem.forced.copy()
    forced[subset.variables] = True
    if forced.sum() >= problem.size:
        return subset.variables
    gradient = np.ascontiguousarray(problem.gradient(subset) / subset.objective**0.5)
    of_residual = replace(problem, correlations=gradient, forced=forced)
    found = resume(of_residual, subset.variables, "path").subset
    return np.union1d(subset.variables, found.variables)


def _drop_rounding(working_set: QRWorkingSet, subset: Subset) -> Subset:
    """Take the columns out of an exact fit that only fit its rounding."""
    problem, (columns, x, objective, *_) = working_set.problem, subset
    if objective > _rounding(problem, subset):
        return subset
    floor = max(objective, (ROUNDING_MARGIN * EPS * np.abs(x).sum()) ** 2)
    needed = (working_set.losses(subset) > floor) | problem.forced[columns]
    if needed.all():
        return subset
    shorter = working_set.fit(columns[needed])
    return shorter if shorter.objective <= _rounding(problem, shorter) else subset


def _drop_rounding_groups(fits: GroupFits, subset: Subset) -> Subset:
    """Take out of an exact fit the groups that only fit rounding, smallest first."""
    problem, groups = fits.problem, subset.variables
    if subset.objective > _rounding(problem, subset):
        return subset
    optional = groups[~problem.forced[groups]]
    for group in optional[problem.scores(problem.expand(subset).T)[optional].argsort()]:
        shorter = fits.fit(groups := groups[groups != group])
        if shorter.objective > _rounding(problem, shorter):
            break
        subset = shorter
    return subset
