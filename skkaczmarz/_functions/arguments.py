"""Checks of the functions' arguments, which unlike an estimator's may be complex."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._data.containers import is_dask_collection, refuse_unusable
from .._data.sparse import as_canonical_csr
from .._solvers.classic.options import StepOptions, Stopping
from .._solvers.classic.row_choice import ROW_RULES
from .._utils.parameters import check_count, check_magnitude
from .._utils.typing import Array, Matrix


def check_matrix(A: Matrix) -> Matrix:
    """Return A as a finite, non-empty array or canonical CSR array."""
    if sparse.issparse(A):
        A = as_canonical_csr(A, "A")
        A.data = _as_finite_floats(A.data, "A")
    else:
        A = _as_finite_floats(A, "A")
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(
            f"A must be two-dimensional and not empty, got the shape {A.shape}."
        )
    return A


def check_vector(values: ArrayLike, name: str, length: int, per: str) -> Array:
    """Return a finite vector with one entry ``per`` row or column of A."""
    if sparse.issparse(values):
        raise TypeError(f"{name} must be dense. Convert it with .toarray().")
    vector = _as_finite_floats(values, name)
    if vector.shape not in ((length,), (length, 1)):
        raise ValueError(
            f"{name} must have one entry per {per} of A, that is the shape "
            f"({length},), got {vector.shape}."
        )
    return vector.ravel()


def check_step_options(
    options: StepOptions, n_rows: int, n_columns: int
) -> StepOptions:
    """Return the options in the form that the iterations trust."""
    rows = _check_rows(options.rows, n_rows)
    n_candidates = check_count(options.n_candidates, "n_candidates", 1)
    return options._replace(
        rows=rows,
        n_candidates=n_candidates if isinstance(rows, str) and rows == "greedy" else 1,
        block_size=check_count(options.block_size, "block_size", 1),
        relaxation=_check_relaxation(options.relaxation),
        bounds=_check_bounds(options.bounds, n_columns),
        quantile=_check_quantile(options.quantile),
    )


def check_stopping(stopping: Stopping) -> Stopping:
    """Return the settings as built-in numbers. A count may be None."""
    max_steps, rtol, atol, check_every, callback = stopping
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable or None, got {callback!r}.")
    return Stopping(
        None if max_steps is None else check_count(max_steps, "max_steps", 0),
        check_magnitude(rtol, "rtol"),
        check_magnitude(atol, "atol"),
        None if check_every is None else check_count(check_every, "check_every", 1),
        callback,
    )


def _check_rows(rows: str | ArrayLike, n_rows: int) -> str | Array:
    """Return the name of a rule, or a copy of the indices that kernels can follow."""
    expected = f"rows must be one of {ROW_RULES} or a vector of integer row indices"
    if isinstance(rows, str):
        if rows not in ROW_RULES:
            raise ValueError(f"{expected}, got {rows!r}.")
        return rows
    indices = np.asarray(rows)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(f"{expected}, got {indices.dtype} of shape {indices.shape}.")
    if indices.size and (indices.min() < 0 or indices.max() >= n_rows):
        raise ValueError(f"rows is out of range: indices must lie in [0, {n_rows}).")
    return indices.astype(np.intp)


def _check_relaxation(relaxation: float) -> float:
    if not 0 < check_magnitude(relaxation, "relaxation") < 2:
        raise ValueError(f"relaxation must lie in (0, 2), got {relaxation!r}.")
    return float(relaxation)


def _check_quantile(quantile: float | None) -> float | None:
    if quantile is None:
        return None
    if not 0 < check_magnitude(quantile, "quantile") <= 1:
        raise ValueError(f"quantile must lie in (0, 1], got {quantile!r}.")
    return float(quantile) if quantile < 1 else None  # no distance exceeds the greatest


def _check_bounds(bounds: Any, n_columns: int) -> tuple[Array, Array] | None:
    """Return a lower and an upper bound for each column, as read-only vectors."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = bounds.lb, bounds.ub
    try:
        lower, upper = bounds
    except (TypeError, ValueError) as error:
        message = f"bounds must be a pair (lower, upper), got {bounds!r}."
        raise type(error)(message) from None
    lower = _check_bound(lower, "lower", -np.inf, n_columns)
    upper = _check_bound(upper, "upper", np.inf, n_columns)
    if (crossed := lower > upper).any():
        j = crossed.argmax()
        raise ValueError(
            f"bounds are crossed: x[{j}] has the lower bound {lower[j]} and the upper "
            f"bound {upper[j]}."
        )
    return lower, upper


def _check_bound(values: Any, side: str, unbounded: float, n_columns: int) -> Array:
    name = f"The {side} of the bounds"
    bound = _as_numbers(unbounded if values is None else values, name)
    if bound.dtype.kind == "c":
        raise TypeError(f"{name} must be real: complex numbers have no order.")
    if bound.shape not in ((), (1,), (n_columns,), (n_columns, 1)):
        raise ValueError(
            f"{name} must be a number or have one entry per column of A, that is the "
            f"shape ({n_columns},), got {bound.shape}."
        )
    if (np.isnan(bound) | (bound == -unbounded)).any():
        raise ValueError(f"{name} contains NaN or {-unbounded}, which no x can meet.")
    return np.broadcast_to(bound.astype(np.float64).ravel(), n_columns)


def _as_finite_floats(values: ArrayLike, name: str) -> Array:
    array = _as_numbers(values, name)
    with np.errstate(over="ignore", invalid="ignore"):
        if array.dtype not in (np.float32, np.complex64):
            dtype = np.complex128 if array.dtype.kind == "c" else np.float64
            array = array.astype(dtype, order="C", copy=False)
        # The sum needs no memory, but may overflow although every term is finite.
        if not (np.isfinite(array.sum()) or np.isfinite(array).all()):
            raise ValueError(f"{name} contains NaN or infinity.")
    return array


def _as_numbers(values: ArrayLike, name: str) -> Array:
    refuse_unusable(values, name)
    if is_dask_collection(values):
        raise TypeError(
            f"{name} is a Dask collection, but the steps jump between all the rows. "
            "Call .compute() on it, or use KaczmarzRegressor."
        )
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill or drop them.")
    try:
        array = np.asarray(values)
        if array.dtype == object:  # as from a data frame with nullable columns
            array = np.array(array.tolist())
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must hold numbers and no missing values, got dtype {array.dtype}."
        )
    return array
