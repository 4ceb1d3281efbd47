"""Reweighted block projections, which give each entry of x its own weight and variance.

This is the step of sparse randomized Kaczmarz, taken on all rows at once and with soft
weights, as in FOCUSS and in sparse Bayesian learning. A round is

    project:   x = Γ Aᴴ(A Γ Aᴴ + σ² I)⁻¹ b, with the weights Γ = diag(γ)
    unshrink:  v = x (γ + τ) / γ, which is the truth plus an error of variance τ
    reweight:  choose γ so that γ / (γ + τ) = E[x | v] / v, under a learnt prior

Unlike VAMP's, this τ differs from entry to entry, so A need not be random.

Gorodnitsky and Rao, "Sparse signal reconstruction from limited data using FOCUSS", IEEE
Transactions on Signal Processing 45(3), 1997. Tipping, "Sparse Bayesian learning and
the relevance vector machine", Journal of Machine Learning Research 1, 2001.
"""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ..._data.operator import is_small
from ..._utils.typing import Array
from ..vamp.prior import squared, squared_norms
from .coherence import has_similar_columns, largest_entries
from .mixture import Mixture
from .problem import Estimate, SensingProblem
from .support import refit_exactly, spanned_columns, with_ambiguity
from .weighted import FactorisedProjection, IterativeProjection, WeightedProjection

# A round costs tens of VAMP's, so a run makes at most this many, or a tenth of the
# user's limit if that is more.
MAX_ROUNDS = 100
# The ridge of the plain projections, relative to the mean eigenvalue of AAᴴ. It is also
# the lasso's penalty over its threshold.
PLAIN_RIDGE = 0.01
# The first weights give every entry this size, relative to those of the least-norm x,
# besides the lasso's own value. So entries that the lasso missed can still grow.
FIRST_SIZE = 0.5
# The first σ² is this fraction of the variance that those sizes give to b.
FIRST_NOISE = 0.1
# The share of the new log γ, against the old.
DAMPING = 0.9
# In a round, σ² changes by a factor within these bounds.
NOISE_FACTORS = (0.2, 2.0)
# The entries that are about zero add variance to b, as noise does. σ² does not fall
# below this fraction of that variance, or they would go on to explain all the noise.
NOISE_FLOOR = 0.15
# The iteration has settled when, over this many rounds,
WINDOW = 2
# x and its estimated error have both changed by less than this fraction of that error,
SETTLED = 0.08
# and by less than this, since an x with a large error may be improving slowly.
MAX_CHANGE = 0.008
# After this many rounds the tolerance grows with their number. What still moves then is
# mostly a few entries that go back and forth between two explanations.
PATIENCE = 15
# It does not grow if the estimated error is above this.
POOR = 0.3
# An exact fit is first tried at this estimated error, and then at each tenth of it.
FIRST_REFIT = 0.03
# A refit stops short of the solution, by up to about this fraction of ``rtol``.
REFIT_ERROR = 0.01
# If a fit takes this fraction of b's degrees of freedom, others may fit as well.
SATURATED = 0.5
# An entry is unresolved if noise causes this many times the variance in it that it does
# in the best one. Clusters of such entries let a wrong support come close to fitting b.
MAX_INFLATION = 300
# The lasso gives only the first weights, so it ends after this many rounds at most.
MAX_LASSO_ROUNDS = 300
# Over-relaxation, from 1 to 2, shortens the way.
LASSO_RELAXATION = 1.5
# The lasso's penalty is in the user's units, but no entry's is below this fraction of
# the typical one. The splitting would converge too slowly for it.
MIN_UNIT = 0.1
# x is compared with an earlier one after these rounds. A change in one round would be
# small also where convergence is slow.
LASSO_CHECKS = (5, 10, 20, 40, 80, 160)


class WeightedFit(NamedTuple):
    """What a round finds."""

    estimate: Estimate
    sensitivity: Array  # τ / σ², the variance that noise of unit variance causes
    n_fitted: float  # the degrees of freedom that the fit has taken from b


def reweight(problem: SensingProblem) -> Estimate:
    """Iterate from the lasso's weights, and perhaps again from equal ones.

    The second run is made if it is cheap, or if the columns are alike. A run finds one
    mode of the posterior, and its variance knows of no other. So the variance is
    widened by the distance to any rival: the x of the other run and, if the fit is in
    doubt, that of the lasso. Unresolved entries count as wrong altogether.
    """
    A, b = problem.A, problem.b
    n, is_cheap = A.shape[1], is_small(A.shape)
    projection: WeightedProjection = (
        FactorisedProjection(A, b)
        if is_cheap
        else IterativeProjection(A, b, problem.rng)
    )
    ridge = PLAIN_RIDGE * n / projection.rank
    least_norm = projection.step(np.zeros(n, A.dtype), ridge)
    start = _lasso(projection, least_norm, ridge, problem.units)
    floor = FIRST_SIZE**2 * squared(least_norm).mean()
    noise = (FIRST_NOISE * n * floor + problem.squared_residual(start)) / len(b)
    best = _run(problem, projection, squared(start) + floor, noise)
    if best.estimate.exact:
        return best.estimate

    rivals, largest = [], largest_entries(best.estimate.mean)
    runs_again = is_cheap or has_similar_columns(A, largest)
    if runs_again and problem.progress.rounds_left:
        projection.restart()
        equal_weights = np.full(n, floor * n / projection.rank)
        other = _run(problem, projection, equal_weights, noise)
        if other.estimate.exact:
            return other.estimate
        if _is_better(problem, other, best):
            best, other = other, best
        rivals.append(other.estimate.mean)
    estimate = best.estimate
    if not estimate.settled or best.n_fitted > SATURATED * projection.n_rows:
        rivals.append(start)
    spreads = [squared(estimate.mean - rival) / 2 for rival in rivals]
    unresolved = best.sensitivity > MAX_INFLATION * best.sensitivity.min()
    spreads.append(squared(estimate.mean) * unresolved * (estimate.inclusion > 0.5))
    return estimate._replace(variance=np.max([estimate.variance, *spreads], axis=0))


def _is_better(problem: SensingProblem, other: WeightedFit, best: WeightedFit) -> bool:
    """Tell whether another run is sparser by more than its residual is worse.

    That is judged by the risk inflation criterion (Foster and George, 1994), which is
    m log ‖b − A x‖² + 2 log n for each degree of freedom.
    """
    (m, n), saved = problem.A.shape, best.n_fitted - other.n_fitted
    if not (other.estimate.settled and saved > 0):
        return False
    squares = [problem.squared_residual(run.estimate.mean) for run in (other, best)]
    return bool(squares[0] * n ** (-2 * saved / m) < squares[1])


def _run(
    problem: SensingProblem, projection: WeightedProjection, gamma: Array, noise: float
) -> WeightedFit:
    """Iterate until the fit is exact or has settled, or the rounds run out."""
    progress = problem.progress
    allowed = min(max(MAX_ROUNDS, progress.max_iter // 10), progress.rounds_left)
    history = islice(_iterate(problem, projection, gamma, noise), allowed)
    recent: deque[tuple[Array, float]] = deque(maxlen=WINDOW + 1)
    refit_below = FIRST_REFIT
    for count, found in enumerate(history, 1):
        mean, variance = found.estimate[:2]
        error = problem.record(mean, variance)
        recent.append((mean * problem.units, error))
        settled = count > WINDOW and all(
            _has_settled(*earlier, *recent[-1], count) for earlier in recent
        )
        if error < refit_below or (settled and error < FIRST_REFIT):
            refit_below = error / 10
            if exact := _exact_fit(problem, found, projection.rank):
                return found._replace(estimate=exact)
        if settled:
            return found._replace(estimate=found.estimate._replace(settled=True))
    return found


def _iterate(
    problem: SensingProblem, projection: WeightedProjection, gamma: Array, noise: float
) -> Iterator[WeightedFit]:
    """Yield the result of each round, without end.

    The estimate is the projection itself, which fits b in every round. At a fixed point
    it is also E[x | v]. The gain stands in for the probability of being non-zero: it is
    that probability, if the non-zeros are well above their errors.
    """
    prior, energies = Mixture(problem.units), gamma
    while True:
        x, tau, noise, excess = projection.project(gamma, noise, prior.lags)
        kept = gamma / (gamma + tau)
        v = x / kept
        gain, rest, doubt, spread, _ = prior.shrink(v, tau, energies)
        variance = spread * tau
        estimate = Estimate(x, variance + squared(x - gain * v), gain, settled=False)
        yield WeightedFit(estimate, tau / noise, kept.sum() + doubt.sum())
        energies = squared(gain * v) + (gain + doubt) * tau
        gamma = gamma ** (1 - DAMPING) * (tau * gain / rest) ** DAMPING
        # The projection leaves m − Σ kept degrees of freedom in the residual. The
        # weights were fitted to b too, which takes Σ doubt more, but at most half.
        taken = min(doubt.sum() / max(projection.n_rows - kept.sum(), 1), 0.5)
        least = min(noise, NOISE_FLOOR * np.median(gamma) * len(x) / projection.n_rows)
        noise = max(noise * np.clip(excess / (1 - taken), *NOISE_FACTORS), least)


def _has_settled(
    old_x: Array, old_error: float, x: Array, error: float, count: int
) -> bool:
    change = max(norm(x - old_x) / (norm(x) or 1.0), abs(error - old_error))
    growth = max(count / PATIENCE, 1) if error <= POOR else 1
    return bool(change <= growth * min(SETTLED * error, MAX_CHANGE))


def _exact_fit(
    problem: SensingProblem, found: WeightedFit, rank: int
) -> Estimate | None:
    """Return the fit on the likely support, if it meets ``rtol``."""
    mean, support = found.estimate.mean, found.estimate.inclusion > 0.5
    if (x := refit_exactly(problem, mean, support)) is None:
        return None
    support, squares = x != 0, problem.squared_residual(x)
    variance = found.sensitivity * squares / max(len(problem.b) - support.sum(), 1)
    # Off the support, an entry may hide in the residual if A barely sees its column.
    hidden = np.minimum(
        found.sensitivity * squares, found.estimate.variance + squared(mean)
    )
    variance = np.where(support, variance, hidden)
    variance += (REFIT_ERROR * problem.rtol) ** 2 * squared(x)
    fit = Estimate(x, variance, support, settled=True, exact=True)
    # Unlike VAMP, the weights may give all of a value to one of several equal columns.
    return with_ambiguity(problem, fit, rank, spanned_columns(problem, support))


def _lasso(
    projection: WeightedProjection, least_norm: Array, ridge: float, units: Array
) -> Array:
    """Return a rough lasso solution, from the plain projection of zero at this ridge.

    The lasso is convex, so unlike reweighting it cannot be caught at a wrong column.
    Douglas-Rachford splitting takes turns at a block projection and at soft
    thresholding (Eckstein and Bertsekas, Mathematical Programming 55, 1992).
    """
    x = least_norm
    threshold = np.sqrt(squared(x).mean()) * np.maximum(units, MIN_UNIT)
    # ``removed`` is what the last thresholding took from v.
    earlier = removed = np.zeros_like(x)
    for count in range(1, MAX_LASSO_ROUNDS + 1):
        step = projection.step(x - removed, ridge)
        v = x + removed + LASSO_RELAXATION * (step - removed)
        removed = v * (threshold / np.maximum(abs(v), threshold))
        x = v - removed
        if count in LASSO_CHECKS:
            change, earlier = squared_norms(x - earlier), x
            if change < projection.lasso_tolerance**2 * squared_norms(x):
                break
    return x
