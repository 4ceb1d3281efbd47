"""Stopping rules: three ways to estimate an error from the gradient g = Aᵀb − H x.

The error of the fitted values is √(gᵀH⁻¹g), and that of x is ‖H⁻¹g‖. The rules differ
in what they know of H⁻¹.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._design.design import Design
from ..._utils.linalg import product
from ..._utils.numerics import EPS, ROUNDING_MARGIN, reciprocal
from ..._utils.typing import Array

# A fit that rounding stops counts as converged if its fitted values are this close. A
# condition number of 1e10 explains that much.
MAX_ROUNDING_ERROR = 1e-6
# Coefficients are allowed this multiple of the error of the fitted values.
COEF_SLACK = 100
# The sketch may stretch a direction, and so understate its error, by this factor.
SKETCH_DISTORTION = 1.5
# This stands for the least singular value of A where nothing is known of it. The
# default tol then asks for a gradient as small as rounding allows.
ASSUMED_SINGULAR_VALUE = 1e-4
# A smaller penalty, on a column of unit norm, is too weak to decide among equal fits:
# its pull in the null space is lost in the rounding of the gradient.
MIN_DECISIVE_PENALTY = COEF_SLACK * ASSUMED_SINGULAR_VALUE**2
# Within this multiple of its estimated rounding, an error that stalls is final.
NEAR_ROUNDING = 1000


def row_norms(vectors: Array) -> Array:
    return np.sqrt(np.add.reduce(vectors * vectors, axis=-1))


def stopping_measure(fit_error: Array, coef_error: Array, coef_norm: Array) -> Array:
    """Return what is compared with tol, from the errors of fit and coefficients."""
    relative = coef_error * reciprocal(coef_norm + coef_error)
    return np.maximum(fit_error, relative / COEF_SLACK)


def is_stationary(design: Design, gradient: Array, allowed: float) -> bool:
    """Check the gradient in every column, even one that the preconditioner drops."""
    # A column's rounding shows in the gradients of all the columns that it depends on.
    limit = (allowed + design.column_noise.max()) * np.sqrt(design.diagonal)
    return bool((np.abs(gradient) <= limit).all())


def is_null_vector(probe: Array, noise: Array, fit: float, gradient: float) -> bool:
    """Tell a null vector from a probe that only has no gradient left.

    ``fit`` and ``gradient`` are the norms of A p and AᵀA p, for columns of unit norm
    with this rounding. A larger fit shows columns that are nearly dependent, as under
    one heavy row. The answer itself may then be wrong, with no gradient to show it.
    """
    # The probe began with entries near 1, which left their rounding behind.
    rounding = NEAR_ROUNDING * EPS * len(probe) ** 0.5 + row_norms(noise * probe)
    return bool(fit <= rounding + gradient / ASSUMED_SINGULAR_VALUE)


class Errors(NamedTuple):
    """One number for each target."""

    fit: Array  # The error of the fit, which decides if the measure stalls above tol.
    measure: Array  # This is compared with tol.


@dataclass
class StoppingRule:
    """Judges a point x by its gradient, in the coordinates of the preconditioner."""

    design: Design
    tol: float

    def errors(self, gradient: Array, x: Array) -> Errors:
        raise NotImplementedError

    def observe(self, directions: Array) -> None:
        """Take note of directions d with dᵀH d = 1."""

    def goal(self, x: Array, objective: Array) -> Array | float:
        """Return the measure to stop at."""
        return self.tol

    def _combine(self, fit_error: Array, x_error: Array, x: Array) -> Errors:
        error, norm = np.sqrt(np.square([x_error, x]) @ self.design.relative_scale**2)
        return Errors(fit_error, stopping_measure(fit_error, error, norm))


@dataclass
class EigenvalueRule(StoppingRule):
    """Bounds H⁻¹ by I / λ, for a known lower bound λ on the eigenvalues of H."""

    least_eigenvalue: float

    def errors(self, gradient: Array, x: Array) -> Errors:
        fit_error = row_norms(gradient) / self.least_eigenvalue**0.5
        return self._combine(fit_error, gradient / self.least_eigenvalue, x)


@dataclass
class SketchRule(StoppingRule):
    """Takes B Bᵀ for H⁻¹, where B is the basis of the sketch preconditioner."""

    basis: Array

    def errors(self, gradient: Array, x: Array) -> Errors:
        fit_error = SKETCH_DISTORTION * row_norms(gradient)
        return self._combine(fit_error, product(gradient, self.basis.T), x)


class GradientRule(StoppingRule):
    """Asks for a gradient near its rounding, since H may be singular or nearly so."""

    inverse_norm = 0.0  # a lower bound on ‖A⁺‖

    def observe(self, directions: Array) -> None:
        self.inverse_norm = max(self.inverse_norm, row_norms(directions).max())

    def errors(self, gradient: Array, x: Array) -> Errors:
        scaled = gradient * reciprocal(np.sqrt(self.design.diagonal))
        measure = row_norms(scaled) / ASSUMED_SINGULAR_VALUE
        # A gradient at its floor can still leave x far off, by up to ‖A⁺‖² ‖g‖.
        x_error = row_norms(gradient) * self.inverse_norm**2
        x_error /= np.maximum(row_norms(x), 1)
        return Errors(np.maximum(measure, x_error), measure)

    def goal(self, x: Array, objective: Array) -> Array:
        # Rounding in the gradient points into the null space too, and following it
        # would lead anywhere.
        from_sum = np.sqrt(objective * self.design.n_live_columns)
        from_residual = row_norms(x * np.sqrt(self.design.diagonal))
        rounding = ROUNDING_MARGIN * EPS * (from_sum + from_residual)
        return np.maximum(self.tol, rounding / ASSUMED_SINGULAR_VALUE)
