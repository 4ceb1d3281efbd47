"""The sampler's first support, and the equal or similar columns that it mishandles.

The start errs on the large side, since a chain soon drops a needless column. But it may
never add two that help only together, such as a start and an end time, since it adds
one column at a time.

The true posterior is symmetric in columns that are equal but for sign. In VAMP that
fixed point is unstable, and a sampler visits them equally only in the long run, so they
are given equal shares afterwards.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ..._design.orthogonal import OrthogonalSystem
from ..._utils.typing import Array
from .sampler import N_EXPLORED

# A start holds the columns to which a level gives this probability.
LIKELY = 0.9
# It also holds those to which least squares gives this t-statistic.
SIGNIFICANT = 2.0
# Columns are compared by their keys: their products with this many random vectors.
N_KEYS = 6
# The keys of equal columns agree to this much.
EQUAL = 1e-10
# The keys of similar columns are this close, which is nearly always so at a correlation
# of 0.98. A larger distance makes the search much slower.
SIMILAR = 0.3
# So many of the most promising pairs are looked at in full.
N_PAIRS = 16


class SimilarColumns:
    """The sets of equal columns of a system, and the pairs of nearly equal ones."""

    def __init__(self, system: OrthogonalSystem) -> None:
        self._system, n = system, system.n_columns
        # These vectors are standard normal, whichever way the rows were rotated.
        vectors = system.forward(np.random.default_rng(0).normal(size=(N_KEYS, n)))
        keys = system.adjoint(vectors / np.sqrt(N_KEYS * system.eigenvalues))
        order, signs = abs(keys[0]).argsort(), np.where(keys[0] < 0, -1, 1)
        gaps = abs(np.diff((keys * signs)[:, order], prepend=np.inf)).max(axis=0)
        self._distinct = np.minimum.reduceat(order, np.flatnonzero(gaps > EQUAL))
        self._keys = keys.T[self._distinct]
        first = self._distinct[np.cumsum(gaps > EQUAL) - 1]
        # A product with this adds the entries of equal columns to that of the first.
        self.gather = csr_array((signs[order] * signs[first], (order, first)), (n, n))

    def share(self, values: Array, signed: bool = False) -> Array:
        """Return the values, one for each column, averaged among equal columns."""
        gather = self.gather if signed else abs(self.gather)
        return values @ gather / np.maximum(abs(gather).sum(axis=0), 1) @ gather.T

    def choose_start(self, target: int, inclusions: Array) -> Array:
        """Mask the first support, given the probabilities of the usable levels."""
        system, n = self._system, self._system.n_columns
        chosen = inclusions.max(axis=0, initial=0) > LIKELY
        if n >= system.n_observations:
            chosen[self._best_pair(system.targets[target], chosen)] = True
        elif n <= N_EXPLORED:
            chosen[:] = True
        else:
            inverse = system.columns(np.arange(n)) / system.eigenvalues
            noise = system.outside[target] / (system.n_observations - system.rank)
            least = SIGNIFICANT**2 * noise * np.sum(inverse**2, axis=1)
            chosen |= (inverse @ system.targets[target]) ** 2 > least
        return chosen

    def _best_pair(self, b: Array, chosen: Array) -> Array:
        """Return two similar columns whose difference fits b beyond chance, or none.

        On a wide table, least squares cannot point them out.
        """
        system, (pairs, signs, distances) = self._system, self._similar_pairs
        if not len(pairs):
            return np.arange(0)
        span = np.linalg.qr(system.columns(np.flatnonzero(chosen)).T)[0]
        residual = b - span @ (b @ span)
        first, second = system.adjoint(residual[np.newaxis])[0][pairs.T]
        promising = np.argsort(-abs(first - signs * second) / distances)[:N_PAIRS]
        pairs, signs = pairs[promising], signs[promising, np.newaxis]
        differences = system.columns(pairs[:, 0]) - signs * system.columns(pairs[:, 1])
        gains = (differences @ residual) ** 2 / np.sum(differences**2, axis=1)
        # The largest of n squared t-statistics of noise is about 2 log n.
        by_chance = 2 * np.log(system.n_columns) * (residual @ residual) / system.rank
        return pairs[gains.argmax()] if gains.max() > by_chance else np.arange(0)

    @cached_property
    def _similar_pairs(self) -> tuple[Array, Array, Array]:
        """Return columns with a near neighbour, its sign, and roughly its distance."""
        keys = self._keys
        tree = KDTree(np.r_[keys, -keys], leafsize=32)
        distances, found = tree.query(keys, k=2, distance_upper_bound=SIMILAR)
        (near,) = np.nonzero((distances[:, 1] > EQUAL) & (distances[:, 1] < np.inf))
        negated, neighbours = np.divmod(found[near, 1], len(keys))
        pairs = self._distinct[np.c_[near, neighbours]]
        return pairs, 1 - 2 * negated, distances[near, 1]
