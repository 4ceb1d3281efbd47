"""Block projections on the columns, with one Gram matrix for all targets.

This is Bro and De Jong's (1997) form of Lawson and Hanson's method. A step projects a
target's residual off its passive columns P: x[P] += H[P, P]⁻¹ g[P], cut short at the
first bound. H squares the condition number, so each round starts from the gradient g of
the true residual, as in iterative refinement.
"""

import numpy as np

from ..._design.design import MULTIPLICATIONS_PER_CALL
from ..._design.gram import Gram
from ..._kernels.passive_set import TIED, UNFINISHED, UNIQUE, PassiveSet
from ..._utils.numerics import MIN_PIVOT, spans
from ..._utils.threads import call_interruptibly, serial_blas
from ..._utils.typing import Array
from ..contract import Budget, LeastSquares
from ..lstsq.stopping import COEF_SLACK, row_norms, stopping_measure
from ..solution import Stop
from .ties import EXCHANGES_PER_COLUMN, GRADIENT_NOISE, MIN_TOL, TIE_MARGIN, Ties

# A round gains five digits, so a target that needs more is too ill-conditioned for H.
MAX_ROUNDS = 5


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
    outcomes = np.empty(len(x), np.uint8)
    for span in spans(len(x), MULTIPLICATIONS_PER_CALL // n**3):
        arguments = x[span], gradients[span], noise[span], TIE_MARGIN
        outcomes[span] = call_interruptibly(
            passive.minimise, *arguments, EXCHANGES_PER_COLUMN * n, flops=n**3
        )
    return outcomes


def _break_ties(problem: LeastSquares, targets: Array, budget: Budget) -> None:
    """Shorten these targets' minimisers, and mark those that are then solved."""
    budget.progress.report("looking for the shortest of the minimisers")
    # A penalty too weak for H to show can move a gradient by as much as the penalty.
    pull = bool(problem.design.alpha) * COEF_SLACK * MIN_PIVOT
    # A column that is nearly, but not quite, dependent may hide a better fit.
    shortened = Ties(problem).shorten(targets, budget.tol, pull, MIN_PIVOT**0.5)
    # The error of the fit is about the breach over the least distance of a column.
    # A weak penalty leaves a breach of its own size, and so is allowed more.
    allowed = budget.tol * shortened.least_distance * (COEF_SLACK if pull else 1)
    solved = shortened.found & (shortened.breach <= allowed)
    if solved.any() and not budget.measure <= budget.tol:
        budget.close(shortened.breach[solved].max())
    problem.unsolved[targets] = ~solved
