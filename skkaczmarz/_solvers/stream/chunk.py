"""A chunk of rows, standardised with the means and norms of all rows so far.

The scatter of some rows is XᵀX after centring. Let the earlier rows have the total
weight W, the chunk the weight w, and let g be the difference of their means. The chunk
then adds its own scatter plus g gᵀ·W w / (W + w) (Chan, Golub and LeVeque, 1979). Its
rows give both terms at once if they are centred not on their own mean, but on the point
that lies the fraction √(W / (W + w)) of the way from there to the earlier mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._design.design import Design, unit_scale
from ..._design.factor import dense_batches
from ..._design.moments import Moments
from ..._design.row_sample import RowSample
from ..._utils.numerics import ENTRIES_PER_BATCH, reciprocal
from ..._utils.typing import Array
from ..progress import Progress
from .state import Stream

# If the earlier rows outweigh a chunk by more than this factor, the chunk is skipped,
# since its effect on the model would be lost in rounding.
MAX_WEIGHT_RATIO = 1e25


@dataclass(frozen=True)
class Chunk(Design):
    """New rows whose AᵀA is what they add to the scatter of all rows.

    The moments and norms are those of all rows, these included.
    """

    n_rows_seen: int
    weight_fraction: float  # the chunk's weight divided by that of all rows
    earlier_norms: Array  # of the columns, before this chunk
    reweighting: float  # converts the stream's weights to this chunk's unit of weight
    shift_error: Array  # the exact centre less ``standardisation.shift``

    @classmethod
    def following(cls, stream: Stream, design: Design) -> "Chunk":
        """Return the design's rows as the next chunk of a stream that may be empty."""
        store, centred, own = design.store, design.fit_intercept, design.standardisation
        earlier_x, earlier_y = _earlier_moments(stream, design)
        of_x = earlier_x.merge(design.moments)
        of_y = earlier_y.merge(design.target_moments)
        norms, target_norms = of_x.norms(centred), of_y.norms(centred)
        # The fraction of the way to the earlier mean; see the module's docstring.
        step = centred * (earlier_x.weight / of_x.weight) ** 0.5
        shift, shift_error = _move_centre(
            design, step * design.moments.gap_to(earlier_x)
        )
        y_move = step * design.target_moments.gap_to(earlier_y)
        standardisation = own._replace(
            shift=shift,
            scale=unit_scale(norms, design.alpha),
            target_offset=own.target_offset + y_move,
            target_scale=reciprocal(target_norms),
        )
        inherited = {f.name: getattr(design, f.name) for f in fields(Design)}
        inherited.update(
            store=store if store.in_place else store.transformed(np.array),
            standardisation=standardisation,
            column_norms=norms,
            target_norms=target_norms,
            moments=of_x,
            target_moments=of_y,
        )
        return cls(
            **inherited,
            n_rows_seen=stream.get("n_rows", 0) + int(store.n_weighted_rows),
            weight_fraction=design.moments.weight / of_x.weight,
            earlier_norms=earlier_x.norms(centred),
            reweighting=_reweighting(stream, design),
            shift_error=shift_error,
        )

    @property
    def n_free_rows(self) -> int:
        return self.n_rows_seen - self.fit_intercept

    def intercept(self, coef: Array) -> Array:
        means = self.target_moments.mean - coef @ self.moments.mean
        return means * self.fit_intercept

    def squared_errors(self, x: Array) -> Array:
        """Return ‖b − A x‖² on the chunk's rows, for each target."""
        return self.with_alpha(0).gradient(x)[1]

    def sample(self, rng: Generator) -> RowSample:
        """Return all of the chunk's rows that are not zero, ready to be drawn."""
        return RowSample.choose(self, self.store.n_rows, rng)

    def batches(self, columns: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the centred, weighted rows of X[:, columns] and y, in their units."""
        unscaled = self.standardisation._replace(
            scale=np.sign(self.scale), target_scale=np.sign(self.target_norms)
        )
        height = ENTRIES_PER_BATCH // (len(columns) + self.n_targets) + 1
        task = partial(dense_batches, shift_error=self.shift_error[columns])
        for batches in self.store.map(task, unscaled, columns, height):
            yield from batches


class Call(NamedTuple):
    """What one call of ``partial_fit`` works with."""

    chunk: Chunk
    stream: Stream
    previous: Array  # the coefficients before it, one row a target
    progress: Progress
    rng: Generator


def is_negligible(design: Design, stream: Stream) -> bool:
    """Tell whether the design's rows weigh nothing beside the stream's."""
    return stream["weight"] * _reweighting(stream, design) > MAX_WEIGHT_RATIO


def _reweighting(stream: Stream, design: Design) -> float:
    unit = design.store.weight_unit
    return stream.get("weight_unit", unit) / unit


def _earlier_moments(stream: Stream, design: Design) -> list[Moments]:
    """Return the earlier rows' moments of X and y, in the design's unit of weight."""
    if "weight" not in stream:
        own = design.moments, design.target_moments
        return [Moments(0.0, m.origin, m.offset, 0 * m.squares) for m in own]
    ratio = _reweighting(stream, design)
    return [
        Moments(stream["weight"] * ratio, origin, offset, squares * ratio)
        for origin, offset, squares in (stream["x_moments"], stream["y_moments"])
    ]


def _move_centre(design: Design, move: Array) -> tuple[Array, Array]:
    """Return the design's shift plus ``move``, and the rounding error of that sum.

    If rows are centred on their own mean, an error e in the centre changes their
    scatter only by e². About any other centre the change is proportional to e. Left
    uncorrected, it would spoil a column whose mean is far larger than its spread.
    """
    own, (_, origin, offset, _) = design.standardisation.shift, design.moments
    # Where the shift is the mean, it is origin + offset after rounding. Elsewhere it is
    # exact: zero without an intercept, or the offset alone if X was centred explicitly.
    own_error = np.where(own == design.moments.mean, (origin - own) + offset, 0)
    shift = own + move
    return shift, own_error + ((own - shift) + move)
