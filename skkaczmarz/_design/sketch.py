"""A sketch of the rows, and a sample of them in the coordinates that it gives.

The sketch is a few random sums of the rows, with nearly the geometry of all of them.
"""

from functools import partial

import numpy as np
from numpy.random import Generator

from .._data.store import Block
from .._kernels import passes, unit_rows
from .._kernels.sampling import Sampler
from .._utils.numerics import ENTRIES_PER_CALL, ENTRIES_PER_CHUNK, reciprocal, spans
from .._utils.parameters import draw_seed
from .._utils.threads import map_in_order
from .._utils.typing import Array
from .design import Design, Standardisation
from .row_sample import RowSample

# With six rows a column, the sketch keeps every norm ‖A x‖ to within about 40%.
ROWS_PER_COLUMN = 6
# Below this, a sketch of few columns is too often unlucky.
MIN_ROWS = 256
# Rows change coordinates in chunks of at least this many, for a fast matrix product.
MIN_CHUNK_ROWS = 256
# Products with a basis up to this norm keep two digits in float32, at twice the speed.
MAX_FLOAT32_BASIS_NORM = 1e5
# The iterates that share a run over the rows have this many entries: they fit in L1.
ENTRIES_PER_GROUP = 2**11
# A step changes one dimension of the iterate, so the mean needs only this many iterates
# for every n steps.
MEAN_TERMS_PER_RANK = 4


def count_sketch_rows(design: Design) -> int:
    """Return the number of rows of ``sketch(design)``."""
    if design.store.n_weighted_rows * design.n_columns <= ENTRIES_PER_CHUNK:
        return design.store.n_weighted_rows  # It is as quick to factorise as to sketch.
    wanted = max(ROWS_PER_COLUMN * design.n_live_columns, MIN_ROWS)
    return min(wanted + -wanted % passes.N_BANDS, design.store.n_weighted_rows)


def is_own_sketch(design: Design) -> bool:
    return count_sketch_rows(design) == design.store.n_weighted_rows


def sketch(design: Design, rng: Generator) -> Array:
    """Return a sparse sign sketch of A, or its own rows if they are no more."""
    if is_own_sketch(design):
        return np.concatenate(
            list(design.store.map(_weighted_rows, design.standardisation))
        )
    shape = (count_sketch_rows(design), design.n_columns)
    return design.store.total(
        _add_sketch, shape, design.standardisation, draw_seed(rng)
    )


def _weighted_rows(block: Block, standardisation: Standardisation) -> Array:
    weights = block.weights
    kept = np.arange(len(block.y)) if weights is None else np.flatnonzero(weights)
    rows = passes.densify(standardisation.rows(block), kept)
    if weights is not None:
        rows *= np.sqrt(weights[kept, np.newaxis])
    return rows


def _add_sketch(
    block: Block, out: Array, standardisation: Standardisation, seed: int
) -> None:
    passes.sketch(
        standardisation.rows(block), block.weights, seed, block.first_row, out
    )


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
        squares = map_in_order(whiten, spans(len(self._rows), height), n_threads)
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
        groups = [padded[:, span] for span in spans(len(start), size)]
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
        for span in spans(len(order), per_call):
            total += unit_rows.sum_iterates(
                self._rows, order[span], relaxation, drift, iterates, period
            )
        return total[:, : self._rank] / (len(order) // period)
