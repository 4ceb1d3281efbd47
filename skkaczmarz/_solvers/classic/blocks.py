"""Steps on a list of blocks, which need only products: no matrix has to be stored.

For a block B with the residual r, a step projects x onto one combination of its rows,
the equation rᴴB x = rᴴb:

    x += relaxation · ‖r‖² / ‖Bᴴr‖² · Bᴴr.

For a block of one row, that is the step of RK. In SRK, the columns of B are weighted.
Zero rows, such as rays that miss the image, are left out of r. No x can reduce their
residuals, which would only lengthen the step.
"""

from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._data.operator import gaussian_vector, is_operator, multiply
from ..._utils.typing import Array, Matrix
from .general import GeneralIteration
from .iteration import largest_entries
from .options import StepOptions, candidate_source
from .system import GeneralSystem, norm, scaled_rows

# An operator's norm is estimated from its products with random vectors. They hold this
# many entries in all, which gives the norm to about a tenth if the rows are unrelated.
PROBED_ENTRIES = 64
# However many rows it has, it takes this many vectors, in case the rows are all alike.
MIN_PROBES = 2
# A row is zero if its products with this many random vectors are. One is not enough,
# since among millions of rows in single precision some sum may cancel exactly.
ZERO_ROW_PROBES = 2


class RowBlock:
    """Consecutive rows B of A: a finite array, a CSR array or a ``CheckedOperator``."""

    def __init__(self, B: Matrix) -> None:
        self.B, self.shape, self.is_complex = B, B.shape, B.dtype.kind == "c"
        self._transpose = None if is_operator(B) else B.T  # slow to make, if sparse
        self._zero_rows: Array | None = None

    def dot(self, x: Array) -> Array:
        """Return B x, in a new array of double precision."""
        return multiply(self.B, x)

    def adjoint_dot(self, y: Array) -> Array:
        """Return Bᴴy, in a new array of double precision."""
        if self._transpose is None:
            return multiply(self.B, y, adjoint=True)
        return multiply(self._transpose, y.conj()).conj()

    def row_norms(self, complex_x: bool, rng: Generator) -> Array:
        """Give each row of an operator an estimate of the norms' root mean square."""
        if not is_operator(self.B):
            rows, scale = scaled_rows(self.B)
            return scale * np.sqrt(rows.squared_norms)
        (m, n), is_complex = self.shape, complex_x and self.B.takes_complex
        n_probes = max(PROBED_ENTRIES // m, MIN_PROBES)
        images = np.ravel(
            [self.dot(gaussian_vector(n, is_complex, rng)) for _ in range(n_probes)]
        )
        return np.full(m, norm(images) / len(images) ** 0.5)

    def clear_zero_rows(
        self, residuals: Array, products: Array, complex_x: bool
    ) -> None:
        """Set the residuals of the zero rows to 0, given B x for any x.

        Those products usually show that there are none, which saves probing for them.
        Each part of a complex row counts as a row of its own. So the imaginary part of
        b is left out where no x can give one, as with an inverse real FFT.
        """

        def parts(values: Array) -> Array:
            return values.astype(residuals.dtype, copy=False).view(np.float64)

        if self._zero_rows is None:
            rng, is_zero = np.random.default_rng(0), parts(products) == 0
            for _ in range(ZERO_ROW_PROBES):
                if is_zero.any():
                    probe = gaussian_vector(self.shape[1], complex_x, rng)
                    is_zero &= parts(self.dot(probe)) == 0
            self._zero_rows = np.flatnonzero(is_zero)
        parts(residuals)[self._zero_rows] = 0


class BlockSystem(GeneralSystem):
    """Block i holds the rows ``spans[i]`` of A. The blocks are not rescaled."""

    def __init__(
        self, blocks: list[RowBlock], b: Array, is_complex: bool, options: StepOptions
    ) -> None:
        self.blocks, self.complex_x = blocks, is_complex and not options.real
        edges = [0, *accumulate(block.shape[0] for block in blocks)]
        self.spans = [slice(*pair) for pair in pairwise(edges)]
        super().__init__((edges[-1], blocks[0].shape[1]), 1.0, b, is_complex, options)

    @cached_property
    def row_norms(self) -> Array:
        rng = np.random.default_rng(0)  # so that rules without draws stay repeatable
        norms = [block.row_norms(self.complex_x, rng) for block in self.blocks]
        return np.hypot(np.concatenate(norms), self.damp)

    def block_weights(self) -> Array:
        """Return the squared norm of each block, up to a common factor."""
        squares = (self.row_norms / (self.row_norms.max() or 1.0)) ** 2
        return np.add.reduceat(squares, [span.start for span in self.spans])

    def slack(self, unknowns: Array, i: int) -> Array:
        """Return a view of block i's slack, which is empty without damping."""
        return unknowns[self.n_columns :][self.spans[i]]

    def block_products(self, i: int, x: Array, unknowns: Array) -> Array:
        """Return the products of block i with x and the slack among the unknowns."""
        products = self.blocks[i].dot(x).astype(self.dtype, copy=False)
        return products + self.damp * self.slack(unknowns, i) if self.damp else products

    def products(self, unknowns: Array, n_rows: int) -> Array:
        x = unknowns[: self.n_columns]
        parts = [
            self.block_products(i, x.real if self.real_x else x, unknowns)
            for i, span in enumerate(self.spans)
            if span.start < n_rows
        ]
        return np.concatenate(parts)[:n_rows]

    def count_nonzero(self, rows: Array) -> None:
        return None


class _Step(NamedTuple):
    """A projection onto a block's rows, combined by ``multipliers`` of norm 1."""

    block: int
    multipliers: Array
    row: Array  # the conjugate of the combined row, on the columns of A
    row_norm: float  # damping included
    distance: float


class BlockListIteration(GeneralIteration):
    """``rows`` chooses blocks. A block counts as many steps as it has rows."""

    system: BlockSystem

    def __init__(
        self,
        system: BlockSystem,
        options: StepOptions,
        rng: Generator,
        x0: Array | None = None,
    ) -> None:
        super().__init__(system, options, x0)
        self._sizes = np.array([block.shape[0] for block in system.blocks])
        if self.step_limit is not None:
            self.step_limit = int(self._sizes[options.rows].sum())
        count = len(system.blocks)
        n_candidates = min(options.n_candidates, count)
        self._candidates = candidate_source(
            count, system.block_weights, options.rows, n_candidates, rng
        )
        self._n_blocks_taken = 0
        self._last_norms = np.zeros(count)

    def row_norms(self) -> Array:
        """Give each row the norm of its block's last combined row, or 0 before any."""
        return np.repeat(self._last_norms, self._sizes)

    def _project(self, wanted: int) -> int:
        """Take one block, or its first rows if the rest are beyond the step limit."""
        taken = self._n_blocks_taken
        (candidates,) = self._candidates(taken, taken + 1)
        self._n_blocks_taken += 1
        rows_left = self.shape[0]
        if self.step_limit is not None:
            rows_left = self.step_limit - self.n_steps
        count = 0
        for k in range(self.system.n_systems):
            step = self._choose(k, candidates, rows_left)
            self._move(k, step)
            count = max(count, int(self._sizes[step.block]))
        return min(count, rows_left)

    def _weights(self, k: int) -> Array | None:
        if not self._weighted:
            return None
        (off_weight,), (size,) = self._weight_schedule(1)
        return np.where(largest_entries(self._x[k], size), 1.0, off_weight)

    def _choose(self, k: int, candidates: Array, n_rows: int) -> _Step:
        """Return the longest of the candidates' steps for system k.

        Outliers count only if no other row has a step to take. Even shortened, they are
        the farthest rows, so a greedy choice would take the most corrupted block again
        and again.
        """
        plan = partial(self._plan, k, self._weights(k), n_rows)
        if len(candidates) > 1:
            steps = (plan(i, shortens=False) for i in candidates)
            step = max(steps, key=lambda step: step.distance)
            if step.distance or not self._shortens:
                return step
        return plan(candidates[0], self._shortens)

    def _plan(
        self, k: int, weights: Array | None, n_rows: int, i: int, shortens: bool
    ) -> _Step:
        """Return the step of system k on the first ``n_rows`` rows of block i."""
        residuals = self._block_residuals(k, i, weights, shortens)
        residuals[n_rows:] = 0
        size = norm(residuals)
        if not 0 < size < np.inf:
            return _Step(i, residuals, residuals[:0], 0.0, 0.0)
        multipliers = residuals / size
        row = self.system.blocks[i].adjoint_dot(multipliers)
        row = row.real if self.system.real_x else row
        if weights is not None:
            row *= weights
        self._last_norms[i] = row_norm = float(np.hypot(norm(row), self.system.damp))
        return _Step(
            i, multipliers, row, row_norm, size / row_norm if row_norm else 0.0
        )

    def _block_residuals(
        self, k: int, i: int, weights: Array | None, shortens: bool
    ) -> Array:
        """Return the weighted rows' residuals, skipped or shortened for outliers.

        The norms of weighted rows are not known, so those of the plain rows stand in.
        """
        system, x, unknowns = self.system, self._x[k], self._unknowns[k]
        targets = system.targets[k, system.spans[i]]
        max_distance = self._max_distances[k]
        weighted_x = x if weights is None else weights * x
        products = system.block_products(i, weighted_x, unknowns)
        residuals = targets - products
        if not system.damp:  # a damped row is never zero
            system.blocks[i].clear_zero_rows(residuals, products, system.complex_x)
        if max_distance == np.inf:
            return residuals
        unweighted = residuals
        if weights is not None:
            unweighted = targets - system.block_products(i, x, unknowns)
        with np.errstate(all="ignore"):
            norms = system.row_norms[system.spans[i]]
            outliers = np.abs(unweighted) / norms > max_distance
            shortened = residuals * np.fmin(max_distance * norms / np.abs(residuals), 1)
        return np.where(outliers, shortened if shortens else 0, residuals)

    def _move(self, k: int, step: _Step) -> None:
        system, x = self.system, self._x[k]
        if step.distance:
            length = self._options.relaxation * step.distance
            # Dividing the row by its norm first keeps any units within range.
            with np.errstate(over="ignore", invalid="ignore"):
                row = np.multiply(step.row, 1 / step.row_norm, out=step.row)
                x += np.multiply(row, length, out=row)
            if system.damp:
                slack = system.slack(self._unknowns[k], step.block)
                slack += length * (system.damp / step.row_norm) * step.multipliers
        if self._bounds:
            excess = None if self._excess is None else self._excess[k]
            self._clip(x, (self._bounds[0][k], self._bounds[1][k]), excess)
