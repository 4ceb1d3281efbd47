"""One real linear system, for the kernels of the paper's two iterations."""

import numpy as np
from scipy import sparse

from ..._kernels import passes, rk, srk_dense, srk_sparse
from ..._kernels.rows import Rows
from ..._utils.typing import Array, Matrix
from .scaling import are_in_safe_range, matrix_scale, power_of_two, solution_scale


class RealSystem:
    """The system ``(X - shift) x = b`` with optional weights on its equations.

    X is a finite array or canonical CSR matrix. It is never densified, nor copied if
    it is C-ordered float32 or float64. A weight leaves its row's hyperplane where it
    is, so it counts only in the residual and in ``sampling_weights``, which are the
    weighted squared norms of the rows.

    The methods take x divided by ``x_scale`` and give residuals divided by ``b_scale``.
    They trust their arguments.
    """

    def __init__(
        self,
        X: Matrix,
        b: Array,
        shift: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        self.shape = self.n_rows, self.n_columns = X.shape
        self.sparse = sparse.issparse(X)
        self.longest_row = int(np.diff(X.indptr).max()) if self.sparse else X.shape[1]
        self._weights = None if weights is None else weights / np.float64(weights.max())
        self._forced = np.zeros(self.n_columns, np.uint8)

        self._load(X, shift, 1.0)
        if not are_in_safe_range(self.sampling_weights):
            self._load(X, shift, matrix_scale(X))

        b = np.asarray(b if weights is None else np.where(weights, b, 0), np.float64)
        self.b_scale = power_of_two(b) if b.any() else self.a_scale
        self.x_scale = solution_scale(self.b_scale, self.a_scale)
        self.targets = b / self.b_scale
        self.target_norm = float(np.sqrt(self._weigh(self.targets**2).sum()))

    def _load(self, X: Matrix, shift: Array | None, a_scale: float) -> None:
        self.a_scale, self._inverse_scale = a_scale, 1 / a_scale
        scales = None if a_scale == 1 else np.full(self.n_columns, self._inverse_scale)
        self._rows = Rows(X, shift, scales)
        self.sampling_weights = self._weigh(passes.squared_norms(self._rows))

    def _weigh(self, squares: Array) -> Array:
        if self._weights is None:
            return squares
        # The squares of a deleted row may have overflowed.
        return np.where(self._weights, squares, 0) * self._weights

    def residual_norm(self, x: Array) -> float:
        """Return the norm of b - A x, with weights scaled to a maximum of 1."""
        _, squares = passes.residual_products(
            self._rows,
            self._weights,
            self.targets[:, None],
            self._inverse_scale * x[None],
        )
        return float(np.sqrt(squares[0]))

    def project(self, order: Array, relaxation: float, x: Array) -> None:
        """Project x, in place, onto each row in ``order``."""
        rk.project(self._rows, order, self.targets[order][:, None], x[None], relaxation)

    def project_weighted(
        self,
        order: Array,
        off_weights: Array,
        sizes: Array,
        relaxation: float,
        x: Array,
        inside: Array,
    ) -> None:
        """Project onto rows weighted off the support: see ``srk_dense``."""
        kernel = srk_sparse if self.sparse else srk_dense
        steps = order, self.targets[order], off_weights, sizes, relaxation
        kernel.weighted_steps(self._rows, *steps, x, inside, self._forced, False)
