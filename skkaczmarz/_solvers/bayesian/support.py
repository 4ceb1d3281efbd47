"""The regularised projection of a target onto the columns of one support."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._design.orthogonal import OrthogonalSystem
from ..._utils.linalg import product
from ..._utils.numerics import ENTRIES_PER_BATCH, EPS, MIN_PIVOT, spans
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array
from .gaussian import MIN_OBJECTIVE, Slabs, weigh_slabs


class Survey(NamedTuple):
    """How each column stands to a support, given all the other columns."""

    log_factors: Array  # the log Bayes factor for its being in the support
    means: Array  # of its coefficient, if it is
    variances: Array  # likewise, over σ²
    replacements: Array  # its probability of filling the given place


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

    def survey(self, place: int | None) -> Survey:
        """Weigh every column against this support, in one product with all of them.

        ``place`` is a position in the support, for which replacements are sought.
        """
        system, support, V = self.system, self.support, self._V
        dual = self._residual if place is None else V[place] * self._gains @ self._U
        products, row = system.adjoint(np.array([self._residual, dual]))
        pivots = system.squared_norms + 1 / self.slab - sum(self._fitted_squares())
        inverse = V**2 @ self._inverses  # the diagonal of H[S, S]⁻¹
        without = self.objective + self.coef**2 / inverse
        replacements = np.zeros(system.n_columns)
        if place is not None:
            logs = self._log_factors(
                pivots + row**2 / inverse[place],
                products + row * (self.coef[place] / inverse[place]),
                without[place],
            )
            logs[support] = -np.inf
            logs[support[place]] = self._log_factor(
                1 / inverse[place], self.objective / without[place]
            )
            replacements = softmax(logs)
        factors = self._log_factors(pivots, products, self.objective)
        factors[support] = self._log_factor(1 / inverse, self.objective / without)
        variances = 1 / np.maximum(pivots, MIN_PIVOT)
        means = products * variances
        means[support], variances[support] = self.coef, inverse
        return Survey(factors, means, variances, replacements)

    def _fitted_squares(self) -> Iterator[Array]:
        """Yield parts of the squared norm that the support explains of each column."""
        height = max(ENTRIES_PER_BATCH // self.system.n_columns, 16)
        for span in spans(len(self._U), height):
            yield self._filters[span] @ self.system.adjoint(self._U[span]) ** 2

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
