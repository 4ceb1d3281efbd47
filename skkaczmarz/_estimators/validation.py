"""Checks of the data that users pass in."""

import sys
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils import check_array

from .._data.containers import (
    has_masked_entries,
    is_dask_array,
    is_dask_collection,
    refuse_unusable,
)
from .._data.limits import check_coefficient_count
from .._data.memory import MemoryStore
from .._data.sparse import as_canonical_csr
from .._data.store import Block, Store
from .._utils.parameters import check_magnitude
from .._utils.typing import Array, DaskArray, Matrix

# A message names at most this many columns.
MAX_NAMED_COLUMNS = 12


def open_store(
    X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None, n_jobs: int | None
) -> tuple[Store, bool]:
    """Return the training data as a store, and whether y is a vector.

    NaN and infinity in X and y are left to the pass that measures them.
    """
    if is_dask_array(X):
        return _open_dask_store(X, y, sample_weight)
    if sparse.issparse(X):
        # A wrong number of rows is refused before CSR gives each a pointer.
        y, weights = check_targets(y, sample_weight, X.shape[0])
        X = check_features(X)
    else:
        X = check_features(X)
        y, weights = check_targets(y, sample_weight, X.shape[0])
    check_coefficient_count(X.shape[1], y[0].size)
    return MemoryStore(X, y.reshape(len(y), -1), weights, n_jobs), y.ndim == 1


def check_targets(
    y: ArrayLike, sample_weight: ArrayLike | None, n_rows: int
) -> tuple[Array, Array | None]:
    """Return the targets and the weights as arrays in memory."""
    y = _check_target_values(y)
    _check_length(y, n_rows)
    return y, check_weights(sample_weight, n_rows)


def _open_dask_store(X: DaskArray, y: Any, weights: Any) -> tuple[Store, bool]:
    """Check the shapes here, and leave each chunk to the worker that reads it."""
    from .._data.distributed import (
        DaskStore,
        as_checked_rows,
        check_dask_width,
        with_known_sizes,
    )

    check_dask_features(X)
    X = with_known_sizes(X)
    if not len(X):
        raise ValueError(f"X has the shape {X.shape}, but needs at least one sample.")
    y = with_known_sizes(y) if is_dask_array(y) else _check_target_values(y)
    if y.ndim not in (1, 2) or 0 in y.shape[1:]:
        raise ValueError(f"y must be a vector or have columns, got shape {y.shape}.")
    _check_length(y, len(X))
    y_is_vector = y.ndim == 1
    check_coefficient_count(X.shape[1], 1 if y_is_vector else y.shape[1])
    check_dask_width(X)
    if is_dask_array(y):
        y = as_checked_rows(y, _check_target_values)
    if is_dask_array(weights):
        weights = with_known_sizes(weights)
        _check_weight_shape(weights, len(X))
        weights = as_checked_rows(weights, _check_weight_values)
    else:
        weights = check_weights(weights, len(X))
    store = DaskStore(as_checked_rows(X, check_features), y, weights)
    _check_largest_weight(store.weight_unit)
    return store, y_is_vector


def check_dask_features(X: DaskArray) -> None:
    """Check what a Dask array tells without being computed."""
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(
            f"X must be two-dimensional with at least one feature, got the shape "
            f"{X.shape}. Reshape your data."
        )
    if np.isnan(X.shape[1]):
        raise ValueError(
            "X has an unknown number of columns. Call X.compute_chunk_sizes() first."
        )
    check_features(np.zeros((1, 1), X.dtype))


def refuse_dask_array(X: Matrix) -> None:
    if is_dask_array(X):
        raise TypeError(
            "X is a Dask array, which this method would have to gather. Pass its "
            "chunks one at a time, or X.compute() if it fits in memory."
        )


def check_features(X: Matrix) -> Matrix:
    """Return X as a real 2-D array or a canonical CSR array; it may hold NaN."""
    refuse_dask_array(X)
    if sparse.issparse(X):
        return _check_numbers(as_canonical_csr(X), "X", accept_sparse=True)
    X = _check_numbers(X, "X", accept_sparse=True)
    return as_canonical_csr(X) if sparse.issparse(X) else X  # from a sparse frame


def refuse_non_finite(X: Store | Matrix, names: Array | None) -> None:
    """Raise an error that names all the columns with NaN or infinity, if there are any.

    This reads X once more, so call it only after a quicker test has failed.
    """
    found = list(X.map(_block_faults)) if isinstance(X, Store) else [_faults(X)]
    sentences = [
        f"Input X contains {fault} in the column(s) {list_columns(columns, names)}."
        for fault, parts in zip(
            ("NaN", "infinity"), zip(*found, strict=True), strict=True
        )
        if len(columns := np.unique(np.concatenate(parts)))
    ]
    if sentences:
        advice = "Impute or drop those entries."
        raise ValueError(" ".join([*sentences, advice])) from None


def _block_faults(block: Block) -> tuple[Array, Array]:
    return _faults(block.X)


def _faults(X: Matrix) -> tuple[Array, Array]:
    """Return the columns that hold NaN, and those that hold infinity."""
    if sparse.issparse(X):
        return X.indices[np.isnan(X.data)], X.indices[np.isinf(X.data)]
    # Reductions need no array of X's size. NaN spreads through max, but not fmax.
    infinite = np.isinf(np.fmin.reduce(X)) | np.isinf(np.fmax.reduce(X))
    return np.flatnonzero(np.isnan(X.max(axis=0))), np.flatnonzero(infinite)


def list_columns(columns: Array, names: Array | None) -> str:
    """List the first of these columns for a message, by name or else by index."""
    first = np.sort(columns[:MAX_NAMED_COLUMNS])
    listed = ", ".join(map(repr, (first if names is None else names[first]).tolist()))
    n_others = len(columns) - len(first)
    return f"{listed} and {n_others} more" if n_others else listed


def check_penalties(alpha: Any) -> list[float]:
    """Return alpha, which is a number or one for each target, as a list."""
    if isinstance(alpha, str) or not hasattr(alpha, "__len__"):
        return [check_magnitude(alpha, "alpha")]
    values = np.asarray(alpha, dtype=object)
    if values.ndim > 1 or not values.size:
        raise ValueError(
            "alpha must be a number, or a vector with one for each target, got the "
            f"shape {values.shape}."
        )
    return [check_magnitude(value, "alpha") for value in values.flat]


def check_penalty_count(alphas: list[float], n_targets: int) -> None:
    if len(alphas) not in (1, n_targets):
        raise ValueError(
            f"alpha has {len(alphas)} values, but y has {n_targets} target(s)."
        )


def check_weights(sample_weight: ArrayLike | None, n_rows: int) -> Array | None:
    """Return finite float64 weights of at least zero, one for each row."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, np.ndarray) and sample_weight.ndim == 0:
        sample_weight = sample_weight[()]
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_rows, sample_weight)
    weights = _check_weight_values(sample_weight)
    _check_weight_shape(weights, n_rows)
    _check_largest_weight(weights.max())
    return weights


def _check_weight_shape(weights: Array | DaskArray, n_rows: int) -> None:
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has the shape {weights.shape}, expected ({n_rows},)."
        )


def _check_weight_values(values: ArrayLike) -> Array:
    weights = _check_numbers(values, "sample_weight", ensure_2d=False)
    weights = weights.astype(np.float64, copy=False)
    if not np.isfinite(weights).all():
        raise ValueError("Input sample_weight contains NaN or infinity.")
    if weights.min() < 0:
        raise ValueError("Input sample_weight contains negative values.")
    return weights


def _check_largest_weight(largest: float) -> None:
    if largest == 0:
        raise ValueError("Every sample_weight is zero; at least one must be non-zero.")


def _check_target_values(y: ArrayLike) -> Array:
    return _check_numbers(y, "y", ensure_2d=False)


def _check_length(y: Array | DaskArray, n_rows: int) -> None:
    if len(y) != n_rows:
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: X has "
            f"{n_rows} and y has {len(y)}."
        )


def _check_numbers(values: Any, name: str, **options: bool) -> Matrix:
    # check_array would pass these as they are. It takes a tenth of the time of a small
    # fit for an array, and more than all of it for a frame.
    values = _unwrap_pandas(values)
    plain = type(values) is np.ndarray and values.dtype.kind in "biuf" and values.size
    if plain and values.ndim in ((2,) if options.get("ensure_2d", True) else (1, 2)):
        return values
    if name == "X" or not is_dask_collection(values):  # y and weights are gathered
        refuse_unusable(values, name)
    elif is_dask_array(values):
        values = values.compute()  # check_array would drop the masks of its chunks
    if has_masked_entries(values):
        raise ValueError(f"Input {name} has masked entries. Impute or drop them.")
    values = check_array(values, ensure_all_finite=False, input_name=name, **options)
    if values.dtype == object:
        return values.astype(np.float64)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"Input {name} must hold real numbers, not {values.dtype}.")
    return values


def _unwrap_pandas(values: Any) -> Any:
    """Return a frame or series of NumPy's dtypes as an array, and leave all else."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(values, pandas.DataFrame | pandas.Series):
        return values
    dtypes = {values.dtype} if values.ndim == 1 else set(values.dtypes.tolist())
    if not all(isinstance(d, np.dtype) and d.kind in "biufO" for d in dtypes):
        return values
    dtype = np.result_type(bool, *dtypes)
    if dtype.kind == "O":  # It may hold pandas' NA, which is no float.
        return values.to_numpy(dtype, na_value=np.nan)
    return values.to_numpy(dtype)
