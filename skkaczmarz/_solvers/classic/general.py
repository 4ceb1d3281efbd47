"""All that RK and SRK with options have in common, whatever takes the steps.

- Bounds: x is clipped after each projection, as in constrained ART. With ``damp``, what
  the clipping takes off is kept as the *excess* and added back before the next
  clipping. That is Dykstra's correction, without which the limit would not be the ridge
  solution.
- The quantile rule (Haddock, Needell, Rebrova and Swartworth, 2022): the *distance* of
  a row is that from x to its hyperplane, |b − a·x| / ‖a‖. A row beyond a quantile of
  all the distances is taken for an outlier, and convergence is judged on the others.
  The quantile costs a pass, so it is renewed once a sweep.
- ``prox`` replaces x after each sweep.
"""

from abc import abstractmethod

import numpy as np
from scipy import linalg

from ..._utils.numerics import EPS, ONLY_ROUNDING
from ..._utils.typing import Array
from .iteration import Iteration, scaled, unscaled
from .options import StepOptions
from .system import GeneralSystem, norm

# A check first takes this fraction of the rows. Their residual alone is nearly always
# above the tolerance, which saves the rest of the pass.
FIRST_LOOK_FRACTION = 1 / 32
# With fewer rows than this, a whole pass costs no more than the extra call.
MIN_ROWS_FOR_FIRST_LOOK = 256
# Were the outliers spread evenly, each column would keep the quantile's fraction of its
# rows. If it keeps less than this part of that, its entry of x is more likely wrong
# than all those rows.
MIN_KEPT_PART = 0.5


class GeneralIteration(Iteration):
    """Iterates for each right-hand side, which all take the same rows.

    x0 has the shape of x: (n,) for one system and (n, k) for several. The state is held
    as ``_arrange`` lays it out, in which axis 1 always runs over the entries of a
    vector.
    """

    def __init__(
        self, system: GeneralSystem, options: StepOptions, x0: Array | None
    ) -> None:
        super().__init__(system.shape, options)
        self.system, self._options = system, options
        self._shortens = options.outliers == "clip"
        self._max_distances = np.full(system.n_systems, np.inf)
        self._n_sweeps, self._sweep_has_begun = 0, False
        self._residuals: Array | None = None
        self._first_residuals: list[float] = []
        self._target_norms = [norm(targets) for targets in system.targets]

        self._unknowns = self._zeros(system.n_unknowns, system.dtype)
        self._x = self._x_of(self._unknowns)
        if x0 is not None:
            self._x[:] = self._as_state(x0)
        self._given_bounds = tuple(map(_compact, options.bounds or ()))
        self._bounds = tuple(map(self._as_state, self._given_bounds))
        self._excess = None
        if self._bounds and options.damp:
            self._excess = self._zeros(system.n_columns, np.float64)
            self._clip(self._x, self._bounds, self._excess)
        # The first step is taken from the start as it is, and then all of x is clipped.
        self._starts_outside = _lies_outside(x0, self._given_bounds)

    @property
    def x(self) -> Array:
        x = unscaled(self._collect(self._x), self.system.x_scale)
        if self._bounds:  # the start may lie outside, or a scaled bound underflow
            self._clip(x, self._given_bounds)
        return x[0] if len(x) == 1 else np.ascontiguousarray(x.T)

    def advance(self, n_steps: int) -> None:
        if self.n_steps == 0:
            self._note_first_residuals()
        super().advance(n_steps)

    def meets_tolerance(self, rtol: float, atol: float) -> bool:
        if self.n_steps == 0:
            self._note_first_residuals()
        elif self._residuals is None and self._fails_at_first_look(rtol, atol):
            return False
        return all(self._is_solved(k, rtol, atol) for k in range(self.system.n_systems))

    def residual_norm(self) -> float | Array:
        residuals = self._current_residuals()
        if self._options.damp:  # b − A x is the damped residual plus damp · slack
            slack = self._collect(self._unknowns[:, self.shape[1] :])
            residuals = residuals + self.system.damp * slack
        scales = self.system.b_scale[:, 0].tolist()
        norms = [
            float(linalg.norm(r, check_finite=False)) * scale
            for r, scale in zip(residuals, scales, strict=True)
        ]
        return norms[0] if len(norms) == 1 else np.array(norms)

    def row_norms(self) -> Array:
        return self.system.a_scale * self.system.row_norms

    def unmet_rows(self, k: int, rtol: float, atol: float) -> Array:
        """Return a mask of system k's outliers that miss the tolerance even alone."""
        rows = self._judged_rows(k)
        unmet = abs(self._current_residuals()[k]) > self._tolerance(k, rows, rtol, atol)
        unmet[rows] = False
        return unmet

    def ignore_rows(self, mask: Array) -> None:
        """Skip these rows from now on, in an iteration that has no quantile.

        They are moved infinitely far, where the steps take them for outliers.
        """
        self.system.targets[:, mask] = np.inf
        self._max_distances[:] = np.finfo(np.float64).max

    @abstractmethod
    def _project(self, wanted: int) -> int:
        """Do what ``_take_steps`` does, within one sweep."""

    def _arrange(self, vectors: Array) -> Array:
        """Lay out one vector for each system as the steps need them."""
        return vectors

    def _collect(self, state: Array) -> Array:
        """Undo ``_arrange``."""
        return state

    def _products(self, unknowns: Array, n_rows: int) -> Array:
        """Return the products of the first rows with each system's unknowns."""
        return np.array([self.system.products(vector, n_rows) for vector in unknowns])

    def _take_steps(self, wanted: int) -> int:
        quantile, prox = self._options.quantile, self._options.prox
        sweep_end = (self._n_sweeps + 1) * self.round_up(self.shape[0])
        if quantile is not None or prox is not None:
            wanted = min(wanted, sweep_end - self.n_steps)
        if quantile is not None and not self._sweep_has_begun:
            self._max_distances[:] = [
                _find_outliers(residuals, self.system.row_norms, quantile)[1]
                for residuals in self._current_residuals()
            ]
        count = self._project(wanted)
        self._residuals = None
        self._sweep_has_begun = self.n_steps + count < sweep_end
        if not self._sweep_has_begun:
            self._n_sweeps += 1
            if prox is not None:
                self._replace_x(prox(self.x))
        return count

    def _replace_x(self, x: Array) -> None:
        new = self._as_state(x)
        if self._bounds:
            self._clip(new, self._bounds)
        if self._excess is not None:
            # The excess of a replaced entry would pull it back to its bound.
            self._excess[new != self._x] = 0
        self._x[:] = new

    def _zeros(self, length: int, dtype: type) -> Array:
        return self._arrange(np.zeros((self.system.n_systems, length), dtype))

    def _x_of(self, unknowns: Array) -> Array:
        x = unknowns[:, : self.shape[1]]
        return x.real if self.system.real_x else x

    def _as_state(self, x: Array) -> Array:
        """Scale and arrange an array in the user's units, with a column a system."""
        vectors = np.array(x.T, np.result_type(x, np.float64), order="C", ndmin=2)
        return self._arrange(scaled(vectors, self.system.x_scale))

    @staticmethod
    def _clip(x: Array, bounds: tuple[Array, ...], excess: Array | None = None) -> None:
        """Clip x in place. An excess is added first, and then takes what is cut off."""
        if excess is None:
            np.clip(x, *bounds, out=x)
        else:
            excess += x
            np.clip(excess, *bounds, out=x)
            excess -= x

    def _current_residuals(self) -> Array:
        """Return the residuals of the scaled, damped systems, with x within bounds."""
        if self._residuals is None:
            unknowns, self._residuals = self._unknowns, self.system.targets
            if self.n_steps == 0 and self._starts_outside:
                unknowns = unknowns.copy()
                self._clip(self._x_of(unknowns), self._bounds)
            if self.n_steps or unknowns.any():
                products = self._products(unknowns, self.shape[0])
                self._residuals = self.system.targets - products
        return self._residuals

    def _note_first_residuals(self) -> None:
        """Keep the norms of the start's residuals, which stand in for a zero b."""
        self._first_residuals = self._first_residuals or [
            norm(residuals[self._judged_rows(k)])
            for k, residuals in enumerate(self._current_residuals())
        ]

    def _judged_rows(self, k: int) -> Array | slice:
        """Return the rows that have to hold in system k: all but the outliers."""
        if (quantile := self._options.quantile) is None:
            return slice(None)
        residuals = self._current_residuals()[k]
        return ~_find_outliers(residuals, self.system.row_norms, quantile)[0]

    def _tolerance(
        self, k: int, rows: Array | slice, rtol: float, atol: float
    ) -> float:
        """Return the scaled norm that system k's residual may have on these rows."""
        target_norm = self._target_norms[k]
        if self._options.quantile is not None:
            target_norm = norm(self.system.targets[k][rows])
        reference = target_norm or self._first_residuals[k] or 1.0
        return max(rtol * reference, atol / float(self.system.b_scale[k, 0]))

    def _fails_at_first_look(self, rtol: float, atol: float) -> bool:
        if self._options.quantile or self.shape[0] < MIN_ROWS_FOR_FIRST_LOOK:
            return False
        n_rows = int(FIRST_LOOK_FRACTION * self.shape[0])
        products = self._products(self._unknowns, n_rows)
        return any(
            norm(residuals) > self._tolerance(k, slice(None), rtol, atol)
            for k, residuals in enumerate(self.system.targets[:, :n_rows] - products)
        )

    def _is_solved(self, k: int, rtol: float, atol: float) -> bool:
        quantile, residuals = self._options.quantile, self._current_residuals()[k]
        rows = self._judged_rows(k)
        if not norm(residuals[rows]) <= self._tolerance(k, rows, rtol, atol):
            return False
        return quantile is None or _leaves_enough_rows(
            self.system, self.unmet_rows(k, rtol, atol), quantile
        )


def _lies_outside(x0: Array | None, bounds: tuple[Array, ...]) -> bool:
    start = 0 if x0 is None else x0.T
    return bool(bounds and ((start < bounds[0]) | (start > bounds[1])).any())


def _compact(bound: Array) -> Array:
    """Return one entry in place of many equal ones, which the steps read faster."""
    is_uniform = bound.strides == (0,) or (bound == bound[0]).all()
    return bound[:1] if is_uniform else bound


def _find_outliers(
    residuals: Array, row_norms: Array, quantile: float
) -> tuple[Array, float]:
    """Return a mask of the rows beyond the quantile, and the distance at the quantile.

    A zero row is infinitely far or, if it reads 0 = 0, has no part in the quantile.
    """
    with np.errstate(all="ignore"):
        distances = abs(residuals) / row_norms
    known = distances[~np.isnan(distances)]
    limit = np.quantile(known, quantile, method="lower") if known.size else np.inf
    # The row that sets the limit is kept even if a kernel rounds its distance upwards.
    max_distance = (1 + ONLY_ROUNDING * EPS) * float(limit)
    return distances > max_distance, max_distance


def _leaves_enough_rows(system: GeneralSystem, unmet: Array, quantile: float) -> bool:
    """Tell whether each column keeps a fair part of its rows, less the unmet ones.

    In a sparse A, nearly all the rows that contain a wrong entry of x can be skipped as
    if they were corrupted, while the others converge.
    """
    kept, lost = system.count_nonzero(~unmet), system.count_nonzero(unmet)
    if kept is None or lost is None:
        return True
    return bool((kept >= MIN_KEPT_PART * quantile * (kept + lost)).all())
