"""``partial_fit``: the steps around a solver that sees one chunk at a time."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if

from .._solvers.progress import Progress
from .._solvers.solution import Solution
from .._solvers.stream.chunk import Call, Chunk, is_negligible
from .._solvers.stream.state import Stream, follows_fit, record, upgrade, widen
from .._utils.parameters import Seed, as_generator, draw_seed
from .._utils.typing import Matrix
from . import validation
from .base import BaseKaczmarz, Fit
from .callbacks import with_callbacks
from .convergence import warn, warn_unless_converged

Estimator = TypeVar("Estimator", bound="BaseStreaming")

# A fit's squared error on new rows, over the scatter of y in all rows, is at most
# about 1 if its own rows were typical. This leaves room for outliers.
MAX_RELATIVE_ERROR = 10


def _can_stream(estimator: "BaseStreaming") -> bool:
    if isinstance(estimator.solver, str) and estimator.solver == "plain":
        raise AttributeError(
            "partial_fit needs solver='auto': the plain solver draws from all rows."
        )
    return True


def _check_unchanged(name: str, earlier: float, present: float) -> None:
    if present != earlier:
        raise ValueError(
            f"partial_fit cannot change {name} from {earlier} to {present} for rows "
            "that are gone. Set it back, or start again with fit or a clone."
        )


def _warn_if_unlike_fit(call: Call) -> None:
    """Warn if the rows that follow ``fit`` cannot stand in for those that it saw."""
    if not (follows_fit(call.stream) and call.previous.any()):
        return
    errors = call.chunk.squared_errors(call.chunk.from_coef(call.previous))
    if errors.max() > MAX_RELATIVE_ERROR:
        warn(
            "These rows are very unlike those given to fit, which are gone, so the "
            "updated model may fit those badly. Shuffle the rows, or give the first "
            "ones to partial_fit too.",
            ConvergenceWarning,
        )


class BaseStreaming(BaseKaczmarz, ABC):
    """A model that can go on from its last ``fit`` or ``partial_fit``."""

    _fitted_names: ClassVar[tuple[str, ...]] = ("_stream",)

    solver: str
    random_state: Seed
    _stream: Stream

    @available_if(_can_stream)
    @with_callbacks
    def partial_fit(
        self: Estimator,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        **params: Any,
    ) -> Estimator:
        """Update the model with one chunk of rows.

        The aim is the objective of ``fit`` on all rows seen. It is met exactly, in any
        order of the rows, if the first rows came through this method and at most 512
        features have varied. With more features, or after ``fit``, the result is an
        estimate that needs the rows in random order. ``fit`` itself starts afresh. A
        call that raises changes nothing. Not available with ``solver="plain"``.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            One row or more.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Targets.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Weights of the rows, at least zero, on one scale for all chunks. Except in
            the first chunk, all may be zero.
        **params : dict
            Metadata that callbacks request, such as ``X_val`` and ``y_val``. It needs
            scikit-learn 1.10 or later, with metadata routing enabled.

        Returns
        -------
        object
            The updated estimator.

        Notes
        -----
        ``alpha`` and ``fit_intercept`` cannot change between calls. After a call,
        ``n_iter_`` is 1, ``history_`` holds the relative change of the standardised
        coefficients, and ``n_steps_`` counts all projections so far. ``converged_`` is
        False, without a warning, as ``tol`` cannot be tested on rows that are gone. A
        call warns if ``max_iter`` cuts short a search within it, or if its rows are
        wildly unlike those of a ``fit`` just before, whose correlations it must guess.

        References
        ----------
        W. M. Gentleman (1973). Least squares computations by Givens transformations
        without square roots. IMA Journal of Applied Mathematics 12(3), 329-336.

        B. T. Polyak and A. B. Juditsky (1992). Acceleration of stochastic approximation
        by averaging. SIAM Journal on Control and Optimization 30(4), 838-855.
        """
        with self._transaction("partial_fit", 0, X, y, sample_weight, params):
            validation.refuse_dask_array(X)
            if not hasattr(self, "_stream"):
                self._update(self._read_training_data(X, y, sample_weight), None)
            else:
                stream = upgrade(self._stream)
                fit = self._read_next_chunk(X, y, sample_weight, stream)
                if fit is not None:
                    self._update(fit, widen(stream, fit.columns.indices))
        return self

    @abstractmethod
    def _learn(self, fit: Fit, call: Call) -> tuple[Stream, Solution]:
        """Run the solver; return what it keeps, and its coefficients."""

    def _read_next_chunk(
        self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None, stream: Stream
    ) -> Fit | None:
        """Check everything; return None for rows that count for nothing."""
        weightless = False  # if so, the rows are checked under weights of 1
        if sample_weight is not None and np.all(np.asarray(sample_weight) == 0):
            weightless, sample_weight = True, np.add(sample_weight, 1)
        fit = self._read_training_data(X, y, sample_weight, stream["columns"])
        if np.isnan(stream["alpha"]):
            raise ValueError(
                "partial_fit cannot go on from a fit with a different alpha for each "
                "target. Start again with fit or a clone."
            )
        _check_unchanged("alpha", stream["alpha"], self._design_alpha())
        _check_unchanged("fit_intercept", stream["fit_intercept"], self.fit_intercept)
        if fit.design.n_targets != len(stream["coef"]):
            raise ValueError(
                f"y has {fit.design.n_targets} target(s), but earlier rows had "
                f"{len(stream['coef'])}."
            )
        if weightless or is_negligible(fit.design, stream):
            return None
        dtype = np.result_type(self.coef_, fit.dtype)  # that of all chunks, if stacked
        design = replace(fit.design, dtype=dtype)
        return replace(
            fit, design=design, dtype=dtype, y_is_vector=self.coef_.ndim == 1
        )

    def _update(self, fit: Fit, stream: Stream | None) -> None:
        """Take in the rows of ``fit``, after those of the stream if there is one."""
        previous = None if stream is None else self._previous_coef(fit)
        if previous is None:
            previous = np.zeros((fit.design.n_targets, fit.design.n_columns), fit.dtype)
        stream = stream or Stream(coef=previous)
        chunk = Chunk.following(stream, fit.design)
        progress = Progress(int(self.max_iter), float(self.tol))
        rng = as_generator(stream.get("seed", self.random_state))
        fit = replace(fit, design=chunk)
        call = Call(chunk, stream, previous, progress, rng)
        _warn_if_unlike_fit(call)
        update, solution = self._learn(fit, call)
        self._set_attributes(self._model(fit, solution.coef))
        warn_unless_converged(self._name, solution.stop, progress)
        kept = record(chunk, update["coef"], self._design_alpha(), fit.columns.indices)
        self._stream = kept | update | Stream(seed=draw_seed(rng))
        old, new = map(chunk.from_coef, (previous, solution.coef.astype(fit.dtype)))
        larger = max(np.linalg.norm(old), np.linalg.norm(new))
        change = float(np.linalg.norm(new - old) / (larger or 1.0))
        self.n_iter_, self.history_, self.converged_ = 1, np.array([change]), False
        self.n_steps_ = getattr(self, "n_steps_", 0) + progress.n_steps
        fit.progress.report(f"{chunk.n_rows_seen} rows, change {change:.2e}")
