"""The sparse fit of all targets, at one support size or along a path of sizes."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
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

# No product within an X of so few entries is large enough for BLAS to use threads.
SMALL_ENTRIES = 2**14
# Separate targets share the work of this many attempts at a proof, which can all fail.
FULL_PROOFS = 8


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
    sizes = np.empty((1, design.n_targets), int)
    sizes[0] = size
    earlier = None if earlier_coef is None else design.from_coef(earlier_coef)
    path = _solve(design, sizes, options, earlier, progress, rng, quadratic)
    return SearchResult(path.coef[0], path.stop, path.kinds[0], path.optimal[0])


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
    return _solve(design, sizes, options, None, progress, rng, quadratic)


def _solve(
    design: Design,
    sizes: Array,
    options: Options,
    earlier: Array | None,
    progress: Progress,
    rng: Generator,
    quadratic: Quadratic | None,
) -> SearchResult:
    largest = max(_searched_sizes(design, sizes[-1]).tolist())
    if not largest:
        progress.history = [0.0]
        return _empty_models(design, sizes)
    with limit_blas(design):
        search = Search(design, largest, options, progress, rng, quadratic)
        return search.fit(sizes, earlier)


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
        if options.n_threads > 1:
            _ = self.starts.sample
        self.final_fit = FinalFit(design, searched, self.quadratic, variables)
        self._drivers: dict[bytes, Driver] = {}
        self.stop, progress.history = Stop.TOLERANCE, [0.0]

    def fit(self, sizes: Array, earlier: Array | None = None) -> SearchResult:
        """Return the fits at sizes that have a row for each step of an ascending path.

        The rows have an entry for each target. An ``earlier`` x gives a further start.
        """
        design, sizes = self.design, _searched_sizes(self.design, sizes)
        x, _, kinds, optimal = fits = _empty_models(design, sizes)
        if suits_batch(self.constraints, self.options, sizes[-1], self.progress):
            self._fit_in_batches(sizes, earlier, fits)
        else:
            self._fit_each(sizes[-1].nonzero()[0], sizes, earlier, fits)
        x *= design.scale  # in place, since a long path is large
        x *= design.target_norms[:, np.newaxis]
        return SearchResult(x, self.stop, kinds, optimal)

    def problem(self, targets: Array) -> Problem:
        """Return the choice of one support for these targets, as yet without a size."""
        quadratic = self.quadratic.for_targets(targets, self.target_weights)
        return Problem(quadratic, self.constraints, 0, self.progress)

    def list_supports(self, targets: Array) -> list[Array]:
        """Return the targets that share each support."""
        if self.options.joint and len(targets):
            return [targets]
        return [targets[at : at + 1] for at in range(len(targets))]

    def _fit_each(
        self, targets: Array, sizes: Array, earlier: Array | None, fits: SearchResult
    ) -> None:
        """Search these targets, jointly or one by one, and write their fits.

        The observer sees each start or size of one support, or else each target.
        """
        progress, options = self.progress, self.options
        supports, n_threads = self.list_supports(targets), options.n_threads
        if len(supports) > 1:
            options = options._replace(
                n_threads=max(n_threads // len(supports), 1),
                proof_effort=options.proof_effort * min(FULL_PROOFS / len(supports), 1),
            )
        show = partial(self._show, fits.coef[-1], len(supports) == 1)

        def follow(sharing: Array) -> list[tuple[Problem, Outcome]]:
            key = sharing.tobytes() + self.target_weights[sharing].tobytes()
            if key not in self._drivers:
                self._drivers[key] = Driver(self.problem(sharing), self.starts, options)
            wanted = sorted(set(sizes[:, sharing[0]].tolist()) - {0})
            # After a batch, the earlier x keeps the kind of the start that found it.
            kind = fits.kinds[0, sharing[0]] or "warm"
            found = self._drivers[key].follow(wanted, earlier, kind, show)
            return self.final_fit.finish(found)

        try:
            for found in map_in_order(follow, supports, n_threads):
                self._store(found, sizes, fits)
                if len(supports) > 1:
                    progress.show(lambda: self.design.to_coef(fits.coef[-1]))
        except BaseException:
            progress.cancelled = True  # so that no thread searches on after Ctrl-C
            raise

    def _store(
        self, found: list[tuple[Problem, Outcome]], sizes: Array, fits: SearchResult
    ) -> None:
        """Write the outcomes of one support where the path has their sizes."""
        by_size = {problem.size: outcome for problem, outcome in found}
        for _, each in found:
            self.progress.merge(each.history, each.n_steps)
            self.stop = self.stop if each.converged else Stop.MAX_ITER_SEARCH
        quadratic = found[0][0].quadratic
        targets, weights = quadratic.targets, quadratic.target_weights
        for place, target in enumerate(targets.tolist()):
            for at, size in enumerate(sizes[:, target].tolist()):
                if outcome := by_size.get(size):
                    _, columns, x, *_ = outcome.subset
                    own = x[:, 0] if len(targets) == 1 else x[:, place] / weights[place]
                    fits.coef[at, target][columns] = own
                    fits.kinds[at, target] = outcome.kind
                    fits.optimal[at, target] = outcome.proved

    def _show(
        self, x: Array, alone: bool, problem: Problem, step: str, outcome: Outcome
    ) -> None:
        """Report a step. If the support is ``alone``, show it in its rows of x."""
        progress, subset = self.progress, outcome.subset
        targets = problem.quadratic.targets

        def current_coef() -> Array:
            current = x.copy()
            current[targets] = problem.expand(self.final_fit.fit(problem, subset))
            return self.design.to_coef(current)

        if progress.label:
            prefix = "" if alone else f"target {targets[0]}, "
            progress.report(
                f"{prefix}{step}, {outcome.n_steps} steps, {len(outcome.history)} "
                f"rounds, relative objective {subset.objective:.6g} from the "
                f"{outcome.kind} start{', proved optimal' if outcome.proved else ''}"
            )
        if alone:
            progress.show(current_coef)

    def _fit_in_batches(
        self, sizes: Array, earlier: Array | None, fits: SearchResult
    ) -> None:
        """Start each size also from the one before, whose fit stays unless beaten."""
        least: Array = np.full(self.design.n_targets, np.inf)
        for at, (x, kinds) in enumerate(zip(fits.coef, fits.kinds, strict=True)):
            step = slice(at, at + 1)
            if self.progress.cancelled:
                fits.optimal[at] = False
            elif sizes[at].any():
                views = fits.coef[step], fits.stop, fits.kinds[step], fits.optimal[step]
                self._fit_batch(sizes[step], earlier, SearchResult(*views))
            if len(sizes) > 1:
                self.progress.report(f"size {sizes[at].max()}")
                _, objectives = self.design.gradient(x)
                if at and earlier is not None:
                    worse = objectives > least
                    x[worse], kinds[worse | (kinds == "warm")] = earlier[worse], "path"
                earlier, least = x, np.minimum(objectives, least)

    def _fit_batch(
        self, sizes: Array, earlier: Array | None, fits: SearchResult
    ) -> None:
        """Search many targets at one size, then those that need more on their own."""
        problem = Problem(self.quadratic, self.constraints, 0, self.progress)
        batch = search_batch(problem, self.starts, self.options, sizes[0], earlier)
        fits.coef[0], fits.kinds[0], fits.optimal[0] = batch[:3]
        fits.coef[0, batch.imprecise] = fits.coef[0, batch.to_search_alone] = 0
        for target in batch.imprecise:
            alone = self.problem(np.array([target])).with_size(int(sizes[0, target]))
            outcome = resume(alone, support_of(alone, batch.x), batch.kinds[target])
            found = [(alone, outcome._replace(proved=batch.proved[target]))]
            self._store(self.final_fit.finish(found), sizes, fits)
        self._fit_each(batch.to_search_alone, sizes, batch.x, fits)
        self._drivers.clear()  # The next size has the batch for its start.


def _searched_sizes(design: Design, sizes: Array) -> Array:
    """Constant targets need no support, and constant columns give none."""
    return sizes * (design.target_norms > 0 if design.n_live_columns else 0)


def _empty_models(design: Design, sizes: Array) -> SearchResult:
    """Return the models of no column, as optimal until a search replaces them."""
    kinds, optimal = np.empty(sizes.shape, object), np.empty(sizes.shape, bool)
    optimal.fill(True)
    coef = np.zeros((*sizes.shape, design.n_columns))
    return SearchResult(coef, Stop.TOLERANCE, kinds, optimal)
