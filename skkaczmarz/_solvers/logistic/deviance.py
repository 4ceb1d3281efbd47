"""The penalised deviance of a logistic model, and Newton's method for it.

With the scores η = X·coef + intercept and the signs s = 2y − 1, it is

    2 Σ w·log(1 + exp(−s·η)) + Σ alpha·coef²

Near any η, with p = expit(η), it is to second order the objective of least squares with
the weights w·p(1 − p) and the target η + (y − p) / (p(1 − p)) (Nelder and Wedderburn,
"Generalized linear models", 1972).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from math import inf, log
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from ..._data.memory import MemoryStore
from ..._data.store import Block
from ..._design.design import Design
from ..._design.factor import least_norm_span, rank_cutoffs, triangular_factor
from ..._utils.linalg import cholesky_upper, invert_upper, product
from ..._utils.numerics import ENTRIES_PER_BATCH, EPS, ONLY_ROUNDING, reciprocal
from ..._utils.typing import Array, Matrix
from ..search.linalg import variances
from ..search.swap_gains import shifted_factor

# Newton's method ends with a step that gains less than this fraction of the objective.
# It converges quadratically, so what is then left is rounding.
LAST_GAIN = 1e-10
# It takes under ten steps, or about thirty if the classes are separated.
MAX_NEWTON_STEPS = 200
# A step that still does harm after so many halvings has been spoilt by rounding.
MAX_HALVINGS = 40
# A fit has stalled if its last step promised more than this fraction of the objective.
STALLED_GAIN = 1e-8
# All further steps seldom gain more than twice what the next one promises. A support
# that is behind its rival by this multiple of that is given up.
HOPELESS = 4
# Columns whose variance inflation is above this get an orthonormal basis for the fit.
MAX_INFLATION = 1e7
# Under separation, every step raises the margin s·η of some row by at least 1, as
# Stiemke's lemma shows. Otherwise the last step is close to zero.
SEPARATING_STEP = 0.5
# A row of a quadratic model has at least this fraction of the mean p(1 − p). Otherwise
# a swap could spoil the rows that are fitted with certainty, and seem to lose nothing.
MIN_CURVATURE = 0.03
# The exponential of a margin up to this does not overflow.
MAX_MARGIN = 700


@dataclass(frozen=True)
class PenalisedDesign(Design):
    """A design with a penalty for each column. ``alpha`` is the least of them."""

    alphas: Array

    @classmethod
    def of(cls, design: Design, alphas: Array, live: Array) -> "PenalisedDesign":
        """Return the design with these penalties, on the ``live`` columns."""
        live = live & (design.column_norms > 0)
        scale = reciprocal(np.sqrt(design.column_norms**2 + alphas) * live)
        return cls(
            design.store,
            design.standardisation._replace(scale=scale),
            float(alphas[live].min()) if live.any() else 0.0,
            design.fit_intercept,
            design.column_norms,
            design.target_norms,
            design.moments,
            design.target_moments,
            design.dtype,
            alphas,
        )

    @cached_property
    def penalty(self) -> Array:
        return self.alphas * self.scale**2 * (self.alpha > 0)


class Model(NamedTuple):
    """The logistic fit on some columns. Its sums are in the store's unit of weight."""

    columns: Array
    coef: Array  # of those columns, in the user's units
    intercept: float  # of the centred columns
    scores: Array
    deviance: float
    objective: float
    separated: bool = False  # whether the objective has no minimum on these columns
    stalled: bool = False  # whether rounding kept the fit from that minimum


class Deviance:
    """The objective for a design in memory whose one target is 0 or 1.

    If ``scaled``, the design's alpha is the penalty on columns of unit variance.
    """

    def __init__(self, design: Design, scaled: bool) -> None:
        variances = design.column_norms**2 / design.moments.weight
        alphas = design.alpha * (variances if scaled else np.ones(design.n_columns))
        self.design = PenalisedDesign.of(design, alphas, design.scale > 0)
        y, weights = map(np.concatenate, zip(*design.store.map(_rows), strict=True))
        self._signs, self._weights = 2.0 * y - 1, weights
        self._unweighted = np.flatnonzero(weights == 0)
        self._total = design.moments.weight
        # Without a penalty, separation takes the objective towards zero for ever. Gains
        # are then measured against this instead.
        self._floor = 0.0 if self.design.alpha else self.null.objective

    @cached_property
    def null(self) -> Model:
        """The model of the intercept alone."""
        ones, zeros = (self._weights @ (self._signs == sign) for sign in (1, -1))
        intercept = log(ones / zeros) if self.design.fit_intercept else 0.0
        scores = np.full(len(self._signs), intercept)
        deviance = self._deviance(scores)
        return Model(np.arange(0), np.empty(0), intercept, scores, deviance, deviance)

    def beats(self, model: Model, other: Model, tol: float) -> bool:
        """Tell whether the objective is lower by more than ``tol`` and its error."""
        error = HOPELESS * LAST_GAIN * self._floor
        error += ONLY_ROUNDING * EPS * other.objective
        return model.objective < other.objective * (1 - tol) - error

    def near(self, model: Model) -> Design:
        """Return the least-squares problem that approximates the objective there."""
        design, store = self.design, self.design.store
        assert isinstance(store, MemoryStore)
        errors, curvatures = self._derivatives(model.scores)
        # A row promises to gain (y − p)² / curvature. If it is badly fitted, that is
        # far more than its whole deviance, and the search would chase it.
        deviances = 2 * np.maximum(self._losses(model.scores), EPS)
        curvatures = np.maximum(curvatures, errors**2 / deviances)
        mean = self._weights.dot(curvatures) / self._total
        curvatures = np.maximum(curvatures, MIN_CURVATURE * mean + EPS)
        targets = (model.scores + errors / curvatures)[:, np.newaxis]
        store = store.with_targets(targets, self._weights * curvatures)
        measured = Design.measure(store, alpha=0.0, fit_intercept=design.fit_intercept)
        alphas = design.alphas / store.weight_unit
        return PenalisedDesign.of(measured, alphas, design.scale > 0)

    def fit(
        self, columns: Array, coef: Array, intercept: float, rival: float = inf
    ) -> Model:
        """Minimise the objective on these columns, from a guess at the answer.

        The fit ends early if it cannot beat a ``rival`` objective.
        """
        if not len(columns):
            return self.null
        # The coordinates x are those of columns of unit norm, with the intercept last.
        design, n = self.design, len(columns)
        scale = np.append(design.scale[columns], self._total**-0.5)
        A, centres = self._gather(columns, scale)
        # Without an intercept its column is zero, and a penalty holds it at zero.
        penalty = np.diag(np.append(design.penalty[columns], not design.fit_intercept))
        x, null = np.zeros((2, n + 1))
        x[:n], x[n] = coef, intercept - centres @ coef
        x, null[n] = x / scale, self.null.intercept / scale[n]
        if (basis := self._basis(A, columns)) is None:
            model = self._newton(A, penalty, x, null, rival)
            coef = model.coef * scale
        else:
            null = null[n] * np.eye(basis.shape[1])[-1]
            rows = basis.T @ A
            model = self._newton(rows, basis.T @ penalty @ basis, null, null, rival)
            coef = basis @ model.coef * scale
        intercept = float(coef[n] + centres @ coef[:n])
        return Model(columns, coef[:n], intercept, *model[3:])

    def _gather(self, columns: Array, scale: Array) -> tuple[Matrix, Array]:
        """Return the scaled columns and the intercept's as rows, and their centres.

        Those are zero, unless the rows stay sparse.
        """
        design, shift = self.design, self.design.standardisation.shift[columns]
        parts = list(design.store.map(_take_columns, columns))
        ones = np.full(len(self._signs), float(design.fit_intercept))
        if design.store.sparse and len(ones) * len(columns) > ENTRIES_PER_BATCH:
            kept = sparse.diags_array(np.sign(self._weights))
            X = kept @ sparse.hstack([sparse.vstack(parts), ones[:, np.newaxis]])
            return sparse.csr_array(X @ sparse.diags_array(scale)).T, shift
        A = np.empty((len(scale), len(ones)))
        for first, part in zip(design.store.bounds, parts, strict=False):
            part = part.toarray() if design.store.sparse else part
            np.subtract(part, shift, out=A[:-1, first : first + len(part)].T)
        A[-1], A[:, self._unweighted] = ones, 0  # such a row may hold anything
        A *= scale[:, np.newaxis]
        return A, 0 * shift

    def _basis(self, A: Matrix, columns: Array) -> Matrix | None:
        """Return better coordinates if the columns are dependent, or nearly so.

        They span the coefficients that have least norm in the user's units.
        """
        design = self.design
        if design.penalty[columns].min() * MAX_INFLATION > 1:
            return None
        n = len(columns) + design.fit_intercept
        triangle, failed = cholesky_upper(_products(A, self._weights)[:n, :n])
        if not failed and variances(triangle).max() < MAX_INFLATION:
            return None
        factor = triangular_factor(design.homogeneous, columns)
        cutoffs = rank_cutoffs(design.column_noise[columns])
        span = least_norm_span(factor, 1 / design.scale[columns], cutoffs)
        if sparse.issparse(A):  # An orthonormal basis would fill the rows.
            return sparse.block_diag([sparse.csr_array(span), [[1.0]]], "csr")
        span = span @ invert_upper(linalg.qr(factor @ span, mode="economic")[1])
        return linalg.block_diag(span, 1.0)

    def _newton(
        self, A: Matrix, penalty: Array, x: Array, null: Array, rival: float
    ) -> Model:
        """Return the model whose ``coef`` is the best x, with no columns as yet."""
        weights, at = self._weights, partial(self._at, A, penalty)
        if not (point := at(x)).objective <= self.null.objective:
            point = at(null)
        for _ in range(MAX_NEWTON_STEPS):
            errors, curvatures = self._derivatives(point.scores)
            gradient = A @ (weights * errors) - penalty.dot(point.coef)
            factor = shifted_factor(_products(A, weights * curvatures) + penalty)
            step = lapack.dpotrs(factor, gradient)[0]
            gain, unit = float(step.dot(gradient)), max(point.objective, self._floor)
            if point.objective - HOPELESS * gain > rival:
                return point
            if (moved := _move(at, point, step)) is None:
                break
            point = moved
            if gain <= LAST_GAIN * unit:
                break
        separated = not self.design.alpha and bool(
            (self._signs * (step @ A))[weights > 0].max() > SEPARATING_STEP
        )
        return point._replace(separated=separated, stalled=gain > STALLED_GAIN * unit)

    def _at(self, A: Matrix, penalty: Array, x: Array) -> Model:
        scores = x @ A
        deviance = self._deviance(scores)
        objective = deviance + float(x.dot(penalty).dot(x))
        return Model(x[:0], x, 0.0, scores, deviance, objective)

    def _deviance(self, scores: Array) -> float:
        return 2 * float(self._weights.dot(self._losses(scores)))

    def _losses(self, scores: Array) -> Array:
        # This is logaddexp(0, −s·η), which NumPy does not vectorise.
        losses = np.log1p(np.exp(-np.abs(scores)))
        losses -= np.minimum(self._signs * scores, 0)
        return losses

    def _derivatives(self, scores: Array) -> tuple[Array, Array]:
        """Return y − p and p(1 − p), both to full precision where p is near 0 or 1."""
        odds = np.exp(np.minimum(self._signs * scores, MAX_MARGIN))
        wrong = 1 / (1 + odds)  # the probability of the other class
        return self._signs * wrong, wrong * odds * wrong


def _move(at: Callable[[Array], Model], point: Model, step: Array) -> Model | None:
    """Halve the step until it does no harm. The last one gains less than rounding."""
    for _ in range(MAX_HALVINGS):
        moved = at(point.coef + step)
        if moved.objective <= point.objective * (1 + LAST_GAIN):
            return moved
        step = step / 2
    return None


def _rows(block: Block) -> tuple[Array, Array]:
    return block.y[:, 0], block.row_weights()


def _take_columns(block: Block, columns: Array) -> Matrix:
    X = block.X
    return X[:, columns] if sparse.issparse(X) else X.take(columns, axis=1)


def _products(A: Matrix, weights: Array) -> Array:
    """Return the weighted products of the rows of A with each other."""
    if isinstance(A, np.ndarray):
        return product(A * weights, A.T)
    return (A @ sparse.diags_array(weights) @ A.T).toarray()
