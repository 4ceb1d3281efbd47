"""Local search by exchanges of columns, until no single swap lowers the objective.

If S loses column i and gains column j, the objective falls by

    (g[j] + T[i, j] x[i] / v[i])² / (d[j] + T[i, j]² / v[i]) − x[i]² / v[i]

where T = H[S, S]⁻¹ H[S, :], v is the diagonal of H[S, S]⁻¹, g is the gradient, and d
holds the pivots. These are the updates of stepwise regression (Breaux, "On stepwise
multiple linear regression", 1967). A round takes the columns with the best swaps as its
working set, and runs a tabu search there.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels.exchange import best_swap_gains
from ..._utils.linalg import cholesky_upper, invert_upper, product
from ..._utils.typing import Array
from .linalg import squared_norms, top_indices
from .problem import MIN_PIVOT, NEGLIGIBLE, Problem, Subset
from .working_set import WorkingSet

# The outside columns that a round considers, besides as many as the support has.
SPARE_CANDIDATES = 30
# Swaps in a row that may fail before a tabu search ends.
PATIENCE = 20
# Above this many multiplications for the support's rows of H, gradients go first.
COSTLY_ROWS = 2**26
# Gram matrices misjudge the swaps of a column with a smaller pivot.
NEAR_SPAN = 10 * MIN_PIVOT


class Outcome(NamedTuple):
    """Where a start ended, with the relative fall of the objective in each round."""

    subset: Subset
    history: list[float]
    n_steps: int = 0


class Projection(NamedTuple):
    """All columns projected on the span of those in a subset S."""

    rows: Array  # H[S, :]
    inverse_factor: Array  # R⁻¹, where H[S, S] = RᵀR
    coordinates: Array  # in an orthonormal basis of the span
    pivots: Array  # the squared norm of each column's part outside it


def local_search(problem: Problem, subset: Subset) -> Outcome:
    """Run the rounds of a start after its first, which gave ``subset``."""
    history = [0.0 if subset.exact else 1.0]
    by_gradient, progress = _rows_are_costly(problem), problem.progress
    while history[-1] > problem.tol and len(history) < progress.max_iter:
        if progress.cancelled:
            break
        if not problem.refits_are_cheap:
            progress.report(
                f"round {len(history)}, relative objective {subset.objective:.6g}"
            )
        better = _gradient_round(problem, subset) if by_gradient else subset
        if not better.beats(subset, problem.tol) and _rows_fit(problem):
            key, by_gradient = subset.columns.tobytes(), False
            better = problem.visited.get(key) or _full_round(problem, subset)
            problem.visited[key] = better
        fall = 0.0
        if better.beats(subset, problem.tol):
            fall, subset = 1 - better.objective / subset.objective, better
        history.append(0.0 if subset.exact else fall)
    return Outcome(subset, history)


def spanned_columns(problem: Problem, subset: Subset) -> Array:
    """Return the subset's columns and the first that seem to lie in their span."""
    if not _rows_fit(problem) or (subset.exact and _rows_are_costly(problem)):
        return subset.columns
    pivots = _project(problem, subset.columns).pivots
    (spanned,) = np.nonzero((pivots <= NEAR_SPAN) & (problem.design.scale > 0))
    limit = 2 * problem.size + SPARE_CANDIDATES
    if subset.exact and len(spanned) > limit:  # it interpolates, as any subset would
        return subset.columns
    chosen = problem.forced[spanned] | (np.arange(len(spanned)) < limit)
    return np.union1d(subset.columns, spanned[chosen])


def _rows_fit(problem: Problem) -> bool:
    return problem.size <= problem.gram.max_rows


def _rows_are_costly(problem: Problem) -> bool:
    """Tell whether the rows of H cost many passes. On tall data few others follow."""
    m, n = problem.design.store.n_weighted_rows, problem.design.n_columns
    return not _rows_fit(problem) or (m < n and problem.size * m * n > COSTLY_ROWS)


def _gradient_round(problem: Problem, subset: Subset) -> Subset:
    """Run a tabu search among the columns that best match the residual."""
    scores = squared_norms(problem.gradient(subset), problem.positive)
    scores[subset.columns] = scores[problem.design.scale == 0] = -np.inf
    count = problem.size - len(subset.columns) + problem.size // 2 + SPARE_CANDIDATES
    patience = PATIENCE if problem.refits_are_cheap else 0
    return _exchange(problem, subset, top_indices(scores, count), patience)


def _full_round(problem: Problem, subset: Subset) -> Subset:
    """Weigh every swap of one column for another."""
    better = _swap_round(problem, subset)
    mixed_signs = problem.positive and len(problem.targets) > 1
    if mixed_signs and not better.beats(subset, problem.tol):
        return _signed_round(problem, subset)
    return better


def _signed_round(problem: Problem, subset: Subset) -> Subset:
    """Refit the likeliest swaps, when signs keep each target to part of the support.

    A tableau cannot judge those, for it fits every target on every column.
    """
    columns, forced = subset.columns, problem.forced[subset.columns]
    gains = np.zeros((len(columns) + 1, problem.design.n_columns))
    for target in range(len(problem.targets)):
        gains += _signed_gains(problem, subset, target)
    gains[np.flatnonzero(forced)] = gains[:, columns] = -np.inf
    if np.count_nonzero(~forced) < problem.n_optional:
        gains[:-1] = -np.inf
    else:
        gains[-1, ~problem.forced] = -np.inf
    swaps = top_indices(gains.ravel(), SPARE_CANDIDATES)
    slots, entering_columns = np.unravel_index(swaps, gains.shape)
    working_set = WorkingSet(problem, np.union1d(columns, entering_columns))
    best = subset
    for slot, entering in zip(slots, entering_columns, strict=True):
        kept = columns[np.arange(len(columns)) != slot]
        fit = working_set.fit(np.union1d(kept, entering), MIN_PIVOT)
        if fit.beats(best, problem.tol):
            best = fit
    return best


def _signed_gains(problem: Problem, subset: Subset, target: int) -> Array:
    """Return how far each swap lowers one target's objective, by the formula above.

    Entry [i, j] is for column j replacing the i-th of the subset; the extra last row is
    for adding j. The target is fitted only on the columns where its x is positive, so
    it loses nothing with any other column, and j gains only with a positive gradient.
    """
    (used,) = subset.x[:, target].nonzero()
    x = subset.x[used, target]
    rows, inverse_factor, coordinates, pivots = _project(problem, subset.columns[used])
    # Both T and x are divided by √v, and are zero for the columns not in use.
    T = np.zeros((len(subset.columns) + 1, problem.design.n_columns))
    scaled_x, deviations = np.zeros((len(T), 1)), np.sqrt(squared_norms(inverse_factor))
    T[used] = inverse_factor @ coordinates / deviations[:, np.newaxis]
    scaled_x[used, 0] = x / deviations
    gradient = problem.correlations[:, target] - x @ rows + T * scaled_x
    pivots = np.maximum(pivots + T**2, MIN_PIVOT)
    return np.maximum(gradient, 0) ** 2 / pivots - scaled_x**2


def _swap_round(problem: Problem, subset: Subset) -> Subset:
    """Run a tabu search among the columns with the best swaps."""
    gains, losses = _weigh_swaps(problem, subset)
    candidates = top_indices(gains, problem.size + SPARE_CANDIDATES)
    promising = gains.max() > problem.tol * subset.objective + NEGLIGIBLE
    if not problem.refits_are_cheap:
        if not promising:
            return subset
        # Take about as many as could each displace a different column.
        pairs = zip(gains[candidates], losses, strict=False)
        count = sum(gain > loss - losses[0] for gain, loss in pairs)
        candidates = candidates[: count + count // 2 + 1]
    better = _exchange(problem, subset, candidates, PATIENCE)
    if promising and not better.beats(subset, problem.tol):
        # Nearly dependent candidates misled the tableau, so try the best alone.
        return _exchange(problem, subset, candidates[:1], patience=1)
    return better


def _exchange(
    problem: Problem, subset: Subset, candidates: Array, patience: int
) -> Subset:
    """Swap candidates in one at a time; then add many at once, prune and swap."""
    working_set = WorkingSet(problem, np.concatenate([subset.columns, candidates]))
    working_set.enter(subset.columns)
    working_set.tabu.run(patience)
    working_set.enter(candidates[: max(problem.max_width - problem.size, 0)])
    working_set.tabu.run(patience)
    return working_set.best()


def _project(problem: Problem, columns: Array) -> Projection:
    rows, inverse_factor = problem.gram.rows(columns), np.empty((0, 0))
    if len(columns):
        inverse_factor = invert_upper(cholesky_upper(rows[:, columns])[0])
    coordinates = product(inverse_factor.T, rows)
    pivots = problem.design.diagonal - squared_norms(coordinates.T)
    return Projection(rows, inverse_factor, coordinates, pivots)


def _weigh_swaps(problem: Problem, subset: Subset) -> tuple[Array, Array]:
    """Return what each column gains by entering, and what it costs to vacate a slot.

    The gain is that of the best swap or addition, or -inf. The costs ascend.
    """
    columns, x = subset.columns, np.ascontiguousarray(subset.x)
    rows, inverse_factor, coordinates, pivots = _project(problem, columns)
    gradient = problem.correlations - rows.T @ x
    variances = squared_norms(inverse_factor)
    forced, positive = problem.forced[columns], problem.positive
    gains = best_swap_gains(
        product(inverse_factor, coordinates),
        variances,
        x,
        forced.view(np.uint8),
        pivots,
        gradient,
        positive,
        MIN_PIVOT,
    )
    losses = np.sort((squared_norms(x) / variances)[~forced])
    room = problem.n_optional - len(losses)
    (free,) = np.nonzero((problem.forced | (room > 0)) & (pivots > MIN_PIVOT))
    gains[free] = squared_norms(gradient[free], positive) / pivots[free]
    gains[columns] = -np.inf
    return gains, np.concatenate([np.zeros(room), losses])
