"""A model's summary in a few columns, by projection predictive selection.

The summary z of a model x is its projection onto those columns: it minimises

    (z − x)ᵀM (z − x),  M = AᵀA + RIDGE I,

the squared difference of their predictions on new rows, whose Gram matrix M estimates.
The columns are the first to enter the path of least angle regression towards x.

Piironen, Paasiniemi and Vehtari, "Projective inference in high-dimensional problems:
prediction and feature selection", Electronic Journal of Statistics 14(1), 2020. Efron,
Hastie, Johnstone and Tibshirani, "Least angle regression", Annals of Statistics, 2004.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.linalg import solve_triangular

from ..._design.design import Design
from ..._design.gram import Gram
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array
from ..progress import Progress

# Relative to a column's squared norm. Without it the summary overfits few rows.
RIDGE = 0.1
# Cosines this near to 1 mark duplicates, and a step this near to 1 ends the path.
NEGLIGIBLE = 1e-9
# The path's columns predict better than the largest entries of x, which serve only if
# they lose this much less: if x is nearly that sparse already.
DECISIVE = 0.5


def summarise(
    design: Design, x: Array, size: int, progress: Progress
) -> tuple[Array, Array]:
    """Return each target's summary, and its squared distance from the model in M."""
    summaries, losses, gram = x.copy(), np.zeros(len(x)), Gram(design)
    for target in np.flatnonzero(np.count_nonzero(x, axis=1) > size):
        progress.report(f"summarising target {target + 1} in {size} columns")
        merged = x[target].copy()
        path = _entering_columns(design, merged)
        # A cancelled fit makes do with the largest entries.
        first = np.fromiter(islice(path, 0 if progress.cancelled else size), np.intp)
        largest = np.argsort(-abs(merged), kind="stable")[:size]
        by_path, by_size = (_project(design, gram, merged, S) for S in (first, largest))
        best = (
            by_size if by_size[1] < DECISIVE * by_path[1] or not len(first) else by_path
        )
        summaries[target], losses[target] = best
    return summaries, losses


def _multiply(design: Design, vector: Array) -> Array:
    return design.curvature(vector[np.newaxis])[0] + RIDGE * vector


def _project(
    design: Design, gram: Gram, x: Array, columns: Array
) -> tuple[Array, float]:
    columns, z = columns[x[columns] != 0], np.zeros_like(x)
    block = gram.block(columns) + RIDGE * np.eye(len(columns))
    right = _multiply(design, x)[columns]
    z[columns] = call_interruptibly(
        np.linalg.solve, block, right, flops=len(block) ** 3
    )
    return z, float((z - x) @ _multiply(design, z - x))


def _entering_columns(design: Design, x: Array) -> Iterator[int]:
    """Yield the path's columns. The duplicates of each give it their entries of x."""
    correlations, free = _multiply(design, x), design.scale > 0
    chosen: list[int] = []
    factor = np.zeros((0, 0))  # of M on the chosen columns, lower triangular
    column = int(abs(correlations).argmax())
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
        factor[-1] = np.append(row, np.sqrt(1 + RIDGE - row @ row))
        chosen.append(column)
        direction, half = (
            np.zeros_like(x),
            solve_triangular(factor, correlations[chosen], lower=True),
        )
        direction[chosen] = solve_triangular(factor, half, lower=True, trans="T")
        # A whole step takes the chosen correlations to zero. Go until another ties.
        rates, level = _multiply(design, direction), abs(correlations[column])
        gaps, speeds = level + [[-1], [1]] * correlations, level + [[-1], [1]] * rates
        steps = np.full(gaps.shape, np.inf)
        np.divide(gaps.clip(0), speeds, out=steps, where=free & (speeds > 0))
        column, step = int(steps.min(axis=0).argmin()), steps.min()
        if step > 1 - NEGLIGIBLE:
            return
        correlations -= step * rates
