"""Vector approximate message passing (VAMP), with its prior and noise level learnt.

u estimates x with an error of variance t, and b has noise of variance σ². A round is

    project:  p = Aᴴ(AAᴴ + ridge I)⁻¹(b − A u),  ridge = σ² / t
              v = u + (n / G) p,  G = Σ λ / (λ + ridge) over the eigenvalues of AAᴴ
    weight:   x = E[x | v], taking v as x plus Gaussian noise of variance τ
    correct:  u = (x − d v) / (1 − d),  t = τ d / (1 − d),  d = mean Var[x | v] / τ

The last step, Onsager's correction, keeps the error of u independent of A. A run that
diverges or oscillates gets more damping.

Rangan, Schniter and Fletcher, "Vector approximate message passing", IEEE Transactions
on Information Theory 65(10), 2019. Fletcher and Schniter, "Learning and free energies
for vector approximate message passing", ICASSP 2017.
"""

from typing import NamedTuple

import numpy as np

from ..._utils.numerics import EPS
from ..._utils.typing import Array
from .prior import Posterior, Prior, denoise, squared_norms
from .projection import RidgeProjection

# d is kept above this, since the next projection divides by it,
MIN_DIVERGENCE = 1e-9
# and below this, since the correction divides by 1 − d.
MAX_DIVERGENCE = 0.95
# The first ridge, relative to the median eigenvalue. It takes about a tenth of the
# variance of b to be noise.
INITIAL_RIDGE = 0.1
# The estimate of σ² is a difference, which may come out negative. So in one round σ²
# falls by at most this factor.
MAX_NOISE_FALL = 10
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


class RunState(NamedTuple):
    """Independent runs on one matrix, which share their products. One row a run."""

    targets: Array  # the index of each run's b
    u: Array
    t: Array
    noise: Array  # σ²
    damping: Array  # the weight of the new u and t, in (0, 1]
    prior: Prior


class RoundResult(NamedTuple):
    """What a round finds, besides the next state."""

    posterior: Posterior
    origin: Array  # the u that was projected
    step: Array  # p
    step_squares: Array  # ‖p‖², or its expected value t G if that is more
    t: Array
    ridge: Array
    tau: Array
    misfit: Array  # −log likelihood of b − A u, but for a constant


def _start(
    projection: RidgeProjection, targets: Array, prior: Prior, damping: float
) -> RunState:
    """Return runs at u = 0, with the prior scaled to the size that b implies for x."""
    spectrum, ones = projection.spectrum, np.ones(len(targets))
    least = projection.min_ridge
    ridge = max(INITIAL_RIDGE * spectrum.median(above=least), least)
    u = np.zeros((len(targets), projection.n_columns), projection.dtype)
    p, _ = projection.project(u, ridge * ones, targets)
    # E‖p‖² = t G. The floor is for a b that is orthogonal to every column.
    t = np.maximum(squared_norms(p), EPS**2) / spectrum.degrees_of_freedom(ridge)
    prior = prior._replace(means=prior.means * t**0.5, variances=prior.variances * t)
    # The noise cannot be more than all of b, whose norm is 1.
    noise = np.minimum(ridge * t, 1 / spectrum.counts.sum())
    return RunState(targets, u, t, noise, damping * ones, prior)


def _advance(
    projection: RidgeProjection, state: RunState
) -> tuple[RunState, RoundResult]:
    """Make one round. A run that diverges may overflow."""
    spectrum, n, t = projection.spectrum, projection.n_columns, state.t
    m = spectrum.counts.sum()
    ridge = np.maximum(state.noise / t, projection.min_ridge)
    p, dual_squares = projection.project(state.u, ridge, state.targets)
    inverses = 1 / (spectrum.values + ridge[:, np.newaxis])
    filters = spectrum.values * inverses
    dof, cross = spectrum.total(filters), spectrum.total(filters * inverses)

    # E‖z‖² = Σ (t λ + σ²) / (λ + ridge)². Solving for σ² is a step of Fisher scoring,
    # which has the fixed point of EM but reaches σ² = 0 at a linear rate.
    noise = (dual_squares - t * cross) / spectrum.total(inverses**2)
    noise = np.maximum(noise, np.maximum(state.noise / MAX_NOISE_FALL, EPS**2 / m))
    # This is t (n / G − 1) if the ridge is σ² / t, and holds for any other ridge too.
    spread = np.maximum(n * spectrum.total(filters**2) / dof**2 - 1, 0)
    tau = t * spread + noise * n * cross / dof**2
    step_squares = squared_norms(p)
    misfit = m * np.log(step_squares + ridge * dual_squares)
    misfit -= spectrum.total(np.log(inverses))

    v = state.u + (n / dof)[:, np.newaxis] * p
    posterior, prior = denoise(state.prior, v, tau)
    expected = np.maximum(step_squares, t * dof)
    found = RoundResult(
        posterior, state.u, p, expected, t.copy(), ridge, tau, misfit / 2
    )
    u, t = _correct(state, v, tau, posterior)
    return state._replace(u=u, t=t, noise=noise, prior=prior), found


def _correct(
    state: RunState, v: Array, tau: Array, posterior: Posterior
) -> tuple[Array, Array]:
    """Return u and t, with 1 / t and u / t damped. Damping u diverges more often."""
    d = np.clip(posterior.variance.mean(axis=1) / tau, MIN_DIVERGENCE, MAX_DIVERGENCE)
    kept, gained = (1 - state.damping) / state.t, state.damping / (tau * d)
    t = 1 / (kept + gained * (1 - d))
    u = v * (-gained * d * t)[:, np.newaxis]
    u += posterior.mean * (gained * t)[:, np.newaxis]
    u += state.u * (kept * t)[:, np.newaxis]
    return u, t


class Runs:
    """Runs that advance together, each until it has settled or is given up.

    ``last``, ``noise`` and ``prior`` are of each run's last sound round. ``change`` is
    the relative change of the projection's step or of √τ, over the damping. A run has
    settled once that is at most ``tol``. While it approaches an exact fit both keep
    shrinking, so it never settles.
    """

    def __init__(
        self,
        projection: RidgeProjection,
        targets: Array,
        prior: Prior,
        damping: float,
        tol: float,
    ) -> None:
        self._projection, self._tol = projection, tol
        self._state = _start(projection, targets, prior, damping)
        self._first = self._state._replace(u=np.zeros((len(targets), 1)))
        self._step = np.zeros_like(self._state.u)
        shape = self._step.shape
        origin, step, mean = (np.zeros_like(self._step) for _ in range(3))
        posterior = Posterior(mean, np.zeros(shape), np.zeros(shape))
        squares, t, ridge, tau = np.ones((4, len(targets)))
        misfit = np.full(len(targets), np.inf)
        self.last = RoundResult(posterior, origin, step, squares, t, ridge, tau, misfit)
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
            self._state, found = _advance(self._projection, self._state)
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

    def _keep(self, found: RoundResult, sound: Array) -> None:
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
        state.u[diverged] = 0
        self._step = np.where(diverged[:, np.newaxis], 0, self._step)
        state.t[diverged], state.noise[diverged] = first.t, first.noise
        for part, initial in zip(state.prior[:3], first.prior[:3], strict=True):
            part[:, diverged] = initial
        self._state = state._replace(damping=self.damping[self.active])

    def _retire(self, done: Array) -> None:
        if done.any():
            self.active, self._step = self.active[~done], self._step[~done]
            self._state = _select(self._state, ~done)


def _select(state: RunState, runs: Array) -> RunState:
    weights, means, variances = (part[:, runs] for part in state.prior[:3])
    prior = Prior(weights, means, variances, state.prior.learns_density)
    return RunState._make([*(part[runs] for part in state[:-1]), prior])
