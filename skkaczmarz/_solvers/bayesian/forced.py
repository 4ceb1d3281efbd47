"""Columns whose coefficients have a flat prior: the user's, and those of huge effect.

The other priors give all coefficients one variance. If one coefficient is a million
times the others, they expect the others to be as large, and take them for noise. So a
column that is certain and dwarfs the noise is forced into the model too, and the rest
are fitted beside it. That stands in for a slab with heavy tails.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._design.orthogonal import OrthogonalSystem, accurate_eigenpairs
from ..._utils.linalg import product
from ..._utils.numerics import MIN_PIVOT
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array
from .gaussian import MIN_OBJECTIVE, N_RIDGES, Posteriors, fit_ridges

# A dominant column has this t-statistic. A slab that suits a smaller one lowers the
# odds of a modest effect by less than a factor of twenty.
DOMINANT = 100
# Its probability is above this.
CERTAIN = 0.99
# An objective below this leaves nothing but rounding for the other columns.
EXHAUSTED = 100 * MIN_OBJECTIVE
# Columns that cancel to five digits or more need a slab above 1e10. At about this
# t-statistic, their fit makes up for what the prior charges for such a slab.
NEEDED = 6


class ForcedColumns:
    """The columns that ``forced`` masks, and the system of the others.

    Integrating them out projects b and the other columns onto the complement of their
    span, as centring does for the intercept. ``rest`` is the system that remains.
    """

    def __init__(self, whole: OrthogonalSystem, forced: Array) -> None:
        self._whole, self._forced, self.rest = whole, forced, whole
        if not forced.any():
            return
        left, singular, right = _decompose(whole, forced, complete=True)
        rank = len(singular)
        self._inverse = right[:rank].T @ (left / singular).T
        self.rest = self._project(right[:rank], right[rank:])

    def complete(self, target: int, of_rest: Posteriors) -> Posteriors:
        """Return the posteriors of all columns, given those of ``rest``."""
        if not self._forced.any():
            return of_rest
        mean, variance = self._spread(of_rest.mean), self._spread(of_rest.variance)
        residuals = self._whole.targets[target] - self._whole.forward(mean)
        mean[:, self._forced] = residuals @ self._inverse
        squares = np.sum(self._inverse**2, axis=0)
        variance[:, self._forced] = np.outer(of_rest.noise, squares)
        return of_rest._replace(mean=mean, variance=variance)

    def probabilities(self, of_rest: Array) -> Array:
        """Return the probabilities of all columns, given those of ``rest``."""
        return self._spread(of_rest[np.newaxis])[0] + self._forced

    def _spread(self, values: Array) -> Array:
        spread = np.zeros((len(values), len(self._forced)))
        spread[:, ~self._forced] = values
        return spread

    def _project(self, span: Array, complement: Array) -> OrthogonalSystem:
        whole, (free,) = self._whole, np.nonzero(~self._forced)
        gram = product(complement * whole.eigenvalues, complement.T)
        values, vectors = accurate_eigenpairs(
            gram,
            1,
            lambda z: product(product(z, complement) * whole.eigenvalues, complement.T),
            np.zeros(len(gram)),
        )
        basis = product(complement.T, vectors)
        norms = whole.squared_norms - np.sum(whole.adjoint(span) ** 2, axis=0)
        return replace(
            whole,
            eigenvalues=values,
            targets=whole.targets @ basis,
            n_observations=max(whole.n_observations - len(span), 1),
            squared_norms=np.maximum(norms[free], 0),
            cutoffs=whole.cutoffs[free],
            forward=lambda x: whole.forward(self._spread(x)) @ basis,
            adjoint=lambda z: whole.adjoint(z @ basis.T)[:, free],
            columns=lambda indices: whole.columns(free[indices]) @ basis,
        )


def fit_by_scales(
    system: OrthogonalSystem,
    target: int,
    start: Array,
    sample: Callable[[OrthogonalSystem, int, Array], tuple[Posteriors, Array]],
) -> tuple[Posteriors, Array]:
    """Return the sampled posterior followed by the ridges, and its probabilities.

    ``start`` masks the columns of the first support.
    """
    if not system.rank:
        return fit_nothing(system, target, 1 + N_RIDGES), np.zeros(system.n_columns)
    flat = _cancelling_columns(system, target, start)
    if not flat.any():
        sampled, inclusion = sample(system, target, start)
        (mean,), (variance,), (noise,), _ = sampled
        flat = (mean**2 > DOMINANT**2 * variance) & (inclusion > CERTAIN)
        noisy = noise * system.n_observations > EXHAUSTED
        if not (noisy and 0 < flat.sum() < system.rank):
            return Posteriors.stack(sampled, fit_ridges(system, target)), inclusion
        start = inclusion > 0.5
    split = ForcedColumns(system, flat)
    posteriors, inclusion = fit_by_scales(split.rest, target, start[~flat], sample)
    return split.complete(target, posteriors), split.probabilities(inclusion)


def fit_nothing(system: OrthogonalSystem, target: int, n_priors: int) -> Posteriors:
    """Return the posteriors of columns that can add nothing to the forced ones."""
    zeros = np.zeros((n_priors, system.n_columns))
    noise = np.full(n_priors, system.outside[target] / system.n_observations)
    return Posteriors(zeros, zeros, noise, np.ones(n_priors, bool))


def _cancelling_columns(system: OrthogonalSystem, target: int, start: Array) -> Array:
    """Mask the columns of the start that are needed although they nearly cancel.

    The sampler cannot hold such columns together, since it works on their Gram matrix.
    Least squares drops the least significant of them, until all that remain are needed.
    """
    flat, b = np.zeros_like(start), system.targets[target]
    left, singular, right = _decompose(system, start, complete=False)
    components, freedom = right @ b, system.n_observations - len(singular)
    squares = system.outside[target] + np.sum((b - components @ right) ** 2)
    noise = max(squares / freedom, MIN_OBJECTIVE) if freedom >= 1 else np.inf
    duals = left / singular  # Their products with the components are the coefficients.
    while len(weak := np.flatnonzero(np.sum(duals**2, axis=1) > 1 / MIN_PIVOT)):
        directions = duals[weak] / np.linalg.norm(duals[weak], axis=1, keepdims=True)
        gains = (directions @ components) ** 2
        if gains.min() > NEEDED**2 * noise:
            break
        dropped = directions[gains.argmin()]
        duals -= np.outer(duals @ dropped, dropped)
    flat[np.flatnonzero(start)[weak]] = True
    return flat


def _decompose(
    system: OrthogonalSystem, chosen: Array, complete: bool
) -> tuple[Array, Array, Array]:
    """Return the SVD of the masked columns, less the values that are only rounding.

    With ``complete``, the last factor goes on to a basis of the whole space.
    """
    columns = system.columns(np.flatnonzero(chosen))
    left, singular, right = call_interruptibly(np.linalg.svd, columns, complete)
    floors = np.sqrt(system.cutoffs[chosen] ** 2 @ left[:, : len(singular)] ** 2)
    rank = np.flatnonzero(singular > floors).max(initial=-1) + 1
    return left[:, :rank], singular[:rank], right if complete else right[:rank]
