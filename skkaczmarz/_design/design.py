"""The regression problem in the standard form that the solvers work in."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._data.store import Block, Store
from .._kernels import panels, passes
from .._kernels.rows import Rows
from .._utils.numerics import reciprocal, spans
from .._utils.typing import Array
from .moments import MAX_SQUARES, Moments, measure_store

# From this many vectors on, a pass is quicker as products of matrices.
MIN_PANEL_VECTORS = 7
# A kernel call multiplies at most about this many pairs, so that Ctrl-C is soon heard.
MULTIPLICATIONS_PER_CALL = 2**28


class Standardisation(NamedTuple):
    """How a task turns a block into rows of A and b, short of their weights."""

    shift: Array
    scale: Array
    target_columns: Array
    target_origin: Array
    target_offset: Array
    target_scale: Array

    def rows(self, block: Block) -> Rows:
        return Rows(block.X, self.shift, self.scale)

    def targets(self, y: Array) -> Array:
        return passes.standardised_targets(y.astype(float, copy=False), *self[2:])


@dataclass(frozen=True)
class Design:
    """Minimise ‖b − A x‖² + Σ penalty·x² for each target, without forming A or b.

    A is X, centred, with rows times the root of their weight and columns times
    ``scale``. At first the scale gives H = AᵀA + diag(penalty) a unit diagonal. A
    column of scale zero is out of the problem. Each b has unit norm or is zero.
    Solvers hold vectors as rows, one for each target.
    """

    store: Store
    standardisation: Standardisation
    alpha: float  # in the store's unit of weight, as the moments are
    fit_intercept: bool
    column_norms: Array  # of the centred, weighted X
    target_norms: Array
    moments: Moments
    target_moments: Moments
    dtype: np.dtype[Any]  # of the user's X, which explicit centring may have widened
    # If the rows are a factor of other data, this is the ``column_noise`` of that data.
    given_noise: Array | None = field(default=None, kw_only=True)

    @classmethod
    def measure(cls, store: Store, *, alpha: float, fit_intercept: bool) -> "Design":
        """Standardise the data in one pass, which raises on unusable values."""
        measured = measure_store(store, fit_intercept)
        return cls.of_moments(*measured, alpha, fit_intercept, store.dtype)

    @classmethod
    def of_moments(
        cls,
        store: Store,
        shift: Array,
        moments: Moments,
        of_y: Moments,
        alpha: float,
        fit_intercept: bool,
        dtype: np.dtype[Any],
    ) -> "Design":
        """Return the design of a store whose moments are known."""
        alpha = min(alpha / store.weight_unit, MAX_SQUARES)
        norms, target_norms = moments.norms(fit_intercept), of_y.norms(fit_intercept)
        standardisation = Standardisation(
            shift,
            unit_scale(norms, alpha),
            np.arange(store.n_targets),
            of_y.origin * fit_intercept,
            of_y.offset * fit_intercept,
            reciprocal(target_norms),
        )
        measured = norms, target_norms, moments, of_y, dtype
        return cls(store, standardisation, alpha, fit_intercept, *measured)

    @property
    def n_columns(self) -> int:
        return self.store.n_columns

    @property
    def n_targets(self) -> int:
        return len(self.target_norms)

    @property
    def coef_shape(self) -> tuple[int, int]:
        return self.n_targets, self.n_columns

    @property
    def scale(self) -> Array:
        return self.standardisation.scale

    @cached_property
    def relative_scale(self) -> Array:
        """Factors of at most 1 that put x in proportion to the user's coefficients."""
        return self.scale / self.scale.max()

    @cached_property
    def penalty(self) -> Array:
        return self.alpha * self.scale**2

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of H."""
        return (self.column_norms * self.scale) ** 2 + self.penalty

    @property
    def data_trace(self) -> float:
        """The trace of AᵀA."""
        return float(np.square(self.column_norms * self.scale).sum())

    @cached_property
    def n_live_columns(self) -> int:
        return int(np.count_nonzero(self.scale))

    @property
    def n_free_rows(self) -> int:
        """The most rank that the rows can give A."""
        return self.store.n_weighted_rows - self.fit_intercept

    @property
    def is_wide(self) -> bool:
        """Whether there are too few rows to determine the coefficients."""
        return self.n_free_rows < self.n_live_columns

    @property
    def max_rank(self) -> int:
        return min(self.n_free_rows, self.n_live_columns)

    @property
    def entries_per_row(self) -> float:
        return self.store.n_entries / self.store.n_rows

    @cached_property
    def column_noise(self) -> Array:
        """The rounding in X's own dtype, relative to each centred column's norm."""
        if self.given_noise is not None:
            return self.given_noise
        eps = float(np.finfo(self.dtype).eps)
        magnified = eps * self.moments.norms(False) * reciprocal(self.column_norms)
        # Values far from zero, such as timestamps, are often exact integers. The cap
        # keeps their columns from being taken for nothing but rounding.
        return np.minimum(magnified, eps**0.5)

    def rescaled(self, scale: Array) -> "Design":
        """Return the same problem in other coordinates, or on fewer columns."""
        return replace(self, standardisation=self.standardisation._replace(scale=scale))

    def with_common_scale(self, columns: Array) -> "Design":
        """Scale the masked columns alike, so that least norm means the user's."""
        columns = columns & (self.scale > 0)
        common = (np.mean(self.column_norms[columns] ** 2) + self.alpha) ** -0.5
        return self.rescaled(np.where(columns, common, self.scale))

    def with_alpha(self, alpha: float) -> "Design":
        """Return the problem with another penalty, in the same coordinates."""
        return replace(self, alpha=alpha)

    def with_user_alpha(self, alpha: float) -> "Design":
        """Return the design that this penalty, in the user's units, would give."""
        alpha = min(alpha / self.store.weight_unit, MAX_SQUARES)
        if alpha == self.alpha:
            return self
        return self.with_alpha(alpha).rescaled(unit_scale(self.column_norms, alpha))

    def for_targets(self, chosen: Array) -> "Design":
        """Return the problem of the targets at these indices."""
        standardisation = Standardisation(
            *self.standardisation[:2],
            *(values[chosen] for values in self.standardisation[2:]),
        )
        return replace(
            self,
            standardisation=standardisation,
            target_norms=self.target_norms[chosen],
        )

    def gradient(self, x: Array) -> tuple[Array, Array]:
        """Return Aᵀb − H x, half the downhill gradient, and the objective.

        This is one pass over X. Vectors beyond the targets have b = 0.
        """
        shape = (len(x), self.n_columns + 1)
        sums = self.store.total(
            _add_products, shape, self.standardisation, x * self.scale
        )
        products, squares = sums[:, :-1] * self.scale, sums[:, -1]
        if self.alpha:
            shrinkage = self.penalty * x
            return products - shrinkage, squares + (shrinkage * x).sum(axis=1)
        return products, squares

    def curvature(self, directions: Array) -> Array:
        """Return H d for each direction d, in one pass over X."""
        return -self.homogeneous.gradient(directions)[0]

    @cached_property
    def homogeneous(self) -> "Design":
        """The problem without targets, in which every vector has b = 0."""
        return self.for_targets(np.arange(0))

    def to_coef(self, x: Array) -> Array:
        """Return the coefficients in the user's units."""
        return x * self.scale * self.target_norms[:, np.newaxis]

    def from_coef(self, coef: Array) -> Array:
        """Return the point of these coefficients, or zero where it would overflow."""
        with np.errstate(all="ignore"):
            x = (
                coef
                * reciprocal(self.scale)
                * self.standardisation.target_scale[:, np.newaxis]
            )
            return np.where(x**2 < MAX_SQUARES, x, 0)

    def intercept(self, coef: Array) -> Array:
        """Return the best intercept for each row of coefficients."""
        means = self.standardisation.target_origin + self.standardisation.target_offset
        return (
            means - coef @ self.moments.mean
            if self.fit_intercept
            else np.zeros(coef.shape[:-1])
        )


def unit_scale(norms: Array, alpha: float) -> Array:
    """Return the scale that gives H a unit diagonal, and zero for a constant column."""
    return reciprocal(np.sqrt(norms**2 + alpha) * (norms > 0) if alpha else norms)


def _add_products(
    block: Block, out: Array, standardisation: Standardisation, vectors: Array
) -> None:
    rows, targets = standardisation.rows(block), standardisation.targets(block.y)
    per_call = max(MULTIPLICATIONS_PER_CALL // (block.X.size + len(block.y)), 16)
    for span in spans(len(vectors), per_call):
        kernel = passes if len(vectors[span]) < MIN_PANEL_VECTORS else panels
        products, squares = kernel.residual_products(
            rows, block.weights, np.ascontiguousarray(targets[:, span]), vectors[span]
        )
        out[span, :-1] += products
        out[span, -1] += squares
