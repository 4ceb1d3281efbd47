"""How the variance of a prediction's error grows with the row's distance from the data.

Cross-validation measures the size of that variance. This module gives its shape, which
is 1 for a typical new row. On a tall table the shape is that of least squares, 1 plus
the row's leverage. Elsewhere each column adds the square of its standardised value
times the posterior variance of its coefficient.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._data.standardised import squared_distances
from ..._design.design import Design
from ..._design.distinct import count_distinct_rows
from ..._design.orthogonal import OrthogonalSystem
from ..._utils.numerics import ENTRIES_PER_BATCH, reciprocal, spans
from ..._utils.typing import Array, Matrix

# The leverage needs a square matrix of the columns in the fitted model: 32 MB at most.
MAX_LEVERAGE_COLUMNS = 2048


class Spread(NamedTuple):
    """The variance ``base + Σ weights · z²`` of a row's error, for each target.

    z is the row's standardised ``columns``, times the ``directions`` if there are any.
    """

    columns: Array
    centres: Array
    scales: Array
    directions: Array | None
    base: Array  # (n_targets,)
    weights: Array  # (n_targets, entries of z)

    def variances(self, X: Matrix) -> Array:
        """Return an array with a row for each row of X and a column for each target."""
        columns, centres, scales, directions, base, weights = self
        if directions is None:
            return base + squared_distances(X, columns, centres, scales, weights)
        directions = directions * scales[:, np.newaxis]
        result = np.empty((X.shape[0], len(base)))
        for span in spans(len(result), ENTRIES_PER_BATCH // len(columns)):
            rows = X[span][:, columns]
            if sparse.issparse(rows):
                z = rows @ directions - centres @ directions
            else:
                z = (rows - centres) @ directions
            result[span] = z**2 @ weights.T
        return base + result

    def times(self, factors: Array) -> "Spread":
        """Return the spread with each target's variances multiplied by its factor."""
        weights = self.weights * factors[:, np.newaxis]
        return self._replace(base=self.base * factors, weights=weights)


def suits_leverage(design: Design, n_groups: float) -> bool:
    """Tell whether there are two distinct rows, and two groups, for each coefficient.

    With fewer, least squares is far less sure than the priors make the model.
    """
    n = design.n_live_columns
    enough = 2 * (n + 1)
    if not 0 < n <= MAX_LEVERAGE_COLUMNS or n_groups < enough:
        return False
    return count_distinct_rows(design, enough) >= enough


def spread_by_leverage(
    design: Design, system: OrthogonalSystem, design_effects: Array
) -> Spread:
    """Return the shape of the variance of least squares.

    For m observations and d coefficients, the leverage of a new Gaussian row averages
    about d / (m − d).
    """
    directions = system.columns(np.arange(system.n_columns)) / system.eigenvalues
    d = system.rank + design.fit_intercept
    m = np.maximum(system.n_observations / design_effects, d) + 1
    typical = m / (m - d)
    weights = np.outer(1 / (m * typical), np.ones(system.rank))
    base = (1 + design.fit_intercept / m) / typical
    return Spread(*_standardisation(design), directions, base, weights)


def spread_by_column(design: Design, variances: Array, shares: Array) -> Spread:
    """Return the shape that the coefficients' variances give, one row a target.

    On a typical row, the coefficients account for these ``shares`` of the variance.
    """
    weights = variances * (shares * reciprocal(variances.sum(axis=1)))[:, np.newaxis]
    return Spread(*_standardisation(design), None, 1 - weights.sum(axis=1), weights)


def _standardisation(design: Design) -> tuple[Array, Array, Array]:
    (live,) = design.scale.nonzero()
    centres = design.moments.mean * design.fit_intercept
    return live, centres[live], design.scale[live] * design.moments.weight**0.5
