"""Local search by exchanges of variables, until no single swap lowers the objective.

A round takes the variables with the best swaps as its working set, and runs a tabu
search there. The working set of a narrow problem holds all variables.
"""

import numpy as np

from ..._utils.typing import Array
from .linalg import top_indices
from .problem import MIN_PIVOT, NEGLIGIBLE, Outcome, Problem, Proposal, Subset
from .swaps import weigh_column_swaps, weigh_group_swaps, weigh_signed_swaps
from .variables import Groups
from .working_set import WorkingSet, open_working_set

# The outside variables that a round considers, besides as many as the support has.
SPARE_CANDIDATES = 30
# For a small support a round considers this many columns, with twice the patience. On
# wide real tables, that lowers the objective more than further starts in the same time.
SMALL_SUPPORT_CANDIDATES = 200
# Candidate groups beyond the first may have this many columns, which bounds their block
# of H to about 32 MiB.
MAX_CANDIDATE_COLUMNS = 2048
# A tabu search ends when this many swaps in a row have set no record.
PATIENCE = 20
# If the support's rows of H need more multiplications than this, the first rounds
# choose their candidates by the gradient, which needs only one pass over X.
COSTLY_ROWS = 2**26


def local_search(problem: Problem, proposal: Proposal) -> Outcome:
    """Run the rounds of a start after its first, which made the proposal."""
    subset, progress = proposal.subset, problem.progress
    history, by_gradient = [0.0 if subset.exact else 1.0], rows_are_costly(problem)
    while history[-1] > problem.tol and len(history) < progress.max_iter:
        if progress.cancelled:
            break
        if not problem.refits_are_cheap:
            progress.report(
                f"round {len(history)}, relative objective {subset.objective:.6g}"
            )
        better = _gradient_round(problem, subset) if by_gradient else subset
        if not better.beats(subset, problem.tol) and rows_fit(problem):
            key, by_gradient = subset.variables.tobytes(), False
            better = problem.visited.get(key) or _full_round(problem, subset)
            problem.visited[key] = better
        fall = 0.0
        if better.beats(subset, problem.tol):
            fall, subset = 1 - better.objective / subset.objective, better
        history.append(0.0 if subset.exact else fall)
    return Outcome(subset, proposal.kind, proposal.n_steps, history)


def search_from_each(
    working_set: WorkingSet,
    starts: Array,
    patience: int,
    *,
    n_random: int = 0,
    enough: int = 1,
    seed: int = 0,
) -> tuple[Subset, int]:
    """Run a tabu search among all variables from each start, and from random ones.

    Stop once ``enough`` agree. Return the best subset, and the number of the first
    search that reached it. No swap improves it, which is noted to save it a round.
    """
    problem = working_set.problem
    winner = working_set.tabu.run_from_each(
        starts, patience, n_random, enough, seed, problem.tol
    )
    best = working_set.best()
    if len(best.columns) and not _has_mixed_signs(problem):
        problem.visited[best.variables.tobytes()] = best
    return best, winner


def rows_fit(problem: Problem) -> bool:
    """Tell whether there is memory for the support's rows of H."""
    return problem.n_chosen_columns <= problem.gram.max_rows


def rows_are_costly(problem: Problem) -> bool:
    """Tell whether to put off the support's rows of H until the support has settled.

    On tall data the first support is nearly the last, so its rows are worth their cost.
    """
    m, n = problem.design.store.n_weighted_rows, problem.design.n_columns
    work = problem.n_chosen_columns * m * n
    costly = m < n and work > COSTLY_ROWS and not problem.data.is_narrow
    return costly or not rows_fit(problem)


def _has_mixed_signs(problem: Problem) -> bool:
    """Tell whether signs may keep each target to its own part of a joint support."""
    return problem.positive and len(problem.targets) > 1


def _gradient_round(problem: Problem, subset: Subset) -> Subset:
    """Run a tabu search among the variables that best match the residual."""
    scores = problem.scores(problem.gradient(subset))
    scores[subset.variables] = -np.inf
    room = problem.size - len(subset.variables)
    candidates = top_indices(scores, room + problem.size // 2 + SPARE_CANDIDATES)
    patience = PATIENCE if problem.refits_are_cheap else 0
    return _exchange(problem, subset, candidates, patience)


def _full_round(problem: Problem, subset: Subset) -> Subset:
    """Weigh every swap of one variable for another."""
    better = None
    if problem.data.is_narrow:
        start = subset.variables[np.newaxis]
        better, _ = search_from_each(open_working_set(problem), start, PATIENCE)
    # Only rounding, among nearly dependent columns, makes a search end below its start.
    if better is None or subset.beats(better, problem.tol):
        better = _swap_round(problem, subset)
    if _has_mixed_signs(problem) and not better.beats(subset, problem.tol):
        return _signed_round(problem, subset)
    return better


def _swap_round(problem: Problem, subset: Subset) -> Subset:
    """Run a tabu search among the variables with the best swaps."""
    if isinstance(problem.variables, Groups):
        gains, losses = weigh_group_swaps(problem, subset)[0], None
    else:
        gains, losses = weigh_column_swaps(problem, subset)
    count, patience = problem.size + SPARE_CANDIDATES, PATIENCE
    if problem.has_small_support and problem.refits_are_cheap:
        count = max(count, int(SMALL_SUPPORT_CANDIDATES / problem.variables.mean_width))
        patience *= 2
    candidates = top_indices(gains, count)
    promising = gains.max() > problem.tol * subset.objective + NEGLIGIBLE
    if not (promising or problem.refits_are_cheap):
        return subset
    if losses is not None and not problem.refits_are_cheap:
        # Take about as many as could each displace a different column.
        pairs = zip(gains[candidates], losses, strict=False)
        count = sum(gain > loss - losses[0] for gain, loss in pairs)
        candidates = candidates[: count + count // 2 + 1]
    better = _exchange(problem, subset, candidates, patience)
    if promising and not better.beats(subset, problem.tol):
        # Nearly dependent candidates misled the tableau, so try the best alone.
        return _exchange(problem, subset, candidates[:1], patience=1)
    return better


def _exchange(
    problem: Problem, subset: Subset, candidates: Array, patience: int
) -> Subset:
    """Swap candidates in one at a time; then add many at once, prune and swap."""
    if isinstance(problem.variables, Groups):
        n_columns = problem.variables.widths[candidates[1:]].cumsum()
        candidates = candidates[: 1 + n_columns.searchsorted(MAX_CANDIDATE_COLUMNS)]
    working_set = open_working_set(problem, np.append(subset.variables, candidates))
    working_set.enter(subset.variables)
    working_set.tabu.run(patience)
    room = max(problem.max_refitted - problem.size, 0)
    working_set.enter(candidates[: min(room, problem.size + SPARE_CANDIDATES)])
    working_set.tabu.run(patience)
    return working_set.best()


def _signed_round(problem: Problem, subset: Subset) -> Subset:
    """Refit the likeliest swaps, when signs keep each target to part of the support.

    A tableau cannot judge those, for it fits every target on every column.
    """
    columns, forced = subset.columns, problem.forced[subset.columns]
    gains = np.zeros((len(columns) + 1, problem.design.n_columns))
    for target in range(len(problem.targets)):
        gains += weigh_signed_swaps(problem, subset, target)
    gains[np.flatnonzero(forced)] = gains[:, columns] = -np.inf
    if np.count_nonzero(~forced) < problem.n_optional:
        gains[:-1] = -np.inf
    else:
        gains[-1, ~problem.forced] = -np.inf
    swaps = top_indices(gains.ravel(), SPARE_CANDIDATES)
    slots, entering_columns = np.unravel_index(swaps, gains.shape)
    working_set = open_working_set(problem, np.append(columns, entering_columns))
    best = subset
    for slot, entering in zip(slots, entering_columns, strict=True):
        kept = columns[np.arange(len(columns)) != slot]
        fit = working_set.fit(np.union1d(kept, entering), MIN_PIVOT)
        if fit.beats(best, problem.tol):
            best = fit
    return best
