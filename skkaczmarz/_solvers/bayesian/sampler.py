"""The posterior under a spike-and-slab prior of unknown density, by Gibbs sampling.

Each coefficient is zero with probability 1 − r, and otherwise Gaussian, as in
``gaussian.py``. The density r is log-uniform. The coefficients, r and the noise are
integrated out, so the chain's state is a support and a slab, and columns that could
stand in for each other share their probability. A round

1. projects the target onto the support's columns, and draws the slab;
2. weighs every column against that fit;
3. draws a working set, which holds the support and each other column j with a chance
   qⱼ that follows how likely j has been so far;
4. adds, drops and swaps columns within the working set.

Step 4 multiplies the prior odds of column j by 1 / qⱼ, which makes up for step 3. The
working set is a random neighbourhood in the sense of Liang, Livingstone and Griffin,
"Adaptive random neighbourhood informed Markov chain Monte Carlo for high-dimensional
Bayesian variable selection", Statistics and Computing 32, 2022.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, softmax

from ..._design.orthogonal import OrthogonalSystem
from ..._kernels.gibbs import Chain
from ..._utils.linalg import product
from ..._utils.numerics import ENTRIES_PER_BATCH, EPS, MIN_PIVOT, spans
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array
from ..progress import Progress
from .gaussian import MIN_OBJECTIVE, Posteriors, Slabs, slab_prior, weigh_slabs

# An effect is expected to reach four standard errors. With much smaller slabs allowed,
# no data could speak against a column, and noise would keep its prior probability.
LEAST_SLAB = 16.0
# However many columns matter, the prior takes none of them for granted.
MAX_DENSITY = 0.5
# Nor does it expect more columns than this fraction of the observations. Supports near
# their number fit any y, and are so many that they would crowd out the others.
COLUMNS_PER_OBSERVATION = 0.25
# The prior has this many densities, in a steady ratio.
N_DENSITIES = 32
# The log prior falls by this much with each column beyond the largest size.
PROHIBITIVE = 1e100

# A working set has about this many columns by chance alone, or all if there are fewer.
N_EXPLORED = 48
# A column's chance of being in it is this multiple of its probability, besides.
OVERSAMPLING = 4
# A round seeks replacements among all columns for one in this many of the support's.
SUPPORT_PER_PLACE = 16
# A round scans the working set until it has updated about this many entries of a table.
ENTRIES_PER_ROUND = 2**20
# It makes at most this many scans, since it draws the slab and the set only once.
MAX_SCANS = 16

# The first rounds are discarded, as they still depend on the start.
N_DISCARDED = 4
# The first stage has this many rounds, and each later one as many as all before it.
FIRST_STAGE = 8
# The chain ends early if a later stage moves no probability by more than this.
AGREEMENT = 0.03
# It goes on beyond its rounds while a stage and those before differ by more than this.
DISAGREEMENT = 0.12
# Once it has used this fraction of its allowance, twice that difference will do.
CHEAP = 1 / 10
# It makes at most this multiple of its rounds, which is what the hardest tables need.
MAX_EXTENSION = 4
# A round is allowed this many multiplications on average. Dearer rounds make for a
# shorter chain.
ROUND_ALLOWANCE = 2**27
# On a large table, a round is allowed this fraction of the work of the Gram matrix.
ROUND_FRACTION = 1 / 32


class RoundMeans(NamedTuple):
    """What some rounds say of the posterior.

    The probabilities and the variances come from each column's distribution given the
    others, whose averages vary far less than counts of visits would. The ``mean`` comes
    from whole fits, since the coefficients of similar columns must offset each other.
    """

    n_rounds: int
    inclusion: Array
    mean: Array
    centre: Array  # the mean of the conditional distributions
    variance: Array  # about that centre
    noise: float

    def merge(self, other: "RoundMeans") -> "RoundMeans":
        """Return the estimates of both sets of rounds together."""
        total = self.n_rounds + other.n_rounds
        share = other.n_rounds / total
        pairs: Iterable[tuple[Any, Any]] = zip(self[1:], other[1:], strict=True)
        merged = RoundMeans(total, *(a + share * (b - a) for a, b in pairs))
        between = share * (1 - share) * (other.centre - self.centre) ** 2
        return merged._replace(variance=merged.variance + between)


def sample(
    n_rounds: int,
    seed: int,
    progress: Progress,
    system: OrthogonalSystem,
    target: int,
    start: Array,
) -> tuple[Posteriors, Array]:
    """Return the posterior and each column's probability, from about ``n_rounds``."""
    sampler = Sampler(system, target, np.flatnonzero(start), seed)
    gram = system.rank**2 * system.n_columns
    budget = n_rounds * max(ROUND_ALLOWANCE, ROUND_FRACTION * gram)

    def within(limit: float) -> bool:
        return sampler.work < limit and not progress.cancelled

    def run_stage(length: int, limit: float) -> RoundMeans:
        stage = sampler.advance()
        while stage.n_rounds < length and within(limit):
            stage = stage.merge(sampler.advance())
        return stage

    run_stage(N_DISCARDED, budget / 2)
    found = run_stage(FIRST_STAGE, budget)
    done = n_rounds <= FIRST_STAGE
    while not done and within(budget):
        stage = run_stage(found.n_rounds, budget)
        gap = float(abs(stage.inclusion - found.inclusion).max())
        found = found.merge(stage)
        if found.n_rounds < n_rounds:
            done = gap <= AGREEMENT and stage.n_rounds > FIRST_STAGE
        else:
            allowed = DISAGREEMENT * (1 if sampler.work < CHEAP * budget else 2)
            done = gap <= allowed or found.n_rounds >= MAX_EXTENSION * n_rounds
    progress.report(f"sampled target {target + 1} in {found.n_rounds} rounds")
    parts = found.mean, found.variance, found.noise, True
    return Posteriors(*(np.array([part]) for part in parts)), found.inclusion


def size_prior(system: OrthogonalSystem, largest: int) -> Array:
    """Return the log prior of one support of each size, up to the columns plus 1."""
    n, sizes = system.n_columns, np.arange(largest + 1)[:, np.newaxis]
    # The least density leaves about one column, and is low for a few columns too.
    most = min(COLUMNS_PER_OBSERVATION * system.n_observations / n, MAX_DENSITY)
    densities = np.geomspace(1 / (n + 7), most, N_DENSITIES)
    terms = sizes * np.log(densities) + (n - sizes) * np.log1p(-densities)
    beyond = -PROHIBITIVE * np.arange(1, n + 2 - largest)
    return np.concatenate([np.logaddexp.reduce(terms, axis=1), beyond])


class Survey(NamedTuple):
    """How each column stands to a support, given all the other columns."""

    log_factors: Array  # the log Bayes factor for its being in the support
    means: Array  # of its coefficient, if it is
    variances: Array  # likewise, over σ²
    replacements: Array  # its mean probability of filling one of the given places


class SupportFit:
    """The fit on one support S, under a slab that is drawn from its posterior.

    With A[:, S] = Uᵀ diag(s) Vᵀ and ridge = 1 / slab, the fitted values are
    Uᵀ diag(s² / (s² + ridge)) U b. The words are those of ``_kernels/gibbs.pyx``.
    """

    def __init__(
        self,
        system: OrthogonalSystem,
        target: int,
        support: Array,
        slabs: Slabs,
        uniform: float,
    ) -> None:
        self.system, self.support, b = system, support, system.targets[target]
        self._V, singular, self._U = _decompose(system.columns(support))
        values, components = singular**2, self._U @ b
        outside = system.outside[target] + np.sum((b - components @ self._U) ** 2)
        logs, objectives = weigh_slabs(
            slabs, values, components, outside, system.n_observations
        )
        logs[values.min(initial=1) + 1 / slabs.values < MIN_PIVOT] = -np.inf
        drawn = np.cumsum(softmax(logs))[:-1].searchsorted(uniform)
        self.slab, self.objective = slabs.values[drawn], objectives[drawn]
        self._inverses = 1 / (values + 1 / self.slab)
        self._gains, self._filters = singular * self._inverses, values * self._inverses
        self.coef = self._V @ (self._gains * components)
        self._residual = b - (self._filters * components) @ self._U

    def table(self, others: Array) -> Array:
        """Return the swept table of the support's columns, followed by ``others``."""
        size, columns = len(self.support), self.system.columns(others)
        table = np.empty((size + len(others) + 1,) * 2)
        inner, outer = slice(size), slice(size, -1)
        overlaps = product(columns, self._U.T)
        table[inner, inner] = product(self._V * -self._inverses, self._V.T)
        table[outer, inner] = product(overlaps * self._gains, self._V.T)
        table[inner, outer] = table[outer, inner].T
        overlaps *= np.sqrt(self._filters)
        table[outer, outer] = columns @ columns.T - overlaps @ overlaps.T
        table[outer, outer][np.diag_indices(len(others))] += 1 / self.slab
        last = np.concatenate([self.coef, columns @ self._residual, [self.objective]])
        table[-1] = table[:, -1] = last
        return table

    def survey(self, places: Array) -> Survey:
        """Weigh every column against this support, in one product with all of them.

        ``places`` are positions in the support, for which replacements are sought.
        """
        system, support, V = self.system, self.support, self._V
        vectors = np.vstack([self._residual, V[places] * self._gains @ self._U])
        products, *rows = system.adjoint(vectors)
        pivots = system.squared_norms + 1 / self.slab
        for span in spans(len(support), max(ENTRIES_PER_BATCH // system.n_columns, 16)):
            pivots -= self._filters[span] @ system.adjoint(self._U[span]) ** 2
        inverse = V**2 @ self._inverses  # the diagonal of H[S, S]⁻¹
        without = self.objective + self.coef**2 / inverse
        replacements = np.zeros(system.n_columns)
        for place, row in zip(places, rows, strict=True):
            logs = self._log_factors(
                pivots + row**2 / inverse[place],
                products + row * (self.coef[place] / inverse[place]),
                without[place],
            )
            logs[support] = -np.inf
            logs[support[place]] = self._log_factor(
                1 / inverse[place], self.objective / without[place]
            )
            replacements += softmax(logs) / len(places)
        factors = self._log_factors(pivots, products, self.objective)
        factors[support] = self._log_factor(1 / inverse, self.objective / without)
        variances = 1 / np.maximum(pivots, MIN_PIVOT)
        means = products * variances
        means[support], variances[support] = self.coef, inverse
        return Survey(factors, means, variances, replacements)

    def _log_factors(self, pivots: Array, products: Array, objective: float) -> Array:
        """Return the log Bayes factors of adding these columns to a support."""
        safe = np.maximum(pivots, MIN_PIVOT)
        least = max(8 * EPS, MIN_OBJECTIVE / objective)
        ratios = np.maximum(1 - products**2 / (safe * objective), least)
        return np.where(pivots < MIN_PIVOT, -np.inf, self._log_factor(safe, ratios))

    def _log_factor(self, pivot: Array, ratio: Array) -> Array:
        """Return that of a column that multiplies the objective by ``ratio``."""
        misfit = self.system.n_observations * np.log(ratio)
        return -(np.log(self.slab * pivot) + misfit) / 2


def _decompose(columns: Array) -> tuple[Array, Array, Array]:
    """Return V, s and U, with zeros in s and U for the columns beyond the rank."""
    size, rank = columns.shape
    V, singular, U = call_interruptibly(
        np.linalg.svd, columns, size > rank, flops=20 * size * columns.size
    )
    if size > rank:
        padding = 0, size - rank
        singular, U = np.pad(singular, padding), np.pad(U, [padding, (0, 0)])
    return V, singular, U


class Sampler:
    """One chain, from the columns ``start``."""

    def __init__(
        self, system: OrthogonalSystem, target: int, start: Array, seed: int
    ) -> None:
        self._system, self._target, n = system, target, system.n_columns
        self._rng = np.random.default_rng(seed)
        self._slabs = slab_prior(LEAST_SLAB, system.n_observations)
        # On a wide table, more columns than the rank could fit nothing better.
        largest = n if n <= system.n_observations else system.rank
        self._size_prior, self._support = size_prior(system, largest), start[:largest]
        self._interest, self._n_rounds = np.zeros(n), 0
        self.work = 0  # the multiplications so far, roughly

    def advance(self) -> RoundMeans:
        """Make a round."""
        system, rng, support = self._system, self._rng, self._support
        n, size = system.n_columns, len(support)
        fit = SupportFit(system, self._target, support, self._slabs, rng.random())
        places = rng.integers(size, size=size and 1 + size // SUPPORT_PER_PLACE)
        survey = fit.survey(places)
        prior_odds = np.full(n, self._size_prior[size + 1] - self._size_prior[size])
        prior_odds[support] = self._size_prior[size] - self._size_prior[size - 1]
        inclusion = expit(survey.log_factors + prior_odds)
        noise = fit.objective / max(system.n_observations - 2, 1)
        variance = noise * survey.variances + (1 - inclusion) * survey.means**2
        centre, variance = inclusion * survey.means, inclusion * variance

        self._n_rounds += 1
        interest = inclusion + size * survey.replacements
        self._interest += (interest - self._interest) / self._n_rounds
        chances = np.minimum(OVERSAMPLING * self._interest + N_EXPLORED / n, 1)
        working, probabilities, coef = self._scan(fit, chances)
        # The scans know best the columns that they see in every round.
        regular = chances[working] == 1
        inclusion[working[regular]] = probabilities[regular]
        mean = np.zeros(n)
        mean[working] = coef
        # A singular value decomposition takes about ten times a product's work.
        of_survey = (size + len(places) + 1) * n
        self.work += system.rank * (of_survey + 10 * size**2 + len(working) ** 2)
        return RoundMeans(1, inclusion, mean, centre, variance, noise)

    def _scan(self, fit: SupportFit, chances: Array) -> tuple[Array, Array, Array]:
        """Change the support; return the working set, its probabilities and means."""
        drawn, size = self._rng.random(len(chances)) < chances, len(fit.support)
        drawn[fit.support] = False
        (others,) = drawn.nonzero()
        # The order of a scan must not depend on which columns are in the support.
        working = np.concatenate([fit.support, others])
        order, width = working.argsort(), len(working)
        places = np.append(order, width)
        table = fit.table(others).take(places, axis=0).take(places, axis=1)
        working, inside = working[order], order < size
        chain = Chain(
            *(table, inside.view(np.uint8), -np.log(chances[working])),
            *(self._size_prior, fit.slab, self._system.n_observations),
            *(MIN_PIVOT, MIN_OBJECTIVE),
        )
        # A scan changes about as many columns as the supports have.
        entries = (self._interest.sum() + 1) * (width + 1) ** 2
        n_scans = min(int(ENTRIES_PER_ROUND / entries) + 1, MAX_SCANS)
        probabilities, coef = chain.run(self._rng.random((n_scans, width, 4)))
        self._support = working[inside]
        return working, probabilities, coef
