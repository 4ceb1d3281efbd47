"""Posterior means of a regression problem, as proposals for the support search."""

from collections.abc import Iterator

import numpy as np

from ..._design.design import Design
from ..._design.orthogonal import can_orthogonalise, orthogonalise
from ..._utils.typing import Array
from .prior import bimodal_prior, gaussian_prior
from .projection import OrthogonalProjection
from .runs import Runs

# Suits independent columns. Runs on others lower it for themselves.
DAMPING = 0.7
# The search refits, and so needs only the ranking. That is fixed once a round changes
# a run by less than this,
SETTLED = 0.02
# or once its noise and its posterior spread are below this.
EXACT = 1e-4


class Proposals:
    """One factorisation, for every size, target and thread. It ignores the penalty."""

    def __init__(self, design: Design) -> None:
        self._projection = OrthogonalProjection(orthogonalise(design))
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

        They end once every target has settled, is exact or is given up, and are
        always finite. ``bimodal`` suits coefficients of nearly equal size.
        """
        densities = np.full(len(targets), min(size / len(self._live), 1.0))
        prior = (bimodal_prior if bimodal else gaussian_prior)(densities)
        runs = Runs(self._projection, targets, prior, damping, SETTLED)
        for _ in range(max_rounds):
            runs.advance()
            runs.stop_exact(EXACT)
            x = np.zeros((len(targets), self._n_columns))
            x[:, self._live] = runs.last.posterior.mean
            yield x
            if not len(runs.active):
                return
