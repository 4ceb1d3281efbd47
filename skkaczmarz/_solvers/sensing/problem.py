"""What the methods of recovery take and return."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import norm

from ..._data.operator import Operator
from ..._utils.typing import Array
from ..progress import Progress
from ..vamp.prior import squared, squared_norms

# The columns' units are kept within this factor of the typical one, so that products of
# their squares stay within the range of float64.
MAX_UNIT = 1e30


class Estimate(NamedTuple):
    """The posterior of each entry of x, for the scaled A and b."""

    mean: Array
    variance: Array
    inclusion: Array  # the probability that the entry is not zero
    settled: bool
    exact: bool = False  # whether the residual and the variance meet ``rtol``


class SensingProblem:
    """A x = b, for columns and a b of unit norm.

    ``size`` is the most non-zeros of x, or None. Multiplying x by ``units`` gives it
    in the user's units, but for a factor that all entries share.
    """

    def __init__(
        self,
        A: Operator,
        b: Array,
        size: int | None,
        progress: Progress,
        rng: Generator,
    ) -> None:
        self._b_norm = norm(b)
        self.A, self.b, self.size = A, b / self._b_norm, size
        self.progress, self.rtol, self.rng = progress, progress.tol, rng
        with np.errstate(over="ignore"):
            self.units = np.clip(A.scale / np.median(A.scale), 1 / MAX_UNIT, MAX_UNIT)

    def record(self, mean: Array, variance: Array) -> float:
        """End a round of any method, and return the error that it estimates."""
        error = self.relative_error(mean, variance)
        self.progress.record(error, lambda: self.unscaled(mean))
        return error

    def unscaled(self, x: Array) -> Array:
        """Return x for the A and b before scaling. It may overflow."""
        with np.errstate(over="ignore"):
            return self.A.expand(x * self.A.scale * self._b_norm)

    def squared_residual(self, x: Array) -> float:
        return float(squared_norms(self.b - self.A.dot(x)))

    def blind_ridge(self, x: Array, size: int) -> float:
        """Return the eigenvalue of AᴴA below which x's residual hides large errors.

        It is the variance of the residual's entries over that of ``size`` entries of x.
        """
        return self.squared_residual(x) / len(self.b) * size / squared(x).sum()

    def relative_error(self, mean: Array, variance: Array) -> float:
        """Return the root of E‖mean − x‖² / E‖x‖² in the user's units, at most 1."""
        weights = self.units**2
        error = weights @ variance
        return float(np.sqrt(error / (error + weights @ squared(mean)))) if error else 0
