"""Systems whose A is a list of blocks of rows, each known by its two products."""

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.random import Generator

from ..._data.checked_operator import call_operator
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


class RowBlock(ABC):
    """Consecutive rows B of A."""

    def __init__(self, B: Any) -> None:
        self.shape = int(B.shape[0]), int(B.shape[1])
        self.is_complex = np.dtype(getattr(B, "dtype", None)).kind == "c"
        self._zero_rows: Array | None = None

    def dot(self, x: Array) -> Array:
        """Return B x, in a new array of double precision."""
        return self._apply(False, x)

    def adjoint_dot(self, y: Array) -> Array:
        """Return Bᴴy, in a new array of double precision."""
        return self._apply(True, y)

    def clear_zero_rows(self, residuals: Array, products: Array, real_x: bool) -> None:
        """Set the residuals of the zero rows to 0, given B x for any x.

        Those products usually show that there are none, which saves probing for them.
        With ``real_x``, each part of a complex row counts as a row of its own.
        """

        def equations(values: Array) -> Array:
            values = values.astype(residuals.dtype, copy=False)
            return values.view(np.float64) if real_x else values

        if self._zero_rows is None:
            rng, is_zero = np.random.default_rng(0), equations(products) == 0
            for _ in range(ZERO_ROW_PROBES):
                if is_zero.any():
                    probe = rng.standard_normal(self.shape[1])
                    is_zero &= equations(self.dot(probe)) == 0
            self._zero_rows = np.flatnonzero(is_zero)
        equations(residuals)[self._zero_rows] = 0

    @abstractmethod
    def row_norms(self, rng: Generator) -> Array:
        """Return the norm of each row."""

    @abstractmethod
    def _multiply(self, adjoint: bool, vector: Array) -> Array:
        """Return a product with a vector that is complex only if the block is."""

    def _apply(self, adjoint: bool, vector: Array) -> Array:
        if self.is_complex:
            return self._multiply(adjoint, vector.astype(np.complex128, copy=False))
        if np.iscomplexobj(vector):  # a real operator may drop an imaginary part
            real, imaginary = vector.real, vector.imag
            return self._multiply(adjoint, real) + 1j * self._multiply(
                adjoint, imaginary
            )
        return self._multiply(adjoint, vector)


class MatrixBlock(RowBlock):
    """A finite array or canonical CSR matrix."""

    def __init__(self, B: Matrix) -> None:
        super().__init__(B)
        self._matrix, self._transpose = B, B.T

    def row_norms(self, rng: Generator) -> Array:
        rows, scale = scaled_rows(self._matrix)
        return scale * np.sqrt(rows.squared_norms)

    def _multiply(self, adjoint: bool, vector: Array) -> Array:
        if not adjoint:
            return self._matrix @ vector
        return (self._transpose @ vector.conj()).conj()


class OperatorBlock(RowBlock):
    """A user's object with ``matvec`` and ``rmatvec``, whose results are checked."""

    def __init__(self, B: Any, name: str) -> None:
        super().__init__(B)
        self._operator, self._name = B, name

    def row_norms(self, rng: Generator) -> Array:
        """Give every row the root mean square of the norms, which is estimated."""
        m, n = self.shape
        n_probes = max(PROBED_ENTRIES // m, MIN_PROBES)
        images = np.ravel([self.dot(rng.standard_normal(n)) for _ in range(n_probes)])
        return np.full(m, norm(images) / len(images) ** 0.5)

    def _multiply(self, adjoint: bool, vector: Array) -> Array:
        method, length = (
            ("rmatvec", self.shape[1]) if adjoint else ("matvec", self.shape[0])
        )
        name = f"{self._name}.{method}"
        try:
            result = np.asarray(self._call_on_copy(method, vector))
        except NotImplementedError as error:
            raise TypeError(
                f"{name} is not defined. A block needs both matvec and rmatvec, the "
                "product with its adjoint."
            ) from error
        except ValueError as error:
            raise ValueError(
                f"{name} failed on a vector of length {len(vector)}, for which the "
                f"block's shape promises a result of length {length}: {error}"
            ) from error
        if result.size != length:
            raise ValueError(
                f"{name} gave {result.size} values, but the block's shape "
                f"{self.shape} promises {length}."
            )
        if np.iscomplexobj(result) and not self.is_complex:
            raise TypeError(f"{name} gave complex values. Declare a complex dtype.")
        if not np.isfinite(result).all():
            raise ValueError(f"{name} gave NaN or infinity.")
        return result.astype(vector.dtype).reshape(length)

    def _call_on_copy(self, method: str, vector: Array) -> Any:
        """The operator gets a copy because it may overwrite its argument."""
        try:
            return call_operator(self._operator, method, vector.copy())
        except (TypeError, RuntimeWarning):
            # An operator such as NumPy's real FFT has complex values, but refuses an x
            # of a complex dtype. NumPy 1 only warns and gives the right result, unless
            # warnings are set to raise.
            if np.isrealobj(vector) or vector.imag.any():
                raise
            return call_operator(self._operator, method, vector.real.copy())


class BlockSystem(GeneralSystem):
    """Block i holds the rows ``spans[i]`` of A. The blocks are not rescaled."""

    def __init__(
        self, blocks: list[RowBlock], b: Array, is_complex: bool, options: StepOptions
    ) -> None:
        self.blocks = blocks
        edges = [0, *accumulate(block.shape[0] for block in blocks)]
        self.spans = [slice(*pair) for pair in pairwise(edges)]
        super().__init__((edges[-1], blocks[0].shape[1]), 1.0, b, is_complex, options)

    @cached_property
    def row_norms(self) -> Array:
        rng = np.random.default_rng(0)  # so that rules without draws stay repeatable
        norms = np.concatenate([block.row_norms(rng) for block in self.blocks])
        return np.hypot(norms, self.damp)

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
