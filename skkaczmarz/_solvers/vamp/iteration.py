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

from typing import NamedTuple

import numpy as np

from ..._utils.numerics import EPS
from ..._utils.typing import Array
from .prior import Posterior, Prior, denoise, squared_norms
from .projection import Projection

# d is kept within these bounds, since the correction divides by 1 − d and the next
# projection by d.
MIN_DIVERGENCE, MAX_DIVERGENCE = 1e-9, 0.95
# The first ridge, relative to the median eigenvalue. It takes about a tenth of the
# variance of b to be noise.
INITIAL_RIDGE = 0.1
# The estimate of σ² is a difference, which may come out negative. So in one round σ²
# falls by at most this factor.
MAX_NOISE_FALL = 10


class State(NamedTuple):
    """Independent runs on one matrix, which share their products. One row a run."""

    targets: Array  # the index of each run's b
    u: Array
    t: Array
    noise: Array  # σ²
    damping: Array  # the weight of the new u and t, in (0, 1]
    prior: Prior


class Round(NamedTuple):
    """What a round finds, besides the next state."""

    posterior: Posterior
    origin: Array  # the u that was projected
    step: Array  # p
    step_squares: Array  # ‖p‖², or its expected value t G if that is more
    t: Array
    ridge: Array
    tau: Array
    misfit: Array  # −log likelihood of b − A u, but for a constant


def start(
    projection: Projection, targets: Array, prior: Prior, damping: float
) -> State:
    """Return runs at u = 0, with the prior scaled to the size that b implies for x."""
    spectrum, ones = projection.spectrum, np.ones(len(targets))
    least = projection.min_ridge
    ridge = max(INITIAL_RIDGE * spectrum.median(above=least), least)
    u = np.zeros((len(targets), projection.n_columns), projection.dtype)
    p, _ = projection.project(u, ridge * ones, targets)
    dof = spectrum.total(spectrum.values / (spectrum.values + ridge))
    # E‖p‖² = t G. The floor is for a b that is orthogonal to every column.
    t = np.maximum(squared_norms(p), EPS**2) / dof
    prior = prior._replace(means=prior.means * t**0.5, variances=prior.variances * t)
    # The noise cannot be more than all of b, whose norm is 1.
    noise = np.minimum(ridge * t, 1 / spectrum.counts.sum())
    return State(targets, u, t, noise, damping * ones, prior)


def advance(projection: Projection, state: State) -> tuple[State, Round]:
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
    found = Round(posterior, state.u, p, expected, t.copy(), ridge, tau, misfit / 2)
    u, t = _correct(state, v, tau, posterior)
    return state._replace(u=u, t=t, noise=noise, prior=prior), found


def _correct(
    state: State, v: Array, tau: Array, posterior: Posterior
) -> tuple[Array, Array]:
    """Return u and t, with 1 / t and u / t damped. Damping u diverges more often."""
    d = np.clip(posterior.variance.mean(axis=1) / tau, MIN_DIVERGENCE, MAX_DIVERGENCE)
    kept, gained = (1 - state.damping) / state.t, state.damping / (tau * d)
    t = 1 / (kept + gained * (1 - d))
    u = v * (-gained * d * t)[:, np.newaxis]
    u += posterior.mean * (gained * t)[:, np.newaxis]
    u += state.u * (kept * t)[:, np.newaxis]
    return u, t
