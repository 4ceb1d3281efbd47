"""Least squares for any design, consistent or not, by the cheapest sound route.

Every route is flexible conjugate gradients with Kaczmarz steps for a preconditioner.
They differ in the coordinates of the steps, and in how they judge the error:

- certified: the warm-up has bounded the least eigenvalue of H;
- sketched: a sketch has given coordinates in which H is near the identity;
- sketch-free: there is no bound, and a sketch would be too large or too slow.
"""

from contextlib import AbstractContextManager, nullcontext

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._design.row_sample import RowSample
from ..._utils.threads import serial_blas
from ..._utils.typing import Array
from ..progress import Progress
from ..solution import Solution, Stop
from . import costs
from .flexible_cg import FlexibleCG, Preconditioner
from .preconditioners import RowProjections, WhitenedRowProjections
from .sketch_preconditioner import build_sketch_basis
from .stopping import (
    EigenvalueRule,
    GradientRule,
    SketchRule,
    StoppingRule,
    reason_for_convergence,
)
from .warm_up import warm_up

# An entry of a standard normal probe that survives above this is in a dependency.
SURVIVING_ENTRY = 1e-7


def solve(
    design: Design, start: Array | None, progress: Progress, rng: Generator
) -> Solution:
    """Solve for all targets, from the coefficients in ``start``."""
    if start is not None and not progress.rounds_left:
        return Solution(start, _reason_for_failure(design, progress))
    sample = _choose_sample(design, rng)
    x, eigenvalue, solved = warm_up(design, sample, start, progress, rng)
    if eigenvalue and (
        solved or not costs.sketch_beats_certificate(design, eigenvalue)
    ):
        return _solve_certified(design, sample, eigenvalue, x, progress, rng)
    coef = design.to_coef(x)
    if not costs.can_sketch(design):
        return _solve_sketch_free(design, coef, progress, 0, rng)
    if costs.sketch_is_last_resort(design):
        spare_rounds = (progress.rounds_left + 1) // 2
        solution = _solve_sketch_free(design, coef, progress, spare_rounds, rng)
        if solution.stop.converged or progress.cancelled:
            return solution
        coef = solution.coef
    return _solve_sketched(design, sample, coef, progress, rng)


def solve_if_certified(
    design: Design, start: Array | None, progress: Progress, rng: Generator
) -> Solution | None:
    """Solve as ``solve`` does, but only if the warm-up finds H well-conditioned."""
    sample = _choose_sample(design, rng)
    x, eigenvalue, _ = warm_up(design, sample, start, progress, rng)
    if eigenvalue is None:
        return None
    return _solve_certified(design, sample, eigenvalue, x, progress, rng)


def _solve_certified(
    design: Design,
    sample: RowSample,
    eigenvalue: float,
    x: Array,
    progress: Progress,
    rng: Generator,
) -> Solution:
    progress.report("X is well-conditioned")
    n_steps = costs.count_certified_steps(design, eigenvalue)
    projections = RowProjections(design, sample, n_steps, rng)
    rule = EigenvalueRule(design, progress.tol, eigenvalue)
    extra = costs.count_extra_coordinates(design)
    return _run(design, projections, rule, x, progress, n_coordinates=extra)


def _solve_sketched(
    design: Design, sample: RowSample, start: Array, progress: Progress, rng: Generator
) -> Solution:
    long = costs.sketch_needs_blas_threads(design)
    with nullcontext() if long else _quiet_blas(design):
        sketch = build_sketch_basis(design, progress, rng)
        x = sketch.restrict(design.from_coef(start))
    progress.report("whitening a sample of the rows")
    sample = sample.thinned(costs.count_whitened_rows(design), rng)
    n_steps = costs.count_whitened_steps(design)
    with _quiet_blas(design):
        projections = WhitenedRowProjections(design, sample, sketch.basis, n_steps, rng)
    rule = SketchRule(design, progress.tol, sketch.basis)
    extra = costs.count_extra_coordinates(design)
    return _run(design, projections, rule, x, progress, n_coordinates=extra)


def _solve_sketch_free(
    design: Design, start: Array, progress: Progress, spare_rounds: int, rng: Generator
) -> Solution:
    """Solve without a sketch, and leave the spare rounds.

    Projections from zero stay in the row space, which gives least norm once the
    columns that depend on each other share one scale.
    """
    search_rounds = (progress.rounds_left - spare_rounds) // 2
    dependent = _find_dependent_columns(design, start, progress, search_rounds, rng)
    if progress.cancelled:
        return Solution(start, _reason_for_failure(design, progress))
    if dependent.any():
        design, start = design.with_common_scale(dependent), np.zeros(start.shape)
    progress.report("solving without a sketch")
    projections, rule = _projections(design, rng), GradientRule(design, progress.tol)
    x = design.from_coef(start)
    return _run(design, projections, rule, x, progress, spare_rounds=spare_rounds)


def _find_dependent_columns(
    design: Design, coef: Array, progress: Progress, max_rounds: int, rng: Generator
) -> Array:
    """Mark the columns that may be in a dependency: those where a probe survives."""
    live = design.scale > 0
    if design.n_free_rows < design.n_live_columns or not max_rounds:
        return live
    progress.report("looking for columns that depend on each other")
    design = design.homogeneous.with_alpha(0)
    probe = rng.standard_normal((1, design.n_columns)) * live
    # The search needs the full precision, whatever the fit is asked for.
    projections, rule = _projections(design, rng), GradientRule(design, tol=0.0)
    solver = FlexibleCG(design, projections, rule, progress, to_coef=lambda _: coef)
    solver.run(probe, progress.rounds_left - max_rounds)
    return np.abs(probe[0]) > SURVIVING_ENTRY


def _choose_sample(design: Design, rng: Generator) -> RowSample:
    return RowSample.choose(design, costs.count_sample_rows(design), rng)


def _projections(design: Design, rng: Generator) -> RowProjections:
    sample = _choose_sample(design, rng)
    return RowProjections(design, sample, costs.count_steps(design), rng)


def _run(
    design: Design,
    preconditioner: Preconditioner,
    rule: StoppingRule,
    x: Array,
    progress: Progress,
    *,
    n_coordinates: int = 0,
    spare_rounds: int = 0,
) -> Solution:
    solver = FlexibleCG(
        design, preconditioner, rule, progress, design.to_coef, n_coordinates
    )
    with _quiet_blas(design):
        converged = solver.run(x, spare_rounds)
    if converged:
        return Solution(design.to_coef(x), reason_for_convergence(progress))
    return Solution(design.to_coef(x), _reason_for_failure(design, progress))


def _quiet_blas(design: Design) -> AbstractContextManager[None]:
    """Keep BLAS's threads, which spin after each call, off the cores of the passes."""
    return serial_blas if design.store.n_threads > 1 else nullcontext()


def _reason_for_failure(design: Design, progress: Progress) -> Stop:
    if progress.rounds_left:
        return Stop.ILL_CONDITIONED
    return Stop.MAX_ITER if costs.can_sketch(design) else Stop.MAX_ITER_UNPRECONDITIONED
