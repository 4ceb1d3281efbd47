"""A sample of the rows in the coordinates of a preconditioner."""

from functools import partial

import numpy as np
from numpy.random import Generator

from .._kernels import unit_rows
from .._kernels.sampling import Sampler
from .._utils.numerics import ENTRIES_PER_CHUNK, reciprocal
from .._utils.threads import map_in_order
from .._utils.typing import Array
from .row_sample import ENTRIES_PER_CALL, RowSample

# Rows change coordinates in chunks of at least this many, for a fast matrix product.
MIN_CHUNK_ROWS = 256
# Products with a basis up to this norm keep two digits in float32, at twice the speed.
MAX_FLOAT32_BASIS_NORM = 1e5
# The iterates that share a run over the rows have this many entries: they fit in L1.
ENTRIES_PER_GROUP = 2**11
# A step changes one dimension of the iterate, so the mean needs only this many iterates
# for every n steps.
MEAN_TERMS_PER_RANK = 4


class WhitenedRows:
    """The sample's rows times a basis, of unit norm and in float32.

    They only choose directions, so their rounding does not limit a fit's accuracy.
    """

    def __init__(self, sample: RowSample, basis: Array, n_threads: int) -> None:
        self._rank, self._n_threads = basis.shape[1], n_threads
        if np.linalg.norm(basis) < MAX_FLOAT32_BASIS_NORM:
            basis = basis.astype(np.float32)
        width = self._rank + -self._rank % unit_rows.PADDING
        self._rows = np.zeros((len(sample.indices), width), np.float32)
        height = max(ENTRIES_PER_CHUNK // len(basis), MIN_CHUNK_ROWS)
        whiten = partial(self._whiten, sample, basis)
        squares = map_in_order(whiten, _spans(len(self._rows), height), n_threads)
        weights = sample.sampling_weights * np.concatenate(list(squares))
        self._sampler, self.total_weight = Sampler(weights), float(weights.sum())

    def average_drifting(
        self,
        start: Array,
        drift: Array,
        n_steps: int,
        relaxation: float,
        rng: Generator,
    ) -> Array:
        """Repeat d += drift − relaxation (a·d) a on stratified rows; average d."""
        width = self._rows.shape[1]
        padded = np.zeros((2, len(start), width), np.float32)
        padded[:, :, : self._rank] = drift, start
        run = partial(self._average, self._sampler.deal(n_steps, rng), relaxation)
        size = min(ENTRIES_PER_GROUP // width + 1, -(-len(start) // self._n_threads))
        groups = [padded[:, span] for span in _spans(len(start), size)]
        return np.concatenate(list(map_in_order(run, groups, self._n_threads)))

    def _whiten(self, sample: RowSample, basis: Array, span: slice) -> Array:
        """Fill in some rows, and return the factors by which their squares grew."""
        rows = sample.unit_rows(span, basis.dtype) @ basis
        squares = np.einsum("ij,ij->i", rows, rows)
        factors = reciprocal(np.sqrt(squares))[:, np.newaxis]
        np.multiply(rows, factors, out=self._rows[span, : self._rank])
        return squares

    def _average(self, order: Array, relaxation: float, group: Array) -> Array:
        drift, iterates = group
        period = self._rank // MEAN_TERMS_PER_RANK + 1
        per_call = ENTRIES_PER_CALL // max(drift.shape[1], ENTRIES_PER_GROUP)
        per_call += period - per_call % period
        total = np.zeros(drift.shape)
        for span in _spans(len(order), per_call):
            total += unit_rows.sum_iterates(
                self._rows, order[span], relaxation, drift, iterates, period
            )
        return total[:, : self._rank] / (len(order) // period)


def _spans(length: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, length, size)]
