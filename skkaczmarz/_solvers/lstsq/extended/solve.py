"""Extended Kaczmarz (Popa, 1995; Zouzias and Freris, 2013), one half after the other.

Projections on the columns find a minimiser x̂. They do not see the columns' scales, so
it need not be the shortest. Projections on the rows of A x = A x̂ then find that one.
Memory is a sparse copy of X for each half, and a few vectors.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.linalg import norm

from ...._utils.threads import serial_blas
from ...._utils.typing import Array
from ...contract import Budget, LeastSquares
from ...solution import Stop
from ..stopping import ASSUMED_SINGULAR_VALUE, COEF_SLACK, MIN_DECISIVE_PENALTY
from .descent import Descent
from .equations import Equations
from .least_norm import LeastNorm

# The sweeps before the first pause. Well-posed problems are nearly solved by then.
FIRST_PAUSE = 64
# A gradient is known to within the error of the fitted values, and at best to this.
MIN_TIE_MARGIN = 1e-10
# A refinement gains many digits, unless the units are too far apart for float64.
MAX_REFINEMENTS = 3


def solve(problem: LeastSquares, budget: Budget, *, by_blocks: bool = False) -> Stop:
    """Solve for one target after another, by sweeps or with the sparse factor."""
    design, live = problem.columns.design, problem.columns.indices
    solver = _Solver(problem, by_blocks)
    x = np.ascontiguousarray(design.from_coef(problem.coef)[:, live])

    def current() -> Array:
        spread = np.zeros(design.coef_shape)
        spread[:, live] = x
        return design.to_coef(spread)

    def solve_target(target: int, own: Budget) -> Stop:
        stop = solver.solve(target, x[target], own)
        problem.unsolved[target] = not stop.converged
        return stop

    budget.current = current
    budget.allow_long_rounds(design.store.n_entries)
    # BLAS has only vectors to work on here, and waking its threads can triple the time.
    with serial_blas:
        stop = budget.share(np.flatnonzero(problem.unsolved).tolist(), solve_target)
    problem.coef = current()
    return stop


class _Solver:
    def __init__(self, problem: LeastSquares, by_blocks: bool) -> None:
        self.columns, self._positive = problem.columns, problem.positive
        self._rng, self._by_blocks = problem.rng, by_blocks
        self._descend = partial(Descent, rng=problem.rng, by_blocks=by_blocks)
        self._least_norm: LeastNorm | None = None

    def solve(self, target: int, x: Array, budget: Budget) -> Stop:
        """Improve x in place."""
        columns, penalty = self.columns, self.columns.penalty
        equations = columns.equations(target, self._positive)
        if x.any() and not norm(equations.image(x)) ** 2 + penalty @ x**2 <= 1:
            x[:] = 0  # The objective at zero is 1, so zero is the better start.
        descent = self._descend(equations, x, columns.measure, budget)
        if penalty.min() >= MIN_DECISIVE_PENALTY:
            return descent.run()
        # Sweeps follow a weak penalty through the null space only slowly, so they pause
        # now and then for x to be shortened.
        n_sweeps = FIRST_PAUSE if penalty.any() else np.inf
        while (stop := descent.run(max_sweeps=n_sweeps)) is Stop.UNFINISHED:
            if budget.spent:
                break
            self._shorten(equations, x, budget)
            n_sweeps *= 2
        if not stop.converged:
            return stop
        stop = self._shorten(equations, x, budget)
        if self._positive or not stop.converged:
            return Stop.worst([stop, descent.run()])
        return self._refine(equations, x, descent, budget)

    def _refine(
        self, equations: Equations, x: Array, descent: Descent, budget: Budget
    ) -> Stop:
        """Restore the fit of a shortened x, by corrections that are shortened too.

        A correction that is slight for the fit can be long in a column of small units.
        """
        units = self.columns.scale
        allowed = COEF_SLACK * max(budget.tol, MIN_TIE_MARGIN)
        for _ in range(MAX_REFINEMENTS):
            before = x.copy()
            stop, move = descent.run(), x - before
            if not stop.converged or norm(move * units) <= allowed * norm(x * units):
                return stop
            if equations.curvature(move) ** 0.5 <= allowed * ASSUMED_SINGULAR_VALUE:
                x[:] = before  # The correction only drifted through the null space.
                return stop
            if not (stop := self._shorten(equations, move, budget)).converged:
                return stop
            x[:] = before + move
        return Stop.ILL_CONDITIONED

    def _find_free(self, equations: Equations, x: Array, tol: float) -> Array:
        """Mask the columns that are not zero in every minimiser."""
        if not self._positive:
            return np.ones(len(x), bool)
        gradient = replace(equations, bound_u=False).gradient(x, equations.image(x))
        # A weak penalty can move its gradient by as much as the penalty.
        margin = MIN_DECISIVE_PENALTY if self.columns.penalty.any() else MIN_TIE_MARGIN
        return (x > 0) | (gradient > -max(margin, tol))

    def _shorten(self, equations: Equations, x: Array, budget: Budget) -> Stop:
        free = self._find_free(equations, x, budget.tol)
        if self._least_norm is None or (free != self._least_norm.free).any():
            self._least_norm = LeastNorm(
                self.columns, free, budget, self._descend, self._rng
            )
            if self._by_blocks:
                self._least_norm.find_basis(budget)
        return self._least_norm.shorten(x, self._positive, budget)
