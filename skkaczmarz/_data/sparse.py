"""Sparse input, checked before compiled code follows its indices."""

import numpy as np
from scipy import sparse

from .._utils.typing import Array, Matrix
from .limits import check_sparse_width


def as_canonical_csr(X: Matrix, name: str = "X") -> Matrix:
    """Return X as a valid CSR array, sorted and without duplicates.

    It shares X's memory if it can, and its indices are contiguous for the kernels.
    SciPy's conversions trust the index arrays, so this comes before any other use.
    """
    if X.ndim != 2:
        raise ValueError(f"{name} must be two-dimensional, got the shape {X.shape}.")
    check_sparse_width(X.shape[1], name)
    _check_structure(X, name)
    if X.format != "csr":
        X = X.tocsr()
        _check_structure(X, name)
    # A new object, because the caller's caches its claim to be canonical.
    stored = X.indptr[-1]
    indices = np.require(X.indices[:stored], requirements=["C", "A"])
    X = sparse.csr_array((X.data[:stored], indices, X.indptr), shape=X.shape)
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def subtract_from_columns(X: Matrix, values: Array) -> Matrix:
    """Return ``X - values`` as canonical CSR of float64, for a canonical CSR X.

    Only the columns of non-zero values are filled.
    """
    ones = sparse.csr_array(np.ones((X.shape[0], 1)))
    filled = ones @ sparse.csr_array(values[np.newaxis])
    # SciPy's products are unsorted. A difference is sorted if both of its terms are.
    filled.sort_indices()
    return X - filled


def _check_structure(X: Matrix, name: str) -> None:
    if X.format == "coo":
        for indices, bound in zip((X.row, X.col), X.shape, strict=True):
            if indices.shape != X.data.shape:
                raise ValueError(f"{name} has indices and data of different lengths.")
            _check_indices(indices, bound, name)
    elif X.format in ("csr", "csc", "bsr"):
        _check_compressed(X, name)
    elif X.format == "lil":
        lengths = list(map(len, X.rows))
        if len(lengths) != X.shape[0] or lengths != list(map(len, X.data)):
            raise ValueError(f"{name} has indices and data of different lengths.")
    elif X.format == "dia" and (X.data.ndim != 2 or len(X.data) != len(X.offsets)):
        raise ValueError(f"{name} has offsets and data of different lengths.")


def _check_compressed(X: Matrix, name: str) -> None:
    n_major, n_minor = X.shape[::-1] if X.format == "csc" else X.shape
    if X.data.ndim != (3 if X.format == "bsr" else 1):
        raise ValueError(f"{name} has a data array of the shape {X.data.shape}.")
    if X.format == "bsr":
        n_major, n_minor = n_major // X.blocksize[0], n_minor // X.blocksize[1]
    pointers = X.indptr
    if (
        pointers.dtype.kind not in "iu"
        or pointers.shape != (n_major + 1,)
        or pointers[0] != 0
        or pointers[-1] > min(len(X.indices), len(X.data))
        or (pointers[1:] < pointers[:-1]).any()
    ):
        raise ValueError(
            f"{name} has index pointers (indptr) out of range: it needs {n_major + 1} "
            "integers that rise from 0 to the number of stored entries."
        )
    _check_indices(X.indices[: pointers[-1]], n_minor, name)


def _check_indices(indices: Array, bound: int, name: str) -> None:
    if indices.dtype.kind not in "iu" or indices.ndim != 1:
        raise ValueError(f"{name} has indices that are not a vector of integers.")
    # Read as unsigned, a negative index is above every valid one: one pass will do.
    unsigned = indices.view(indices.dtype.str.replace("i", "u"))
    limit = min(bound, np.iinfo(indices.dtype).max + 1)
    if indices.size and unsigned.max() >= limit:
        raise ValueError(
            f"{name} has indices out of range: they must lie in [0, {bound})."
        )
