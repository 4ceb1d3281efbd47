"""Least squares for any design, consistent or not, by the cheapest sound route."""

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._design.row_sample import STEP_OVERHEAD, RowSample
from ..._design.sketch import count_sketch_rows
from ..._utils.typing import Array
from ..progress import Progress
from ..solution import Solution, Stop
from .flexible_cg import descend
from .preconditioners import (
    MIN_STEPS,
    ROUND_OVERHEAD,
    RowProjections,
    SketchedRowProjections,
    count_round_steps,
)
from .sketch_preconditioner import build_sketch_basis
from .stopping import EigenvalueRule, GradientRule, SketchRule, reason_for_convergence
from .warm_up import solve_consistent

# A sample this many times a round's steps adds little to the noise of the steps.
SAMPLE_ROWS_PER_STEP = 2
# A sketched sample is a copy. It has this fraction of the rows, within these limits.
SKETCHED_SAMPLE_FRACTION = 1 / 8
MIN_SKETCHED_SAMPLE_ROWS_PER_COLUMN, SKETCHED_SAMPLE_ENTRIES = 6, 2**25
# Rows of weaker penalties hardly help, and would carry x out of the row space.
MIN_SAMPLED_PENALTY = 1e-4
# The sketch is dense. This is 1 GiB, or about 4,700 columns.
MAX_SKETCH_ENTRIES = 2**27
# A factorisation costs about (sketch entries + 10 rank²) rank multiplications, of
# which BLAS does this many while a kernel reads one entry.
MULTIPLICATIONS_PER_ENTRY = 15
# The route without a sketch takes some hundred rounds. A cheaper sketch goes first.
MIN_SKETCH_FREE_ROUNDS = 500
# An entry of a standard normal probe that survives above this is in a dependency.
SURVIVING_ENTRY = 1e-7


def solve(
    design: Design, start: Array | None, progress: Progress, rng: Generator
) -> Solution:
    """Solve for all targets, from the coefficients in ``start``."""
    coef, converged = start, False
    if start is None or progress.rounds_left:
        coef, converged = _solve(design, start, progress, rng)
    assert coef is not None
    if converged:
        return Solution(coef, reason_for_convergence(progress))
    if progress.rounds_left:
        return Solution(coef, Stop.ILL_CONDITIONED)
    if can_sketch(design):
        return Solution(coef, Stop.MAX_ITER)
    return Solution(coef, Stop.MAX_ITER_UNPRECONDITIONED)


def _solve(
    design: Design, start: Array | None, progress: Progress, rng: Generator
) -> tuple[Array, bool]:
    shape = (design.n_targets, design.n_columns)
    x = np.zeros(shape) if start is None else design.from_coef(start)
    if design.n_free_rows >= design.n_live_columns:
        sample = _sample(design, rng)
        unstarted = x if start is None else x[:0]
        eigenvalue = solve_consistent(design, sample, unstarted, progress, rng)
        if eigenvalue is not None:
            projections = RowProjections(design, sample, rng, eigenvalue)
            rule = EigenvalueRule(design, eigenvalue)
            converged = descend(
                design, projections, rule, x, progress, progress.rounds_left
            )
            return design.to_coef(x), converged
    start = design.to_coef(x)
    if not can_sketch(design):
        return _solve_sketch_free(design, start, progress, progress.rounds_left, rng)
    if (
        count_rounds_per_sketch(design, _round_entries(design))
        >= MIN_SKETCH_FREE_ROUNDS
    ):
        patience = progress.rounds_left // 2
        start, converged = _solve_sketch_free(design, start, progress, patience, rng)
        if converged:
            return start, converged
    return _solve_sketched(design, start, progress, rng)


def can_sketch(design: Design) -> bool:
    return count_sketch_rows(design) * design.n_columns <= MAX_SKETCH_ENTRIES


def count_rounds_per_sketch(design: Design, round_entries: float) -> float:
    """Return how many rounds that read this many entries cost as much as a sketch."""
    rank, entries = design.max_rank, count_sketch_rows(design) * design.n_columns
    sketch_entries = (entries + 10 * rank**2) * rank / MULTIPLICATIONS_PER_ENTRY
    return sketch_entries / (round_entries + ROUND_OVERHEAD)


def _round_entries(design: Design) -> float:
    step_entries = design.entries_per_row + STEP_OVERHEAD
    return design.store.n_entries + count_round_steps(design.max_rank) * step_entries


def _sample(design: Design, rng: Generator) -> RowSample:
    size = SAMPLE_ROWS_PER_STEP * count_round_steps(design.max_rank)
    penalty = design.penalty * (design.penalty > MIN_SAMPLED_PENALTY * design.diagonal)
    return RowSample.choose(design, size, rng).with_ridge_rows(penalty)


def _solve_sketched(
    design: Design, start: Array, progress: Progress, rng: Generator
) -> tuple[Array, bool]:
    progress.report("building a preconditioner from a sketch")
    sketch = build_sketch_basis(design, rng)
    rank = sketch.basis.shape[1]
    size = min(
        SKETCHED_SAMPLE_FRACTION * design.store.n_rows, SKETCHED_SAMPLE_ENTRIES / rank
    )
    size = max(size, MIN_SKETCHED_SAMPLE_ROWS_PER_COLUMN * rank, MIN_STEPS)
    size = min(size, count_round_steps(rank))
    sample = RowSample.choose(design, int(size), rng).with_ridge_rows(design.penalty)
    projections = SketchedRowProjections(design, sample, sketch.basis, rng)
    rule = SketchRule(design, sketch.basis)
    x = sketch.restrict(design.from_coef(start))
    converged = descend(design, projections, rule, x, progress, progress.rounds_left)
    return design.to_coef(x), converged


def _solve_sketch_free(
    design: Design, start: Array, progress: Progress, max_rounds: int, rng: Generator
) -> tuple[Array, bool]:
    """Solve without a sketch.

    Projections from zero stay in the row space, which gives least norm once the
    columns that depend on each other share one scale.
    """
    last_round = len(progress.history) + max_rounds
    dependent = _find_dependent_columns(design, progress, max_rounds // 2, rng)
    if dependent.any():
        design, start = design.with_common_scale(dependent), np.zeros(start.shape)
    x = design.from_coef(start)
    projections, rule = (
        RowProjections(design, _sample(design, rng), rng),
        GradientRule(design),
    )
    converged = descend(
        design, projections, rule, x, progress, last_round - len(progress.history)
    )
    return design.to_coef(x), converged


def _find_dependent_columns(
    design: Design, progress: Progress, max_rounds: int, rng: Generator
) -> Array:
    """Mark the columns that may be in a dependency: those where a probe survives."""
    live = design.scale > 0
    if design.n_free_rows < design.n_live_columns or not max_rounds:
        return live
    progress.report("looking for columns that depend on each other")
    # The search needs the full precision, whatever the fit is asked for.
    search = Progress(max_rounds, 0.0, progress.label)
    design = design.homogeneous.with_alpha(0)
    probe = rng.standard_normal((1, design.n_columns)) * live
    projections = RowProjections(design, _sample(design, rng), rng)
    descend(design, projections, GradientRule(design), probe, search, max_rounds)
    progress.history += search.history
    progress.n_steps += search.n_steps
    return np.abs(probe[0]) > SURVIVING_ENTRY
