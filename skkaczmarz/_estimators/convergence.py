"""Warnings, above all the one that follows from a solver's reason for stopping."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sklearn.exceptions import ConvergenceWarning

from .._solvers.progress import Progress
from .._solvers.solution import Stop

_REMEDIES = "set alpha > 0, drop nearly collinear columns or raise tol."
_LONGER_SEARCH = "The support may still improve. Raise max_iter."
ADVICE = {
    Stop.NOT_SHORTEST: (
        "The fit is as good as any, but it is one of many, and may not be the one of "
        "least norm. Set alpha > 0 to make it unique."
    ),
    Stop.MAX_ITER: f"Raise max_iter, {_REMEDIES}",
    Stop.MAX_ITER_UNPRECONDITIONED: (
        f"X has too many columns to precondition. Raise max_iter, {_REMEDIES}"
    ),
    Stop.MAX_ITER_SEARCH: _LONGER_SEARCH,
    Stop.MAX_ITER_FOLD: f"A fold's path was cut short. {_LONGER_SEARCH}",
    Stop.MAX_ITER_PLAIN: (
        "The plain iteration converges only where y is fitted exactly. Use "
        "solver='auto', or raise max_iter if there is no noise."
    ),
    Stop.MAX_ITER_LEVELS: "No level of sparsity has settled. Raise max_iter or tol.",
    Stop.ILL_CONDITIONED: (
        f"Rounding errors stopped it, as X is too ill-conditioned: {_REMEDIES}"
    ),
}
UNSCALED_WEIGHTS = (
    "counts a row of weight w as w observations, and these weights sum to far more "
    "than the number of rows. Unless they are true counts, the model overfits and its "
    "probabilities are too sure. Scale survey weights to a mean of 1, as in "
    "sample_weight / sample_weight.mean()."
)

# Modules whose frames lie between the user's call and a warning.
_INNER_MODULES = ("skkaczmarz.", "contextlib", "sklearn.callback.")

_is_silent = ContextVar("is_silent", default=False)


@contextmanager
def without_warnings() -> Iterator[None]:
    """Silence ``warn`` in this thread and its workers, but not in the user's others."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into the package."""
    if _is_silent.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_INNER_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_unless_converged(name: str, stop: Stop, progress: Progress) -> None:
    """Say how far the fit got, and what would take it further."""
    if stop.converged or stop is Stop.CANCELLED:
        return
    message, measure = f"{name} did not converge", progress.history[-1]
    if not measure <= progress.tol:
        message += (
            f": after {len(progress.history)} rounds its stopping measure is "
            f"{measure:.1e}, and tol is {progress.tol:.1e}"
        )
    warn(f"{message}. {ADVICE[stop]} {progress.diagnosis}".rstrip(), ConvergenceWarning)
