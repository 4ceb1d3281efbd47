"""What one call of ``fit`` or ``partial_fit`` works with."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.columns import ColumnSubset
from .._design.design import Design
from .._solvers.progress import Progress
from .._solvers.solution import Stop
from .._utils.typing import Array, Matrix
from .feature_groups import FeatureGroups


@dataclass
class Fit:
    """The user's data, the problem that it poses, and how the solver fares.

    The design leaves out the empty columns of a wide sparse X. Solvers know only its
    own ``columns``, and hold one row of coefficients for each target.
    """

    X: Matrix
    y: ArrayLike
    sample_weight: ArrayLike | None
    y_is_vector: bool
    dtype: np.dtype[Any]  # of the fitted attributes
    design: Design
    columns: ColumnSubset
    forced: Array  # masks the design's columns that are in every support
    progress: Progress
    earlier: dict[str, Any]  # the estimator's fitted attributes before this call
    stop: Stop = Stop.TOLERANCE
    groups: FeatureGroups | None = None

    def as_attribute(self, values: Array) -> Array:
        """Take values from the shape of a solver's coefficients to ``coef_``'s."""
        return self.columns.spread(values[0] if self.y_is_vector else values)

    def in_own_dtype(self, coef: Array) -> tuple[Array, Array]:
        """Return a solver's coefficients and their intercepts in ``dtype``."""
        intercept = self.design.intercept(coef)
        with np.errstate(over="ignore"):
            coef, intercept = coef.astype(self.dtype), intercept.astype(self.dtype)
        if not (np.isfinite(coef).all() and np.isfinite(intercept).all()):
            raise ValueError(f"The coefficients overflow {self.dtype}. Rescale X or y.")
        return coef, intercept
