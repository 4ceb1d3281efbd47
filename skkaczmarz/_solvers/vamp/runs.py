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
# A run oscillates if neither t nor its change has fallen to this fraction of its least
IMPROVEMENT = 0.9
# for this many rounds, over the damping.
PATIENCE = 10
# Either halves the damping, but no further than this: the run is then given up.
MIN_DAMPING = 0.03


class Runs:
    """Runs that advance together, each until it has settled or is given up.

    The attributes hold each run's last round. ``change`` is that of the projection's
    step, relative to the step and to the damping; a run has settled once it is at most
    ``tol``. While a run approaches an exact fit, its steps shrink and it never settles.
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
        self.posterior = Posterior(np.zeros_like(self._step), *np.zeros((2, *shape)))
        self.noise, self.tau, self.misfit, self.change = np.full((4, shape[0]), np.inf)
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
        mean, variance, _ = self.posterior
        exact = m * self.noise[runs] <= rtol**2
        if exact.any():
            exact &= (variance.sum(axis=1) <= rtol**2 * squared_norms(mean))[runs]
            self.settled[runs[exact]] = True
            self._retire(exact)

    def _keep(self, found: Round, sound: Array) -> None:
        moved = squared_norms(found.step - self._step) / squared_norms(found.step)
        self.change[self.active] = np.nan_to_num(moved) ** 0.5 / self._state.damping
        self._step, runs = found.step, self.active[sound]
        self.noise[runs] = self._state.noise[sound]
        self.tau[runs], self.misfit[runs] = found.tau[sound], found.misfit[sound]
        if len(runs) == len(self.settled):
            self.posterior = found.posterior
            return
        for whole, part in zip(self.posterior, found.posterior, strict=True):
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
        state.u[diverged], self._step[diverged] = 0, 0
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
