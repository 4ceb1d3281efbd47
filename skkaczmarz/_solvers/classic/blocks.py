"""Systems whose A is a list of blocks of rows, each known by its two products."""

from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from numpy.random import Generator

from ..._data.operator import gaussian_vector, is_operator, multiply
from ..._utils.typing import Array, Matrix
from .general_system import GeneralSystem, scaled_rows
from .options import StepOptions
from .scaling import norm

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
