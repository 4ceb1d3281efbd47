"""Posterior means of a regression problem, as proposals for the support search."""

from collections.abc import Iterator

import numpy as np

from ..._design.design import Design
from ..._design.orthogonal import can_orthogonalise, orthogonalise
from ..._utils.typing import Array
from .iteration import advance, start
from .prior import bimodal_prior, gaussian_prior
from .projection import FactoredProjection

# Suits independent columns. Correlated ones need about 0.25 to settle.
DAMPING = 0.7
# A run has settled when a round moves it by this fraction of its posterior spread,
SETTLED = 0.01
# and is exact when that spread is this small beside x.
EXACT = 1e-4


class Proposals:
    """One factorisation, for every size, target and thread. It ignores the penalty."""

    def __init__(self, design: Design) -> None:
        self._projection = FactoredProjection(orthogonalise(design))
        (self._live,) = design.scale.nonzero()
        self._n_columns = design.n_columns

    @classmethod
    def if_possible(cls, design: Design) -> "Proposals | None":
        return cls(design) if can_orthogonalise(design) else None

    def iterates(
        self,
        targets: Array,
        size: int,
        *,
        bimodal: bool = False,
        damping: float = DAMPING,
        max_rounds: int = 150,
    ) -> Iterator[Array]:
        """Yield each round's posterior means, a row a target, in the design's units.

        They end once every target has settled, is exact or has diverged, and are
        always finite. ``bimodal`` suits coefficients of nearly equal size.
        """
        n = len(self._live)
        densities = np.full(len(targets), min(size / n, 1.0))
        make_prior = bimodal_prior if bimodal else gaussian_prior
        state = start(
            self._projection,
            targets,
            lambda t: make_prior(densities, t, False),
            damping,
        )
        x, runs = np.zeros((len(targets), self._n_columns)), np.arange(len(targets))
        for _ in range(max_rounds):
            state, (mean, _, variance) = advance(self._projection, state)
            with np.errstate(all="ignore"):
                squares = np.sum(mean**2, axis=1)
                moved = np.sum((mean - x[np.ix_(runs, self._live)]) ** 2, axis=1)
                finite = np.isfinite(squares + variance)
                going = finite & (n * variance > EXACT**2 * squares)
                going &= moved > (SETTLED * damping) ** 2 * n * variance
            x[np.ix_(runs[finite], self._live)] = mean[finite]
            yield x.copy()
            state, runs = state.of_runs(going), runs[going]
            if not len(runs):
                return
