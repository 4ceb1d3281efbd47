"""Recovery by VAMP, which is the quickest method where its assumptions hold.

VAMP gives the errors of all entries one variance, which is right if the measurements
are random. Its priors take the entries to be independent of each other. This module
runs it, and declines its answer if there is any sign that those do not hold.
"""

from collections.abc import Iterator

import numpy as np

from ..._design.orthogonal import orthogonalise_operator
from ..vamp.prior import (
    Posterior,
    Prior,
    bimodal_prior,
    gaussian_prior,
    heavy_tailed_prior,
    squared,
)
from ..vamp.projection import (
    KrylovProjection,
    OrthogonalProjection,
    RidgeProjection,
    projects_quickly,
)
from ..vamp.runs import Runs
from .coherence import (
    N_COMPARED,
    has_similar_columns,
    has_stand_ins,
    largest_entries,
    step_from,
)
from .mixture import Mixture, log_likelihood_under
from .problem import Estimate, SensingProblem
from .support import with_ambiguity

# Random measurements converge at this damping. A run that needs more is abandoned.
DAMPING = 0.85
# A run has settled when a round changes it by less than this. Near the limit of
# recovery a run slows down before it succeeds, but not as far as that.
SETTLED = 3e-3
# The first prior may use half of the user's limit on rounds, and any prior this many.
ROUNDS_PER_PRIOR = 200
# A later prior must lower the misfit by this much: it has more parameters to fit with.
MIN_GAIN = 4.0
# VAMP hands over if the prior of the reweighted projections, which has more parameters
# still, raises the log likelihood by this much.
MIN_MIXTURE_GAIN = 20.0
# For that comparison the mixture's weights are learnt afresh, by this many steps.
MIXTURE_STEPS = 30
# No further prior is tried once this many products have brought no settled run.
MAX_WASTED_PRODUCTS = 1000
# VAMP's prior is for columns of equal norm. With noise, it would put large values at
# any column that is weaker than the typical one by more than this factor.
MAX_WEAKNESS = 3.0
# VAMP's variances are a limit for large systems. With fewer rows they are too small.
MIN_ROWS = 32
# Random measurements give no two columns as large a cosine as this.
COHERENT_COSINE = 0.3
# A nearly determines x if the projection fixes this fraction of its directions.
DETERMINED = 0.75
# Similar columns are a risk, whatever the projection makes of them, if it fixes this
# fraction. So many non-zeros can imitate a few others.
CROWDED = 1 / 3


def pass_messages(problem: SensingProblem) -> Estimate | None:
    """Return VAMP's estimate, or None if the problem does not suit VAMP.

    It is the first exact fit under one of the priors, or else the likeliest run.
    """
    if (projection := _projection(problem)) is None:
        return None
    progress = problem.progress
    rank = projection.spectrum.degrees_of_freedom(projection.min_ridge)
    best: Runs | None = None
    for prior in _priors(problem, rank):
        allowed = max(ROUNDS_PER_PRIOR, progress.max_iter // 2 if best is None else 0)
        runs, exact = _run(problem, projection, prior, allowed)
        if exact is not None:
            return with_ambiguity(problem, exact, rank)
        if best is None or _is_better(runs, best):
            best = runs
        if not progress.rounds_left:
            return Estimate(*_posterior(best), settled=False)
        if not best.settled[0] and problem.A.n_products > MAX_WASTED_PRODUCTS:
            break
    assert best is not None
    if best.settled[0] and _assumptions_hold(problem, projection, best):
        return _settled_estimate(problem, projection, best)
    return None


def _projection(problem: SensingProblem) -> RidgeProjection | None:
    """Return the block projection, or None if it is costly and likely to be wasted."""
    A, b, rng = problem.A, problem.b, problem.rng
    if system := orthogonalise_operator(A, b):
        return OrthogonalProjection(system)
    row_squares, some = A.row_squares(rng), rng.integers(A.shape[1], size=N_COMPARED)
    is_coherent = has_similar_columns(A, some, COHERENT_COSINE)
    if is_coherent and not projects_quickly(A, row_squares, rng):
        return None
    return KrylovProjection(A, b, row_squares, rng)


def _priors(problem: SensingProblem, rank: float) -> Iterator[Prior]:
    """Yield priors for non-zeros that are Gaussian, of one size, and of many sizes."""
    n, size = problem.A.shape[1], problem.size
    # Unless told, start from a density that the rows could resolve, and learn it.
    guess = np.array([rank / (4 * n)])
    if size is None or size >= min(rank, n):
        yield gaussian_prior(guess, learns_density=True)
        yield bimodal_prior(guess, learns_density=True)
    else:
        yield gaussian_prior(np.array([size / n]))
        yield bimodal_prior(np.array([size / n]))
    yield heavy_tailed_prior(2 * guess, learns_density=True)


def _run(
    problem: SensingProblem, projection: RidgeProjection, prior: Prior, max_rounds: int
) -> tuple[Runs, Estimate | None]:
    """Iterate until the run settles or needs more damping, or an exact fit is found."""
    runs = Runs(projection, np.zeros(1, int), prior, DAMPING, SETTLED)
    for _ in range(min(max_rounds, problem.progress.rounds_left)):
        runs.advance()
        posterior = _posterior(runs)
        error = problem.record(posterior.mean, posterior.variance)
        exact = _exact_fit(problem, posterior) if error < problem.rtol else None
        if exact or runs.settled[0] or runs.damping[0] < DAMPING:
            break
    return runs, exact


def _is_better(runs: Runs, best: Runs) -> bool:
    gain = best.last.misfit[0] - runs.last.misfit[0]
    return bool(runs.settled[0] and (gain > MIN_GAIN or not best.settled[0]))


def _posterior(runs: Runs) -> Posterior:
    return Posterior._make(part[0] for part in runs.last.posterior)


def _settled_estimate(
    problem: SensingProblem, projection: RidgeProjection, runs: Runs
) -> Estimate:
    """Return the posterior, with a wider variance if A alone nearly determines x.

    The error then lies along the few weakest directions of A, and moves all entries at
    once. VAMP takes it for independent errors, and so takes small entries for noise.
    The x that explains the residual instead is a rival.
    """
    mean, variance, inclusion = _posterior(runs)
    n, dof = len(mean), projection.spectrum.degrees_of_freedom(runs.last.ridge[0])
    if dof > DETERMINED * n:
        ridge = max(problem.blind_ridge(mean, n), projection.min_ridge)
        variance = np.maximum(variance, squared(step_from(projection, mean, ridge)))
    return Estimate(mean, variance, inclusion, settled=True)


def _exact_fit(problem: SensingProblem, posterior: Posterior) -> Estimate | None:
    """Return the pruned estimate if its residual meets ``rtol``."""
    mean, variance, inclusion = posterior
    x = mean * (inclusion > 0.5)
    if not (squares := problem.squared_residual(x)) <= problem.rtol**2:
        return None
    # A false entry can shrink only as fast as τ, and so never leave the support. The
    # smallest entries are dropped for as long as that lowers the residual.
    (support,) = x.nonzero()
    for entry in support[abs(x[support]).argsort()]:
        trial = x.copy()
        trial[entry] = 0
        if (trial_squares := problem.squared_residual(trial)) >= squares:
            break
        x, squares = trial, trial_squares
    return Estimate(x, variance, x != 0, settled=True, exact=True)


def _assumptions_hold(
    problem: SensingProblem, projection: RidgeProjection, runs: Runs
) -> bool:
    """Look for few rows, weak columns, columns that are alike, and a better prior."""
    if len(problem.b) < MIN_ROWS or problem.units.max() > MAX_WEAKNESS:
        return False
    x, ridge = _posterior(runs).mean, runs.noise[0] / runs.last.tau[0]
    if has_stand_ins(projection, x, ridge):
        return False
    dof = projection.spectrum.degrees_of_freedom(runs.last.ridge[0])
    if dof > CROWDED * len(x) and has_similar_columns(problem.A, largest_entries(x)):
        return False
    # The mixture's components have no means, so it is no rival to the bimodal prior.
    is_bimodal = bool(runs.prior.means.any())
    return is_bimodal or _mixture_gain(runs, dof) <= MIN_MIXTURE_GAIN


def _mixture_gain(runs: Runs, dof: float) -> float:
    """Return how much likelier the mixture makes VAMP's last v than its own prior does.

    The gain is large if the large entries of x cluster, and if the errors of v are not
    all of one variance.
    """
    last = runs.last
    mean, variance, _ = _posterior(runs)
    v = last.origin[0] + len(mean) / dof * last.step[0]
    tau = np.full(len(v), last.tau[0])
    mixture = Mixture(np.ones(len(v)))
    shrinkage = mixture.shrink(v, tau, squared(mean) + variance, MIXTURE_STEPS)
    own = log_likelihood_under(runs.prior, v, tau)
    return shrinkage.log_likelihood - own
