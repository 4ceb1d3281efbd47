"""The QR factor of y and a few candidate columns, which change as a stream goes on.

The factor holds nothing about the earlier rows of a column that has just become a
candidate. That column is therefore "on trial": its values are recorded, but it cannot
be chosen until enough rows show how it depends on y and the other candidates. Its
earlier values are then imputed by that regression, with its residual variance
(Anderson's estimate for monotone missing data, 1957).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._design.design import Design
from ..._design.factor import append_rows
from ..._utils.numerics import EPS
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array
from .chunk import Chunk
from .recursive import earlier_equations, reduced_design
from .state import Stream

# A trial needs this many rows for each candidate, so that its regression is sound.
TRIAL_ROWS_PER_CANDIDATE = 4
# It also needs this fraction of all rows so far, since it imputes the earlier ones.
TRIAL_FRACTION = 1 / 4
# If a trial has the fraction f of the weight, any combination of columns should have
# about √f of its norm in the trial's rows. A combination with less than this multiple
# of that, such as a rare category, was hardly seen, so the regression leaves it out.
MIN_SPREAD = 0.3


@dataclass(frozen=True)
class Candidates:
    """Two triangular factors of [y, X[:, columns]], centred and weighted."""

    chunk: Chunk
    columns: Array  # those on trial come last
    pretrial_factor: Array  # of the rows before the trial, without the columns on it
    trial_factor: Array  # of the rows since
    trial_rows: int = 0
    trial_fraction: float = 0.0  # of the weight of all rows

    @classmethod
    def begin(cls, chunk: Chunk, stream: Stream, columns: Array) -> "Candidates":
        """Return the first factor, with any rows of a ``fit`` or an exact stream."""
        rows, targets, residual_norms = earlier_equations(chunk, stream, columns)
        residuals = np.diag(np.pad(residual_norms, (0, len(columns))))
        factor = append_rows(residuals, np.hstack([targets, rows]))
        return cls(chunk, columns, factor, np.zeros(factor.shape))

    @classmethod
    def resume(cls, chunk: Chunk, stream: Stream) -> "Candidates":
        root = chunk.reweighting**0.5
        return cls(
            chunk,
            stream["candidates"],
            stream["pretrial_factor"] * root,
            stream["trial_factor"] * root,
            stream["trial_rows"],
            stream["trial_fraction"],
        )

    def save(self) -> Stream:
        return Stream(
            candidates=self.columns,
            pretrial_factor=self.pretrial_factor,
            trial_factor=self.trial_factor,
            trial_rows=self.trial_rows,
            trial_fraction=self.trial_fraction,
        )

    @property
    def eligible(self) -> Array:
        """The columns that are not on trial."""
        return self.columns[: len(self.pretrial_factor) - self.chunk.n_targets]

    def replaced_by(self, columns: Array) -> "Candidates":
        """Make these columns the candidates, and start a trial for the new ones.

        The caller must wait until the last trial has ended.
        """
        n_targets, staying = self.chunk.n_targets, np.isin(self.columns, columns)
        kept = self.pretrial_factor[:, np.r_[np.ones(n_targets, bool), staying]]
        entering = np.setdiff1d(columns, self.columns)
        return Candidates(
            self.chunk,
            np.concatenate([self.columns[staying], entering]),
            append_rows(np.zeros((kept.shape[1],) * 2), kept),
            np.zeros((n_targets + len(columns),) * 2),
        )

    def with_new_rows(self) -> "Candidates":
        """Add the chunk's rows, and end the trial if they complete it."""
        chunk, factor = self.chunk, self.trial_factor
        for X, y in chunk.batches(self.columns):
            factor = append_rows(factor, np.hstack([y, X]))
        fraction = chunk.weight_fraction
        grown = replace(
            self,
            trial_factor=factor,
            trial_rows=self.trial_rows + int(chunk.store.n_weighted_rows),
            trial_fraction=self.trial_fraction * (1 - fraction) + fraction,
        )
        needed = TRIAL_ROWS_PER_CANDIDATE * len(self.columns)
        if grown.trial_rows < max(needed, TRIAL_FRACTION * chunk.n_rows_seen):
            return grown
        factor = append_rows(factor, grown._impute_pretrial_rows())
        return Candidates(chunk, self.columns, factor, np.zeros(factor.shape))

    def design(self) -> Design:
        """Return a small problem with the objective of all rows on ``eligible``."""
        chunk, size = self.chunk, len(self.pretrial_factor)
        rows = append_rows(self.pretrial_factor, self.trial_factor[:size, :size])
        y, X = np.hsplit(rows, [chunk.n_targets])
        return reduced_design(X, y, chunk.alpha, chunk.column_noise[self.eligible])

    def _impute_pretrial_rows(self) -> Array:
        """Return equations on all candidates in place of the rows before the trial."""
        chunk, known, trial = self.chunk, self.pretrial_factor, self.trial_factor
        size, fraction = len(known), self.trial_fraction
        if size == len(trial):
            return known
        scale = np.r_[chunk.standardisation.target_scale, chunk.scale[self.eligible]]
        rows = np.vstack([known, trial[:size, :size]]) * scale
        # An orthonormal basis of y and the eligible columns, over all rows.
        basis, _, _ = _truncated_svd(rows, EPS * len(rows) * np.linalg.norm(rows))
        # Regress the columns on trial on that basis, in the trial's rows.
        U, spreads, Vt = _truncated_svd(basis[size:], MIN_SPREAD * fraction**0.5)
        explained = basis[:size] @ (Vt.T / spreads) @ (U.T @ trial[:size, size:])
        # The trial's residuals, scaled from its weight to that of the earlier rows.
        unexplained = trial[size:] * (max(1 - fraction, 0) / fraction) ** 0.5
        return np.vstack([np.hstack([known, explained]), unexplained])


def _truncated_svd(matrix: Array, cutoff: float) -> tuple[Array, Array, Array]:
    """Return the thin SVD without the singular values up to ``cutoff``."""
    svd = partial(np.linalg.svd, full_matrices=False)
    flops = 10 * matrix.size * min(matrix.shape)
    U, values, Vt = call_interruptibly(svd, matrix, flops=flops)
    kept = values > cutoff
    return U[:, kept], values[kept], Vt[kept]
