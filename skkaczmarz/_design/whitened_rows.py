"""A sample of the rows in the coordinates of a preconditioner."""

import numpy as np
from numpy.random import Generator

from .._kernels import unit_rows
from .._kernels.sampling import Sampler
from .._utils.typing import Array
from .design import reciprocal
from .row_sample import ENTRIES_PER_CALL, STEP_OVERHEAD, RowSample

# Rows change coordinates in chunks of this many entries, to bound the scratch space,
# but of enough rows for a fast product of matrices.
ENTRIES_PER_CHUNK, MIN_CHUNK_ROWS = 2**18, 128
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

    def __init__(self, sample: RowSample, basis: Array) -> None:
        self._rank = basis.shape[1]
        if np.linalg.norm(basis) < MAX_FLOAT32_BASIS_NORM:
            basis = basis.astype(np.float32)
        width = self._rank + -self._rank % unit_rows.PADDING
        self._rows = np.zeros((len(sample.indices), width), np.float32)
        weights = sample.sampling_weights.copy()
        height = max(ENTRIES_PER_CHUNK // len(basis), MIN_CHUNK_ROWS)
        for start in range(0, len(weights), height):
            span = slice(start, start + height)
            rows = sample.unit_rows(span, basis.dtype) @ basis
            squares = np.einsum("ij,ij->i", rows, rows)
            weights[span] *= squares
            factors = reciprocal(np.sqrt(squares))[:, np.newaxis]
            np.multiply(rows, factors, out=self._rows[span, : self._rank])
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
        iterates, drifts = padded = np.zeros((2, len(start), width), np.float32)
        padded[:, :, : self._rank] = start, drift
        order, total = self._sampler.deal(n_steps, rng), np.zeros(iterates.shape)
        period = self._rank // MEAN_TERMS_PER_RANK + 1
        group_size = ENTRIES_PER_GROUP // width + 1
        per_call = ENTRIES_PER_CALL // (group_size * (width + STEP_OVERHEAD))
        per_call += period - per_call % period
        for first in range(0, len(start), group_size):
            group = slice(first, first + group_size)
            state = drifts[group], iterates[group], period
            for taken in range(0, n_steps, per_call):
                steps = order[taken : taken + per_call]
                total[group] += unit_rows.sum_iterates(
                    self._rows, steps, relaxation, *state
                )
        return total[:, : self._rank] / (n_steps // period)
