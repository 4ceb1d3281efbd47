"""What a stream keeps between chunks, and a chunk in the units of all rows so far."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from numpy.random import Generator

from ..._design.design import Design, reciprocal, unit_scale
from ..._design.factor import dense_batches
from ..._design.moments import Moments
from ..._design.row_sample import ENTRIES_PER_CHUNK, RowSample
from ..._utils.typing import Array

# A chunk this many times lighter than the rows before it changes no digit of them.
MAX_WEIGHT_RATIO = 1e25


class Stream(TypedDict, total=False):
    """The whole state of a stream: a plain dict whose arrays are never written to.

    Pickles hold it. Add keys if need be, but never change what one means. With n
    columns and t targets, ``coef`` and ``iterate`` have the shape (t, n). Arrays are
    in the user's units, and weights are multiples of ``weight_unit``.
    """

    # After ``fit`` or ``partial_fit``:
    columns: Array  # ascending; the other columns of X have held only zeros
    alpha: float  # the estimator's parameter
    fit_intercept: bool
    n_rows: int  # of weight above zero
    weight_unit: float
    weight: float
    x_moments: Array  # (3, n): origin, offset and squares, as in ``Moments``
    y_moments: Array  # (3, t)
    coef: Array  # the fit, or the estimate on all columns without constraints
    # After ``partial_fit``:
    seed: int  # for the next chunk
    # Where all columns are in the metric:
    metric: Array  # (n, n), triangular: Rᵀ R is the scatter of X plus the damping
    damping: Array  # (n,): alpha, and a little more against rounding
    # Where ``coef`` is a mean of iterates:
    iterate: Array
    # Where a support is chosen. Rᵀ R is the scatter of y, then of some columns:
    candidates: Array  # those columns
    settled: Array  # R of the earlier rows, for the first few candidates
    recent: Array  # R of the rows since the candidates were chosen, for all of them
    recent_rows: int
    recent_share: float  # of the weight


def record(
    design: Design, coef: Array, alpha: float, columns: Array | None = None
) -> Stream:
    """Return the state of a stream that has seen the design's rows.

    The design and coef cover these ``columns`` of X, or all. The others are empty.
    """
    return Stream(
        columns=np.arange(design.n_columns) if columns is None else columns,
        alpha=float(alpha),
        fit_intercept=design.fit_intercept,
        n_rows=int(design.n_free_rows + design.fit_intercept),
        weight_unit=design.store.weight_unit,
        weight=design.moments.weight,
        x_moments=np.array(design.moments[1:]),
        y_moments=np.array(design.target_moments[1:]),
        coef=coef,
    )


def is_negligible(design: Design, stream: Stream) -> bool:
    """Tell whether the design's rows weigh nothing beside the stream's."""
    ratio = stream["weight_unit"] / design.store.weight_unit
    return stream["weight"] * ratio > MAX_WEIGHT_RATIO


@dataclass(frozen=True)
class Chunk(Design):
    """New rows, standardised with the moments of all rows, these included.

    The rows are centred between their own mean and the earlier one, so that their AᵀA
    is exactly what they add to the scatter about the mean of all rows.
    """

    n_rows_seen: int
    share: float  # of all the weight
    earlier_norms: Array  # of the columns, before this chunk
    reweighting: float  # takes the stream's weights to this chunk's unit

    @classmethod
    def following(cls, stream: Stream, design: Design) -> "Chunk":
        """Return the design's rows as the next of the stream, or as its first."""
        store, centred = design.store, design.fit_intercept
        own = design.moments, design.target_moments
        earlier = [Moments(0.0, m.origin, m.offset, 0 * m.squares) for m in own]
        n_rows, ratio = store.n_weighted_rows, 1.0
        if "n_rows" in stream:
            n_rows += stream["n_rows"]
            ratio = stream["weight_unit"] / store.weight_unit
            earlier = [
                Moments(stream["weight"] * ratio, origin, offset, squares * ratio)
                for origin, offset, squares in (
                    stream["x_moments"],
                    stream["y_moments"],
                )
            ]
        of_x, of_y = map(Moments.merge, earlier, own)
        reach = centred * (earlier[0].weight / of_x.weight) ** 0.5
        x_gap, y_gap = map(Moments.gap_to, own, earlier)
        norms, target_norms = of_x.norms(centred), of_y.norms(centred)
        standardisation = design.standardisation._replace(
            shift=design.standardisation.shift + reach * x_gap,
            scale=unit_scale(norms, design.alpha),
            target_offset=design.standardisation.target_offset + reach * y_gap,
            target_scale=reciprocal(target_norms),
        )
        return cls(
            store=store if store.in_place else store.transformed(np.array),
            standardisation=standardisation,
            alpha=design.alpha,
            fit_intercept=centred,
            column_norms=norms,
            target_norms=target_norms,
            moments=of_x,
            target_moments=of_y,
            n_rows_seen=int(n_rows),
            share=own[0].weight / of_x.weight,
            earlier_norms=earlier[0].norms(centred),
            reweighting=ratio,
        )

    @property
    def n_free_rows(self) -> int:
        return self.n_rows_seen - self.fit_intercept

    def intercept(self, coef: Array) -> Array:
        means = self.target_moments.mean - coef @ self.moments.mean
        return means * self.fit_intercept

    def sample(self, rng: Generator) -> RowSample:
        """Return all of the chunk's rows that are not zero, ready to be drawn."""
        return RowSample.choose(self, self.store.n_rows, rng)

    def batches(self, columns: Array) -> Iterator[Array]:
        """Yield the weighted rows of [b, A[:, columns]], dense and a few at a time."""
        height = ENTRIES_PER_CHUNK // len(columns) + 1
        for batches in self.store.map(
            dense_batches, self.standardisation, columns, height
        ):
            yield from (np.hstack([b, A]) for A, b in batches)
