"""The choice of the system and the iteration that suit A, b and the options."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._utils.typing import Array, Matrix
from .blocks import BlockListIteration, BlockSystem
from .general import GeneralIteration
from .iteration import Iteration, PlainIteration, RealSystem
from .options import StepOptions
from .row_action import RowActionIteration, SliceIteration, suits_slices
from .system import GeneralSystem, MatrixSystem


class GivenSystem(NamedTuple):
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

    def each_system(self, x: Array) -> list[tuple[Array, Array]]:
        """Return each system's column of x with its b."""
        return list(zip(np.atleast_2d(x.T), np.atleast_2d(self.b.T), strict=True))


def start(problem: GivenSystem, options: StepOptions, rng: Generator) -> Iteration:
    A, b, x0 = problem
    is_one_matrix = b.ndim == 1 and not isinstance(A, list)
    if is_one_matrix and options.are_plain and not problem.is_complex:
        return PlainIteration(RealSystem(A, b), options, rng, x0)
    return start_general(general_system(problem, options), options, x0, rng)


def general_system(problem: GivenSystem, options: StepOptions) -> GeneralSystem:
    kind = BlockSystem if isinstance(problem.A, list) else MatrixSystem
    return kind(problem.A, problem.b, problem.is_complex, options)


def start_general(
    system: GeneralSystem, options: StepOptions, x0: Array | None, rng: Generator
) -> GeneralIteration:
    if isinstance(system, BlockSystem):
        return BlockListIteration(system, options, rng, x0)
    assert isinstance(system, MatrixSystem)
    kind = SliceIteration if suits_slices(system, options) else RowActionIteration
    return kind(system, options, rng, x0)
