"""Flexible conjugate gradients (Notay, 2000), in block form (O'Leary, 1980) if shared.

A round asks the preconditioner for directions near H⁻¹g, which may be random, and adds
them to the H-orthonormal columns of D. One pass over X gives their images. Then

    x += D Dᵀg,   g −= H D Dᵀg,

which projects the residual off the block of columns A D.
"""

from dataclasses import dataclass

import numpy as np

from ..._design.design import Design
from ..._utils.numerics import EPS, MAX_SCRATCH_ENTRIES
from ..._utils.typing import Array
from ..conjugate import Window
from ..contract import Budget
from .preconditioners import Preconditioner
from .stopping import MAX_ROUNDING_ERROR, StoppingRule, is_stationary

# A cycle runs until the recurrence says that the measure has at least halved. If the
# true measure is still above this fraction of its least, only rounding is left, unless
# the error of the fit fell: that of ill-conditioned coefficients can rise meanwhile.
STALLED = 0.75
# On a numerically singular X the recurrence can diverge. A cycle ends at this growth.
MAX_GROWTH = 1e6
# Once the measure is below this fraction of its start, rounding may drive it.
LATE_REDUCTION = 1e-5
# A target returns to its best point if the measure then grows by this factor.
LATE_GROWTH = 100
# It does so too if a round then changes the measure by less than this fraction.
LATE_CHANGE = 1e-4
# A window of fewer directions would be little better than steepest descent.
MIN_WINDOW = 4
# With more, keeping them conjugate would cost more than the rounds that it saves.
MAX_WINDOW = 256


@dataclass
class FlexibleCG:
    """Cycles of rounds follow the gradient by recurrence.

    The true gradient between cycles alone decides, and corrects what rounding did to
    the last cycle.
    """

    design: Design
    preconditioner: Preconditioner
    rule: StoppingRule
    budget: Budget

    def run(self, x: Array) -> bool:
        """Improve x in place while the budget lasts; tell whether it converged."""
        rule, budget = self.rule, self.budget
        gradient, objective = _start(self.design, x)
        least, settled = np.full((2, len(x)), np.inf), np.zeros(len(x), bool)
        while True:
            reduced = self.preconditioner.apply_transpose(gradient)
            fit_error, measure = errors = rule.errors(reduced, x)
            goal = rule.goal(x, objective)
            settled |= (measure <= goal) | (errors > STALLED * least).all(axis=0)
            if settled.all() or budget.spent:
                break
            reachable = self.preconditioner.precision * measure
            aim = np.maximum(np.minimum(goal, measure / 2), reachable)
            aim[settled] = np.inf
            before, limit = x.copy(), 2 * objective + EPS
            monitor = _Monitor(x, measure, aim)
            self._run_cycle(x, reduced, monitor)
            gradient, objective = self.design.gradient(x)
            if (spoiled := ~(objective <= limit)).any():
                x[spoiled] = before[spoiled]
                gradient, objective = self.design.gradient(x)
            # A cycle that max_iter cut short says nothing about rounding.
            cut_short = monitor.active & budget.spent
            least = np.where(cut_short, np.inf, np.minimum(least, errors))
        budget.close(measure.max())
        allowed = max(rule.tol, MAX_ROUNDING_ERROR)
        return bool(
            settled.all()
            and (fit_error <= allowed).all()
            and is_stationary(self.design, gradient, allowed)
        )

    def _run_cycle(self, x: Array, gradient: Array, monitor: "_Monitor") -> None:
        affordable = MAX_SCRATCH_ENTRIES // (2 * gradient.size)
        limit = min(max(affordable, MIN_WINDOW), MAX_WINDOW)
        window = Window(gradient.shape, limit, shared=self.preconditioner.whitens)
        start, z = x.copy(), np.zeros(gradient.shape)
        while monitor.active.any() and not self.budget.spent:
            wanted = gradient * monitor.active[:, np.newaxis]
            chosen = window.choose_targets(monitor.measure * monitor.active)
            self._extend(window, wanted[chosen])
            step, image = window.minimise(wanted)
            z += step
            gradient = gradient - image
            np.add(start, self.preconditioner.apply(z), out=x)
            monitor.update(x, self.rule.errors(gradient, x).measure)
            self.budget.end_round(monitor.measure.max())
            if window.spans_all:
                break
        monitor.restore(x)

    def _extend(self, window: Window, gradient: Array) -> None:
        """Add directions for these gradients, at the cost of one pass over X."""
        preconditioner = self.preconditioner
        found = preconditioner.directions(gradient, self.budget.progress)
        found = window.new_parts(found)
        moves = preconditioner.apply(found.reshape(-1, found.shape[2]))
        images = preconditioner.apply_transpose(self.design.curvature(moves))
        window.add(found, np.ascontiguousarray(images).reshape(found.shape))
        self.rule.observe(found)


class _Monitor:
    """Follows each target's measure through a cycle, and says which still need it."""

    def __init__(self, x: Array, measure: Array, aim: Array) -> None:
        self.measure, self.active = measure, aim < np.inf
        self._aim, self._late = aim, LATE_REDUCTION * measure
        self._least, self._best = np.full(len(x), np.inf), x.copy()
        self._lost = np.zeros(len(x), bool)

    def update(self, x: Array, measure: Array) -> None:
        np.copyto(self._best, x, where=(measure < self._least)[:, np.newaxis])
        least = self._least = np.minimum(self._least, measure)
        stuck = np.abs(measure - self.measure) < LATE_CHANGE * measure
        erratic = (least < self._late) & (stuck | (measure > LATE_GROWTH * least))
        self._lost |= self.active & erratic
        self.active &= (measure > self._aim) & (measure < MAX_GROWTH * least) & ~erratic
        self.measure = measure

    def restore(self, x: Array) -> None:
        """Return the targets that rounding has misled to their best points."""
        x[self._lost] = self._best[self._lost]


def _start(design: Design, x: Array) -> tuple[Array, Array]:
    """Return the gradient and objective, from zero for an x that is worse than it."""
    gradient, objective = design.gradient(x)
    worse = ~(objective[: design.n_targets] <= 1)
    if not (worse.any() and x[worse.nonzero()].any()):
        return gradient, objective
    x[worse.nonzero()] = 0
    return design.gradient(x)
