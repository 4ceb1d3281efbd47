"""A sample of the rows, held where projections can reach them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from .._data.store import Block
from .._kernels import passes, rk, srk_dense, srk_sparse
from .._kernels.rows import Rows
from .._kernels.sampling import Sampler
from .._utils.random import draw_seed
from .._utils.typing import Array, Matrix
from .design import Design, Standardisation

# A kernel call touches about this many entries, so Ctrl-C waits well under a second.
ENTRIES_PER_CALL = 2**26
# What a step costs besides its row's entries, in entries.
STEP_OVERHEAD = 32
# Keeps the arrays of one number a step within the cache.
MAX_STEPS_PER_CALL = 2**15
# Rows change coordinates in chunks of this many entries, to bound the scratch space.
ENTRIES_PER_CHUNK = 2**18
# Products with a basis up to this norm keep two digits in float32, at twice the speed.
MAX_FLOAT32_BASIS_NORM = 1e5


class Schedule(NamedTuple):
    """A run of steps whose iterates are averaged."""

    n_steps: int
    relaxation: float
    tail_start: int  # the steps that the mean leaves out


@dataclass(frozen=True)
class RowSample:
    """Rows of A and b, to be drawn in proportion to their sampling weights.

    A projection does not depend on the size of its row, so weights show only in the
    sampling weights. Drawn this way, the rows stand in for all of A without bias.
    """

    X: Matrix
    shift: Array | None
    scale: Array | None
    indices: Array  # into X; ~j is the ridge row that asks for x[j] = 0
    targets: Array  # (len(indices), n_targets)
    sampling_weights: Array  # the fraction of trace(H) that each row stands for

    @classmethod
    def choose(cls, design: Design, size: int, rng: Generator) -> "RowSample":
        """Keep about ``size`` rows, the heavy ones for certain, in one pass over X.

        The choice does not depend on how the store splits the rows.
        """
        store, standardisation = design.store, design.standardisation
        size = min(size, max(store.max_taken_rows, 1))
        least_weight = design.data_trace / size if size < store.n_weighted_rows else 0.0
        while True:
            chosen = store.map(
                _choose_rows, standardisation, least_weight, draw_seed(rng)
            )
            indices, targets, sampling_weights = map(
                np.concatenate, zip(*chosen, strict=True)
            )
            if len(indices) or not least_weight:
                break
            least_weight /= 2
        X, places = store.take(indices)
        return cls(
            X,
            standardisation.shift,
            standardisation.scale,
            places,
            targets,
            sampling_weights,
        )

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.X, self.shift, self.scale)

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.sampling_weights)

    @cached_property
    def total_weight(self) -> float:
        return float(self.sampling_weights.sum())

    def with_ridge_rows(self, penalty: Array) -> "RowSample":
        """Add the rows of diag(√penalty), which turn ridge into least squares."""
        (columns,) = penalty.nonzero()
        if not len(columns):
            return self
        return replace(
            self,
            indices=np.concatenate([self.indices, ~columns]),
            targets=np.pad(self.targets, [(0, len(columns)), (0, 0)]),
            sampling_weights=np.concatenate([self.sampling_weights, penalty[columns]]),
        )

    def draws(
        self, n_steps: int, rng: Generator, n_vectors: int = 1, *, even: bool = False
    ) -> Iterator[tuple[int, Array]]:
        """Yield the steps already taken and the next draws, one kernel call's worth.

        ``even`` draws are stratified: less noisy, but not independent.
        """
        draw = self.sampler.deal if even else self.sampler.draw
        step_entries = (self.X.size // self.X.shape[0] + STEP_OVERHEAD) * n_vectors
        per_call = min(ENTRIES_PER_CALL // step_entries + 1, MAX_STEPS_PER_CALL)
        for taken in range(0, n_steps, per_call):
            yield taken, draw(min(per_call, n_steps - taken), rng)

    def project(
        self, iterates: Array, n_targets: int, n_steps: int, rng: Generator
    ) -> Array:
        """Run RK in place and estimate the mean squared residual along the way.

        Iterates beyond ``n_targets`` have b = 0.
        """
        travelled = np.zeros(len(iterates))
        for _, drawn in self.draws(n_steps, rng, len(iterates)):
            targets = self.targets[:, :n_targets].take(drawn, axis=0)
            travelled += rk.project(self.rows, self.indices[drawn], targets, iterates)
        return travelled * (self.total_weight / n_steps)

    def average_drifting(
        self, start: Array, drift: Array, schedule: Schedule, rng: Generator
    ) -> Array:
        """Repeat d ← project(d + drift) with b = 0; return the tail's mean of d."""
        n_steps, relaxation, tail_start = schedule
        iterates, lagged = start.copy(), np.zeros(start.shape)
        for taken, drawn in self.draws(n_steps, rng, len(drift), even=True):
            order, no_targets = self.indices[drawn], np.empty((len(drawn), 0))
            state = iterates, relaxation, drift, lagged, taken, tail_start
            rk.project(self.rows, order, no_targets, *state)
        mean_time = (n_steps + tail_start + 1) / 2
        return iterates - lagged / (n_steps - tail_start) + mean_time * drift

    def project_weighted(self, drawn: Array, target: int, *state: Any) -> None:
        """Run SRK in place; ``state`` follows the targets in ``weighted_steps``."""
        kernel = srk_sparse if self.rows.sparse else srk_dense
        targets = self.targets[drawn, target]
        kernel.weighted_steps(self.rows, self.indices[drawn], targets, *state)

    def transformed(self, basis: Array) -> "RowSample":
        """Return the rows times ``basis``, in float32: they only steer."""
        X = np.empty((len(self.indices), basis.shape[1]), np.float32)
        sampling_weights = np.empty(len(X))
        chunk = ENTRIES_PER_CHUNK // len(basis) + 1
        if np.linalg.norm(basis) < MAX_FLOAT32_BASIS_NORM:
            basis = basis.astype(np.float32)
        for start in range(0, len(X), chunk):
            span = slice(start, start + chunk)
            rows = self._unit_rows(self.indices[span])
            rows = rows.astype(basis.dtype, copy=False) @ basis
            norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
            sampling_weights[span] = self.sampling_weights[span] * norms**2
            X[span] = rows / np.where(norms, norms, 1)[:, np.newaxis]
        return RowSample(
            X, None, None, np.arange(len(X)), self.targets[:, :0], sampling_weights
        )

    def _unit_rows(self, indices: Array) -> Array:
        rows = passes.densify(self.rows, np.maximum(indices, 0))
        (ridge,) = np.nonzero(indices < 0)
        rows[ridge] = 0
        rows[ridge, ~indices[ridge]] = 1
        rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, np.newaxis]
        return rows


def _choose_rows(
    block: Block, standardisation: Standardisation, least_weight: float, seed: int
) -> tuple[Array, Array, Array]:
    sampling_weights = passes.squared_norms(standardisation.rows(block))
    if block.weights is not None:
        sampling_weights[block.weights == 0] = 0
        sampling_weights *= block.weights
    draws = passes.row_uniforms(seed, block.first_row, len(sampling_weights))
    (kept,) = np.nonzero(sampling_weights > least_weight * draws)
    targets = standardisation.targets(block.y[kept])
    return (
        block.first_row + kept,
        targets,
        np.maximum(sampling_weights[kept], least_weight),
    )
