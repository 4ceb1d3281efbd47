"""The posteriors of a regression problem at several levels of sparsity, by VAMP.

At a level of density r, a standardised coefficient is zero with probability 1 − r, and
otherwise Gaussian (Mitchell and Beauchamp's spike and slab). The slab's variance and
the noise's are learnt. One factorisation serves all levels and targets.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._design.design import Design
from ..._design.distinct import count_distinct_rows
from ..._design.orthogonal import OrthogonalSystem, orthogonalise
from ..._utils.numerics import EPS
from ..._utils.typing import Array
from ..progress import Progress
from ..vamp.prior import Posterior, gaussian_prior, posterior_of, squared_norms
from ..vamp.projection import OrthogonalProjection
from ..vamp.runs import Runs
from .duplicates import share_among_duplicates

N_LEVELS = 6
# With this density the prediction is ridge's, but no column is taken for granted.
MAX_DENSITY = 0.5
# Real tables have correlated columns, on which larger steps oscillate.
DAMPING = 0.35
# A run ends when the posterior's spread and the noise are this small beside x and b.
EXACT = 1e-10
# A fit counts as exact below this fraction of ‖b‖², which float32 data reaches too.
NOISELESS = 1e-11
# The rows decide a fit that the prior shrinks by less than this.
SLIGHT_SHRINKAGE = 0.05
# Targets run together until the vectors of their runs have this many entries.
ENTRIES_PER_BATCH = 2**20


class Levels(NamedTuple):
    """The posteriors of some targets in the design's units, by level and by target."""

    mean: Array  # (n_levels, n_targets, n_columns), as are the next two
    variance: Array
    inclusion: Array
    noise: Array  # (n_levels, n_targets), as are the rest. A fraction of y's variance.
    settled: Array
    sound: Array  # whether the mean fits its own rows no worse than zero does
    exact: Array  # whether it fits them exactly, with fewer columns than rows


def choose_densities(design: Design) -> Array:
    """Return levels in a steady ratio, from about two columns to half of them."""
    return np.geomspace(2 / (design.n_live_columns + 7), MAX_DENSITY, N_LEVELS)


def count_observations(design: Design) -> float:
    """Return the sum of the weights, scaled up to at least 1 for a row that has any."""
    total = design.moments.weight * design.store.weight_unit
    return min(max(total, design.store.n_weighted_rows), 1 / EPS)


def fit_levels(
    design: Design,
    densities: Array,
    progress: Progress,
    marginals: bool = False,
    show: Callable[[Array, Callable[[], Levels]], None] | None = None,
) -> Iterator[tuple[Array, Levels]]:
    """Yield batches of targets and their posteriors. Constant targets have none.

    ``marginals`` refines the variances and probabilities, which a fold does not need.
    After each round, ``show`` gets the targets and a way to read their means.
    """
    (varying,) = design.target_norms.nonzero()
    if not (len(varying) and design.max_rank):
        return
    progress.report(f"factorising a Gram matrix of order {design.max_rank}")
    system = orthogonalise(design)
    system = system._replace(n_rows=_count_noise_terms(design, system))
    projection = OrthogonalProjection(system)
    size = max(ENTRIES_PER_BATCH // (len(densities) * design.n_columns), 1)
    for targets in np.split(varying, range(size, len(varying), size)):
        prior = gaussian_prior(np.repeat(densities, len(targets)))
        of_runs = np.tile(targets, len(densities))
        runs = Runs(projection, of_runs, prior, DAMPING, progress.tol)

        def read(runs: Runs = runs, of_runs: Array = of_runs) -> Levels:
            return _read(design, system, runs, of_runs, len(densities))

        earlier, progress.history = progress.history, []
        while True:
            progress.n_steps += system.rank * len(runs.active)
            runs.advance()
            runs.stop_exact(EXACT)
            runs.settle(_oscillates_harmlessly(system, runs))
            progress.record(runs.change[runs.active].max(initial=0))
            if show is not None:
                show(targets, read)
            if not (len(runs.active) and progress.rounds_left):
                break
        progress.history = max(earlier, progress.history, key=len)
        yield targets, _read(design, system, runs, of_runs, len(densities), marginals)


def _count_noise_terms(design: Design, system: OrthogonalSystem) -> float:
    """Return the observations, less one for the intercept.

    If X can fit any values on its distinct rows, copies of a row agree with the fit
    whatever the noise, and counting them would prove that there is none.
    """
    enough = system.rank + design.fit_intercept + 1
    fitted = system.residuals(
        np.zeros((1, system.n_columns)), np.arange(design.n_targets)
    )
    if fitted[1].max() <= NOISELESS and count_distinct_rows(design, enough) < enough:
        return system.rank
    return max(count_observations(design) - design.fit_intercept, system.rank)


def _oscillates_harmlessly(system: OrthogonalSystem, runs: Runs) -> Array:
    """Mask the active runs that oscillate although the rows decide the predictions.

    Dependent columns of a tall X can trade their coefficients back and forth for ever.
    """
    ridge = runs.last.ridge[runs.active, np.newaxis]
    shrinkage = np.mean(ridge / (system.eigenvalues + ridge), axis=1)
    decided = (shrinkage < SLIGHT_SHRINKAGE) & (system.n_rows >= 2 * system.rank)
    return decided & (runs.damping[runs.active] < DAMPING)


def _marginals(system: OrthogonalSystem, runs: Runs) -> Posterior:
    """Return the last round's posterior, with a variance τ of its own for each column.

    VAMP gives every column the mean G / n of the leverages aᵀ(AAᵀ + ridge I)⁻¹a. One
    dependent group, such as a one-hot factor, would then inflate every column's τ.
    """
    last, leverages = runs.last, np.zeros(runs.last.step.shape)
    height = max(ENTRIES_PER_BATCH // system.n_columns, 1)
    for first in range(0, system.rank, height):
        values = system.eigenvalues[first : first + height]
        units = np.eye(len(values), system.rank, first)
        inverses = 1 / (values + last.ridge[:, np.newaxis])
        leverages += inverses @ system.adjoint(units) ** 2
    # No column is known better than if it were the only one.
    noise = runs.noise[:, np.newaxis]
    tau = np.maximum(last.t[:, np.newaxis] * (1 / leverages - 1), noise)
    return posterior_of(runs.prior, last.origin + last.step / leverages, tau)


def _read(
    design: Design,
    system: OrthogonalSystem,
    runs: Runs,
    targets: Array,
    n_levels: int,
    marginals: bool = False,
) -> Levels:
    posterior = _marginals(system, runs) if marginals else runs.last.posterior
    # At a fixed point this is the denoiser's mean too. Short of one, it fits b better.
    mean = runs.last.origin + runs.last.step
    moments = np.array([mean, *posterior[1:]])
    if marginals:
        share_among_duplicates(system, *moments)
    vectors = np.zeros((3, len(targets), design.n_columns))
    vectors[:, :, design.scale > 0] = moments
    residuals, unreachable = system.residuals(mean, targets)
    squares = squared_norms(residuals) + unreachable
    noise = np.minimum(runs.noise * system.n_rows, 1)
    sparse = posterior.inclusion.sum(axis=1) < system.n_rows - 0.5
    spread = posterior.variance.sum(axis=1)
    exact = runs.settled & sparse & (np.maximum(squares, spread) <= NOISELESS)
    return Levels(
        *vectors.reshape(3, n_levels, -1, design.n_columns),
        *(
            part.reshape(n_levels, -1)
            for part in (noise, runs.settled, squares <= 1, exact)
        ),
    )
