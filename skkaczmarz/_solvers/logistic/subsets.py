"""The support of a given size with the least penalised deviance.

Each round hands the quadratic model of the deviance at the current fit to the search of
least squares, and fits the support that it finds exactly. The model is only right near
the current fit, so if that support is no better, a few of the next best are fitted too.
"""

from collections.abc import Container, Iterable, Iterator
from itertools import islice
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._design.gram import FEW_COLUMNS
from ..._kernels.largest import top_indices
from ..._utils.typing import Array
from ..progress import Progress
from ..search.branch_and_bound import WORK_PER_MILLISECOND
from ..search.group_basis import resolve_groups
from ..search.local_search import local_search, resume, rows_fit
from ..search.problem import Options, Problem
from ..search.proof import Prover
from ..search.quadratic import DEPENDENT_PIVOT, Quadratic
from ..search.starts import Starts, at_random
from ..search.swap_gains import weigh_swaps
from ..search.variables import Constraints, Groups, as_variables
from ..search.working_set import Subset
from .deviance import Deviance, Model

# One start now and then ends several percent above the best, and two seldom both do.
AUTO_STARTS = 2
# Before a support counts as final, this many of its best swaps are fitted exactly, and
# as many of the quadratic model's best subsets.
N_RUNNERS_UP = 5
# Branch and bound may look for those with this much work, a tenth of a small fit.
TREE_WORK = 0.3 * WORK_PER_MILLISECOND
# The swaps take out one of this many variables, the ones that cost least to lose.
MAX_LEAVING = 8


class Support(NamedTuple):
    """Some variables, their fit, and the relative fall of the objective by round."""

    variables: Array
    model: Model
    history: tuple[float, ...] = (0.0,)
    converged: bool = True


class Approximation:
    """The quadratic model of the deviance near a fit, posed for the search."""

    def __init__(self, search: "SubsetSearch", model: Model) -> None:
        self.model, self.design = model, search.deviance.near(model)
        variables, self.searched = search.variables, self.design
        quadratic = Quadratic.of(self.design, whole=variables.is_narrow)
        if isinstance(variables, Groups):
            self.searched, variables, quadratic = resolve_groups(
                self.design, variables, quadratic
            )
        constraints = Constraints(variables, search.forced, positive=False)
        silent = Progress(search.progress.max_iter, search.progress.tol)
        self.problem = Problem(quadratic, constraints, 0, silent)


class SubsetSearch:
    """Searches a deviance at any size, and remembers the supports that it has tried."""

    def __init__(
        self, deviance: Deviance, options: Options, progress: Progress, rng: Generator
    ) -> None:
        self.deviance, self.progress = deviance, progress
        self._options, self._rng = options, rng
        self.variables = as_variables(deviance.design, options.groups)
        self.forced = self.variables.mask_of(options.forced)
        self.empty = Support(np.arange(0), deviance.null)
        self._latest: Approximation | None = None
        self._tried: set[bytes] = set()

    def coef(self, model: Model) -> Array:
        """Return the coefficients of all columns and then the intercept, as one row."""
        design = self.deviance.design
        coef = np.zeros((1, design.n_columns + 1))
        coef[0, model.columns] = model.coef
        means = design.moments.mean[model.columns] * design.fit_intercept
        coef[0, -1] = model.intercept - means @ model.coef
        return coef

    def fit(self, size: int) -> Support:
        """Return the first of the best supports that the starts reach."""
        if not (size and self.variables.n_live):
            return self.empty
        self._tried.clear()
        near = self._near(self.empty.model)
        proposals = self._propose(near, size)
        best = self._descend(self._fit(near, next(proposals), inf), size)
        for subset in islice(proposals, (self._options.n_init or AUTO_STARTS) - 1):
            if self.progress.cancelled or subset.variables.tobytes() in self._tried:
                continue
            other = self._descend(self._fit(near, subset, inf), size, best)
            if self._beats(other, best):
                best = other
        return best

    def extend(self, smaller: Support, size: int) -> Support:
        """Return the best support found from that of a smaller size."""
        near = self._near(smaller.model)
        outcome = resume(near.problem.with_size(size), smaller.variables, "path")
        return self._descend(self._fit(near, outcome.subset, inf), size)

    def prefer_first_columns(self, support: Support) -> Support:
        """Replace each chosen column by an earlier duplicate that fits as well."""
        near, columns = self._latest, support.model.columns
        if near is None or isinstance(self.variables, Groups):
            return support
        gram, live = near.problem.quadratic.gram, self.variables.live_columns
        columns = columns[~self.forced[columns]][: gram.max_rows]
        # Without their penalties, duplicates have a correlation of 1 or −1.
        norms = near.design.column_norms * near.design.scale
        least = np.outer((1 - DEPENDENT_PIVOT) * norms[columns], norms)
        for at, first in np.argwhere(live & (np.abs(gram.rows(columns)) >= least)):
            chosen, column = support.variables, columns[at]
            if first < column and column in chosen and first not in chosen:
                chosen = np.setxor1d(chosen, [first, column])
                fitted = chosen[live[chosen]]
                model = self.deviance.fit(fitted, np.zeros(len(fitted)), 0.0)
                if not self.deviance.beats(support.model, model, self.progress.tol):
                    support = support._replace(variables=chosen, model=model)
        return support

    def _propose(self, near: Approximation, size: int) -> Iterator[Subset]:
        """Yield SRK's support, the variables that are best alone, and random ones.

        Only the first gets swaps here, which would take the others to the same end.
        """
        problem = near.problem.with_size(size)
        starts = Starts(near.searched, size, problem.progress, self._rng)
        outcome = local_search(problem, starts.first(problem, None))
        self.progress.n_steps += outcome.n_steps
        yield outcome.subset
        yield problem.refit(problem.best_matches(Subset.empty(problem.quadratic), size))
        while not self.progress.cancelled:
            yield next(at_random(problem, self._rng)).subset

    def _descend(
        self, support: Support, size: int, leader: Support | None = None
    ) -> Support:
        """Run the rounds of a start after its first, which made the proposal.

        Behind the ``leader`` of earlier starts, it ends where it meets their supports.
        """
        progress, history, earlier = self.progress, [1.0], self._tried.copy()
        while history[-1]:
            leads = leader is None or self._beats(support, leader)
            self._show(leader if leader and not leads else support, size, len(history))
            if len(history) >= progress.max_iter or progress.cancelled:
                break
            better = self._round(support, size, () if leads else earlier)
            fall = 1 - better.model.objective / support.model.objective
            support, history = better, [*history, fall]
        return support._replace(history=tuple(history), converged=not history[-1])

    def _round(self, support: Support, size: int, ends: Container[bytes]) -> Support:
        """Return a better support if one is found, and otherwise the same."""
        near = self._near(support.model)
        problem = near.problem.with_size(size)
        found = resume(problem, support.variables, "warm").subset
        if found.variables.tobytes() in ends:
            return support
        better = self._best(support, near, [found])
        if better is support and rows_fit(problem):
            better = self._best(support, near, _best_swaps(problem, support.variables))
        if better is support and not ends and self.variables.n_columns <= FEW_COLUMNS:
            better = self._best(support, near, self._best_subsets(near, problem))
        return better

    def _best_subsets(self, near: Approximation, problem: Problem) -> Iterator[Subset]:
        """Return the best that a short branch and bound meets, however far away."""
        tree = Prover(near.searched, problem, self._options).tree
        found = tree.search(problem.size, n_best=N_RUNNERS_UP, max_work=TREE_WORK)
        return map(problem.refit, found.supports)

    def _beats(self, support: Support, other: Support) -> bool:
        return self.deviance.beats(support.model, other.model, self.progress.tol)

    def _best(
        self, best: Support, near: Approximation, subsets: Iterable[Subset]
    ) -> Support:
        """Fit those subsets that are new, and return the best support of all."""
        self._tried.add(best.variables.tobytes())
        for subset in subsets:
            if (key := subset.variables.tobytes()) not in self._tried:
                self._tried.add(key)
                rival = self._fit(near, subset, best.model.objective)
                if self._beats(rival, best):
                    best = rival
        return best

    def _fit(self, near: Approximation, subset: Subset, rival: float) -> Support:
        """Fit a subset exactly, starting from its fit to the quadratic model."""
        columns = self.variables.columns_of(subset.variables)
        columns = columns[self.variables.live_columns[columns]]
        coef = near.design.to_coef(near.problem.expand(subset))
        intercept = near.design.intercept(coef)[0]
        intercept += coef[0] @ self.deviance.design.standardisation.shift
        model = self.deviance.fit(columns, coef[0, columns], intercept, rival)
        return Support(subset.variables, model)

    def _near(self, model: Model) -> Approximation:
        if self._latest is None or self._latest.model is not model:
            self._latest = Approximation(self, model)
        return self._latest

    def _show(self, support: Support, size: int, n_rounds: int) -> None:
        relative = support.model.objective / self.empty.model.objective
        self.progress.report(
            f"size {size}, round {n_rounds}, relative objective {relative:.6g}"
        )
        self.progress.show(lambda: self.coef(support.model))


def _best_swaps(problem: Problem, variables: Array) -> Iterator[Subset]:
    """Yield the subsets one swap away that the quadratic model ranks highest."""
    own = problem.whole or problem.working_set(variables)
    positions = own.members.searchsorted(variables)
    smaller = [
        own.fit(positions[variables != leaving])
        for leaving in variables[~problem.forced[variables]]
    ]
    smaller = sorted(smaller, key=lambda subset: subset.objective)[:MAX_LEAVING]
    if not smaller:
        return
    gains = np.array([weigh_swaps(problem, s)[0] - s.objective for s in smaller])
    gains[:, variables] = -np.inf
    # The ranking is coarse, so it needs differences from the best.
    gains -= max(gains.max(), -1)
    best = top_indices(gains.ravel(), N_RUNNERS_UP)
    slots, entering = np.unravel_index(best, gains.shape)
    own = problem.whole or problem.working_set(np.append(variables, entering))
    for slot, variable in zip(slots, entering, strict=True):
        swapped = np.sort(np.append(smaller[slot].variables, variable))
        yield own.fit(own.members.searchsorted(swapped))
