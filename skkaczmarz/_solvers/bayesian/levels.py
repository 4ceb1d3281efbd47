"""The posteriors of a regression problem at several levels of sparsity, by VAMP.

At a level of density r, a standardised coefficient is zero with probability 1 − r, and
otherwise Gaussian (Mitchell and Beauchamp's spike and slab). The variances of the slab
and of the noise are learnt. VAMP gives all columns the same error variance, so its
means predict well, but its probabilities are too sure among correlated columns.
"""

import numpy as np

from ..._design.orthogonal import OrthogonalSystem
from ..._utils.typing import Array
from ..progress import Progress
from ..vamp.prior import gaussian_prior, squared_norms
from ..vamp.projection import OrthogonalProjection
from ..vamp.runs import Runs
from .gaussian import Posteriors
from .sampler import MAX_DENSITY

# The levels cover the densities between the sampler's and the ridges'.
N_LEVELS = 3
# The sparsest level has this many columns for each of √n. Below that the sampler
# predicts better, and above MAX_DENSITY the ridges do.
COLUMNS_PER_ROOT = 1.5
# Real tables have correlated columns, on which larger steps oscillate.
DAMPING = 0.35
# A run ends when the posterior's spread and the noise are this small beside x and b.
EXACT = 1e-10
# The rows decide a fit that the prior shrinks by less than this.
SLIGHT_SHRINKAGE = 0.05


class Levels:
    """The runs of VAMP for some targets at all densities, which advance together.

    The densities follow from ``n_columns``, so that every fold has the same ones.
    """

    def __init__(
        self, system: OrthogonalSystem, targets: Array, n_columns: int, tol: float
    ) -> None:
        least = min(COLUMNS_PER_ROOT / n_columns**0.5, MAX_DENSITY / 2)
        densities = np.geomspace(least, MAX_DENSITY, N_LEVELS)
        self._system, self._targets = system, np.tile(targets, N_LEVELS)
        prior = gaussian_prior(np.repeat(densities, len(targets)))
        self._runs = Runs(
            OrthogonalProjection(system), self._targets, prior, DAMPING, tol
        )

    @property
    def running(self) -> bool:
        return len(self._runs.active) > 0

    def advance(self, progress: Progress) -> None:
        """Make one round of the runs that have not ended."""
        runs = self._runs
        progress.n_steps += self._system.rank * len(runs.active)
        runs.advance()
        runs.stop_exact(EXACT)
        runs.settle(self._oscillates_harmlessly())
        progress.record(runs.change[runs.active].max(initial=0))

    def cut_short(self, target: int) -> bool:
        """Tell whether no level of this target has settled, but one is on its way.

        Levels that oscillate are not waited for, as the average can do without them.
        """
        runs, own = self._runs, self._targets == target
        steady = own & (runs.damping == DAMPING)
        return bool(steady[runs.active].any() and not runs.settled[own].any())

    def read(self, target: int) -> tuple[Posteriors, Array]:
        """Return a target's posteriors, and their probabilities for each column.

        A level is usable if it has settled, and fits the rows no worse than zero does.
        """
        system, runs, own = self._system, self._runs, self._targets == target
        # At a fixed point this equals the denoiser's mean. Before, it fits b better.
        mean, b = runs.last.origin[own] + runs.last.step[own], system.targets[target]
        sound = squared_norms(b - system.forward(mean)) <= b @ b
        _, variance, inclusion = (part[own] for part in runs.last.posterior)
        usable = sound & runs.settled[own]
        return Posteriors(mean, variance, runs.noise[own], usable), inclusion

    def _oscillates_harmlessly(self) -> Array:
        """Mask the active runs that oscillate although the rows decide the predictions.

        Dependent columns of a tall X can trade their coefficients back and forth.
        """
        system, runs = self._system, self._runs
        ridge = runs.last.ridge[runs.active, np.newaxis]
        shrinkage = np.mean(ridge / (system.eigenvalues + ridge), axis=1)
        tall = system.n_observations >= 2 * system.rank
        damped = runs.damping[runs.active] < DAMPING
        return (shrinkage < SLIGHT_SHRINKAGE) & tall & damped
