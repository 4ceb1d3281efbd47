"""The sparse fit of all targets, at one support size or along a path of sizes."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, chain, zip_longest
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._design.row_sample import RowSample
from ..._utils.random import draw_seed
from ..._utils.threads import map_in_order, serial_blas
from ..._utils.typing import Array
from ..progress import Progress
from ..solution import Solution, Stop
from .batch import search_batch, suits_batch
from .linalg import squared_norms, top_indices
from .local_search import Outcome
from .path import follow_path
from .problem import Options as Options
from .problem import Problem, SearchData, Subset
from .refine import refine
from .sizes import clip_size
from .srk import count_useful_rows
from .starts import best_outcomes, resume, run_starts

# Takes the name of a step that has ended, and the best outcome so far.
Show: TypeAlias = Callable[[str, Outcome], None]
# Searches one problem on some threads, and gives a refined outcome for each size.
Search: TypeAlias = Callable[[Problem, int, Show], list[Outcome]]


def solve(
    design: Design,
    size: int | Array,
    options: Options,
    start: Array | None,
    progress: Progress,
    rng: Generator,
) -> Solution:
    """Return the coefficients on the best support found; ``start`` is tried first.

    ``size`` is clipped already. Unless the support is joint, it may differ by target.
    """
    seed, sizes = draw_seed(rng), _sizes_by_target(design, size)
    x = np.zeros((design.n_targets, design.n_columns))
    progress.history = [0.0]
    if sizes.any():
        data = prepare(design, sizes.max(), options, progress, rng)
        earlier = None if start is None else design.from_coef(start)
        with serial_blas:
            _solve_size(data, sizes, earlier, seed, x)
    return Solution(design.to_coef(x), _stop(progress))


def solve_path(
    design: Design,
    sizes: Array,
    options: Options,
    progress: Progress,
    rng: Generator,
) -> tuple[Array, Stop]:
    """Return coefficients of shape (n_sizes, n_targets, n_columns)."""
    clipped = [clip_size(design, size, options.forced) for size in sizes]
    ascending, first = np.unique(clipped, return_index=True)
    seed = draw_seed(rng)
    path = np.zeros((len(sizes), design.n_targets, design.n_columns))
    progress.history = [0.0]
    if _sizes_by_target(design, ascending[-1]).any():
        data = prepare(design, ascending[-1], options, progress, rng)
        with serial_blas:
            _solve_sizes(data, ascending.tolist(), seed, [path[at] for at in first])
    for at in first:
        path[at] = design.to_coef(path[at])
    for at, source in enumerate(first[ascending.searchsorted(clipped)]):
        path[at] = path[source]
    return path, _stop(progress)


def prepare(
    design: Design, size: int, options: Options, progress: Progress, rng: Generator
) -> SearchData:
    """Read what the searches of supports up to this size share."""
    progress.report("sampling the rows")
    sample = RowSample.choose(design, count_useful_rows(design, size), rng)
    return SearchData(design, sample, options, progress)


def _sizes_by_target(design: Design, size: int | Array) -> Array:
    """Constant targets need no support, and constant columns give none."""
    return np.where((design.target_norms > 0) & (design.n_live_columns > 0), size, 0)


def _solve_size(
    data: SearchData, sizes: Array, earlier: Array | None, seed: int, x: Array
) -> None:
    """Fill x with the fits at one size for each target, also from an ``earlier`` x."""
    (targets,), to_refine = sizes.nonzero(), set()
    if suits_batch(data, sizes):
        batch = search_batch(data, sizes, earlier, seed)
        x[:] = earlier = batch.x
        _record(data.progress, batch.history, batch.n_steps)
        targets = np.union1d(batch.to_search_alone, batch.imprecise)
        to_refine = set(batch.imprecise)

    def search(problem: Problem, n_threads: int, show: Show) -> list[Outcome]:
        n_init = data.options.n_init
        outcomes: Iterator[Outcome] = iter([])
        if problem.targets[0] not in to_refine:
            outcomes = run_starts(problem, n_init, seed, n_threads)
        if earlier is not None:
            outcomes = chain([resume(problem, _columns_of(problem, earlier))], outcomes)
        for number, best in enumerate(best_outcomes(problem, outcomes, not n_init), 1):
            show(f"start {number}", best)
        return [best._replace(subset=refine(problem, best.subset))]

    _search_each(data, targets, sizes, search, [x])


def _solve_sizes(
    data: SearchData, ascending: list[int], seed: int, xs: list[Array]
) -> None:
    """Fill an x for each of the ascending sizes."""
    largest = _sizes_by_target(data.design, ascending[-1])
    if suits_batch(data, np.minimum(largest, ascending[0])):
        _solve_sizes_in_batches(data, ascending, seed, xs)
        return

    def search(problem: Problem, n_threads: int, show: Show) -> list[Outcome]:
        outcomes = follow_path(problem, ascending, seed, n_threads, show)
        subsets = (outcome.subset for outcome in outcomes)
        fits = accumulate(
            map(refine, map(problem.with_size, ascending), subsets), _better
        )
        return [o._replace(subset=fit) for o, fit in zip(outcomes, fits, strict=True)]

    _search_each(data, largest.nonzero()[0], largest, search, xs)


def _solve_sizes_in_batches(
    data: SearchData, ascending: list[int], seed: int, xs: list[Array]
) -> None:
    """Start each size also from the one before, whose fit stays unless it is beaten."""
    design, smaller = data.design, None
    least: Array = np.full(design.n_targets, np.inf)
    for size, x in zip(ascending, xs, strict=True):
        if not data.progress.cancelled:
            data.progress.report(f"size {size}")
            _solve_size(data, _sizes_by_target(design, size), smaller, seed, x)
        _, objectives = design.gradient(x)
        if smaller is not None:
            x[objectives > least] = smaller[objectives > least]
        smaller, least = x, np.minimum(objectives, least)


def _search_each(
    data: SearchData, targets: Array, sizes: Array, search: Search, xs: Sequence[Array]
) -> None:
    """Search these targets, jointly or one by one, and write their rows of each x.

    The observer sees each start or size of a single support, and otherwise each target.
    """
    progress, n_threads = data.progress, data.options.n_threads
    groups = [targets] if data.options.joint else list(targets[:, np.newaxis])

    def current(problem: Problem, subset: Subset) -> Array:
        xs[-1][problem.targets] = problem.expand(subset)
        return data.design.to_coef(xs[-1])

    def show(problem: Problem, step: str, outcome: Outcome) -> None:
        subset, history, n_steps = outcome
        prefix = f"target {problem.targets[0]}, " if len(groups) > 1 else ""
        progress.report(
            f"{prefix}{step}, {n_steps} steps, {len(history)} rounds, "
            f"relative objective {subset.objective:.6g}"
        )
        if len(groups) == 1:
            progress.show(partial(current, problem, subset))

    def search_group(group: Array) -> list[Outcome]:
        problem = data.problem(group, int(sizes[group[0]]))
        inner_threads = max(n_threads // len(groups), 1)
        outcomes = search(problem, inner_threads, partial(show, problem))
        for x, outcome in zip(xs, outcomes, strict=True):
            x[group] = problem.expand(outcome.subset)
        return outcomes

    try:
        for outcomes in map_in_order(search_group, groups, n_threads):
            for outcome in outcomes:
                _record(progress, outcome.history, outcome.n_steps)
            if len(groups) > 1:
                progress.show(lambda: data.design.to_coef(xs[-1]))
    except BaseException:
        progress.cancelled = True  # so that no thread searches on after Ctrl-C
        raise


def _better(smaller: Subset, larger: Subset) -> Subset:
    return smaller if smaller.beats(larger, 0) else larger


def _columns_of(problem: Problem, x: Array) -> Array:
    """Return the support of an earlier x, or as much of it as can be refitted."""
    scores = squared_norms(x[problem.targets].T)
    return top_indices(np.where(scores > 0, scores, -np.inf), problem.max_width)


def _record(progress: Progress, history: list[float], n_steps: int) -> None:
    """Keep the worst measure of each round."""
    rounds = zip_longest(progress.history, history, fillvalue=0.0)
    progress.history = list(map(max, rounds))
    progress.n_steps += n_steps


def _stop(progress: Progress) -> Stop:
    improving = progress.history[-1] > progress.tol
    return Stop.MAX_ITER_SEARCH if improving else Stop.TOLERANCE
