"""Checks of the functions' arrays, which unlike an estimator's may be complex."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._data.containers import is_dask_collection, refuse_unusable
from .._data.sparse import as_canonical_csr
from .._utils.typing import Array, Matrix


def check_matrix(A: Matrix, name: str = "A") -> Matrix:
    """Return A as a finite, non-empty array or canonical CSR array."""
    if sparse.issparse(A):
        A = as_canonical_csr(A, name)
        A.data = as_finite_floats(A.data, name)
    else:
        A = as_finite_floats(A, name)
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(
            f"{name} must be two-dimensional and not empty, got the shape {A.shape}."
        )
    return A


def check_vector(values: ArrayLike, name: str, length: int, per: str) -> Array:
    """Return a finite vector with one entry ``per`` row or column of A."""
    vector = as_finite_floats(values, name)
    if vector.shape not in ((length,), (length, 1)):
        raise ValueError(
            f"{name} must have one entry per {per} of A, that is the shape "
            f"({length},), got {vector.shape}."
        )
    return vector.ravel()


def check_callable(function: object, name: str) -> None:
    if not (function is None or callable(function)):
        raise TypeError(f"{name} must be callable or None, got {function!r}.")


def as_finite_floats(values: ArrayLike, name: str) -> Array:
    """Return a dense array of finite real or complex floats."""
    if sparse.issparse(values):
        raise TypeError(f"{name} must be dense. Convert it with .toarray().")
    array = as_numbers(values, name)
    with np.errstate(over="ignore", invalid="ignore"):
        if array.dtype not in (np.float32, np.complex64):
            dtype = np.complex128 if array.dtype.kind == "c" else np.float64
            array = array.astype(dtype, order="C", copy=False)
        # The sum needs no memory, but may overflow although every term is finite.
        if not (np.isfinite(array.sum()) or np.isfinite(array).all()):
            raise ValueError(f"{name} contains NaN or infinity.")
    return array


def as_numbers(values: ArrayLike, name: str) -> Array:
    """Return an array of any numeric dtype, or say why the values make none."""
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
