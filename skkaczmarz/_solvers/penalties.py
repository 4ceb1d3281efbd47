"""Ridge regression with a penalty for each target."""

import numpy as np
from numpy.random import Generator

from .._design.design import Design
from .._utils.typing import Array
from . import dispatch
from .contract import Budget
from .progress import CurrentCoef, Progress
from .solution import Solution, Start, Stop


def solve_each_alpha(
    design: Design,
    alphas: Array,
    positive: bool,
    start: Start | None,
    progress: Progress,
    rng: Generator,
) -> Solution:
    """Solve together the targets that share a penalty, which is in the user's units."""
    coef = np.zeros(design.coef_shape)

    def solve_group(alpha: float, budget: Budget) -> Stop:
        (targets,) = np.nonzero(alphas == alpha)

        def show_all(current: CurrentCoef) -> bool:
            def merged() -> Array:
                coef[targets] = current()
                return coef.copy()

            progress.show(merged)
            return progress.cancelled

        own = budget.progress
        own.observer = None if progress.observer is None else show_all
        part = design.for_targets(targets).with_user_alpha(alpha)
        warm = None if start is None else Start(start.coef[targets])
        coef[targets], stop, _ = dispatch.solve(part, positive, warm, own, rng)
        progress.method = own.method
        return stop

    return Solution(coef, Budget(progress).share(np.unique(alphas), solve_group))
