"""Exchanges of columns that lower the objective, until no single one does."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._kernels.exchange import MIN_PIVOT, NEGLIGIBLE, best_swap_gains
from ..._utils.typing import Array
from .problem import Problem, Subset, Workspace, strengths, strongest

# The outside columns that a round considers, besides as many as the support has.
SPARE_CANDIDATES = 30
# Swaps in a row that may fail before a walk ends.
PATIENCE = 20
# Above this many multiplications for the support's rows of H, gradients go first.
COSTLY_ROWS = 2**26
# Gram matrices misjudge the swaps of a column with less of an independent part.
NEAR_SPAN = 10 * MIN_PIVOT


class Outcome(NamedTuple):
    """Where a start ended, with the relative fall of the objective in each round."""

    subset: Subset
    history: list[float]
    n_steps: int = 0


class Projection(NamedTuple):
    """All columns projected on the span of those in a subset S."""

    rows: Array  # H[S, :]
    root: Array  # H[S, S]⁻¹ = root rootᵀ
    along: Array  # coordinates in an orthonormal basis of the span
    independent: Array  # the squared norm of each column's part outside it


def polish(problem: Problem, subset: Subset) -> Outcome:
    """Run the rounds of a start after its first, which gave ``subset``."""
    history = [0.0 if subset.exact else 1.0]
    by_gradient = _rows_are_costly(problem)
    while history[-1] > problem.tol and len(history) < problem.max_rounds:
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
    independent = _project(problem, subset.columns).independent
    (spanned,) = np.nonzero((independent <= NEAR_SPAN) & (problem.design.scale > 0))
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
    """Offer the columns that best match the residual."""
    scores = strengths(problem.gradient(subset), problem.positive)
    scores[subset.columns] = scores[problem.design.scale == 0] = -np.inf
    count = problem.size - len(subset.columns) + problem.size // 2 + SPARE_CANDIDATES
    patience = PATIENCE if problem.refits_are_cheap else 0
    return _exchange(problem, subset, strongest(scores, count), patience)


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
    if np.count_nonzero(~forced) < problem.n_free:
        gains[:-1] = -np.inf
    else:
        gains[-1, ~problem.forced] = -np.inf
    swaps = strongest(gains.ravel(), SPARE_CANDIDATES)
    places, entrants = np.unravel_index(swaps, gains.shape)
    workspace, best = Workspace(problem, np.union1d(columns, entrants)), subset
    for place, entrant in zip(places, entrants, strict=True):
        kept = columns[np.arange(len(columns)) != place]
        fit = workspace.fit(np.union1d(kept, entrant), MIN_PIVOT)
        if fit.beats(best, problem.tol):
            best = fit
    return best


def _signed_gains(problem: Problem, subset: Subset, target: int) -> Array:
    """Return a target's gain by place and entrant. The last row vacates no place."""
    (used,) = subset.x[:, target].nonzero()
    x = subset.x[used, target]
    rows, root, along, independent = _project(problem, subset.columns[used])
    # Coordinates along the direction that the span loses with each place.
    links = np.zeros((len(subset.columns) + 1, problem.design.n_columns))
    lost, deviations = np.zeros((len(links), 1)), np.sqrt(strengths(root, False))
    links[used] = root @ along / deviations[:, np.newaxis]
    lost[used, 0] = x / deviations
    gradient = problem.correlations[:, target] - x @ rows + links * lost
    independent = np.maximum(independent + links**2, MIN_PIVOT)
    return np.maximum(gradient, 0) ** 2 / independent - lost**2


def _swap_round(problem: Problem, subset: Subset) -> Subset:
    """Offer the columns with the best swaps, and walk on past the local minimum."""
    gains, losses = _weigh_swaps(problem, subset)
    candidates = strongest(gains, problem.size + SPARE_CANDIDATES)
    promising = gains.max() > problem.tol * subset.objective + NEGLIGIBLE
    if not problem.refits_are_cheap:
        if not promising:
            return subset
        # Offer about as many as could each displace a different column.
        pairs = zip(gains[candidates], losses, strict=False)
        count = sum(gain > loss - losses[0] for gain, loss in pairs)
        candidates = candidates[: count + count // 2 + 1]
    better = _exchange(problem, subset, candidates, PATIENCE)
    if promising and not better.beats(subset, problem.tol):  # rounding misled the walk
        return _exchange(problem, subset, candidates[:1], patience=1)
    return better


def _exchange(
    problem: Problem, subset: Subset, candidates: Array, patience: int
) -> Subset:
    """Swap candidates in one at a time; then add many at once, prune and swap."""
    workspace = Workspace(problem, np.concatenate([subset.columns, candidates]))
    workspace.enter(subset.columns)
    workspace.walk(patience)
    workspace.enter(candidates[: max(problem.max_width - problem.size, 0)])
    workspace.walk(patience)
    return workspace.best()


def _project(problem: Problem, columns: Array) -> Projection:
    rows, root = problem.gram.rows(columns), np.empty((0, 0))
    if len(columns):
        root = lapack.dtrtri(lapack.dpotrf(rows[:, columns])[0])[0]
    along = root.T @ rows
    independent = problem.design.diagonal - strengths(along.T, False)
    return Projection(rows, root, along, independent)


def _weigh_swaps(problem: Problem, subset: Subset) -> tuple[Array, Array]:
    """Return what each column gains by its best way in, and what the places cost.

    The gain is -inf if there is no way in. The costs of vacating a place ascend.
    """
    columns, x = subset.columns, np.ascontiguousarray(subset.x)
    rows, root, along, independent = _project(problem, columns)
    gradient, variances = problem.correlations - rows.T @ x, strengths(root, False)
    forced, positive = problem.forced[columns], problem.positive
    gains = best_swap_gains(
        root @ along,
        variances,
        x,
        forced.view(np.uint8),
        independent,
        gradient,
        positive,
    )
    losses = np.sort((strengths(x, False) / variances)[~forced])
    room = problem.n_free - len(losses)
    (free,) = np.nonzero((problem.forced | (room > 0)) & (independent > MIN_PIVOT))
    gains[free] = strengths(gradient[free], positive) / independent[free]
    gains[columns] = -np.inf
    return gains, np.concatenate([np.zeros(room), losses])
