"""Runs of VAMP to their fixed points, with more damping for those that need it."""

import numpy as np

from ..._utils.typing import Array
from .iteration import Round, State, advance, start
from .prior import Posterior, Prior, squared_norms
from .projection import Projection

# A run has diverged when its noise has this many times the squared norm of b,
MAX_NOISE = 10
# or when t has grown by this factor.
MAX_GROWTH = 1e6
# A run oscillates if neither t nor ``change`` has fallen to this fraction of its least
# value so far,
IMPROVEMENT = 0.9
# for a number of rounds that is this divided by the damping.
PATIENCE = 10
# Divergence and oscillation both halve the damping. Below this, the run is given up.
MIN_DAMPING = 0.03


class Runs:
    """Runs that advance together, each until it has settled or is given up.

    ``last``, ``noise`` and ``prior`` are of each run's last sound round. ``change`` is
    the relative change of the projection's step or of √τ, over the damping. A run has
    settled once that is at most ``tol``. While it approaches an exact fit both keep
    shrinking, so it never settles.
    """

    def __init__(
        self,
        projection: Projection,
        targets: Array,
        prior: Prior,
        damping: float,
        tol: float,
    ) -> None:
        self._projection, self._tol = projection, tol
        self._state = start(projection, targets, prior, damping)
        self._first = self._state._replace(u=np.zeros((len(targets), 1)))
        self._step = np.zeros_like(self._state.u)
        shape = self._step.shape
        origin, step, mean = (np.zeros_like(self._step) for _ in range(3))
        posterior = Posterior(mean, np.zeros(shape), np.zeros(shape))
        squares, t, ridge, tau = np.ones((4, len(targets)))
        misfit = np.full(len(targets), np.inf)
        self.last = Round(posterior, origin, step, squares, t, ridge, tau, misfit)
        self.noise, self.change = self._state.noise.copy(), np.full(shape[0], np.inf)
        self.prior = _select(self._state, np.arange(shape[0])).prior
        self.damping = self._state.damping.copy()
        self.settled = np.zeros(shape[0], bool)
        self.active = np.arange(shape[0])
        self._least = np.full((2, shape[0]), np.inf)  # of t and of the change
        self._idle = np.zeros(shape[0], int)

    def advance(self) -> None:
        """Make a round of the active runs. The attributes stay finite."""
        with np.errstate(all="ignore"):
            self._state, found = advance(self._projection, self._state)
            state, runs = self._state, self.active
            sound = state.t < MAX_GROWTH * self._first.t[runs]
            sound &= state.noise * self._projection.spectrum.counts.sum() < MAX_NOISE
            self._keep(found, sound)
        self.settled[runs] = sound & (self.change[runs] <= self._tol)
        failing = ~self.settled[runs] & (self._oscillating() | ~sound)
        if failing.any():
            self._damp(failing, ~sound)
        self._retire(self.settled[runs] | (self.damping[runs] < MIN_DAMPING))

    def stop_exact(self, rtol: float) -> None:
        """End, as settled, the runs whose posterior spread and noise are this small."""
        runs, m = self.active, self._projection.spectrum.counts.sum()
        mean, variance, _ = self.last.posterior
        exact = m * self.noise[runs] <= rtol**2
        if exact.any():
            exact &= (variance.sum(axis=1) <= rtol**2 * squared_norms(mean))[runs]
            self.settle(exact)

    def settle(self, done: Array) -> None:
        """End, as settled, those of the active runs that the mask marks."""
        self.settled[self.active[done]] = True
        self._retire(done)

    def _keep(self, found: Round, sound: Array) -> None:
        moved = squared_norms(found.step - self._step) / found.step_squares
        shrunk = abs(np.sqrt(found.tau / self.last.tau[self.active]) - 1)
        self.change[self.active] = np.fmax(moved**0.5, shrunk) / self._state.damping
        self._step, runs = found.step, self.active[sound]
        self.noise[runs] = self._state.noise[sound]
        for whole, part in zip(self.prior[:3], self._state.prior[:3], strict=True):
            whole[:, runs] = part[:, sound]
        if len(runs) == len(self.settled):
            self.last = found
            return
        wholes, parts = ((*each.posterior, *each[1:]) for each in (self.last, found))
        for whole, part in zip(wholes, parts, strict=True):
            whole[runs] = part[sound]

    def _oscillating(self) -> Array:
        runs = self.active
        measures = np.array([self._state.t, self.change[runs]])
        improved = measures < IMPROVEMENT * self._least[:, runs]
        self._least[:, runs] = np.where(improved, measures, self._least[:, runs])
        self._idle[runs] = np.where(improved.any(axis=0), 0, self._idle[runs] + 1)
        return self._idle[runs] * self.damping[runs] > PATIENCE

    def _damp(self, failing: Array, diverged: Array) -> None:
        """Halve the damping of some active runs, and restart those that diverged."""
        runs = self.active[failing]
        self.damping[runs] /= 2
        self._least[:, runs], self._idle[runs] = np.inf, 0
        state, first = self._state, _select(self._first, self.active[diverged])
        state.u[diverged], self._step = (
            0,
            np.where(diverged[:, np.newaxis], 0, self._step),
        )
        state.t[diverged], state.noise[diverged] = first.t, first.noise
        for part, initial in zip(state.prior[:3], first.prior[:3], strict=True):
            part[:, diverged] = initial
        self._state = state._replace(damping=self.damping[self.active])

    def _retire(self, done: Array) -> None:
        if done.any():
            self.active, self._step = self.active[~done], self._step[~done]
            self._state = _select(self._state, ~done)


def _select(state: State, runs: Array) -> State:
    weights, means, variances = (part[:, runs] for part in state.prior[:3])
    prior = Prior(weights, means, variances, state.prior.learns_density)
    return State._make([*(part[runs] for part in state[:-1]), prior])
