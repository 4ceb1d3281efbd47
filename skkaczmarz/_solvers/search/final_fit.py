"""From the best subset to coefficients that are exact on the true residual.

The fit from H stands if it is well conditioned and leaves a clear residual. Otherwise
the rows of X are read again, and a QR factorisation settles what H cannot resolve.
"""

from typing import TypeVar

import numpy as np

from ..._design.design import Design
from ..._utils.numerics import EPS, ROUNDING_MARGIN, reciprocal
from ..._utils.typing import Array
from .linalg import squared_norms
from .local_search import SPARE_CANDIDATES, resume, rows_are_costly, rows_fit
from .problem import Outcome, Problem
from .qr import ColumnFits, GroupFits
from .quadratic import DEPENDENT_PIVOT, RESOLUTION, Quadratic
from .swap_gains import project
from .variables import Groups, Variables
from .working_set import Subset

Fits = TypeVar("Fits", ColumnFits, GroupFits)

# Above this objective, rounding in the data cannot pass for a column's gain.
CLEARLY_INEXACT = 1e-5
# Below this variance inflation, the normal equations give about twelve digits.
MILD_INFLATION = 1000
# A Gram matrix misjudges the swaps of a column whose pivot is below this.
NEAR_SPAN = 10 * DEPENDENT_PIVOT


class FinalFit:
    """The last step for every support of a design.

    The quadratic is that of the design ``searched``, whose groups may be rotated.
    """

    def __init__(
        self,
        design: Design,
        searched: Design,
        quadratic: Quadratic,
        variables: Variables,
    ) -> None:
        self._design, self._searched = design, searched
        self._quadratic, self._variables = quadratic, variables
        self._null_spaces: dict[int, tuple[Array, Array, Array]] = {}

    def finish(
        self, path: list[tuple[Problem, Outcome]]
    ) -> list[tuple[Problem, Outcome]]:
        """Give a path its final fits, each no worse than the one before."""
        finished: list[tuple[Problem, Outcome]] = []
        for problem, outcome in path:
            found = outcome.subset
            if (subset := self.fit(problem, found, outcome.proved)) is not found:
                proved = subset.exact or (
                    outcome.proved and self._bears_out(problem, subset, found)
                )
                outcome = outcome._replace(subset=subset, proved=proved)
            if finished and (last := finished[-1][1]).subset.beats(subset, 0):
                outcome = outcome._replace(subset=last.subset, kind=last.kind)
            finished.append((problem, outcome))
        return finished

    def _bears_out(self, problem: Problem, final: Subset, found: Subset) -> bool:
        """Tell whether a final fit is as good as the proved one, but for rounding."""
        error = ROUNDING_MARGIN * EPS * np.abs(final.x).sum()
        highest = found.objective + found.rounding_bound + RESOLUTION
        highest += error * (2 * final.objective**0.5 + error)
        # It leaves out the columns that would only fit the rounding of the data.
        of_data = min(_rounding(self._design, problem, final), CLEARLY_INEXACT)
        return bool(final.objective <= max(highest, of_data))

    def fit(self, problem: Problem, subset: Subset, proved: bool = False) -> Subset:
        """Break ties, and settle by QR whatever the normal equations cannot resolve."""
        if not len(subset.columns):
            return subset
        if isinstance(self._variables, Groups):
            if (shortest := self._shorten(self._variables, subset)) is not None:
                return shortest
            groups = GroupFits(self._design, problem, subset.variables)
            return _drop_rounding_groups(
                *_complete(groups, groups.fit(subset.variables))
            )
        # A proof has already chosen among any columns of the same span.
        is_settled = proved and len(subset.columns) == problem.size
        spanned = subset.columns if is_settled else _examine_span(problem, subset)
        if len(spanned) > len(subset.columns):
            subset = _prefer_first_columns(problem, subset, spanned)
        elif _is_accurate(subset):
            return subset
        fits = ColumnFits(self._design, problem, spanned)
        return _drop_rounding(*_complete(fits, fits.exchange(fits.fit(subset.columns))))

    def _shorten(self, groups: Groups, subset: Subset) -> Subset | None:
        """Return the fit of least norm in the user's units, if H is enough to find it.

        That is so if the columns depend on each other only within their groups.
        """
        if self._searched is not self._design or not _is_accurate(subset):
            return None
        spaces = [
            self._null_space(groups, group) for group in subset.variables.tolist()
        ]
        rank = sum(len(columns) - null.shape[1] for columns, null, _ in spaces)
        if rank != len(subset.columns):
            return None
        x = np.zeros((groups.n_columns, subset.x.shape[1]))
        x[subset.columns] = subset.x
        for columns, null, coordinates in spaces:
            if null.size:
                x[columns] -= null @ (coordinates @ x[columns])
        columns = np.concatenate([columns for columns, _, _ in spaces])
        return subset._replace(columns=columns, x=x[columns])

    def _null_space(self, groups: Groups, group: int) -> tuple[Array, Array, Array]:
        """Return a group's columns that vary, and N and M with x − N M x the shortest.

        N spans the directions in which the group's fit does not change.
        """
        if group not in self._null_spaces:
            columns = groups.columns_of(np.array([group]))
            columns = columns[groups.live_columns[columns]]
            values, vectors = np.linalg.eigh(self._quadratic.gram.block(columns))
            null = vectors[:, values <= DEPENDENT_PIVOT]
            # In the user's units, rounding in N could outweigh its true entries.
            null[squared_norms(null) <= EPS] = 0
            scale = self._design.scale[columns]
            coordinates = null.T
            if null.size:
                coordinates = np.linalg.pinv(null * scale[:, np.newaxis], 0) * scale
            self._null_spaces[group] = columns, null, coordinates
        return self._null_spaces[group]


def _is_accurate(subset: Subset) -> bool:
    return subset.objective > CLEARLY_INEXACT and subset.inflation <= MILD_INFLATION


def _complete(fits: Fits, subset: Subset) -> tuple[Fits, Subset]:
    """Add to a nearly exact fit the variables that are too slight to show in H."""
    design, problem = fits.design, fits.problem
    while subset.exact and subset.objective > _rounding(design, problem, subset):
        variables = _add_tiny_coefficients(design, problem, subset)
        wider = type(fits)(design, problem, variables)
        if (extended := wider.fit(variables)).objective >= subset.objective / 2:
            break
        fits, subset = wider, extended
    return fits, subset


def _prefer_first_columns(problem: Problem, subset: Subset, spanned: Array) -> Subset:
    """Of the subsets with this span, such as those of duplicates, return the first."""
    first = problem.refit(spanned)
    longer = len(first.columns) > len(subset.columns)
    other = longer or not np.isin(first.columns, spanned).all()
    return subset if other or subset.beats(first, problem.tol) else first


def _examine_span(problem: Problem, subset: Subset) -> Array:
    """Return the subset's columns, and a few others that seem to lie in its span."""
    columns = subset.columns
    if not rows_fit(problem) or (subset.exact and rows_are_costly(problem)):
        return columns
    pivots = project(problem.quadratic.gram, columns).pivots
    pivots[columns] = np.inf
    (others,) = np.nonzero((pivots <= NEAR_SPAN) & problem.variables.live)
    limit = problem.size + SPARE_CANDIDATES
    # If that many lie in the span, the fit interpolates, as that of any subset would.
    if not len(others) or (subset.exact and len(others) > limit):
        return columns
    chosen = problem.forced[others] | (np.arange(len(others)) < limit)
    return np.union1d(columns, others[chosen])


def _rounding(design: Design, problem: Problem, subset: Subset) -> float:
    """Return the objective that rounding in the data would leave of an exact fit."""
    quadratic = problem.quadratic
    from_columns = design.column_noise[subset.columns] @ np.abs(subset.x)
    of_targets = target_noise(design)[quadratic.targets] * quadratic.target_weights
    return float(np.sum((ROUNDING_MARGIN * (from_columns + of_targets)) ** 2))


def target_noise(design: Design) -> Array:
    """Return the rounding in each target, relative to its centred norm."""
    sizes = design.target_moments.norms(False) * reciprocal(design.target_norms)
    # The dtype is that of X, and y may have more digits. This cap keeps a large mean of
    # y from making every fit count as exact.
    most = CLEARLY_INEXACT**0.5 / ROUNDING_MARGIN
    return np.minimum(np.finfo(design.dtype).eps * sizes, most)


def _add_tiny_coefficients(design: Design, problem: Problem, subset: Subset) -> Array:
    """Fill free slots by searching again, with the true residual as the target."""
    forced, quadratic = problem.forced.copy(), problem.quadratic
    forced[subset.variables] = True
    if forced.sum() >= problem.size:
        return subset.variables
    gradient = design.for_targets(quadratic.targets).gradient(problem.expand(subset))[0]
    correlations = gradient.T * (quadratic.target_weights / subset.objective**0.5)
    of_residual = Problem(
        quadratic._replace(correlations=np.ascontiguousarray(correlations)),
        problem.constraints._replace(forced=forced),
        problem.size,
        problem.progress,
    )
    found = resume(of_residual, subset.variables, "path").subset
    return np.union1d(subset.variables, found.variables)


def _drop_rounding(fits: ColumnFits, subset: Subset) -> Subset:
    """Take the columns out of an exact fit that only fit its rounding."""
    design, problem = fits.design, fits.problem
    if subset.objective > _rounding(design, problem, subset):
        return subset
    floor = max(subset.objective, (ROUNDING_MARGIN * EPS * np.abs(subset.x).sum()) ** 2)
    needed = (fits.losses(subset) > floor) | problem.forced[subset.columns]
    if needed.all():
        return subset
    shorter = fits.fit(subset.columns[needed])
    is_exact = shorter.objective <= _rounding(design, problem, shorter)
    return shorter if is_exact else subset


def _drop_rounding_groups(fits: GroupFits, subset: Subset) -> Subset:
    """Take out of an exact fit the groups that only fit rounding, smallest first."""
    design, problem, groups = fits.design, fits.problem, subset.variables
    if subset.objective > _rounding(design, problem, subset):
        return subset
    optional = groups[~problem.forced[groups]]
    for group in optional[problem.scores(problem.expand(subset).T)[optional].argsort()]:
        shorter = fits.fit(groups := groups[groups != group])
        if shorter.objective > _rounding(design, problem, shorter):
            break
        subset = shorter
    return subset
