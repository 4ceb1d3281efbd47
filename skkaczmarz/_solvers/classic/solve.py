"""Run RK or SRK on A x = b until a tolerance is met or the steps run out."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from ..._data.columns import MAX_KEPT_FRACTION, ColumnSubset
from ..._utils.typing import Array, Matrix
from .block_list import BlockListIteration
from .blocks import BlockSystem
from .general import GeneralIteration
from .general_system import GeneralSystem, MatrixSystem
from .iteration import Iteration, PlainIteration
from .options import StepOptions, Stopping, default_check_every, default_max_steps
from .probe import kept_rows_determine
from .row_action import RowActionIteration
from .slices import SliceIteration, suits_slices
from .system import RealSystem
from .weak_rows import (
    TRIAL_SWEEPS,
    WEAK_NORM,
    find_weak_rows,
    may_magnify_noise,
    trial_fits_better,
)

# The budget, the checks and the shrinking of SRK's support all count columns. From this
# width, where that means seconds, they do not count the empty ones of a sparse matrix.
MIN_WIDTH_TO_DROP_COLUMNS = 2**20


class Problem(NamedTuple):
    """Checked arrays. b and x0 have a column for each system, or are vectors."""

    A: Matrix  # or a list of RowBlock
    b: Array
    x0: Array | None

    @property
    def has_complex_start(self) -> bool:
        return self.x0 is not None and np.iscomplexobj(self.x0)

    @property
    def is_complex(self) -> bool:
        if np.iscomplexobj(self.b) or self.has_complex_start:
            return True
        if isinstance(self.A, list):
            return any(block.is_complex for block in self.A)
        return np.iscomplexobj(self.A)


class Outcome(NamedTuple):
    """The fields of a ``KaczmarzResult``, and the damping that noisy weak rows need."""

    x: Array
    n_steps: int
    residual_norm: float | Array
    converged: bool
    needed_damp: float | None


def solve(
    problem: Problem, options: StepOptions, stopping: Stopping, rng: Generator
) -> Outcome:
    """Run the iteration that suits the problem. The arguments are trusted."""
    # A prox may fill the empty columns, and may need them to know its image.
    columns = _few_occupied_columns(problem.A) if options.prox is None else None
    if columns is not None:
        return _solve_on_columns(columns, problem, options, stopping, rng)
    iteration = _start(problem, options, rng)
    _run(iteration, stopping)
    x, residual_norm = iteration.x, iteration.residual_norm()
    converged = iteration.meets_tolerance(stopping.rtol, stopping.atol)
    needed_damp = None
    if isinstance(iteration, GeneralIteration) and options.quantile is not None:
        converged = converged and _is_determined(iteration, problem, options, stopping)
    elif not converged:
        needed_damp = _needed_damp(iteration, x, problem, options)
    return Outcome(x, iteration.n_steps, residual_norm, converged, needed_damp)


def _start(problem: Problem, options: StepOptions, rng: Generator) -> Iteration:
    A, b, x0 = problem
    is_one_matrix = b.ndim == 1 and not isinstance(A, list)
    if is_one_matrix and options.are_plain and not problem.is_complex:
        return PlainIteration(RealSystem(A, b), options, rng, x0)
    return _start_general(_general_system(problem, options), options, x0, rng)


def _general_system(problem: Problem, options: StepOptions) -> GeneralSystem:
    kind = BlockSystem if isinstance(problem.A, list) else MatrixSystem
    return kind(problem.A, problem.b, problem.is_complex, options)


def _start_general(
    system: GeneralSystem, options: StepOptions, x0: Array | None, rng: Generator
) -> GeneralIteration:
    if isinstance(system, BlockSystem):
        return BlockListIteration(system, options, rng, x0)
    assert isinstance(system, MatrixSystem)
    kind = SliceIteration if suits_slices(system, options) else RowActionIteration
    return kind(system, options, rng, x0)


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


def _is_determined(
    iteration: GeneralIteration,
    problem: Problem,
    options: StepOptions,
    stopping: Stopping,
) -> bool:
    """Tell whether, in each system, the rows within the quantile determine x."""
    system = iteration.system
    if options.damp:
        system = _general_system(problem, options._replace(damp=0.0))
    # A generator of its own leaves the caller's as the steps left it.
    start = partial(_start_general, rng=np.random.default_rng(0))
    for k, (x, b) in enumerate(_each_system(iteration.x, problem.b)):
        unmet = iteration.unmet_rows(k, stopping.rtol, stopping.atol)
        if not kept_rows_determine(
            x, b, unmet, system, start, options, iteration.n_steps
        ):
            return False
    return True


def _needed_damp(
    iteration: Iteration, solutions: Array, problem: Problem, options: StepOptions
) -> float | None:
    """Return a value of ``damp`` that tames the weak rows, if they magnified noise."""
    is_rule = isinstance(options.rows, str)
    if not iteration.n_steps or (is_rule and options.rows in ("norm", "greedy")):
        return None
    norms = iteration.row_norms()
    if not is_rule and not isinstance(problem.A, list):
        norms = norms * np.isin(np.arange(len(norms)), options.rows)
    if not (weak := find_weak_rows(norms)).any():
        return None
    system = _general_system(problem, StepOptions(real=options.real))
    pairs = _each_system(solutions, problem.b)
    if not any(
        may_magnify_noise(weak, norms, options.damp, x, b, b - system.multiply(x))
        for x, b in pairs
    ):
        return None
    live = norms > 0
    damp = WEAK_NORM * float(np.median(norms[live]))
    trials = _damped_trial(problem, options, damp, iteration.n_steps)
    for (x, b), trial in zip(pairs, np.atleast_2d(trials.T), strict=True):
        residuals, trial_residuals = b - system.multiply(x), b - system.multiply(trial)
        if trial_fits_better(b[live], residuals[live], trial_residuals[live]):
            return damp
    return None


def _damped_trial(
    problem: Problem, options: StepOptions, damp: float, max_steps: int
) -> Array:
    """Return x after a short run of damped RK, with a generator of its own."""
    damped = StepOptions(
        rows="shuffled",
        relaxation=options.relaxation,
        bounds=options.bounds,
        damp=damp,
        real=options.real,
    )
    trial = _start(problem, damped, np.random.default_rng(0))
    trial.advance(min(max_steps, TRIAL_SWEEPS * len(problem.b)))
    return trial.x


def _each_system(x: Array, b: Array) -> list[tuple[Array, Array]]:
    return list(zip(np.atleast_2d(x.T), np.atleast_2d(b.T), strict=True))


def _few_occupied_columns(A: Matrix) -> ColumnSubset | None:
    """Return the occupied columns of a very wide sparse A, if most are empty."""
    if not sparse.issparse(A) or A.shape[1] < MIN_WIDTH_TO_DROP_COLUMNS:
        return None
    n = A.shape[1]
    columns = ColumnSubset.occupied(A) if A.nnz else ColumnSubset(np.arange(1), n)
    return columns if len(columns.indices) <= MAX_KEPT_FRACTION * n else None


def _solve_on_columns(
    columns: ColumnSubset,
    problem: Problem,
    options: StepOptions,
    stopping: Stopping,
    rng: Generator,
) -> Outcome:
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
    narrow = Problem(columns.select(A), b, None if x0 is None else x0[kept])
    outcome = solve(narrow, options, stopping, rng)
    return outcome._replace(x=widen(outcome.x))
