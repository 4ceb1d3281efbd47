"""Checks of the functions' arguments, which unlike an estimator's may be complex."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._data.sparse import as_canonical_csr
from .._data.store import is_dask_collection
from .._solvers.classic.iteration import ROW_RULES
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


def check_rows(rows: str | ArrayLike, n_rows: int) -> str | Array:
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


def _as_finite_floats(values: ArrayLike, name: str) -> Array:
    array = _as_numbers(values, name)
    with np.errstate(over="ignore", invalid="ignore"):
        if array.dtype != np.float32:
            dtype = np.complex128 if array.dtype.kind == "c" else np.float64
            array = array.astype(dtype, order="C", copy=False)
        # The sum needs no memory, but may overflow although every term is finite.
        if not (np.isfinite(array.sum()) or np.isfinite(array).all()):
            raise ValueError(f"{name} contains NaN or infinity.")
    return array


def _as_numbers(values: ArrayLike, name: str) -> Array:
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
