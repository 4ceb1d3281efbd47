"""Block projections on the columns, with one Gram matrix for all targets.

This is Bro and De Jong's (1997) form of Lawson and Hanson's method. A step projects a
target's residual off its passive columns P: x[P] += H[P, P]⁻¹ g[P], cut short at the
first bound. H squares the condition number, so each round starts from the gradient g of
the true residual, as in iterative refinement.
"""

import numpy as np

from ..._design.design import Design
from ..._design.gram import Gram
from ..._kernels.passive_set import TIED, UNFINISHED, UNIQUE, PassiveSet
from ..._utils.threads import call_interruptibly, serial_blas
from ..._utils.typing import Array
from ..contract import Budget, LeastSquares
from ..lstsq.stopping import (
    COEF_SLACK,
    NEAR_ROUNDING,
    row_norms,
    stopping_measure,
)
from ..solution import Stop
from .passive_fit import EXCHANGES_PER_COLUMN, GRADIENT_NOISE, MIN_TOL
from .ties import TIE_MARGIN, Ties

# A target costs up to n³ multiplications for n columns. Sweeps over X cost less beyond
# the first number of columns, unless X has as many entries as H, and beyond the second.
FEW_COLUMNS, MAX_COLUMNS = 1024, 4096
# Up to this many columns, a target takes a few hundredths of a second at most, so not
# even sweeps over a sparse or wide X need be tried first.
SMALL_BLOCK = 512
# Above this squared distance from the span of the others, a round gains five digits.
MIN_PIVOT = 1e-10
# So a target that needs more rounds than this is too ill-conditioned for H.
MAX_ROUNDS = 5
# A kernel call takes as many targets as cost at most about so many multiplications.
PRODUCTS_PER_CALL = 2**28


def suits(design: Design) -> bool:
    n = design.n_live_columns
    return n <= FEW_COLUMNS or n <= min(design.store.n_entries**0.5, MAX_COLUMNS)


def solve(problem: LeastSquares, budget: Budget) -> Stop:
    """Solve for the targets whose passive columns are not too nearly dependent."""
    design, pending = problem.design, np.flatnonzero(problem.unsolved)
    x, (live,) = design.from_coef(problem.coef), design.scale.nonzero()
    passive = PassiveSet(np.ascontiguousarray(Gram(design).block(live)), MIN_PIVOT)
    budget.current = lambda: design.to_coef(x)
    final = np.full(len(x), UNFINISHED)
    for _ in range(MAX_ROUNDS):
        if not len(pending) or budget.spent:
            break
        gradients = design.for_targets(pending).gradient(x[pending])[0][:, live]
        before = x[np.ix_(pending, live)]
        after, left = before.copy(), gradients.copy()
        outcomes = _exchange(passive, after, left)
        x[np.ix_(pending, live)], move = after, after - before
        fit_change = np.sqrt(np.abs(np.einsum("ij,ij->i", move, gradients - left)))
        sizes = row_norms(np.array([move, after]) * design.relative_scale[live])
        measure = stopping_measure(fit_change, *sizes)
        settled = measure <= max(budget.tol, MIN_TOL)
        # A very weak penalty keeps x moving among ties, which are judged afterwards.
        final[pending] = np.where(settled | (outcomes == TIED), outcomes, UNFINISHED)
        pending = pending[~settled & (outcomes != UNFINISHED)]
        budget.end_round(measure.max())
    budget.progress.n_steps += passive.n_steps
    problem.coef = design.to_coef(x)
    problem.unsolved &= final != UNIQUE
    cut_short = budget.progress.cancelled or (budget.spent and len(pending))
    if (final == TIED).any() and not cut_short:
        with serial_blas:  # NumPy's and SciPy's threads would take turns to spin.
            _break_ties(problem, np.flatnonzero(final == TIED), budget)
    return Stop.UNFINISHED if problem.unsolved.any() else budget.converged()


def _exchange(passive: PassiveSet, x: Array, gradients: Array) -> Array:
    """Improve x and its gradients in place, and return each target's outcome."""
    n, noise = x.shape[1], GRADIENT_NOISE * (1 + x.sum(axis=1))
    outcomes, per_call = np.empty(len(x), np.uint8), PRODUCTS_PER_CALL // n**3 + 1
    for first in range(0, len(x), per_call):
        span = slice(first, first + per_call)
        arguments = x[span], gradients[span], noise[span], TIE_MARGIN
        outcomes[span] = call_interruptibly(
            passive.minimise, *arguments, EXCHANGES_PER_COLUMN * n, flops=n**3
        )
    return outcomes


def _break_ties(problem: LeastSquares, targets: Array, budget: Budget) -> None:
    """Shorten these targets' minimisers, and mark those that are then solved."""
    budget.progress.report("looking for the shortest of the minimisers")
    design, coef = problem.design.for_targets(targets), problem.coef[targets]
    x = design.from_coef(coef)
    # A penalty too weak for H to show can move a gradient by as much as the penalty.
    pull = bool(design.alpha) * COEF_SLACK * MIN_PIVOT
    margin = TIE_MARGIN + pull * x.max(axis=1, keepdims=True)
    tied = ((x > 0) | (design.gradient(x)[0] > -margin)) & (design.scale > 0)
    ties, solved = Ties(design, problem.rng), np.zeros(len(x), bool)
    distances = np.zeros(len(x))
    masks, groups = np.unique(tied, axis=0, return_inverse=True)
    for number, mask in enumerate(masks):
        members, (columns,) = groups.ravel() == number, mask.nonzero()
        null_space, block = ties.null_space(columns), np.ix_(members, columns)
        # A column that is nearly, but not quite, dependent may hide a better fit.
        if null_space.least_distance**2 > MIN_PIVOT:
            coef[block], solved[members] = null_space.shorten(coef[block])
            distances[members] = null_space.least_distance
    x = design.from_coef(coef)
    gradients = design.gradient(x)[0]
    breaches = np.where(x > 0, np.abs(gradients), gradients).max(axis=1)
    rounding = NEAR_ROUNDING * GRADIENT_NOISE * (1 + row_norms(x))
    # The error of the fit is about the breach over the least distance of a column.
    # A weak penalty leaves a breach of its own size, and so is allowed more.
    allowed = budget.tol * distances * (COEF_SLACK if design.alpha else 1)
    solved &= breaches <= np.maximum(rounding, allowed)
    if solved.any() and not budget.measure <= budget.tol:
        budget.close(breaches[solved].max())
    problem.coef[targets], problem.unsolved[targets] = coef, ~solved
