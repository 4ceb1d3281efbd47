"""Averaged randomized Kaczmarz inside flexible conjugate gradients, for any design.

The steps take the cheapest coordinates in which the error can be judged:

- the columns of unit norm, if the warm-up has bounded the least eigenvalue of H;
- else those of a sketch, in which H is near the identity;
- else, if a sketch would be too large, the columns again, with no bound on the error
  but a gradient near its rounding.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._design.row_sample import RowSample
from ..._design.sketch import is_own_sketch
from ..._utils.numerics import EPS
from ..._utils.threads import serial_blas
from ..._utils.typing import Array
from ..contract import Budget, LeastSquares
from ..solution import Stop
from . import costs
from .flexible_cg import FlexibleCG
from .preconditioners import (
    BlockProjection,
    Preconditioner,
    RowProjections,
    WhitenedRowProjections,
    build_sketch_basis,
)
from .stopping import (
    MIN_DECISIVE_PENALTY,
    EigenvalueRule,
    GradientRule,
    SketchRule,
    StoppingRule,
    is_null_vector,
    row_norms,
)
from .warm_up import VANISHED, draw_probe, warm_up

# On a smaller factorisation, BLAS's threads save less than their spinning then costs.
MIN_THREADED_RANK = 800
# Up to this rank BLAS starts no threads, so limiting them would only waste time.
MAX_UNTHREADED_RANK = 32


def solve(
    problem: LeastSquares, budget: Budget, *, certified_only: bool = False
) -> Stop:
    """Solve for all targets; with ``certified_only``, only if H is well-conditioned."""
    design, rng = problem.design, problem.rng
    sample = _choose_sample(design, rng)
    x, eigenvalue, solved = warm_up(design, sample, problem.coef, budget.progress, rng)
    problem.coef = design.to_coef(x)
    if eigenvalue and (
        solved
        or certified_only
        or not costs.sketch_beats_certificate(design, eigenvalue)
    ):
        budget.progress.report("X is well-conditioned")
        n_steps = costs.count_certified_steps(design, eigenvalue)
        projections = RowProjections(design, sample, n_steps, rng)
        rule = EigenvalueRule(design, budget.tol, eigenvalue)
        return _run(problem, design, projections, rule, x, budget)
    if certified_only:
        return Stop.UNFINISHED
    if costs.can_sketch(design):
        return _solve_sketched(problem, sample, x, budget)
    return _solve_without_sketch(problem, budget)


def _solve_sketched(
    problem: LeastSquares, sample: RowSample, x: Array, budget: Budget
) -> Stop:
    design, rng = problem.design, problem.rng
    with nullcontext() if design.max_rank >= MIN_THREADED_RANK else _quiet_blas(design):
        sketch = build_sketch_basis(design, budget.progress, rng)
        x = sketch.restrict(x)
    if is_own_sketch(design):
        projections = BlockProjection(sketch.basis, design.store.n_weighted_rows)
        # This projection needs no line search. The rounds only undo its rounding.
        with _quiet_blas(design):
            x += projections.step(design.gradient(x)[0], budget.progress)
    else:
        budget.progress.report("whitening a sample of the rows")
        sample = sample.thinned(costs.count_whitened_rows(design), rng)
        arguments = sketch.basis, costs.count_whitened_steps(design), rng
        with _quiet_blas(design):
            projections = WhitenedRowProjections(design, sample, *arguments)
    rule = SketchRule(design, budget.tol, sketch.basis)
    return _run(problem, design, projections, rule, x, budget)


def _solve_without_sketch(problem: LeastSquares, budget: Budget) -> Stop:
    """Solve by projections that stay in the row space, since they start from zero.

    That gives the least norm once the columns that depend on each other share a scale.
    """
    design, start = problem.design, problem.coef
    budget.current = start.copy
    dependent, inverse_norm = _find_dependent_columns(design, budget, problem.rng)
    if budget.spent:
        return Stop.UNFINISHED
    if dependent.any():
        design, start = design.with_common_scale(dependent), np.zeros(start.shape)
    budget.progress.report("solving without a sketch")
    projections = _projections(design, problem.rng)
    rule = GradientRule(design, budget.tol)
    if design.penalty[design.scale > 0].min() < MIN_DECISIVE_PENALTY:
        rule.inverse_norm = inverse_norm
    return _run(problem, design, projections, rule, design.from_coef(start), budget)


def _find_dependent_columns(
    design: Design, budget: Budget, rng: Generator
) -> tuple[Array, float]:
    """Mark the columns where a probe survives half of the rounds.

    Also return what it shows of ‖A⁺‖, which the gradient of the fit may not show.
    """
    live, n_rounds = design.scale > 0, budget.rounds_left // 2
    if design.is_wide or not n_rounds:
        return live, 0.0
    budget.progress.report("looking for columns that depend on each other")
    design, probe = design.homogeneous.with_alpha(0), draw_probe(live, rng)
    half = replace(budget, reserved_rounds=budget.progress.rounds_left - n_rounds)
    # The search needs the full precision, whatever the fit is asked for.
    projections, rule = _projections(design, rng), GradientRule(design, tol=0.0)
    FlexibleCG(design, projections, rule, half).run(probe[np.newaxis])
    if not (dependent := np.abs(probe) > VANISHED).any():
        return dependent, rule.inverse_norm
    gradients, squares = design.gradient(probe[np.newaxis])
    fit, gradient = squares[0] ** 0.5, max(row_norms(gradients)[0], EPS)
    is_null = is_null_vector(probe, design.column_noise, fit, gradient)
    return dependent, 0.0 if is_null else fit / gradient


def _choose_sample(design: Design, rng: Generator) -> RowSample:
    return RowSample.choose(design, costs.count_sample_rows(design), rng)


def _projections(design: Design, rng: Generator) -> RowProjections:
    sample = _choose_sample(design, rng)
    return RowProjections(design, sample, costs.count_steps(design), rng)


def _run(
    problem: LeastSquares,
    design: Design,
    preconditioner: Preconditioner,
    rule: StoppingRule,
    x: Array,
    budget: Budget,
) -> Stop:
    """Improve x, a point of this design, and store it in the problem."""
    budget.current = lambda: design.to_coef(x)
    with _quiet_blas(design):
        converged = FlexibleCG(design, preconditioner, rule, budget).run(x)
    problem.coef = design.to_coef(x)
    return budget.converged() if converged else Stop.UNFINISHED


def _quiet_blas(design: Design) -> AbstractContextManager[None]:
    """Keep BLAS's threads, which spin after each call, from slowing the other work."""
    mid_sized = MAX_UNTHREADED_RANK < design.max_rank < MIN_THREADED_RANK
    return serial_blas if mid_sized or design.store.n_threads > 1 else nullcontext()
