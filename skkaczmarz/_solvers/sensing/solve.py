"""The course of a recovery: the units of the rows, the method, and the final x."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import norm
from scipy.special import fdtri

from ..._data.measurements import Measurements
from ..._data.operator import Operator, column_norms, row_norms, scaled
from ..._utils.numerics import ROUNDING_MARGIN, reciprocal
from ..._utils.typing import Array, Matrix
from ..progress import Progress
from ..vamp.prior import squared, squared_norms
from .message_passing import pass_messages
from .problem import Estimate, SensingProblem
from .reweighted import reweight
from .support import redundant_entries, restrict

# If the rows exceed the support by fewer than this, then some support of that size is
# likely to fit b closely by chance, and the fit says little about x.
MIN_SPARE_ROWS = 3
# Rows are uneven if the mean of their squared norms is this many times the geometric
# mean. Norms that spread evenly over a factor of ten are at about this limit.
MAX_UNEVENNESS = 2.0
# Products with this many random vectors tell whether an operator's rows are uneven.
N_PROBES = 12
# Scaling has blown up noise if the rows that it enlarged hold this many times the
# mean square of the others,
MAX_EXCESS = 3.0
# and an F-test finds that excess significant at this level.
SIGNIFICANCE = 1e-3


class Recovered(NamedTuple):
    """The answer, with an entry for each column of the measurements' A."""

    x: Array
    support: Array  # a mask
    error: float  # the estimate of ‖x − truth‖ / ‖truth‖
    settled: bool


class Recovery:
    """One call of ``recover_sparse``. ``size`` counts the user's unknowns."""

    def __init__(
        self,
        measurements: Measurements,
        size: int | None,
        progress: Progress,
        rng: Generator,
    ) -> None:
        self._measurements, self._size = measurements, size
        self._progress, self._rng = progress, rng
        # Both b and the products that it is compared with have been rounded.
        progress.tol = max(progress.tol, 2 * ROUNDING_MARGIN * measurements.data_eps)
        self._operators: list[Operator] = []

    @property
    def n_products(self) -> int:
        return sum(A.n_products for A in self._operators)

    def solve(self) -> Recovered:
        """Solve with balanced rows if they are uneven, unless that enlarges noise."""
        A, b = self._measurements.A, self._measurements.b
        if not b.any():
            return self._nothing()
        is_even = self._measurements.has_orthogonal_rows
        weights = None if is_even else _balancing_weights(A, b, self._rng)
        if weights is None:
            return self._solve(A, b)[0]
        balanced, residual = self._solve(scaled(A, rows=weights), weights * b)
        if not (
            self._progress.rounds_left and _enlarges_noise(weights, residual / weights)
        ):
            return balanced
        return min(balanced, self._solve(A, b)[0], key=lambda found: found.error)

    def _solve(self, A: Matrix, b: Array) -> tuple[Recovered, Array]:
        """Return also a multiple of the residual, or zeros if the fit is exact."""
        problem = self._problem(A, b)
        if norm(problem.A.adjoint_dot(problem.b)) <= self._measurements.eps:
            return self._nothing(), problem.b
        estimate = pass_messages(problem) or reweight(problem)
        residual = 0 * b if estimate.exact else problem.b - problem.A.dot(estimate.mean)
        return self._finish(problem, estimate), residual

    def _problem(self, A: Matrix, b: Array) -> SensingProblem:
        measurements = self._measurements
        operator = Operator(A, np.iscomplexobj(b), self._rng, measurements.eps)
        self._operators.append(operator)
        size = self._size and self._size * measurements.parts_per_unknown
        return SensingProblem(operator, b, size, self._progress, self._rng)

    def _nothing(self) -> Recovered:
        """Return x = 0, for a b that is zero or that no column can explain."""
        A, b = self._measurements.A, self._measurements.b
        x = np.zeros(A.shape[1], b.dtype)
        error = 1.0 if self._measurements.residual_norm(x) else 0.0
        return Recovered(x, x != 0, error, settled=True)

    def _finish(self, problem: SensingProblem, estimate: Estimate) -> Recovered:
        """Return x in the user's units, as sparse as ``rtol`` and ``size`` ask."""
        x, support = estimate.mean, estimate.inclusion > 0.5
        if squared_norms(x[~support]) <= problem.rtol**2 * squared_norms(x):
            x = x * support
        if self._size is not None:
            x = self._limit_size(problem, x, support, self._size)
            support = x != 0
        unscaled = problem.unscaled(x)
        if not (np.isfinite(unscaled).all() and unscaled.any() == x.any()):
            raise ValueError(
                "A and b differ so much in magnitude that x is outside the range of "
                "float64. Rescale one of them."
            )
        support = problem.A.expand(support & (x != 0))
        error = self._error(problem, estimate, x)
        return Recovered(unscaled, support, error, estimate.settled)

    def _error(self, problem: SensingProblem, estimate: Estimate, x: Array) -> float:
        """Return the root of E‖x − truth‖² / E‖truth‖², over all the unknowns."""
        m, n = problem.A.shape
        variance = estimate.variance + squared(estimate.mean - x)
        n_spare = m - np.count_nonzero(estimate.inclusion > 0.5)
        if m < n and n_spare < MIN_SPARE_ROWS and not estimate.exact:
            variance = np.maximum(variance, squared(x))
        seen = problem.relative_error(x, variance) ** 2
        unseen = self._unseen_ratio(problem.A, estimate)
        return float(np.sqrt((seen + unseen) / (1 + unseen)))

    def _limit_size(
        self, problem: SensingProblem, x: Array, support: Array, size: int
    ) -> Array:
        """Return x on the ``size`` unknowns that explain most."""
        A, parts = problem.A, self._measurements.parts_per_unknown
        # Equal columns share one value and its probability, but deserve only one place.
        support = abs(x) >= abs(x[support & (x != 0)]).min(initial=np.inf)
        if len(self._measurements.user_indices(A.expand(support))) > size:
            independent = support & ~redundant_entries(problem, x, support)
            x = restrict(problem, x * support, independent) + x * ~support
        squares = A.expand(squared(x)).reshape(-1, parts).sum(axis=1)
        kept = np.zeros(len(squares), bool)
        kept[np.argsort(-squares)[:size]] = True
        return restrict(problem, x, kept.repeat(parts)[A.columns] & (x != 0))

    def _unseen_ratio(self, A: Operator, estimate: Estimate) -> float:
        """Return the expected ‖x‖² at columns that are zero, over that at the others.

        Unknowns that A does not see are as likely to be non-zero as the others, as far
        as ``size`` leaves room for them.
        """
        measurements = self._measurements
        n_seen = len(measurements.user_indices(A.expand(np.ones(A.shape[1], bool))))
        ratio = measurements.n_unknowns / n_seen - 1
        if self._size is None:
            return ratio
        found = measurements.user_indices(A.expand(estimate.inclusion > 0.5))
        return min(ratio, max(self._size / max(len(found), 1) - 1, 0))


def _balancing_weights(A: Matrix, b: Array, rng: Generator) -> Array | None:
    """Return factors that give all rows one norm, or None if they should stay.

    If a row and its entry of b were multiplied by a large number, so was its noise, and
    the row should be scaled back. If instead a row is small because it measures little,
    as does a ray that grazes an image, its noise is like the others', and scaling would
    blow that up. Only b can tell the two cases apart.
    """
    norms = row_norms(A, rng, N_PROBES)
    if not (norms.all() and _are_uneven(norms)):
        return None
    # A few large columns make the rows uneven too. Scaling the columns undoes that.
    weights = norms.min() / norms
    for _ in range(3):
        columns = reciprocal(column_norms(scaled(A, rows=weights), rng))
        weights /= row_norms(scaled(A, columns, weights), rng)
        weights /= weights.max()
    if not _are_uneven(1 / weights) or _enlarges_noise(weights, b):
        return None
    return weights


def _enlarges_noise(weights: Array, values: Array) -> bool:
    """Tell whether b or a residual, once weighted, is larger where the weights are."""
    logs, weighted = np.log(weights), weights * values
    enlarged = logs > logs.mean()
    squares = squared(weighted / (abs(weighted).max() or 1.0))
    by_chance = fdtri(enlarged.sum(), (~enlarged).sum(), 1 - SIGNIFICANCE)
    excess = max(MAX_EXCESS, by_chance)
    return bool(squares[enlarged].mean() > excess * squares[~enlarged].mean())


def _are_uneven(sizes: Array) -> bool:
    logs = 2 * (np.log(sizes) - np.log(sizes.max()))
    return bool(np.log(np.exp(logs).mean()) - logs.mean() > np.log(MAX_UNEVENNESS))
