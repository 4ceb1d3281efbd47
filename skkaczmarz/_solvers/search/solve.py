"""The sparse fit of all targets, at one support size or along a path of sizes."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, chain, zip_longest
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._design.gram import Gram
from ..._design.row_sample import RowSample
from ..._utils.random import draw_seed
from ..._utils.threads import map_on_threads, serial_blas
from ..._utils.typing import Array
from ..progress import Progress
from ..solution import Solution, Stop
from .linalg import squared_norms, top_indices
from .local_search import Outcome
from .path import follow_path
from .problem import Problem, Subset
from .refine import refine
from .sizes import clip_size
from .srk import count_useful_rows
from .starts import best_outcome, resume, run_starts

# The least weight of a target in a joint objective, which keeps it from underflowing.
MIN_TARGET_WEIGHT = 1e-100


class Options(NamedTuple):
    """What the user asks of the search, besides the size."""

    forced: Array  # a mask of the columns
    positive: bool
    joint: bool
    n_init: int | None  # None lets the search decide
    n_threads: int


# Searches one problem, given a seed and its threads, and gives an outcome per size.
Search = Callable[[Problem, int, int], list[Outcome]]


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

    def search(problem: Problem, seed: int, n_threads: int) -> list[Outcome]:
        outcomes = run_starts(problem, options.n_init, seed, n_threads)
        if start is not None:
            outcomes = chain([resume(problem, _columns_of(problem, start))], outcomes)
        reported = _reported(outcomes, progress)
        return [best_outcome(problem, reported, options.n_init is None)]

    coefs, stop = _solve_sizes(design, [size], options, search, progress, rng)
    return Solution(coefs[0], stop)


def solve_path(
    design: Design,
    sizes: Array,
    options: Options,
    progress: Progress,
    rng: Generator,
) -> tuple[Array, Stop]:
    """Return coefficients of shape (n_sizes, n_targets, n_columns)."""
    clipped = [clip_size(design, size, options.forced) for size in sizes]
    ascending = sorted(set(clipped))
    search = partial(follow_path, ascending, options.n_init)
    coefs, stop = _solve_sizes(design, ascending, options, search, progress, rng)
    return coefs[np.searchsorted(ascending, clipped)], stop


def _solve_sizes(
    design: Design,
    sizes: Sequence[int | Array],
    options: Options,
    search: Search,
    progress: Progress,
    rng: Generator,
) -> tuple[Array, Stop]:
    seed = draw_seed(rng)
    problems = make_problems(design, sizes[-1], options, progress, rng)
    inner_threads = max(options.n_threads // max(len(problems), 1), 1)

    def solve_problem(problem: Problem) -> tuple[list[Outcome], list[Array]]:
        outcomes = search(problem, seed, inner_threads)
        own = [_size_of(size, design, problem.targets) for size in sizes]
        fits = map(refine, map(problem.with_size, own), (o.subset for o in outcomes))
        best_so_far = accumulate(fits, _better)
        return outcomes, list(map(problem.expand, best_so_far))

    with serial_blas:
        results = map_on_threads(solve_problem, problems, options.n_threads)
    x = np.zeros((len(sizes), design.n_targets, design.n_columns))
    for problem, (_, by_size) in zip(problems, results, strict=True):
        x[:, problem.targets] = by_size
    _record([outcome for outcomes, _ in results for outcome in outcomes], progress)
    improving = progress.history[-1] > progress.tol
    return design.to_coef(x), Stop.MAX_ITER_SEARCH if improving else Stop.TOLERANCE


def make_problems(
    design: Design,
    size: int | Array,
    options: Options,
    progress: Progress,
    rng: Generator,
) -> list[Problem]:
    """Return a problem for each support to choose. Constant targets need none."""
    (targets,) = np.nonzero((design.target_norms > 0) & (size > 0))
    if not (len(targets) and design.n_live_columns):
        return []
    gram = Gram(design)
    correlations, _ = design.gradient(np.zeros((design.n_targets, design.n_columns)))
    sample = RowSample.choose(design, count_useful_rows(design, np.max(size)), rng)
    problems = []
    for group in [targets] if options.joint else targets[:, np.newaxis]:
        norms = design.target_norms[group]
        target_weights = np.maximum(norms / norms.max(), MIN_TARGET_WEIGHT)
        target_weights /= np.linalg.norm(target_weights)
        problem = Problem(
            gram=gram,
            sample=sample,
            targets=group,
            target_weights=target_weights,
            correlations=np.ascontiguousarray(correlations[group].T * target_weights),
            forced=options.forced,
            size=_size_of(size, design, group),
            positive=options.positive,
            tol=progress.tol,
            max_rounds=progress.max_iter,
        )
        problems.append(problem)
    return problems


def _size_of(size: int | Array, design: Design, targets: Array) -> int:
    return int(np.broadcast_to(size, design.n_targets)[targets[0]])


def _better(smaller: Subset, larger: Subset) -> Subset:
    return smaller if smaller.beats(larger, 0) else larger


def _columns_of(problem: Problem, coef: Array) -> Array:
    """Return the support of earlier coefficients, or as much as can be refitted."""
    scores = squared_norms(problem.design.from_coef(coef)[problem.targets].T, False)
    return top_indices(np.where(scores > 0, scores, -np.inf), problem.max_width)


def _reported(outcomes: Iterator[Outcome], progress: Progress) -> Iterator[Outcome]:
    for number, (subset, history, n_steps) in enumerate(outcomes, 1):
        progress.report(
            f"start {number}, {n_steps} steps, {len(history)} rounds, "
            f"relative objective {subset.objective:.6g}"
        )
        yield Outcome(subset, history, n_steps)


def _record(outcomes: list[Outcome], progress: Progress) -> None:
    """Keep the worst measure of each round."""
    histories = [outcome.history for outcome in outcomes]
    progress.history = list(map(max, zip_longest([0.0], *histories, fillvalue=0.0)))
    progress.n_steps += sum(outcome.n_steps for outcome in outcomes)
