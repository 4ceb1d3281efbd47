"""A model's summary in a few columns, by projection predictive selection.

The summary z of a model x is its projection onto those columns: it minimises

    (z − x)ᵀM (z − x),  M = AᵀA + ridge I,

the squared difference of their predictions on new rows, whose Gram matrix M estimates.
The columns are the first to enter the path of least angle regression towards x.

Piironen, Paasiniemi and Vehtari, "Projective inference in high-dimensional problems:
prediction and feature selection", Electronic Journal of Statistics 14(1), 2020. Efron,
Hastie, Johnstone and Tibshirani, "Least angle regression", Annals of Statistics, 2004.
"""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from ..._design.design import Design
from ..._design.gram import Gram
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array
from ..progress import Progress

# Relative to a column's squared norm, or to ‖A x‖² / ‖x‖² if that is less, as when the
# entries of x cancel. Without it the summary overfits few rows.
RIDGE = 0.1
# Cosines this near to 1 mark duplicates, and a step this near to 1 ends the path.
NEGLIGIBLE = 1e-9
# The path's columns predict better than the largest entries of x, which serve only if
# they lose this much less: if x is nearly that sparse already.
DECISIVE = 0.5


def summarise(
    design: Design, x: Array, size: int, forced: Array, progress: Progress
) -> tuple[Array, Array]:
    """Return each target's summary, and its squared distance from the model in M.

    The columns that ``forced`` masks are in every summary, and count towards ``size``.
    """
    (kept,) = forced.nonzero()
    places = max(size - len(kept), 0)
    summaries, losses, gram = x.copy(), np.zeros(len(x)), Gram(design)
    for target in np.flatnonzero(np.count_nonzero(x[:, ~forced], axis=1) > places):
        progress.report(f"summarising target {target + 1} in {size} columns")
        ridge, free = _choose_ridge(design, x[target]), x[target] * ~forced
        path = _entering_columns(design, free, ridge, (design.scale > 0) & ~forced)
        # A cancelled fit makes do with the largest entries.
        first = np.fromiter(islice(path, 0 if progress.cancelled else places), np.intp)
        largest = np.argsort(np.where(forced, 1, -abs(free)), kind="stable")[:places]
        project = partial(_project, design, gram, free + x[target] * forced, ridge)
        z, loss = project(np.r_[kept, largest])
        by_path, path_loss = project(np.r_[kept, first])
        if len(first) and loss >= DECISIVE * path_loss:
            z, loss = by_path, path_loss
        summaries[target], losses[target] = z, loss
    return _shrink_worse_than_mean(design, summaries), losses


def _choose_ridge(design: Design, x: Array) -> float:
    quotient = x @ _multiply(design, x, 0) / (x @ x)
    return max(RIDGE * min(float(quotient), 1), NEGLIGIBLE)


def _shrink_worse_than_mean(design: Design, z: Array) -> Array:
    """Replace a summary that fits its own rows worse than zero by its best multiple."""
    gradients, objectives = design.gradient(z)
    for target in np.flatnonzero(objectives > 1):
        squares = z[target] @ _multiply(design, z[target], 0)
        if squares > 0:
            z[target] *= max(1 + gradients[target] @ z[target] / squares, 0)
    return z


def _multiply(design: Design, vector: Array, ridge: float) -> Array:
    return design.curvature(vector[np.newaxis])[0] + ridge * vector


def _project(
    design: Design, gram: Gram, x: Array, ridge: float, columns: Array
) -> tuple[Array, float]:
    columns, z = columns[x[columns] != 0], np.zeros_like(x)
    block = gram.block(columns) + ridge * np.eye(len(columns))
    right = _multiply(design, x, ridge)[columns]
    z[columns] = call_interruptibly(
        np.linalg.solve, block, right, flops=len(block) ** 3
    )
    return z, float((z - x) @ _multiply(design, z - x, ridge))


def _entering_columns(
    design: Design, x: Array, ridge: float, free: Array
) -> Iterator[int]:
    """Yield the path's columns, from those that ``free`` masks.

    The duplicates of each give it their entries of x. Both arrays are changed.
    """
    correlations = _multiply(design, x, ridge)
    chosen: list[int] = []
    factor = np.zeros((0, 0))  # of M on the chosen columns, lower triangular
    column = int(np.where(free, abs(correlations), -1).argmax())
    while True:
        cosines = design.curvature(np.eye(1, len(x), column))[0]
        (duplicates,) = np.nonzero(free & (abs(cosines) > 1 - NEGLIGIBLE))
        column = int(duplicates.min(initial=column))
        cosines *= np.sign(cosines[column])
        total = x[duplicates] @ np.sign(cosines[duplicates])
        x[duplicates], x[column] = 0, total if len(duplicates) else x[column]
        free[duplicates] = free[column] = False
        yield column

        row = (
            solve_triangular(factor, cosines[chosen], lower=True)
            if chosen
            else cosines[:0]
        )
        factor = np.pad(factor, (0, 1))
        factor[-1] = np.append(row, np.sqrt(max(1 - row @ row, 0) + ridge))
        chosen.append(column)
        direction = np.zeros_like(x)
        direction[chosen] = cho_solve((factor, True), correlations[chosen])
        # A whole step takes the chosen correlations to zero. Go until another ties.
        rates, level = _multiply(design, direction, ridge), abs(correlations[column])
        gaps, speeds = level + [[-1], [1]] * correlations, level + [[-1], [1]] * rates
        steps = np.full(gaps.shape, np.inf)
        np.divide(gaps.clip(0), speeds, out=steps, where=free & (speeds > 0))
        column, step = int(steps.min(axis=0).argmin()), steps.min()
        if step > 1 - NEGLIGIBLE:
            return
        correlations -= step * rates
