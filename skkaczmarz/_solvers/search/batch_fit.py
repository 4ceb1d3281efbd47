"""The swaps, the proofs and the fits of many targets, each on its own support."""

import numpy as np

from ..._design.design import Design
from ..._kernels.exchange import Tableau
from ..._utils.numerics import ROUNDING_MARGIN
from ..._utils.typing import Array
from .branch_and_bound import WORK_PER_MILLISECOND
from .final_fit import target_noise
from .problem import Options, Problem
from .proof import Prover
from .quadratic import DEPENDENT_PIVOT, NEGLIGIBLE, RESOLUTION

# Up to this variance inflation, one step of iterative refinement is as accurate as QR.
MAX_INFLATION = 1e8
# A column whose loss would raise the objective by less may only fit rounding.
MIN_LOSS = 1e-11
# A descent needs a swap or two for each slot. Only rounding makes it go on and on.
MAX_SWAPS_PER_SLOT = 50
# An exact fit explains 1. A value above this shows that rounding has taken over.
MAX_EXPLAINED = 2
# A target's proof may take about as long as the random starts that it would spare.
PROOF_WORK = WORK_PER_MILLISECOND // 10


def descend_each(part: Problem, starts: Array) -> tuple[Array, Array]:
    """Swap from each target's row of ``starts`` to a local minimum among all columns.

    Return the supports as rows padded with −1, and the objectives before and after.
    """
    H, forced = part.quadratic.gram.whole(), part.forced
    capacity = max(starts.shape[1] + np.count_nonzero(forced), part.size)
    tableau = Tableau(
        H,
        H.diagonal().copy(),
        forced.view(np.uint8),
        1,
        capacity,
        part.positive,
        DEPENDENT_PIVOT,
        NEGLIGIBLE,
    )
    supports, explained = tableau.descend_each(
        part.quadratic.correlations.T[:, :, np.newaxis],
        part.n_optional,
        np.ascontiguousarray(starts),
        part.tol,
        MAX_SWAPS_PER_SLOT * part.size,
    )
    # An excess over 1 is rounding. The fit that follows finds the true objective.
    objectives = np.where(explained < MAX_EXPLAINED, np.maximum(1 - explained, 0), 1)
    return supports[:, : part.size], objectives


def prove_each(design: Design, part: Problem, starts: Array) -> tuple[Array, Array]:
    """Return each target's best support, padded with −1, and whether it is proved.

    The attempts end once most of them have failed.
    """
    quadratic, options = part.quadratic, Options(part.forced)
    supports, proved = np.full(starts.shape, -1), np.zeros(len(starts), bool)
    of_all = Prover(design, part, options)
    if (
        part.positive
        or not of_all.allowance(part, 0, PROOF_WORK)
        or of_all.hidden.is_in_doubt
    ):
        return supports, proved
    n_failed = 0
    for at, start in enumerate(starts):
        if 2 * n_failed > at + 1 or part.progress.cancelled:
            break
        own = quadratic._replace(correlations=quadratic.correlations[:, at : at + 1])
        tree = Prover(
            design, Problem(own, part.constraints, 0, part.progress), options
        ).tree
        found = tree.search(part.size, start=start[start >= 0], max_work=PROOF_WORK)
        if found.finished:
            supports[at, : len(found.supports[0])], proved[at] = found.supports[0], True
        n_failed += not found.finished
    return supports, proved


def fit_supports(design: Design, part: Problem, supports: Array) -> tuple[Array, Array]:
    """Return x on all columns, and a mask of the targets that need a QR fit.

    ``supports`` has a row for each target, padded with −1. The normal equations are
    solved, and corrected once by the gradient of the true residual.
    """
    of_targets = target_noise(design)[part.quadratic.targets]
    design, used = design.for_targets(part.quadratic.targets), supports >= 0
    inverses, rows = _inverse_blocks(part, supports), used.nonzero()[0]
    x = np.zeros((len(supports), design.n_columns))

    def correct(gradient: Array) -> Array:
        """Add H[S, S]⁻¹ g[S] to x, and return how far that lowers the objective."""
        g = np.take_along_axis(gradient, supports, 1) * used
        step = np.einsum("tij,tj->ti", inverses, g)
        x[rows, supports[used]] += step[used]
        return np.einsum("ti,ti->t", step, g)

    correct(part.quadratic.correlations.T)
    gradient, objectives = design.gradient(x)
    objectives -= correct(gradient)
    values = np.take_along_axis(x, supports, 1)
    inflations = np.diagonal(inverses, axis1=1, axis2=2)
    clear = (inflations > 0) & (inflations < MAX_INFLATION)
    clear &= values**2 > MIN_LOSS * inflations
    if part.positive:
        clear &= values > 0
    noise = np.abs(x) @ design.column_noise + of_targets
    return x, (used & ~clear).any(axis=1) | _may_lack_columns(
        part, x, objectives, noise
    )


def _inverse_blocks(part: Problem, supports: Array) -> Array:
    """Return each H[S, S]⁻¹, with the identity in the padding."""
    used, identity = supports >= 0, np.eye(supports.shape[1])
    blocks = part.quadratic.gram.whole()[
        supports[:, :, np.newaxis], supports[:, np.newaxis]
    ]
    blocks = np.where(used[:, :, np.newaxis] & used[:, np.newaxis], blocks, identity)
    # The ridge keeps a dependent column, let in by rounding, from raising an error.
    return np.linalg.inv(blocks + NEGLIGIBLE * identity)


def _may_lack_columns(
    part: Problem, x: Array, objectives: Array, noise: Array
) -> Array:
    """Mark the inexact fits with a free slot, which H may be too coarse to fill."""
    inexact = objectives > (ROUNDING_MARGIN * noise) ** 2
    n_idle = np.count_nonzero(part.forced & ~part.variables.live)
    has_room = np.count_nonzero(x, axis=1) < part.size - n_idle
    if part.positive:  # signs leave many slots free
        has_room &= objectives <= RESOLUTION
    return inexact & has_room
