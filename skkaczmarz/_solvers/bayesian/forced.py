"""The columns that are in every model, whose coefficients have a flat prior."""

from dataclasses import replace

import numpy as np

from ..._utils.linalg import product
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array
from .posterior import Posteriors
from .system import System

# A Gram matrix cannot tell a singular value below this fraction of the largest from 0.
DEPENDENT = 3e-7


class ForcedColumns:
    """The columns that ``forced`` masks, and the system of the others.

    Integrating them out projects b and the other columns onto the complement of their
    span, as centring does for the intercept. ``rest`` is the system that remains.
    """

    def __init__(self, whole: System, forced: Array) -> None:
        self._whole, self._forced, self.rest = whole, forced, whole
        if not forced.any():
            return
        left, singular, right = call_interruptibly(
            np.linalg.svd, whole.columns(np.flatnonzero(forced))
        )
        rank = np.count_nonzero(singular > DEPENDENT * singular[0])
        self._inverse = right[:rank].T @ (left[:, :rank] / singular[:rank]).T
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

    def _project(self, span: Array, complement: Array) -> System:
        whole, (free,) = self._whole, np.nonzero(~self._forced)
        gram = product(complement * whole.eigenvalues, complement.T)
        values, vectors = call_interruptibly(np.linalg.eigh, gram)
        basis = product(complement.T, vectors)
        norms = whole.squared_norms - np.sum(whole.adjoint(span) ** 2, axis=0)
        return replace(
            whole,
            eigenvalues=np.maximum(values, whole.eigenvalues[0]),
            targets=whole.targets @ basis,
            n_observations=max(whole.n_observations - len(span), 1),
            squared_norms=np.maximum(norms[free], 0),
            forward=lambda x: whole.forward(self._spread(x)) @ basis,
            adjoint=lambda z: whole.adjoint(z @ basis.T)[:, free],
            columns=lambda indices: whole.columns(free[indices]) @ basis,
        )
