"""The sparse fit of all targets, at one support size or along a path of sizes."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._utils.threads import map_in_order, serial_blas
from ..._utils.typing import Array
from ..progress import Progress
from ..solution import Stop
from .batch import search_batch, suits_batch
from .driver import Driver, support_of
from .final_fit import FinalFit
from .group_basis import resolve_groups
from .local_search import resume
from .problem import Options as Options
from .problem import Outcome, Problem
from .quadratic import Quadratic
from .sizes import largest_size
from .starts import Starts
from .variables import Constraints, Groups, as_variables
from .working_set import Subset

# No product within an X of so few entries is large enough for BLAS to use threads.
SMALL_ENTRIES = 2**14


class SearchResult(NamedTuple):
    """The best fits found. On a path, the arrays have a first axis for the sizes."""

    coef: Array  # (n_targets, n_columns), in the user's units
    stop: Stop
    kinds: Array  # of the start that won each target, or None if it needed no search
    optimal: Array  # whether each target's support is proved the best


def solve(
    design: Design,
    size: int | Array,
    options: Options,
    earlier_coef: Array | None,
    progress: Progress,
    rng: Generator,
    quadratic: Quadratic | None = None,
) -> SearchResult:
    """Return the fit on the best support found; that of an earlier fit is tried first.

    ``size`` is clipped already. Unless the support is joint, it may differ by target.
    """
    sizes = np.full((1, design.n_targets), size)
    if not _searched_sizes(design, sizes).any():
        return _at_first_size(_without_search(design, sizes, progress))
    with limit_blas(design):
        search = Search(design, sizes.max(), options, progress, rng, quadratic)
        earlier = None if earlier_coef is None else design.from_coef(earlier_coef)
        return _at_first_size(search.fit(sizes, earlier))


def solve_path(
    design: Design,
    sizes: Array,
    options: Options,
    progress: Progress,
    rng: Generator,
    quadratic: Quadratic | None = None,
) -> SearchResult:
    """Return the fits at these ascending sizes, which need not be clipped yet."""
    limit = largest_size(design, options.forced, options.groups)
    sizes = np.minimum(sizes, limit)[:, np.newaxis].repeat(design.n_targets, axis=1)
    if not _searched_sizes(design, sizes).any():
        return _without_search(design, sizes, progress)
    with limit_blas(design):
        return Search(design, sizes[-1, 0], options, progress, rng, quadratic).fit(
            sizes
        )


def limit_blas(design: Design) -> AbstractContextManager[None]:
    """Keep BLAS to one thread, since the search has threads of its own.

    On a small X, BLAS starts no others, and the limit would cost a tenth of the fit.
    """
    return serial_blas if design.store.n_entries > SMALL_ENTRIES else nullcontext()


class Search:
    """Gives each support of a design its driver, and ends each with its final fit.

    A caller that has the design's ``quadratic`` already can spare the passes for it.
    """

    def __init__(
        self,
        design: Design,
        largest_size: int,
        options: Options,
        progress: Progress,
        rng: Generator,
        quadratic: Quadratic | None = None,
    ) -> None:
        self.design, self.options, self.progress = design, options, progress
        # The targets of a joint support count in proportion to these.
        self.target_weights = design.target_norms
        variables, searched = as_variables(design, options.groups), design
        self.quadratic = quadratic or Quadratic.of(design, whole=variables.is_narrow)
        if isinstance(variables, Groups):
            searched, variables, self.quadratic = resolve_groups(
                design, variables, self.quadratic
            )
        forced = variables.mask_of(options.forced)
        self.constraints = Constraints(variables, forced, options.positive)
        self.starts = Starts(searched, int(largest_size), progress, rng)
        self.final_fit = FinalFit(design, searched, self.quadratic, variables)
        self._of_all_targets = Problem(self.quadratic, self.constraints, 0, progress)
        self._drivers: dict[bytes, Driver] = {}
        self.stop, progress.history = Stop.TOLERANCE, [0.0]

    def fit(self, sizes: Array, earlier: Array | None = None) -> SearchResult:
        """Return the fits at sizes that have a row for each step of an ascending path.

        The rows have an entry for each target. An ``earlier`` x gives a further start.
        """
        design, sizes = self.design, _searched_sizes(self.design, sizes)
        shape = *sizes.shape, design.n_columns
        fits = SearchResult(
            np.zeros(shape), Stop.TOLERANCE, np.full(sizes.shape, None), sizes == 0
        )
        self._latest = fits.coef[-1]  # which callbacks see
        if suits_batch(self._of_all_targets, self.options, sizes[-1]):
            self._fit_in_batches(sizes, earlier, fits)
        else:
            self._fit_each(sizes[-1].nonzero()[0], sizes, earlier, fits)
        coef = fits.coef
        coef *= design.scale  # in place, since a long path is large
        coef *= design.target_norms[:, np.newaxis]
        return SearchResult(coef, self.stop, fits.kinds, fits.optimal)

    def problem(self, targets: Array) -> Problem:
        """Return the choice of one support for these targets, as yet without a size."""
        quadratic = self.quadratic.for_targets(targets, self.target_weights[targets])
        return Problem(quadratic, self.constraints, 0, self.progress)

    def list_supports(self, targets: Array) -> list[Array]:
        """Return the targets that share each support."""
        return [targets] if self.options.joint else list(targets[:, np.newaxis])

    def _fit_each(
        self,
        targets: Array,
        sizes: Array,
        earlier: Array | None,
        fits: SearchResult,
        earlier_kinds: Array | None = None,
    ) -> None:
        """Search these targets, jointly or one by one, and write their fits.

        The observer sees each start or size of one support, or else each target.
        """
        progress, n_threads = self.progress, self.options.n_threads
        supports = self.list_supports(targets) if len(targets) else []
        self._alone = len(supports) == 1
        options = self.options
        if n_threads > 1:
            options = options._replace(
                n_threads=max(n_threads // len(supports or [0]), 1)
            )

        def follow(sharing: Array) -> dict[int, tuple[Problem, Outcome]]:
            wanted = sorted(set(sizes[:, sharing[0]].tolist()) - {0})
            kind = "warm" if earlier_kinds is None else earlier_kinds[sharing[0]]
            found = self._driver(sharing, options).follow(wanted, earlier, kind)
            return self._finish(found)

        try:
            for sharing, found in zip(
                supports, map_in_order(follow, supports, n_threads), strict=True
            ):
                self._store(sharing, found, sizes[:, sharing[0]].tolist(), fits)
                if not self._alone:
                    progress.show(lambda: self.design.to_coef(self._latest))
        except BaseException:
            progress.cancelled = True  # so that no thread searches on after Ctrl-C
            raise

    def _driver(self, targets: Array, options: Options) -> Driver:
        key = targets.tobytes() + self.target_weights[targets].tobytes()
        if key not in self._drivers:
            watched = self.progress.label or self.progress.observer
            show = self._show if watched else None
            self._drivers[key] = Driver(
                self.problem(targets), self.starts, options, show
            )
        return self._drivers[key]

    def _finish(
        self, found: Sequence[tuple[Problem, Outcome]]
    ) -> dict[int, tuple[Problem, Outcome]]:
        """Make the final fits of a path, on which none is worse than the last."""
        finished, last = {}, None
        for problem, outcome in found:
            outcome = self.final_fit.finish(problem, outcome)
            if last and last.subset.beats(outcome.subset, 0):
                outcome = outcome._replace(subset=last.subset, kind=last.kind)
            finished[problem.size], last = (problem, outcome), outcome
        return finished

    def _store(
        self,
        targets: Array,
        found: dict[int, tuple[Problem, Outcome]],
        sizes: list[int],
        fits: SearchResult,
    ) -> None:
        for _, outcome in found.values():
            self.progress.merge(outcome.history, outcome.n_steps)
            if not outcome.converged:
                self.stop = Stop.MAX_ITER_SEARCH
        for at, size in enumerate(sizes):
            if size:
                problem, outcome = found[size]
                fits.coef[at, targets] = problem.expand(outcome.subset)
                fits.kinds[at, targets] = outcome.kind
                fits.optimal[at, targets] = outcome.proved

    def _show(self, problem: Problem, step: str, outcome: Outcome) -> None:
        targets, subset = problem.quadratic.targets, outcome.subset
        self.progress.report(
            ("" if self._alone else f"target {targets[0]}, ")
            + f"{step}, {outcome.n_steps} steps, {len(outcome.history)} rounds, "
            + f"relative objective {subset.objective:.6g} "
            + f"from the {outcome.kind} start"
            + (", proved optimal" if outcome.proved else "")
        )
        if self._alone:
            self.progress.show(lambda: self._current_coef(problem, subset))

    def _current_coef(self, problem: Problem, subset: Subset) -> Array:
        x = self._latest.copy()
        x[problem.quadratic.targets] = problem.expand(
            self.final_fit.fit(problem, subset)
        )
        return self.design.to_coef(x)

    def _fit_in_batches(
        self, sizes: Array, earlier: Array | None, fits: SearchResult
    ) -> None:
        """Start each size also from the one before, whose fit stays unless beaten."""
        least: Array = np.full(self.design.n_targets, np.inf)
        for at, (x, kinds) in enumerate(zip(fits.coef, fits.kinds, strict=True)):
            if len(sizes) > 1:
                self.progress.report(f"size {sizes[at].max()}")
            if sizes[at].any() and not self.progress.cancelled:
                step = SearchResult(
                    x[np.newaxis],
                    fits.stop,
                    kinds[np.newaxis],
                    fits.optimal[at : at + 1],
                )
                self._fit_batch(sizes[at], earlier, step)
            if len(sizes) > 1:
                _, objectives = self.design.gradient(x)
                if at and earlier is not None:
                    worse = objectives > least
                    x[worse], kinds[worse | (kinds == "warm")] = earlier[worse], "path"
                earlier, least = x, np.minimum(objectives, least)

    def _fit_batch(
        self, sizes: Array, earlier: Array | None, step: SearchResult
    ) -> None:
        """Search many targets at once, and then those that need more on their own."""
        batch = search_batch(
            self.design, self._of_all_targets, self.starts, self.options, sizes, earlier
        )
        step.coef[0], step.kinds[0], step.optimal[0] = (
            batch.x,
            batch.kinds,
            batch.proved,
        )
        self._latest = step.coef[0]
        for target in batch.imprecise[:, np.newaxis]:
            alone = self.problem(target).with_size(size := int(sizes[target[0]]))
            outcome = resume(alone, support_of(alone, batch.x), batch.kinds[target[0]])
            outcome = outcome._replace(proved=bool(batch.proved[target[0]]))
            self._store(target, self._finish([(alone, outcome)]), [size], step)
        self._fit_each(
            batch.to_search_alone, sizes[np.newaxis], batch.x, step, batch.kinds
        )
        self._drivers.clear()  # The next size has the batch for its start.


def _searched_sizes(design: Design, sizes: Array) -> Array:
    """Constant targets need no support, and constant columns give none."""
    return sizes * (design.target_norms > 0) * (design.n_live_columns > 0)


def _without_search(design: Design, sizes: Array, progress: Progress) -> SearchResult:
    progress.history = [0.0]
    coef = np.zeros((*sizes.shape, design.n_columns))
    kinds, optimal = np.full(sizes.shape, None), np.ones(sizes.shape, bool)
    return SearchResult(coef, Stop.TOLERANCE, kinds, optimal)


def _at_first_size(path: SearchResult) -> SearchResult:
    return SearchResult(path.coef[0], path.stop, path.kinds[0], path.optimal[0])
