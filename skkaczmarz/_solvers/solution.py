"""What a solver returns: coefficients, and the reason why it stopped."""

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

from .._utils.typing import Array


class Stop(Enum):
    """Why a solver stopped, from the best reason to the worst."""

    TOLERANCE = auto()  # the stopping measure is at most tol
    ROUNDING = auto()  # it is above tol, but as small as float64 allows
    UNFINISHED = auto()  # one method of least squares leaves the fit to the next
    NOT_SHORTEST = auto()  # the fit is optimal, but other minimisers may be shorter
    MAX_ITER = auto()
    MAX_ITER_UNPRECONDITIONED = auto()  # X is too large for the sketch preconditioner
    MAX_ITER_SEARCH = auto()  # the support was still improving
    MAX_ITER_FOLD = auto()  # so was one on the path of a fold
    MAX_ITER_PLAIN = auto()  # the plain iteration has found no exact fit
    MAX_ITER_LEVELS = auto()  # no level of sparsity has settled
    ILL_CONDITIONED = auto()  # rounding ended the progress far from the answer
    CANCELLED = auto()  # a callback asked to stop; set by the estimator, not a solver

    @property
    def converged(self) -> bool:
        return self in (Stop.TOLERANCE, Stop.ROUNDING)

    @classmethod
    def worst(cls, reasons: Iterable["Stop"]) -> "Stop":
        """Return the reason that stands for several solves, such as one a target."""
        return max(reasons, key=lambda reason: reason.value, default=cls.TOLERANCE)


class Solution(NamedTuple):
    """The answer, and all that a later fit needs to start from it."""

    coef: Array  # (n_targets, n_columns), in the user's units
    stop: Stop
    duals: Array | None = None  # (n_targets, n_rows), from the sweeps over rows


class Start(NamedTuple):
    """The parts of an earlier ``Solution`` that a warm start uses."""

    coef: Array
    duals: Array | None = None
