"""A sample of the rows, held where projections can reach them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from .._data.store import Block
from .._kernels import passes, rk, srk_dense, srk_sparse
from .._kernels.rows import Rows
from .._kernels.sampling import Sampler
from .._utils.numerics import ENTRIES_PER_CALL
from .._utils.parameters import draw_seed
from .._utils.typing import Array, Matrix
from .design import Design, Standardisation

# What a step costs besides its row's entries, in entries.
STEP_OVERHEAD = 32
# Some arrays hold one number for each step of a call. So many stay in cache.
MAX_STEPS_PER_CALL = 2**15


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
            seed = draw_seed(rng)
            parts = list(store.map(_choose_rows, standardisation, least_weight, seed))
            joined = map(np.concatenate, zip(*parts, strict=True))
            indices, targets, weights = parts[0] if len(parts) == 1 else joined
            if len(indices) or not least_weight:
                break
            least_weight /= 2
        X, indices = store.take(indices)
        return cls(X, standardisation.shift, design.scale, indices, targets, weights)

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.X, self.shift, self.scale)

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.sampling_weights)

    @cached_property
    def total_weight(self) -> float:
        return float(self.sampling_weights.sum())

    def thinned(self, size: int, rng: Generator) -> "RowSample":
        """Keep about ``size`` of the rows as ``choose`` would, without a pass."""
        if size >= len(self.indices):
            return self
        weights, least_weight = self.sampling_weights, self.total_weight / size
        kept = weights > least_weight * rng.random(len(weights))
        return replace(
            self,
            indices=self.indices[kept],
            targets=self.targets[kept],
            sampling_weights=np.maximum(weights[kept], least_weight),
        )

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

    def average(
        self,
        x: Array,
        n_steps: int,
        burn_in: int,
        rng: Generator,
        relaxation: float = 1.0,
        drift: Array | None = None,
    ) -> Array:
        """Run RK in place, and return the mean of the iterates after the burn-in.

        With a ``drift``, a step is x ← project(x + drift) on stratified rows of b = 0.

        Adding up the iterates would touch every column at every step, even for sparse
        rows. But an iterate is the last x less the steps after it. So the kernel adds
        to ``lagged`` each step times the number of averaged iterates before it.
        """
        lagged, n_targets = np.zeros(x.shape), len(x) if drift is None else 0
        for taken, drawn in self.draws(n_steps, rng, len(x), even=drift is not None):
            rows = self.rows, self.indices[drawn], self.targets[drawn, :n_targets]
            rk.project(*rows, x, relaxation, drift, lagged, taken, burn_in)
        mean = x - lagged / (n_steps - burn_in)
        return mean if drift is None else mean + (n_steps + burn_in + 1) / 2 * drift

    def project_weighted(self, drawn: Array, target: int, *state: Any) -> None:
        """Run SRK in place; ``state`` follows the targets in ``weighted_steps``."""
        kernel = srk_sparse if self.rows.sparse else srk_dense
        targets = self.targets[drawn, target]
        kernel.weighted_steps(self.rows, self.indices[drawn], targets, *state)

    def unit_rows(self, span: slice, dtype: np.dtype[Any]) -> Array:
        """Return some of the rows, dense and scaled to unit norm."""
        indices = self.indices[span]
        rows = passes.densify(self.rows, np.maximum(indices, 0))
        (ridge,) = np.nonzero(indices < 0)
        rows[ridge] = 0
        rows[ridge, ~indices[ridge]] = 1
        rows *= np.einsum("ij,ij->i", rows, rows)[:, np.newaxis] ** -0.5
        return rows.astype(dtype, copy=False)


def _choose_rows(
    block: Block, standardisation: Standardisation, least_weight: float, seed: int
) -> tuple[Array, Array, Array]:
    weights = passes.squared_norms(standardisation.rows(block))
    if block.weights is not None:
        weights[block.weights == 0] = 0
        weights *= block.weights
    if least_weight:
        draws = passes.row_uniforms(seed, block.first_row, len(weights))
        weights = np.maximum(weights, least_weight) * (weights > least_weight * draws)
    (kept,) = weights.nonzero()
    y = block.y
    if len(kept) < len(y):
        y, weights = y.take(kept, axis=0), weights[kept]
    return block.first_row + kept, standardisation.targets(y), weights
