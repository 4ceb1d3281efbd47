"""Whether the rows that the quantile rule kept determine x.

They can all hold while x is wrong. If nine tenths of b are zero, x = 0 solves nine
tenths of the rows, and the rest look like outliers although another x may solve them
too.

So x is pushed towards the skipped rows, and the iteration is run from there on the kept
rows alone. If those determine x, it comes back. If not, a part of the push remains. The
push is measured on the skipped rows, so that what no row of A can see does not count.
"""

from collections.abc import Callable

import numpy as np

from ..._utils.typing import Array
from .general import GeneralIteration
from .options import StepOptions, Stopping, default_check_every, default_max_steps
from .start import GivenSystem, general_system, start_general
from .system import GeneralSystem, norm

# x has come back once no more than this fraction of the push remains. A group of g
# unknowns that the kept rows leave free retains about 1 / g of a push on one of them.
RETURNED = 1e-6
# The rate of the return is not judged before this many checks.
MIN_CHECKS = 10


def kept_rows_determine(
    iteration: GeneralIteration,
    problem: GivenSystem,
    options: StepOptions,
    stopping: Stopping,
) -> bool:
    """Tell whether, in each system, the rows within the quantile determine x."""
    system = iteration.system
    if options.damp:
        system = general_system(problem, options._replace(damp=0.0))
    for k, (x, b) in enumerate(problem.each_system(iteration.x)):
        unmet = iteration.unmet_rows(k, stopping.rtol, stopping.atol)
        if not _is_determined(x, b, unmet, system, options, iteration.n_steps):
            return False
    return True


def _is_determined(
    x: Array,
    b: Array,
    unmet: Array,
    system: GeneralSystem,
    options: StepOptions,
    n_steps: int,
) -> bool:
    """Tell for one x, found in ``n_steps``. ``system`` gives the undamped A."""
    skipped = unmet & (system.row_norms > 0)  # no x changes the product of a zero row
    if not skipped.any():
        return True
    fitted, norms = system.multiply(x), system.a_scale * system.row_norms[skipped]
    with np.errstate(over="ignore"):
        pushed = fitted.copy()
        pushed[skipped] += norms * _push((b - fitted)[skipped], norms, x)

    def run(
        targets: Array, ignored: Array, steps: StepOptions, x0: Array
    ) -> GeneralIteration:
        rng = np.random.default_rng(0)  # the caller's stays as the steps left it
        iteration = start_general(system.with_targets(targets), steps, x0, rng)
        iteration.ignore_rows(ignored)
        return iteration

    def gap(iteration: GeneralIteration) -> float:
        return norm((system.multiply(iteration.x) - fitted)[skipped] / norms)

    sweep = StepOptions(rows="cyclic", bounds=options.bounds, real=options.real)
    away = run(pushed, ~skipped, sweep, x)
    away.advance(system.n_rows)
    back = run(fitted, unmet, _options_of_return(options, x, ~unmet), away.x)
    return _comes_back(back, gap, n_steps)


def _push(residuals: Array, norms: Array, x: Array) -> Array:
    """Return how far to push along each skipped row: about the size of x, at random."""
    length = abs(x).max() or (abs(residuals) / norms).min()
    parts = np.random.default_rng(0).uniform(0.5, 1, len(norms))
    return length * parts * np.sign(residuals.real + (residuals.real == 0))


def _options_of_return(options: StepOptions, x: Array, kept: Array) -> StepOptions:
    """Keep the options that speed the steps up, and those that help to determine x."""
    # With fewer rows than unknowns, only its sparsity can determine x. But x = 0 is the
    # sparsest solution of any rows whose b is zero, which shows nothing.
    needs_sparsity = np.count_nonzero(kept) < len(x) and x.any()
    return StepOptions(
        support_size=options.support_size if needs_sparsity else None,
        rows="greedy" if options.n_candidates > 1 else "shuffled",
        n_candidates=options.n_candidates,
        block_size=options.block_size,
        bounds=options.bounds,
        real=options.real,
    )


def _comes_back(
    iteration: GeneralIteration, gap: Callable[[GeneralIteration], float], n_steps: int
) -> bool:
    """Run until the gap closes, or its rate shows that it will not do so in time."""
    budget = max(default_max_steps(iteration.shape), 2 * n_steps)
    stretch = iteration.round_up(default_check_every(iteration.shape))
    first = current = gap(iteration)
    while not current <= RETURNED * first:
        on_course = current <= first * RETURNED ** (iteration.n_steps / budget)
        if iteration.n_steps >= max(n_steps, MIN_CHECKS * stretch) and not on_course:
            return False
        iteration.advance(stretch)
        current = gap(iteration)
    return True
