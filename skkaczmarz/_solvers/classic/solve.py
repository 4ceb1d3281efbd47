"""Run RK or SRK on A x = b until a tolerance is met or the steps run out."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from ..._data.columns import MAX_KEPT_FRACTION, ColumnSubset
from ..._utils.typing import Array, Matrix
from .general import GeneralIteration
from .iteration import Iteration
from .options import StepOptions, Stopping, default_check_every, default_max_steps
from .probe import kept_rows_determine
from .start import GivenSystem, start
from .weak_rows import damp_needed

# The budget, the checks and the shrinking of SRK's support all count columns. From this
# width, where that means seconds, they do not count the empty ones of a sparse matrix.
MIN_WIDTH_TO_DROP_COLUMNS = 2**20


class FinishedRun(NamedTuple):
    """The fields of a ``KaczmarzResult``, and the damping that noisy weak rows need."""

    x: Array
    n_steps: int
    residual_norm: float | Array
    converged: bool
    needed_damp: float | None


def solve(
    problem: GivenSystem, options: StepOptions, stopping: Stopping, rng: Generator
) -> FinishedRun:
    """Run the iteration that suits the problem. The arguments are trusted."""
    # A prox may fill the empty columns, and may need them to know its image.
    columns = _few_occupied_columns(problem.A) if options.prox is None else None
    if columns is not None:
        return _solve_on_columns(columns, problem, options, stopping, rng)
    iteration = start(problem, options, rng)
    _run(iteration, stopping)
    x, residual_norm = iteration.x, iteration.residual_norm()
    converged = iteration.meets_tolerance(stopping.rtol, stopping.atol)
    needed_damp = None
    if isinstance(iteration, GeneralIteration) and options.quantile is not None:
        converged = converged and kept_rows_determine(
            iteration, problem, options, stopping
        )
    elif not converged:
        needed_damp = damp_needed(iteration, x, problem, options)
    return FinishedRun(x, iteration.n_steps, residual_norm, converged, needed_damp)


def _run(iteration: Iteration, stopping: Stopping) -> None:
    limits = [n for n in (iteration.step_limit, stopping.max_steps) if n is not None]
    max_steps = min(limits, default=default_max_steps(iteration.shape))
    iteration.step_limit = max_steps
    check_every = iteration.round_up(
        stopping.check_every or default_check_every(iteration.shape)
    )
    has_tolerance = stopping.rtol > 0 or stopping.atol > 0
    if not has_tolerance and stopping.callback is None:
        iteration.advance(max_steps)
    while (first := iteration.n_steps) < max_steps:
        if has_tolerance and iteration.meets_tolerance(stopping.rtol, stopping.atol):
            break
        iteration.advance(min(check_every, max_steps - first))
        if stopping.callback is not None and iteration.n_steps - first >= check_every:
            stopping.callback(iteration.x)


def _few_occupied_columns(A: Matrix) -> ColumnSubset | None:
    """Return the occupied columns of a very wide sparse A, if most are empty."""
    if not sparse.issparse(A) or A.shape[1] < MIN_WIDTH_TO_DROP_COLUMNS:
        return None
    n = A.shape[1]
    columns = ColumnSubset.occupied(A) if A.nnz else ColumnSubset(np.arange(1), n)
    return columns if len(columns.indices) <= MAX_KEPT_FRACTION * n else None


def _solve_on_columns(
    columns: ColumnSubset,
    problem: GivenSystem,
    options: StepOptions,
    stopping: Stopping,
    rng: Generator,
) -> FinishedRun:
    """Solve without the empty columns, whose entries stay at their clipped start."""
    A, b, x0 = problem
    kept, bounds, callback = columns.indices, options.bounds, stopping.callback

    def widen(x: Array) -> Array:
        full = np.zeros((A.shape[1], *x.shape[1:]), x.dtype)
        if x0 is not None:
            full[:] = x0
        full[kept] = x
        return np.clip(full.T, *bounds, out=full.T).T if bounds else full

    if bounds:
        options = options._replace(bounds=[bound[kept] for bound in bounds])
    if callback is not None:
        stopping = stopping._replace(callback=lambda x: callback(widen(x)))
    narrow = GivenSystem(columns.select(A), b, None if x0 is None else x0[kept])
    outcome = solve(narrow, options, stopping, rng)
    return outcome._replace(x=widen(outcome.x))
