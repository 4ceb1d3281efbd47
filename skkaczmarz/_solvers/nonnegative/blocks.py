"""Block projections on the columns, with one Gram matrix for all targets.

This is Bro and De Jong's (1997) form of Lawson and Hanson's method. A step projects a
target's residual off its passive columns P: x[P] += H[P, P]⁻¹ g[P], cut short at the
first bound. H squares the condition number, so each round starts from the gradient g of
the true residual, as in iterative refinement.
"""

import numpy as np
from numpy.linalg import norm

from ..._design.design import Design
from ..._design.gram import Gram
from ..._kernels.passive_set import PassiveSet
from ..._utils.typing import Array
from ..contract import Budget, Problem
from ..lstsq.stopping import MAX_ROUNDING_ERROR, stopping_measure
from ..solution import Stop
from .passive_fit import GRADIENT_NOISE, MIN_TOL

# A target costs up to n³ multiplications. Beyond this, sweeps over X cost less.
MAX_COLUMNS = 1024
# Above this squared distance from the span of the others, a round gains five digits.
MIN_PIVOT = 1e-10
# So a target that needs more rounds than this is too ill-conditioned for H.
MAX_ROUNDS = 5
# Lawson and Hanson allow three passive sets a column. Here a removal counts too.
EXCHANGES_PER_COLUMN = 10
# A kernel call does at most about so many multiplications, so that Ctrl-C works.
PRODUCTS_PER_CALL = 2**28


def suits(design: Design) -> bool:
    return design.n_live_columns <= MAX_COLUMNS


def solve(problem: Problem, budget: Budget) -> Stop:
    """Solve for the targets that have a unique and well-conditioned minimiser."""
    design = problem.design
    x = design.from_coef(problem.coef)
    budget.current = lambda: design.to_coef(x)
    (live,) = design.scale.nonzero()
    passive = PassiveSet(np.ascontiguousarray(Gram(design).block(live)), MIN_PIVOT)
    pending = np.flatnonzero(problem.unsolved)
    for _ in range(MAX_ROUNDS):
        if not len(pending) or budget.spent:
            break
        gradients = design.for_targets(pending).gradient(x[pending])[0][:, live]
        before = x[np.ix_(pending, live)]
        after, unique, fit_change = _run_round(passive, before, gradients)
        x[np.ix_(pending, live)] = after
        sizes = norm(
            np.array([after - before, after]) * design.scale[live] / design.scale.max(),
            axis=2,
        )
        measure = stopping_measure(fit_change, *sizes)
        solved = unique & (measure <= max(budget.tol, MIN_TOL))
        problem.unsolved[pending[solved]] = False
        pending = pending[unique & ~solved]
        budget.end_round(measure.max())
    budget.progress.n_steps += passive.n_steps
    problem.coef = design.to_coef(x)
    return Stop.UNFINISHED if problem.unsolved.any() else budget.converged()


def _run_round(
    passive: PassiveSet, start: Array, gradients: Array
) -> tuple[Array, Array, Array]:
    """Return the new x, whether it is unique, and how far its fitted values moved."""
    x, left, n = start.copy(), gradients.copy(), start.shape[1]
    noise = GRADIENT_NOISE * (1 + start.sum(axis=1))
    unique, per_call = np.empty(len(x), bool), PRODUCTS_PER_CALL // n**3 + 1
    for first in range(0, len(x), per_call):
        span = slice(first, first + per_call)
        unique[span] = passive.minimise(
            x[span],
            left[span],
            noise[span],
            MAX_ROUNDING_ERROR**2,
            EXCHANGES_PER_COLUMN * n,
        )
    squares = np.einsum("ij,ij->i", x - start, gradients - left)
    return x, unique, np.sqrt(np.abs(squares))
