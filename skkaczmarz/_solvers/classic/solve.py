"""Run RK or SRK on A x = b until a tolerance is met or the steps run out."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from ..._data.columns import MAX_KEPT_FRACTION, ColumnSubset
from ..._utils.typing import Array, Matrix
from .iteration import Iteration, PlainIteration
from .options import StepOptions, Stopping
from .row_action import RowActionIteration
from .system import GeneralSystem, RealSystem

# The default budget: passes over the longer side of A, and a floor for small systems,
# where steps are cheap and the paper's wide problems need tens of thousands.
DEFAULT_PASSES = 100
MIN_DEFAULT_STEPS = 100_000
# A check costs at least as much as this many steps, however small the system.
MIN_DEFAULT_CHECK_EVERY = 100
# The budget, the checks and the shrinking of SRK's support all count columns. From this
# width, where that means seconds, they do not count the empty ones of a sparse matrix.
MIN_WIDTH_TO_DROP_COLUMNS = 2**20


class Outcome(NamedTuple):
    x: Array
    n_steps: int
    residual_norm: float
    converged: bool


def solve(
    A: Matrix,
    b: Array,
    x0: Array | None,
    options: StepOptions,
    stopping: Stopping,
    rng: Generator,
) -> Outcome:
    """Return the fields of a ``KaczmarzResult``. The arguments are trusted."""
    if sparse.issparse(A) and A.shape[1] >= MIN_WIDTH_TO_DROP_COLUMNS:
        columns = (
            ColumnSubset.occupied(A)
            if A.nnz
            else ColumnSubset(np.arange(1), A.shape[1])
        )
        if len(columns.indices) <= MAX_KEPT_FRACTION * A.shape[1]:
            return _solve_on_columns(columns, A, b, x0, options, stopping, rng)
    iteration = _start(A, b, x0, options, rng)
    _run(iteration, stopping)
    converged = iteration.has_converged(stopping.rtol, stopping.atol)
    return Outcome(iteration.x, iteration.n_steps, iteration.residual_norm(), converged)


def _solve_on_columns(
    columns: ColumnSubset,
    A: Matrix,
    b: Array,
    x0: Array | None,
    options: StepOptions,
    stopping: Stopping,
    rng: Generator,
) -> Outcome:
    """Solve without the empty columns, whose entries stay at their clipped start."""
    kept, bounds, callback = columns.indices, options.bounds, stopping.callback

    def widen(x: Array) -> Array:
        full = np.zeros(A.shape[1], x.dtype) if x0 is None else x0.astype(x.dtype)
        full[kept] = x
        return np.clip(full, *bounds, out=full) if bounds else full

    if bounds:
        options = options._replace(bounds=[bound[kept] for bound in bounds])
    if callback is not None:
        stopping = stopping._replace(callback=lambda x: callback(widen(x)))
    start = None if x0 is None else x0[kept]
    outcome = solve(columns.select(A), b, start, options, stopping, rng)
    return outcome._replace(x=widen(outcome.x))


def _start(
    A: Matrix, b: Array, x0: Array | None, options: StepOptions, rng: Generator
) -> Iteration:
    is_complex = any(part is not None and part.dtype.kind == "c" for part in (A, b, x0))
    if is_complex and options.bounds is not None:
        raise ValueError(
            "bounds need a real system, but A, b or x0 is complex: complex numbers "
            "have no order."
        )
    if options.are_plain and not is_complex:
        return PlainIteration(RealSystem(A, b), options, rng, x0)
    system = GeneralSystem(A, b, is_complex, options.quantile)
    return RowActionIteration(system, options, rng, x0)


def _run(iteration: Iteration, stopping: Stopping) -> None:
    max_steps, check_every = _schedule(iteration, stopping)
    has_tolerance = stopping.rtol > 0 or stopping.atol > 0
    if not has_tolerance and stopping.callback is None:
        iteration.advance(max_steps)
    while iteration.n_steps < max_steps:
        if has_tolerance and iteration.has_converged(stopping.rtol, stopping.atol):
            break
        iteration.advance(min(check_every, max_steps - iteration.n_steps))
        if stopping.callback is not None and iteration.n_steps % check_every == 0:
            stopping.callback(iteration.x)


def _schedule(iteration: Iteration, stopping: Stopping) -> tuple[int, int]:
    """Return ``max_steps`` and ``check_every``, with their defaults filled in."""
    longer_side = max(iteration.system.n_rows, iteration.system.n_columns)
    limits = [n for n in (iteration.step_limit, stopping.max_steps) if n is not None]
    check_every = stopping.check_every or max(longer_side, MIN_DEFAULT_CHECK_EVERY)
    return (
        min(limits, default=max(DEFAULT_PASSES * longer_side, MIN_DEFAULT_STEPS)),
        iteration.round_up(check_every),
    )
