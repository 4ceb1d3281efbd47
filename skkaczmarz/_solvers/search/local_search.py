"""Local search by exchanges of variables, until no single swap lowers the objective.

A round takes the variables with the best swaps as its working set, and runs a tabu
search there. The working set of a narrow table holds all variables.
"""

from math import ceil

import numpy as np

from ..._kernels.largest import top_indices
from ..._utils.typing import Array
from .problem import Outcome, Problem, Proposal
from .quadratic import DEPENDENT_PIVOT, NEGLIGIBLE
from .swap_gains import weigh_signed_swaps, weigh_swaps
from .variables import Groups
from .working_set import Subset

# The outside variables that a round considers, besides as many as the support has.
SPARE_CANDIDATES = 30
# For a small support a round considers this many columns, with twice the patience. On
# wide real tables, that lowers the objective more than further starts in the same time.
SMALL_SUPPORT_CANDIDATES = 200
# It also searches from this many random subsets of them, each of which costs a
# fiftieth of the round. That finds as much as twice the starts would.
SMALL_SUPPORT_RESTARTS = 8
# Candidate groups beyond the first may have this many columns, which bounds their block
# of H to about 32 MiB.
MAX_CANDIDATE_COLUMNS = 2048
# A tabu search ends when this many swaps in a row have set no record.
PATIENCE = 20
# Among few variables, many short searches find the optimum sooner than a few long ones.
SHORT_PATIENCE = 2
# If the support's rows of H need more multiplications than this, the first rounds
# choose their candidates by the gradient. That saves a quarter of a 2,000×20,000 fit.
COSTLY_ROWS = 2**26


def local_search(problem: Problem, proposal: Proposal) -> Outcome:
    """Run the rounds of a start after its first, which made the proposal."""
    subset, progress, tol = proposal.subset, problem.progress, problem.tol
    history, visited = [0.0 if subset.exact else 1.0], problem.visited
    by_gradient = rows_are_costly(problem)
    while history[-1] > tol and len(history) < progress.max_iter:
        if progress.cancelled:
            break
        if progress.label and not problem.refits_are_cheap:
            progress.report(
                f"round {len(history)}, relative objective {subset.objective:.6g}"
            )
        if by_gradient:
            better = _gradient_round(problem, subset)
            # Once these rounds stop gaining, full ones take over if memory allows.
            by_gradient = better.beats(subset, tol) or not rows_fit(problem)
        if not by_gradient:
            key = subset.variables.tobytes()
            better = visited[key] = visited.get(key) or _round(problem, subset)
        fall = 0.0
        if better is not subset and better.beats(subset, tol):
            fall, subset = 1 - better.objective / subset.objective, better
        history.append(0.0 if subset.exact else fall)
    converged = history[-1] <= tol or visited.get(subset.variables.tobytes()) is subset
    return Outcome(subset, proposal.kind, proposal.n_steps, history, converged)


def resume(problem: Problem, variables: Array, kind: str) -> Outcome:
    """Improve the support of another fit."""
    return local_search(problem, Proposal(problem.refit(variables), kind))


def search_from_random(problem: Problem, count: int, seed: int) -> Subset:
    """Return the best of the searches of a narrow table from so many random subsets."""
    assert problem.whole is not None
    problem.whole.reset(problem.n_optional)
    problem.whole.tabu.descend_from_random(count, SHORT_PATIENCE, seed, problem.tol)
    return _note_minimum(problem, problem.whole.best())


def count_restarts(problem: Problem) -> int:
    """Return the random subsets of a round's candidates. For groups they do not pay."""
    cheap = problem.has_small_support and problem.refits_are_cheap
    return (
        0 if isinstance(problem.variables, Groups) else SMALL_SUPPORT_RESTARTS * cheap
    )


def rows_fit(problem: Problem) -> bool:
    """Tell whether there is memory for the support's rows of H."""
    fit = problem.n_chosen_columns <= problem.quadratic.gram.max_rows
    return fit or problem.whole is not None


def rows_are_costly(problem: Problem) -> bool:
    """Tell whether to put off the support's rows of H until the support has settled.

    On tall data the first support is nearly the last, so its rows are worth their cost.
    """
    if problem.whole is not None:
        return False
    m, n = problem.quadratic.n_rows, problem.variables.n_columns
    costly = m < n and problem.n_chosen_columns * m * n > COSTLY_ROWS
    return costly or not rows_fit(problem)


def _round(problem: Problem, subset: Subset) -> Subset:
    """Return the best subset that one round of swaps reaches."""
    better = None
    if (whole := problem.whole) is not None:
        whole.reset(problem.n_optional)
        whole.tabu.descend(subset.variables, SHORT_PATIENCE, problem.tol)
        found = whole.tabu.best()
        unmoved = found.tobytes() == subset.variables.tobytes()
        better = subset if unmoved else _note_minimum(problem, whole.fit(found))
    # Only rounding, among nearly dependent columns, makes a search end below its start.
    if better is None or (better is not subset and subset.beats(better, problem.tol)):
        better = _swap_round(problem, subset)
    if _has_mixed_signs(problem) and not better.beats(subset, problem.tol):
        return _signed_round(problem, subset)
    return better


def _note_minimum(problem: Problem, subset: Subset) -> Subset:
    """Save a round for the end of a search among all variables, as no swap gains."""
    if len(subset.columns) and not _has_mixed_signs(problem):
        problem.visited[subset.variables.tobytes()] = subset
    return subset


def _has_mixed_signs(problem: Problem) -> bool:
    """Tell whether signs may keep each target to its own part of a joint support."""
    return problem.positive and len(problem.quadratic.targets) > 1


def _gradient_round(problem: Problem, subset: Subset) -> Subset:
    """Run a tabu search among the variables that best match the residual."""
    room = problem.size - len(subset.variables)
    candidates = problem.best_matches(
        subset, room + problem.size // 2 + SPARE_CANDIDATES
    )
    patience = PATIENCE if problem.refits_are_cheap else 0
    return _exchange(problem, subset, candidates, patience)


def _swap_round(problem: Problem, subset: Subset) -> Subset:
    """Run a tabu search among the variables with the best swaps."""
    gains, losses = weigh_swaps(problem, subset)
    count, patience = problem.size + SPARE_CANDIDATES, PATIENCE
    if problem.has_small_support and problem.refits_are_cheap:
        width = problem.variables.mean_width  # A swap of groups costs so much more.
        count = max(count, int(SMALL_SUPPORT_CANDIDATES / width))
        patience = ceil(2 * PATIENCE / width)
    candidates = top_indices(gains, count)
    promising = gains.max() > problem.tol * subset.objective + NEGLIGIBLE
    if not (promising or problem.refits_are_cheap):
        return subset
    if losses is not None and not problem.refits_are_cheap:
        # Take about as many as could each displace a different column.
        pairs = zip(gains[candidates], losses, strict=False)
        count = sum(gain > loss - losses[0] for gain, loss in pairs)
        candidates = candidates[: count + count // 2 + 1]
    better = _exchange(problem, subset, candidates, patience, count_restarts(problem))
    if promising and not better.beats(subset, problem.tol):
        # Nearly dependent candidates misled the tableau, so try the best alone.
        return _exchange(problem, subset, candidates[:1], patience=1)
    return better


def _exchange(
    problem: Problem,
    subset: Subset,
    candidates: Array,
    patience: int,
    n_restarts: int = 0,
) -> Subset:
    """Swap candidates in one at a time; then add many at once, prune and swap."""
    if isinstance(problem.variables, Groups):
        n_columns = problem.variables.widths[candidates[1:]].cumsum()
        candidates = candidates[: 1 + n_columns.searchsorted(MAX_CANDIDATE_COLUMNS)]
    working_set = problem.working_set(np.concatenate([subset.variables, candidates]))
    working_set.enter(subset.variables)
    working_set.tabu.run(patience)
    room = max(problem.max_refitted - problem.size, 0)
    working_set.enter(candidates[: min(room, problem.size + SPARE_CANDIDATES)])
    working_set.tabu.run(patience)
    best = working_set.best()
    if not n_restarts or best.exact:
        return best
    # The seed follows from the subset, so that a round always leads to the same end.
    seed = int(subset.variables.sum())
    working_set.tabu.descend_from_random(n_restarts, SHORT_PATIENCE, seed, problem.tol)
    other = working_set.best()
    return other if other.beats(best, problem.tol) else best


def _signed_round(problem: Problem, subset: Subset) -> Subset:
    """Refit the likeliest swaps, when signs keep each target to part of the support.

    A tableau cannot judge those, for it fits every target on every column.
    """
    columns, forced = subset.columns, problem.forced[subset.columns]
    gains = np.zeros((len(columns) + 1, problem.variables.n_columns))
    for target in range(subset.x.shape[1]):
        gains += weigh_signed_swaps(problem, subset, target)
    gains[np.flatnonzero(forced)] = gains[:, columns] = -np.inf
    if np.count_nonzero(~forced) < problem.n_optional:
        gains[:-1] = -np.inf
    else:
        gains[-1, ~problem.forced] = -np.inf
    swaps = top_indices(gains.ravel(), SPARE_CANDIDATES)
    slots, entering_columns = np.unravel_index(swaps, gains.shape)
    working_set = problem.working_set(np.append(columns, entering_columns))
    best = subset
    for slot, entering in zip(slots, entering_columns, strict=True):
        swapped = np.union1d(columns[np.arange(len(columns)) != slot], entering)
        fit = working_set.fit(
            working_set.members.searchsorted(swapped), DEPENDENT_PIVOT
        )
        if fit.beats(best, problem.tol):
            best = fit
    return best
