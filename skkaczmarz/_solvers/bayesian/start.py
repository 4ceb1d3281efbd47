"""The sampler's first support, which errs on the large side.

A chain soon drops a needless column. It may never add two that help only together, such
as a start and an end time, since it adds one column at a time.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..._utils.typing import Array
from .sampler import N_EXPLORED
from .system import System

# A start holds the columns to which a level gives this probability,
LIKELY = 0.9
# and those to which least squares gives this t-statistic.
SIGNIFICANT = 2.0
# Similar columns are found by their products with this many random vectors.
N_KEYS = 6
# Two columns are similar if these products are this close, which is nearly always so
# at a correlation of 0.98. A larger distance makes the search much slower.
SIMILAR = 0.3
# At this distance they count as equal, since no support could hold both.
EQUAL = 1e-5
# So many of the most promising pairs are looked at in full.
N_PAIRS = 16


class Starts:
    """Chooses the first supports for the targets of one system."""

    def __init__(self, system: System) -> None:
        self._system = system

    def choose(self, target: int, inclusions: Array) -> Array:
        """Return the columns, given the probabilities of the usable levels."""
        system, n = self._system, self._system.n_columns
        chosen = (inclusions > LIKELY).any(axis=0)
        if n >= system.n_observations:
            chosen[self._best_pair(system.targets[target], chosen)] = True
        elif n <= N_EXPLORED:
            chosen[:] = True
        else:
            inverse = system.columns(np.arange(n)) / system.eigenvalues
            noise = system.outside[target] / (system.n_observations - system.rank)
            least = SIGNIFICANT**2 * noise * np.sum(inverse**2, axis=1)
            chosen |= (inverse @ system.targets[target]) ** 2 > least
        return np.flatnonzero(chosen)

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
        system, n = self._system, self._system.n_columns
        # These vectors are standard normal, whichever way the rows were rotated.
        vectors = system.forward(np.random.default_rng(0).normal(size=(N_KEYS, n)))
        keys = system.adjoint(vectors / np.sqrt(N_KEYS * system.eigenvalues)).T
        # Equal columns would hide each other's neighbours, and slow the tree down.
        _, distinct = np.unique(np.round(keys / EQUAL), axis=0, return_index=True)
        keys = keys[distinct]
        distances, found = KDTree(np.r_[keys, -keys]).query(
            keys, k=[2], distance_upper_bound=SIMILAR
        )
        (near,) = np.nonzero((distances[:, 0] > EQUAL) & (distances[:, 0] < np.inf))
        negated, neighbours = np.divmod(found[near, 0], len(keys))
        return distinct[np.c_[near, neighbours]], 1 - 2 * negated, distances[near, 0]
