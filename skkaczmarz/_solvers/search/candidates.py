"""Sources of candidate supports besides SRK."""

from collections import deque
from collections.abc import Iterator
from math import ceil, comb

import numpy as np
from numpy.random import Generator

from .linalg import squared_norms, top_indices
from .problem import Candidate, Problem
from .srk import LONG_SCHEDULE, srk_candidates
from .working_set import descend_each, refit_and_prune

# VAMP's ranking is refitted with this fraction more columns than the support has.
VAMP_SLACK = 0.5
# Random subsets may do this much work, at k²n each, up to the second number of them.
RANDOM_WORK, MAX_RANDOM_SUBSETS = 2**19, 256
# Matching pursuit takes several columns at a time rather than make more passes.
MAX_PURSUIT_PASSES = 64


def vamp_candidates(problem: Problem, rng: Generator) -> Iterator[Candidate]:
    """Yield the largest posterior means under a Gaussian prior, then a bimodal one.

    The second suits coefficients of nearly equal size. A round of vector approximate
    message passing projects onto all rows as one block, so it counts a step for each.
    """
    vamp, n_steps = problem.data.vamp(), 0
    if vamp is None:  # the rows are too many to factorise
        yield from srk_candidates(LONG_SCHEDULE, None, problem, rng)
        return
    for bimodal in (False, True):
        rounds = vamp.iterates(problem.targets, problem.size, bimodal=bimodal)
        n_rounds, x = deque(enumerate(rounds, 1), maxlen=1).pop()
        n_steps += n_rounds * len(x) * problem.design.store.n_weighted_rows
        width = ceil((1 + VAMP_SLACK) * problem.size)
        yield Candidate(problem.largest_columns(x, width), n_steps)


def random_candidates(problem: Problem, rng: Generator) -> Iterator[Candidate]:
    """Yield the best of the local minima that swaps reach from many random subsets.

    On strongly correlated columns, all runs of SRK end near the same support, so their
    agreement proves little. These subsets owe nothing to the data.
    """
    n, size = problem.design.n_columns, problem.size
    count = min(ceil(RANDOM_WORK / (size**2 * n)), MAX_RANDOM_SUBSETS, comb(n, size))
    starts = rng.random((max(count, 1), n)).argsort()[:, : problem.n_optional]
    shape = (len(starts), *problem.correlations.shape)
    correlations = np.broadcast_to(problem.correlations, shape)
    subsets, (_, objectives) = descend_each(problem, correlations, starts)
    best = subsets[objectives.argmin()]
    yield Candidate(best[best >= 0])


def correlated_candidates(problem: Problem, rng: Generator) -> Iterator[Candidate]:
    """Yield the columns that best match the targets, which costs next to nothing."""
    correlations = problem.data.correlations[problem.targets]
    yield Candidate(problem.largest_columns(correlations, problem.size))


def pursuit_candidates(problem: Problem, rng: Generator) -> Iterator[Candidate]:
    """Yield the support of orthogonal matching pursuit.

    It adds the column that best matches the residual, and refits. Where a column has
    few entries, few rows involve it, and row projections rank it badly.
    """
    subset = refit_and_prune(problem, np.arange(0))
    n_added = ceil(problem.size / MAX_PURSUIT_PASSES)
    for _ in range(ceil(problem.n_optional / n_added)):
        scores = squared_norms(problem.gradient(subset), problem.positive)
        scores[subset.columns] = -np.inf
        columns = np.append(subset.columns, top_indices(scores, n_added))
        subset = refit_and_prune(problem, columns)
        if subset.exact:
            break
    yield Candidate(subset.columns)
