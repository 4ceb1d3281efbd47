"""Vector approximate message passing (VAMP), with its prior and noise level learnt.

u estimates x with an error of variance t, and b has noise of variance σ². A round is

    project:  p = Aᴴ(AAᴴ + ridge I)⁻¹(b − A u),  ridge = σ² / t
              v = u + (n / G) p,  G = Σ λ / (λ + ridge) over the eigenvalues of AAᴴ
    weight:   x = E[x | v], taking v as x plus Gaussian noise of variance τ
    correct:  u = (x − d v) / (1 − d),  t = τ d / (1 − d),  d = mean Var[x | v] / τ

The last step, Onsager's correction, keeps the error of u independent of A.

Rangan, Schniter and Fletcher, "Vector approximate message passing", IEEE Transactions
on Information Theory 65(10), 2019. Fletcher and Schniter, "Learning and free energies
for vector approximate message passing", ICASSP 2017.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._utils.typing import Array
from .prior import Posterior, Prior, denoise, squared
from .projection import Projection

# The correction divides by 1 − d, and the next projection by d.
MIN_DIVERGENCE, MAX_DIVERGENCE = 1e-9, 0.95
# The least ridge, relative to the mean eigenvalue.
MIN_RIDGE = 1e-8
# The fraction of ‖b‖² that counts as noise at the start.
INITIAL_NOISE = 0.1


class State(NamedTuple):
    """Independent runs on one matrix, which share their products. One row a run."""

    targets: Array  # the index of each run's b, which has unit norm
    u: Array
    t: Array
    noise: Array  # σ²
    damping: Array  # the weight of the new u and t, in (0, 1]
    prior: Prior

    def of_runs(self, runs: Array) -> "State":
        return State._make([*(x[runs] for x in self[:-1]), self.prior.of_runs(runs)])


def start(
    projection: Projection,
    targets: Array,
    make_prior: Callable[[Array], Prior],
    damping: float,
) -> State:
    """Return runs at u = 0. ``make_prior`` gets the mean square of x that b implies."""
    spectrum, ones = projection.spectrum, np.ones(len(targets))
    t = ones * (1 - INITIAL_NOISE) / spectrum.total(spectrum.values)
    noise = ones * INITIAL_NOISE / spectrum.counts.sum()
    u: Array = np.zeros((len(targets), projection.n_columns), projection.dtype)
    return State(targets, u, t, noise, ones * damping, make_prior(t))


def advance(projection: Projection, state: State) -> tuple[State, Posterior]:
    """Make one round. A run that diverges may turn to NaN, without a warning."""
    with np.errstate(all="ignore"):
        v, tau, state = _project(projection, state)
        posterior, prior = denoise(state.prior, v, tau)
        return _correct(state._replace(prior=prior), v, tau, posterior), posterior


def _project(projection: Projection, state: State) -> tuple[Array, Array, State]:
    spectrum, n, t = projection.spectrum, projection.n_columns, state.t
    mean_eigenvalue = spectrum.total(spectrum.values) / spectrum.counts.sum()
    ridge = np.maximum(state.noise / t, MIN_RIDGE * mean_eigenvalue)
    p, dual_squares = projection.project(state.u, ridge, state.targets)
    inverses = 1 / (spectrum.values + ridge[:, np.newaxis])
    filters = spectrum.values * inverses
    dof, a = spectrum.total(filters), spectrum.total(filters**2)
    b, c = spectrum.total(filters * inverses), spectrum.total(inverses**2)
    noise = np.maximum((dual_squares - t * b) / c, state.noise / 10)
    t = np.maximum((squared(p).sum(axis=1) - noise * b) / a, t / 2)
    tau = t * np.maximum(n * a / dof**2 - 1, 0) + noise * n * b / dof**2
    v = state.u + (n / dof)[:, np.newaxis] * p
    return v, tau, state._replace(t=t, noise=noise)


def _correct(state: State, v: Array, tau: Array, posterior: Posterior) -> State:
    """Damp 1 / t and u / t. Damping u itself diverges more often."""
    d = np.clip(posterior.variance / tau, MIN_DIVERGENCE, MAX_DIVERGENCE)
    gained = state.damping * (1 - d) / (tau * d)
    t = 1 / (gained + (1 - state.damping) / state.t)
    u = (posterior.mean - d[:, np.newaxis] * v) / (1 - d[:, np.newaxis])
    return state._replace(u=state.u + (gained * t)[:, np.newaxis] * (u - state.u), t=t)
