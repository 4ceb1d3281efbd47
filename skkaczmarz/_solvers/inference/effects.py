"""Least squares on a support: each effect, its error, and its line through y."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._data.memory import MemoryStore
from ..._design.design import Design
from ..._design.factor import least_norm_span, rank_cutoffs
from ..._utils.linalg import pivoted_qr
from ..._utils.numerics import EPS, MIN_PIVOT, ONLY_ROUNDING, reciprocal
from ..._utils.typing import Array


class Effect(NamedTuple):
    """A coefficient, or all that a group adds to the other chosen columns."""

    observed: float  # in standard errors: a t statistic, or the root of Wald's
    rank: int
    step: Array  # the change of y that adds 1 to ``observed``, and changes nothing else


class SupportFit:
    """Least squares on the dense, chosen columns ``X``, with positive weights.

    Vectors are kept as coordinates in Q, an orthonormal basis of the span of the
    centred and weighted columns, and y is scaled to unit norm.
    """

    def __init__(self, X: Array, y: Array, weights: Array, fit_intercept: bool) -> None:
        store = MemoryStore(X, y[:, np.newaxis], weights)
        design = Design.measure(store, alpha=0.0, fit_intercept=fit_intercept)
        self.varies = varies = design.scale > 0
        self._roots = roots = np.sqrt(weights / store.weight_unit)
        self._y_norm, norms = design.target_norms[0], design.column_norms[varies]
        self._units = design.scale * self._y_norm
        A = _standardise(X[:, varies], roots, fit_intercept, norms)
        b = _standardise(y, roots, fit_intercept, self._y_norm)
        self._cutoffs = rank_cutoffs(design.column_noise[varies])
        span = least_norm_span(A, norms, self._cutoffs) if varies.any() else np.eye(0)
        self._Q, R = np.linalg.qr(A @ span)
        self._columns, self._fitted = self._Q.T @ A, self._Q.T @ b
        # Each row gives a column's coefficient, the one of least norm, from the fit.
        self._contrasts = np.zeros((len(varies), len(R)))
        self._contrasts[varies] = linalg.solve_triangular(R, span.T, trans="T").T
        self._residuals = b - self._Q @ self._fitted
        self._leverages = (self._Q**2).sum(axis=1)
        self._leverages += fit_intercept * roots**2 / (roots @ roots)
        self.df = design.n_free_rows - len(R)
        self._check_noise_is_left(design)

    def _check_noise_is_left(self, design: Design) -> None:
        of_y = design.target_moments.norms(False) * reciprocal(design.target_norms)
        rounding = EPS * (of_y[0] + np.abs(self._contrasts @ self._fitted).sum())
        if self.df < 1 or np.linalg.norm(self._residuals) <= ONLY_ROUNDING * rounding:
            raise ValueError(
                "The chosen columns fit y exactly, so no residual is left from which "
                "to estimate the noise."
            )

    def measure_noise(self, held_out: Array | None) -> None:
        """Estimate the covariance of the fit, as HC3 does (MacKinnon and White, 1985).

        That allows for noise of unequal size, but is too small by chance where an
        effect rests on few rows. So no variance may be less than that of equal noise,
        which the ``held_out`` residuals of a cross-validation can raise.
        """
        spare = 1 - self._leverages
        self._least_variance = self._residuals @ self._residuals / self.df
        if held_out is not None:
            pooled = np.mean((held_out * self._roots / self._y_norm) ** 2)
            self._least_variance = max(self._least_variance, pooled)
        # A row that is fitted exactly, as the only one of its level is, shows no noise.
        left_out = self._residuals / np.maximum(spare, MIN_PIVOT)
        left_out[spare < MIN_PIVOT] = np.sqrt(self._least_variance)
        scaled = self._Q * left_out[:, np.newaxis]
        self._covariance = scaled.T @ scaled

    def coefficient(self, column: int) -> tuple[Effect, float]:
        """Return a varying column's effect, and its coefficient's standard error."""
        length = np.linalg.norm(self._contrasts[column])
        unit = self._contrasts[column] / length
        deviation = max(unit @ self._covariance @ unit, self._least_variance) ** 0.5
        effect = Effect(
            unit @ self._fitted / deviation, 1, self._in_y(unit * deviation)
        )
        return effect, deviation * length * self._units[column]

    def group(self, members: Array) -> Effect | None:
        """Return what the masked columns add to the others, if they add anything."""
        others = ~members[self.varies]
        basis = np.eye(len(self._fitted))
        if others.any():
            Q, _, _, rank = pivoted_qr(self._columns[:, others], self._cutoffs[others])
            basis = linalg.qr(Q[:, :rank])[0][:, rank:]
        variances, axes = np.linalg.eigh(basis.T @ self._covariance @ basis)
        basis = basis @ axes
        part = basis.T @ self._fitted
        length = np.sqrt(np.sum(part**2 / np.maximum(variances, self._least_variance)))
        if not length:
            return None
        return Effect(length, len(part), self._in_y(basis @ part / length))

    def _in_y(self, coordinates: Array) -> Array:
        return self._Q @ coordinates * self._y_norm / self._roots


def _standardise(values: Array, roots: Array, centre: bool, norms: Array) -> Array:
    """Return weighted columns of unit norm, or zeros for one that is constant."""
    values = values.astype(np.float64)
    for _ in range(2 if centre else 0):  # The second removes a large mean's rounding.
        values -= roots**2 @ values / (roots @ roots)
    return (values.T * roots).T * reciprocal(norms)
