"""From the best subset to coefficients that are exact on the true residual."""

from dataclasses import replace

import numpy as np

from ..._design.design import Design
from ..._utils.linalg import cholesky_upper
from ..._utils.numerics import EPS, ROUNDING_MARGIN, reciprocal
from ..._utils.typing import Array
from .linalg import variances
from .local_search import local_search, spanned_columns
from .problem import Problem, Subset
from .qr import QRWorkingSet
from .working_set import refit_and_prune

# Above this objective, rounding in the data cannot pass for a column's gain.
CLEARLY_INEXACT = 1e-5
# Below this variance inflation, the normal equations give about twelve digits.
MILD_INFLATION = 1000


def refine(problem: Problem, subset: Subset) -> Subset:
    """Break ties, and settle by QR whatever the normal equations cannot resolve."""
    if not len(subset.columns):
        return subset
    spanned = spanned_columns(problem, subset)
    if len(spanned) > len(subset.columns):
        subset = _prefer_first_columns(problem, subset, spanned)
    elif subset.objective > CLEARLY_INEXACT and _is_well_conditioned(problem, subset):
        return subset
    working_set = QRWorkingSet(problem, spanned)
    subset = working_set.exchange(working_set.fit(subset.columns))
    while subset.exact and subset.objective > _rounding(problem, subset):
        columns = _add_tiny_coefficients(problem, subset)
        wider = QRWorkingSet(problem, columns)
        if (extended := wider.fit(columns)).objective >= subset.objective / 2:
            break
        working_set, subset = wider, extended
    return _drop_rounding(working_set, subset)


def _prefer_first_columns(problem: Problem, subset: Subset, spanned: Array) -> Subset:
    """Of the subsets with this span, such as those of duplicates, return the first."""
    first = refit_and_prune(problem, spanned)
    longer = len(first.columns) > len(subset.columns)
    return subset if longer or subset.beats(first, problem.tol) else first


def _is_well_conditioned(problem: Problem, subset: Subset) -> bool:
    triangle, failed = cholesky_upper(problem.gram.block(subset.columns))
    return not failed and variances(triangle).max() <= MILD_INFLATION


def _rounding(problem: Problem, subset: Subset) -> float:
    """Return the objective that rounding in the data would leave of an exact fit."""
    from_columns = problem.design.column_noise[subset.columns] @ np.abs(subset.x)
    of_targets = target_noise(problem.design)[problem.targets] * problem.target_weights
    return float(np.sum((ROUNDING_MARGIN * (from_columns + of_targets)) ** 2))


def target_noise(design: Design) -> Array:
    """Return the rounding in each target, relative to its centred norm."""
    sizes = design.target_moments.norms(False) * reciprocal(design.target_norms)
    # y may well be finer than X, so a large mean alone must not make a fit exact.
    most = CLEARLY_INEXACT**0.5 / ROUNDING_MARGIN
    return np.minimum(np.finfo(design.store.dtype).eps * sizes, most)


def _add_tiny_coefficients(problem: Problem, subset: Subset) -> Array:
    """Fill free slots by searching again, with the residual as the target."""
    forced = problem.forced.copy()
    forced[subset.columns] = True
    if forced.sum() >= problem.size:
        return subset.columns
    gradient = np.ascontiguousarray(problem.gradient(subset) / subset.objective**0.5)
    of_residual = replace(problem, correlations=gradient, forced=forced)
    start = refit_and_prune(of_residual, subset.columns)
    found = local_search(of_residual, start).subset
    return np.union1d(subset.columns, found.columns)


def _drop_rounding(working_set: QRWorkingSet, subset: Subset) -> Subset:
    """Take the columns out of an exact fit that only fit its rounding."""
    problem, (columns, x, objective, _) = working_set.problem, subset
    if objective > _rounding(problem, subset):
        return subset
    floor = max(objective, (ROUNDING_MARGIN * EPS * np.abs(x).sum()) ** 2)
    needed = (working_set.losses(subset) > floor) | problem.forced[columns]
    if needed.all():
        return subset
    shorter = working_set.fit(columns[needed])
    return shorter if shorter.objective <= _rounding(problem, shorter) else subset
