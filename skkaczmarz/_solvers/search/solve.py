"""The sparse fit of all targets, at one support size or along a path of sizes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import accumulate, chain
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._utils.parameters import draw_seed
from ..._utils.threads import map_in_order, serial_blas
from ..._utils.typing import Array
from ..progress import Progress
from ..solution import Stop
from .batch import search_batch, suits_batch
from .linalg import top_indices
from .path import follow_path
from .problem import Options as Options
from .problem import Outcome, Problem, SearchData, Subset
from .refine import refine
from .sizes import largest_size
from .srk import sample_rows
from .starts import best_outcomes, resume, run_starts

# No product within an X of so few entries is large enough for BLAS to use threads.
SMALL_ENTRIES = 2**13

# Takes the name of a step that has ended, and the best outcome so far.
Show: TypeAlias = Callable[[str, Outcome], None]
# Searches one problem on some threads, and gives a refined outcome for each size.
Search: TypeAlias = Callable[[Problem, int, Show], list[Outcome]]


class SearchResult(NamedTuple):
    """The best fits found. On a path, the arrays have a first axis for the sizes."""

    coef: Array  # (n_targets, n_columns), in the user's units
    stop: Stop
    kinds: Array  # of the start that won each target, or None if it needed no search


class _Fits(NamedTuple):
    """Where the searches at one size write their results, a row for each target."""

    x: Array
    kinds: Array


def solve(
    design: Design,
    size: int | Array,
    options: Options,
    earlier_coef: Array | None,
    progress: Progress,
    rng: Generator,
) -> SearchResult:
    """Return the fit on the best support found; that of an earlier fit is tried first.

    ``size`` is clipped already. Unless the support is joint, it may differ by target.
    """
    seed, sizes = draw_seed(rng), _sizes_by_target(design, size)
    x = np.zeros((design.n_targets, design.n_columns))
    fits, progress.history = _Fits(x, np.full(len(x), None)), [0.0]
    if sizes.any():
        data = prepare(design, sizes.max(), options, progress, rng)
        earlier = None if earlier_coef is None else design.from_coef(earlier_coef)
        with _own_threads(design):
            _solve_size(data, sizes, earlier, seed, fits)
    return SearchResult(design.to_coef(x), _stop(progress), fits.kinds)


def solve_path(
    design: Design, sizes: Array, options: Options, progress: Progress, rng: Generator
) -> SearchResult:
    """Return the fits at these sizes, which may be in any order and not yet clipped."""
    clipped = np.minimum(sizes, largest_size(design, options.forced, options.groups))
    first = {size: at for at, size in reversed(list(enumerate(clipped.tolist())))}
    ascending = sorted(first.keys() - {0})
    seed, progress.history = draw_seed(rng), [0.0]
    path = np.zeros((len(sizes), design.n_targets, design.n_columns))
    kinds = np.full(path.shape[:2], None)
    if ascending and _sizes_by_target(design, ascending[-1]).any():
        data = prepare(design, ascending[-1], options, progress, rng)
        fits = [_Fits(path[first[size]], kinds[first[size]]) for size in ascending]
        with _own_threads(design):
            _solve_sizes(data, ascending, seed, fits)
    for at, size in enumerate(clipped.tolist()):
        source = first[size]
        path[at] = design.to_coef(path[at]) if at == source else path[source]
        kinds[at] = kinds[source]
    return SearchResult(path, _stop(progress), kinds)


def prepare(
    design: Design, size: int, options: Options, progress: Progress, rng: Generator
) -> SearchData:
    """Read what the searches of supports up to this size share."""
    progress.report("sampling the rows")
    return SearchData(design, sample_rows(design, size, rng), options, progress)


def _own_threads(design: Design) -> AbstractContextManager[None]:
    """Keep BLAS to one thread, since the search has threads of its own.

    On a small X, BLAS starts no others, and the limit would cost a tenth of the fit.
    """
    return serial_blas if design.store.n_entries > SMALL_ENTRIES else nullcontext()


def _sizes_by_target(design: Design, size: int | Array) -> Array:
    """Constant targets need no support, and constant columns give none."""
    return np.where((design.target_norms > 0) & (design.n_live_columns > 0), size, 0)


def _solve_size(
    data: SearchData, sizes: Array, earlier: Array | None, seed: int, fits: _Fits
) -> None:
    """Fill in the fits at one size for each target, also from an ``earlier`` x."""
    (targets,), to_refine = sizes.nonzero(), set()
    earlier_kinds = np.full(len(sizes), "warm", object)
    if suits_batch(data, sizes):
        batch = search_batch(data, sizes, earlier, seed)
        fits.x[:] = earlier = batch.x
        fits.kinds[:] = earlier_kinds = batch.kinds
        data.progress.merge(batch.history, batch.n_steps)
        targets = np.union1d(batch.to_search_alone, batch.imprecise)
        to_refine = set(batch.imprecise)

    def search(problem: Problem, n_threads: int, show: Show) -> list[Outcome]:
        n_init, target = data.options.n_init, problem.targets[0]
        outcomes: Iterator[Outcome] = iter([])
        if target not in to_refine:
            outcomes = run_starts(problem, n_init, seed, n_threads)
        if earlier is not None:
            variables = _variables_of(problem, earlier)
            resumed = resume(problem, variables, earlier_kinds[target])
            outcomes = chain([resumed], outcomes)
        for number, best in enumerate(best_outcomes(problem, outcomes, not n_init), 1):
            show(f"start {number}", best)
        return [best._replace(subset=refine(problem, best.subset))]

    _search_each(data, targets, sizes, search, [fits])


def _solve_sizes(
    data: SearchData, ascending: list[int], seed: int, path: list[_Fits]
) -> None:
    """Fill in the fits for each of the ascending sizes."""
    largest = _sizes_by_target(data.design, ascending[-1])
    if suits_batch(data, np.minimum(largest, ascending[0])):
        _solve_sizes_in_batches(data, ascending, seed, path)
        return

    def search(problem: Problem, n_threads: int, show: Show) -> list[Outcome]:
        problems = [problem.with_size(size) for size in ascending]
        outcomes = follow_path(problems, seed, n_threads, show)
        refined = (
            outcome._replace(subset=refine(sized, outcome.subset))
            for sized, outcome in zip(problems, outcomes, strict=True)
        )
        return list(accumulate(refined, _no_worse_than))

    _search_each(data, largest.nonzero()[0], largest, search, path)


def _solve_sizes_in_batches(
    data: SearchData, ascending: list[int], seed: int, path: list[_Fits]
) -> None:
    """Start each size also from the one before, whose fit stays unless it is beaten."""
    design, smaller = data.design, None
    least: Array = np.full(design.n_targets, np.inf)
    for size, (x, kinds) in zip(ascending, path, strict=True):
        if not data.progress.cancelled:
            data.progress.report(f"size {size}")
            sizes = _sizes_by_target(design, size)
            _solve_size(data, sizes, smaller, seed, _Fits(x, kinds))
        _, objectives = design.gradient(x)
        if smaller is not None:
            x[objectives > least] = smaller[objectives > least]
            kinds[(objectives > least) | (kinds == "warm")] = "path"
        smaller, least = x, np.minimum(objectives, least)


def _search_each(
    data: SearchData,
    targets: Array,
    sizes: Array,
    search: Search,
    path: Sequence[_Fits],
) -> None:
    """Search these targets, jointly or one by one, and write their rows of the fits.

    The observer sees each start or size of a single support, and otherwise each target.
    """
    progress, n_threads, last_x = data.progress, data.options.n_threads, path[-1].x
    jobs = [targets] if data.options.joint else list(targets[:, np.newaxis])

    def current(problem: Problem, subset: Subset) -> Array:
        last_x[problem.targets] = problem.expand(subset)
        return data.design.to_coef(last_x)

    def show(problem: Problem, step: str, outcome: Outcome) -> None:
        subset, kind, n_steps, history = outcome
        prefix = f"target {problem.targets[0]}, " if len(jobs) > 1 else ""
        progress.report(
            f"{prefix}{step}, {n_steps} steps, {len(history)} rounds, "
            f"relative objective {subset.objective:.6g} from the {kind} start"
        )
        if len(jobs) == 1:
            progress.show(partial(current, problem, subset))

    def search_support(sharing: Array) -> tuple[Problem, list[Outcome]]:
        problem = data.problem(sharing, int(sizes[sharing[0]]))
        inner_threads = max(n_threads // len(jobs), 1)
        return problem, search(problem, inner_threads, partial(show, problem))

    try:
        for problem, outcomes in map_in_order(search_support, jobs, n_threads):
            for (x, kinds), outcome in zip(path, outcomes, strict=True):
                x[problem.targets] = problem.expand(outcome.subset)
                kinds[problem.targets] = outcome.kind
                progress.merge(outcome.history, outcome.n_steps)
            if len(jobs) > 1:
                progress.show(lambda: data.design.to_coef(last_x))
    except BaseException:
        progress.cancelled = True  # so that no thread searches on after Ctrl-C
        raise


def _no_worse_than(smaller: Outcome, larger: Outcome) -> Outcome:
    if smaller.subset.beats(larger.subset, 0):
        return larger._replace(subset=smaller.subset, kind=smaller.kind)
    return larger


def _variables_of(problem: Problem, x: Array) -> Array:
    """Return the support of an earlier x, or as much of it as can be refitted."""
    scores = problem.scores(np.abs(x[problem.targets].T))
    return top_indices(np.where(scores > 0, scores, -np.inf), problem.max_refitted)


def _stop(progress: Progress) -> Stop:
    improving = progress.history[-1] > progress.tol
    return Stop.MAX_ITER_SEARCH if improving else Stop.TOLERANCE
