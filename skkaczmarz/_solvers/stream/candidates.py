"""The scatter of y and a few candidate columns, which change as a stream goes on.

A column that becomes a candidate is missing from the earlier rows. It is on trial
until enough rows show how it depends on y and the other candidates, and that relation
then stands in for its earlier values.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._data.memory import MemoryStore
from ..._design.design import Design, reciprocal
from ..._design.factor import append_rows
from ..._utils.typing import Array
from .scatter import guess_earlier_factor, scatter_factor
from .state import Chunk, Stream

# A trial lasts for this many rows a candidate, and this fraction of all rows, at least.
TRIAL_ROWS_PER_CANDIDATE, TRIAL_SHARE = 4, 1 / 4
# A direction in which a trial's rows have less than this fraction of the spread that is
# due to them, such as a rare category, says nothing about the earlier rows.
MIN_SPREAD = 0.3


@dataclass(frozen=True)
class Candidates:
    """The part of ``Stream`` with these names, in the chunk's standard units."""

    chunk: Chunk
    columns: Array
    settled: Array
    recent: Array
    recent_rows: int = 0
    recent_share: float = 0.0

    @classmethod
    def begin(cls, chunk: Chunk, columns: Array, coef: Array) -> "Candidates":
        """Start from no rows, or from a guess at those on which coef was fitted."""
        size = chunk.n_targets + len(columns)
        settled = np.zeros((size, size))
        if chunk.earlier_norms.any():
            factor = guess_earlier_factor(chunk, columns)
            x = chunk.from_coef(coef)[:, columns].T
            # These targets give x back when the penalty is applied to them.
            pull = chunk.penalty[columns, np.newaxis] * x
            invertible = factor + np.diag(factor.diagonal() == 0)
            targets = factor @ x + linalg.solve_triangular(invertible, pull, trans="T")
            settled = append_rows(settled, np.hstack([targets, factor]))
        return cls(chunk, columns, settled, np.zeros((size, size)))

    @classmethod
    def resume(cls, chunk: Chunk, stream: Stream) -> "Candidates":
        columns, settled = stream["candidates"], stream["settled"]
        scale = _scale(chunk, columns) * chunk.reweighting**0.5
        return cls(
            chunk,
            columns,
            settled * scale[: len(settled)],
            stream["recent"] * scale,
            stream["recent_rows"],
            stream["recent_share"],
        )

    def save(self) -> Stream:
        lengths = reciprocal(_scale(self.chunk, self.columns))
        return Stream(
            candidates=self.columns,
            settled=self.settled * lengths[: len(self.settled)],
            recent=self.recent * lengths,
            recent_rows=self.recent_rows,
            recent_share=self.recent_share,
        )

    @property
    def eligible(self) -> Array:
        """The columns that are not on trial."""
        return self.columns[: len(self.settled) - self.chunk.n_targets]

    def replaced_by(self, columns: Array) -> "Candidates":
        """Start a trial for those of the columns that are new; none may be running."""
        n_targets, staying = self.chunk.n_targets, np.isin(self.columns, columns)
        kept = self.settled[:, np.concatenate([np.ones(n_targets, bool), staying])]
        entering = np.setdiff1d(columns, self.columns)
        return Candidates(
            self.chunk,
            np.concatenate([self.columns[staying], entering]),
            append_rows(np.zeros((kept.shape[1],) * 2), kept),
            np.zeros((n_targets + len(columns),) * 2),
        )

    def with_new_rows(self) -> "Candidates":
        """Add the chunk's rows, and end the trial if they complete it."""
        chunk = self.chunk
        grown = replace(
            self,
            recent=scatter_factor(chunk, self.columns, self.recent),
            recent_rows=self.recent_rows + int(chunk.store.n_weighted_rows),
            recent_share=self.recent_share * (1 - chunk.share) + chunk.share,
        )
        needed = TRIAL_ROWS_PER_CANDIDATE * len(self.columns)
        if grown.recent_rows < max(needed, TRIAL_SHARE * chunk.n_rows_seen):
            return grown
        settled = append_rows(grown.recent, grown._completed_earlier_rows())
        return Candidates(chunk, self.columns, settled, np.zeros(settled.shape))

    def design(self) -> Design:
        """Return a small problem with the objective of all rows on ``eligible``."""
        size, n_targets = len(self.settled), self.chunk.n_targets
        rows = append_rows(self.settled, self.recent[:size, :size])
        rows = rows * reciprocal(_scale(self.chunk, self.eligible))
        store = MemoryStore(rows[:, n_targets:], rows[:, :n_targets], None)
        return Design.measure(store, alpha=self.chunk.alpha, fit_intercept=False)

    def _completed_earlier_rows(self) -> Array:
        size, share = len(self.settled), self.recent_share
        if size == len(self.recent):
            return self.settled
        basis = linalg.orth(np.vstack([self.settled, self.recent[:size, :size]]))
        inverse = linalg.pinv(basis[size:], atol=MIN_SPREAD * share**0.5)
        explained = basis[:size] @ (inverse @ self.recent[:size, size:])
        unexplained = self.recent[size:] * (max(1 - share, 0) / share) ** 0.5
        return np.vstack([np.hstack([self.settled, explained]), unexplained])


def _scale(chunk: Chunk, columns: Array) -> Array:
    return np.concatenate([chunk.standardisation.target_scale, chunk.scale[columns]])
