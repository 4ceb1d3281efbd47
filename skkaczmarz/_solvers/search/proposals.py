"""The ways besides SRK in which a start proposes supports."""

from collections import deque
from collections.abc import Iterator
from math import ceil

import numpy as np
from numpy.random import Generator

from .linalg import top_indices
from .problem import Problem, Proposal
from .working_set import refit_and_prune

# VAMP's ranking is refitted with this fraction more variables than the support has.
VAMP_SLACK = 0.5
# Matching pursuit takes several variables at a time rather than make more passes.
MAX_PURSUIT_PASSES = 64


def by_vamp(problem: Problem, rng: Generator) -> Iterator[Proposal]:
    """Propose the largest posterior means under a Gaussian prior, then a bimodal one.

    The second suits coefficients of nearly equal size. Nothing is proposed if the rows
    are too many to factorise.
    """
    if (vamp := problem.data.vamp()) is None:
        return
    for bimodal in (False, True):
        rounds = vamp.iterates(
            problem.targets, problem.n_chosen_columns, bimodal=bimodal
        )
        (x,) = deque(rounds, maxlen=1)
        largest = problem.largest_variables(x, ceil((1 + VAMP_SLACK) * problem.size))
        yield Proposal(refit_and_prune(problem, largest), "vamp")


def at_random(problem: Problem, rng: Generator) -> Iterator[Proposal]:
    """Propose a random subset.

    On strongly correlated columns, all runs of SRK end near the same support. A subset
    that owes nothing to the data lets the swaps explore elsewhere, and costs no pass.
    """
    (optional,) = np.nonzero(problem.variables.live & ~problem.forced)
    drawn = rng.choice(optional, min(problem.n_optional, len(optional)), replace=False)
    yield Proposal(refit_and_prune(problem, drawn), "random")


def by_correlation(problem: Problem, rng: Generator) -> Iterator[Proposal]:
    """Propose the variables that best match the targets, which needs no pass over X."""
    correlations = problem.data.correlations[problem.targets]
    largest = problem.largest_variables(correlations, problem.size)
    yield Proposal(refit_and_prune(problem, largest), "greedy")


def by_pursuit(problem: Problem, rng: Generator) -> Iterator[Proposal]:
    """Propose the support of orthogonal matching pursuit.

    It adds the variable that best matches the residual, and refits. Where a column has
    few entries, few rows involve it, and row projections rank it badly.
    """
    subset = refit_and_prune(problem, np.arange(0))
    n_added = ceil(problem.size / MAX_PURSUIT_PASSES)
    for _ in range(ceil(problem.n_optional / n_added)):
        scores = problem.scores(problem.gradient(subset))
        scores[subset.variables] = -np.inf
        variables = np.append(subset.variables, top_indices(scores, n_added))
        subset = refit_and_prune(problem, variables)
        if subset.exact:
            break
    yield Proposal(subset, "greedy")
