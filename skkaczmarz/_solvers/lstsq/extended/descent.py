"""Cycles of accelerated sweeps, with the true gradient between them.

Shuffled sweeps with momentum suit unknowns that are each coupled to many others, as in
tomography. Conjugate gradients around symmetric sweeps suit the others, and take over
if the momentum is slow: an iteration costs two sweeps, but a few small eigenvalues do
not hold it up. With u ≥ 0 the two take turns, the first to find the passive set and the
second to solve on it, as in Moré and Toraldo's (1991) GPCG.

Where there is a sparse factor, a cycle can instead project on all unknowns at once.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import TypeAlias

import numpy as np
from numpy.linalg import norm
from numpy.random import Generator

from ...._utils.numerics import EPS, ROUNDING_MARGIN, reciprocal
from ...._utils.typing import Array
from ...conjugate import conjugate_directions
from ...contract import Budget
from ...solution import Stop
from ..stopping import MAX_ROUNDING_ERROR, NEAR_ROUNDING
from .equations import Equations

# Conjugate gradients go first if an entry of v is in at most so many equations.
MAX_CG_COUPLING = 32
# With more momentum than this, a digit takes over a hundred sweeps.
SLOW_MOMENTUM = 0.97
# A cycle aims this far below what is needed, as its steps only estimate the measure.
AIM_FRACTION = 0.5
# Sweeps in each method's first turn. The turns then double.
FIRST_TURN = 16
# The recurrence of conjugate gradients follows the true gradient down to this fraction
# of its start. Long sums of equal terms, as in one-hot columns, round that badly.
RECURRENCE_PRECISION = 1e-11
# Block projections have stalled when a step is above this fraction of the last.
BLOCK_STALL = 0.8
# A projected search halves the step at most so many times.
MAX_HALVINGS = 20

# Returns what is compared with tol, from the gradient and u.
Measure: TypeAlias = Callable[[Array, Array], float]
# Makes a descent whose method has been chosen.
NewDescent: TypeAlias = Callable[[Equations, Array, Measure, Budget], "Descent"]
# A rate is measured over at least this many sweeps, since their order is random.
MIN_SPAN = 4


class Descent:
    """Improves u in place until the measure is at most tol, or rounding prevails."""

    def __init__(
        self,
        equations: Equations,
        u: Array,
        measure: Measure,
        budget: Budget,
        rng: Generator,
        by_blocks: bool,
    ) -> None:
        self.by_blocks = by_blocks and equations.matrix.has_factor()
        self._equations, self._u, self._measure = equations, u, measure
        self._budget, self._momentum = budget, Momentum(equations, rng)
        self._norms = np.sqrt(equations.diagonal)
        coupling = equations.matrix.stored.nnz / len(equations.c)
        # The sweeps in a turn, or 0 while the momentum goes on alone.
        self._turn_length = FIRST_TURN if coupling <= MAX_CG_COUPLING else 0
        self._inverse_norm = 0.0  # a lower bound on ‖M⁺‖, for rows of unit norm

    def run(self, tol: float | None = None, max_sweeps: float = np.inf) -> Stop:
        """Go on from the present u, by default to the tol of the fit."""
        self._tol = self._budget.tol if tol is None else tol
        self._last_sweep = self._budget.n_sweeps + max_sweeps
        self._assess(previous_norm=np.inf)
        while not (self._is_final or self._is_spent()):
            previous_norm, u, v = self.gradient_norm, self._u.copy(), self._v
            self._run_cycle()
            self._assess(previous_norm)
            if not self.by_blocks:
                self._observe(self._u - u, self._v - v)
            elif self.gradient_norm > previous_norm / 2:
                break  # The error that is left is too faint for the factor.
        self._budget.close(self._estimated_error)
        if not self._is_final:
            return Stop.UNFINISHED
        # The gradient can hide this much error in the fit, at the least curvature met.
        if self.gradient_norm * self._inverse_norm > max(self._tol, MAX_ROUNDING_ERROR):
            return Stop.ILL_CONDITIONED
        return self._budget.converged()

    def _assess(self, previous_norm: float) -> None:
        """Find the true gradient, its rounding, and whether any more can be gained."""
        equations, u, inverse_norms = self._equations, self._u, reciprocal(self._norms)
        self._v = equations.image(u)
        self._gradient = equations.gradient(u, self._v)
        self._estimated_error = self._measure(self._gradient, u)
        self.gradient_norm = float(norm(self._gradient * inverse_norms))
        terms = self._v, equations.c, u * self._norms, equations.right * inverse_norms
        self._rounding = ROUNDING_MARGIN * EPS * float(sum(map(norm, terms)))
        stalled = previous_norm <= self.gradient_norm <= NEAR_ROUNDING * self._rounding
        self._is_final = (
            self._estimated_error <= self._tol
            or self.gradient_norm <= self._rounding
            or stalled
        )

    def _is_spent(self) -> bool:
        return self._budget.spent or self._budget.n_sweeps >= self._last_sweep

    def _run_cycle(self) -> None:
        if self.by_blocks:
            self._run_block_projections()
        elif not self._turn_length or self._equations.clip_v:
            self._run_momentum()
        else:
            self._run_conjugate_gradients()
            if self._equations.bound_u:
                self._assess(previous_norm=np.inf)
                if not (self._is_final or self._is_spent()):
                    self._run_momentum()

    def _run_block_projections(self) -> None:
        """Project on all unknowns, from the true gradient, while the steps shrink.

        Steps show an error along a small eigenvalue long after the gradient has reached
        its rounding, so they decide.
        """
        equations, u, budget = self._equations, self._u, self._budget
        factor = equations.matrix.factor(equations.penalty)
        first, previous = 0.0, np.inf
        while not self._is_spent():
            step, v = factor.solve(self._gradient), self._v
            u += step
            self._v = equations.image(u)
            length = equations.curvature(step, self._v - v) ** 0.5
            first = first or length
            budget.count_sweeps(1, len(equations.live), length)
            rounding = ROUNDING_MARGIN * EPS * (first + norm(v) + norm(u * self._norms))
            if length <= rounding:
                return
            # A step's change of the fit is at most ‖M⁺‖ times the gradient.
            size = float(norm(self._gradient * reciprocal(self._norms)))
            self._inverse_norm = max(self._inverse_norm, length / size)
            if length > BLOCK_STALL * previous:
                return
            self._gradient, previous = equations.gradient(u, self._v), length

    def _run_momentum(self) -> None:
        sweeps = islice(
            self._momentum.sweeps(self._u, self._v.copy()), self._turn_length or None
        )
        for _ in self._until_short(sweeps, 0.0, 1, len(self._equations.live)):
            if not self._turn_length and self._momentum.beta > SLOW_MOMENTUM:
                self._turn_length = FIRST_TURN
                break
        else:
            self._turn_length *= 2

    def _run_conjugate_gradients(self) -> None:
        equations = self._equations
        order, u, limit = equations.live, self._u, None
        if equations.bound_u:  # The iterates may cross the bound, so they use a copy.
            order, u, limit = order[u[order] > 0], u.copy(), self._turn_length // 2
        lengths = _symmetric_cg(equations, self._gradient, order, u)
        first = least = next(lengths)
        for length in self._until_short(islice(lengths, limit), first, 2, len(order)):
            least = min(least, length)
            # Rounding in the gradient points into the null space, where CG diverges.
            if least < NEAR_ROUNDING * self._rounding < length / NEAR_ROUNDING:
                break
            if length < RECURRENCE_PRECISION * first:
                break
        if equations.bound_u:
            self._u += self._search_projected(u - self._u)

    def _observe(self, move: Array, image: Array) -> None:
        """Raise the bound on ‖M⁺‖ to what this move and its change of v show."""
        length = self._equations.curvature(move, image) ** 0.5 + self._rounding
        if length:
            ratio = float(norm(move * self._norms)) / length
            self._inverse_norm = max(self._inverse_norm, ratio)

    def _until_short(
        self, lengths: Iterator[float], first: float, n_sweeps: int, n_steps: int
    ) -> Iterator[float]:
        """Pass on the lengths of the steps until they have fallen far enough."""
        for length in lengths:
            first = first or length
            estimate = self._estimated_error * length / (first or 1.0)
            self._budget.count_sweeps(n_sweeps, n_steps, estimate)
            floor = AIM_FRACTION * min(self._rounding, first)
            if (
                estimate <= AIM_FRACTION * self._tol
                or length <= floor
                or self._is_spent()
            ):
                return
            yield length

    def _search_projected(self, move: Array) -> Array:
        """Halve the move until, clipped to u ≥ 0, it lowers the objective."""
        for _ in range(MAX_HALVINGS):
            clipped = np.maximum(move, -self._u)
            if self._equations.curvature(clipped) < 2 * self._gradient @ clipped:
                return clipped
            move = move / 2
        return np.zeros(len(move))


class Momentum:
    """Shuffled sweeps with Nesterov's momentum: u ← sweep(u + β (u − u_before)).

    If a plain sweep shrinks the slowest error by θ, these shrink it by the larger root
    ρ of ρ² = θ ((1 + β) ρ − β). That is least at β = (1 − √(1 − θ)) / (1 + √(1 − θ)).
    So the rate that is seen gives θ and a better β, as in adaptive over-relaxation
    (Hageman and Young, 1981).
    """

    def __init__(self, equations: Equations, rng: Generator) -> None:
        self.beta = 0.0
        self._equations, self._rng = equations, rng

    def sweeps(self, u: Array, v: Array) -> Iterator[float]:
        """Improve u and v in place, and yield the length of each sweep's steps."""
        equations, lengths = self._equations, []
        before = u.copy(), v.copy()
        while True:
            for vector, earlier in zip((u, v), before, strict=True):
                move = vector - earlier
                earlier[:] = vector
                move *= self.beta
                vector += move
            lengths.append(equations.sweep(self._rng.permutation(equations.live), u, v))
            yield lengths[-1]
            # A new β takes about 2 / (1 − β) sweeps to show; the next ones measure it.
            span = max(int(2 / (1 - self.beta)), MIN_SPAN)
            if len(lengths) >= 2 * span:
                self._adapt((lengths[-1] / lengths[-1 - span]) ** (1 / span))
                lengths.clear()

    def _adapt(self, rate: float) -> None:
        if rate >= 1:
            self.beta **= 2
        elif rate > self.beta:
            theta = rate**2 / ((1 + self.beta) * rate - self.beta)
            root = np.sqrt(max(1 - theta, 0))
            self.beta = max(self.beta, (1 - root) / (1 + root))


def _symmetric_cg(
    equations: Equations, gradient: Array, order: Array, u: Array
) -> Iterator[float]:
    """Add G⁻¹ gradient to u, on the unknowns in ``order``, by conjugate gradients.

    With G = L + D + Lᵀ the matrix of the equations, a forward and a backward sweep are
    the preconditioner (D + L) D⁻¹ (D + Lᵀ) (Björck and Elfving, 1979). Eisenstat's
    (1981) form needs no product with G: for t = (D + Lᵀ)⁻¹ p,

        (D + L)⁻¹ G t = t + (D + L)⁻¹ (p − D t).

    Yields the length of the steps that a sweep would take, at the start and after
    each iteration.
    """
    diagonal, solve = equations.diagonal, partial(equations.solve_triangle, order=order)
    step = np.empty(len(u))  # This is t, for the latest direction p.

    def multiply(direction: Array) -> Array:
        step[:] = solve(direction, upper=True)
        return step + solve(direction - diagonal * step, upper=False)

    first = solve(gradient, upper=False)
    yield float(first @ (diagonal * first)) ** 0.5
    for length, _, residual in conjugate_directions(multiply, first, diagonal.__mul__):
        u += length * step
        yield float(residual @ (diagonal * residual)) ** 0.5
    if first.any():
        yield 0.0  # Only rounding is left, and it lies in the null space.
