"""What kind of container the user passed, told without importing its library."""

import sys
from collections.abc import Mapping, Set
from os import PathLike
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.typing import Array


def is_dask_collection(data: object) -> bool:
    """Tell without importing Dask: whoever made a collection has imported it."""
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(data)


def is_dask_array(data: object) -> bool:
    """Tell either class of Dask array: they differ if query planning is on."""
    if "dask.array" not in sys.modules:
        return False
    modules = sys.modules["dask.array"], sys.modules.get("dask.array.core")
    return any(isinstance(data, getattr(module, "Array", ())) for module in modules)


def refuse_unusable(data: object, name: str) -> None:
    """Raise if ``data`` holds no rows to read, and say what to pass instead.

    Dask arrays pass, since some callers take them. So does whatever is not known here.
    """
    if sparse.issparse(data) or is_dask_array(data):
        return
    advice = _advice(data, name)
    if advice is not None:
        kind = type(data)
        library = kind.__module__.partition(".")[0]
        origin = "" if library == "builtins" else f" from {library}"
        raise TypeError(f"{name} has the type {kind.__name__}{origin}{advice}")


def has_masked_entries(data: Any) -> bool:
    """Tell for a masked array or a list of them, whose masks ``np.asarray`` drops."""
    if not isinstance(data, list | tuple):
        return np.ma.isMaskedArray(data) and np.ma.is_masked(data)
    any_masks = any(issubclass(kind, np.ma.MaskedArray) for kind in {*map(type, data)})
    return any_masks and any(map(has_masked_entries, data))


def _advice(data: object, name: str) -> str | None:
    kind = type(data)  # on a data frame itself, any column is an attribute
    if hasattr(kind, "matvec") or "matvec" in getattr(data, "__dict__", ()):
        return (
            ", a linear operator, which gives only products. Kaczmarz steps need the "
            "rows: pass a dense or sparse matrix or, for a sparse solution, give the "
            "operator to skkaczmarz.recover_sparse."
        )
    if hasattr(kind, "data_vars"):
        return f", not an array. Pass one variable, or {name}.to_dataarray().T.data."
    if hasattr(kind, "dims") and is_dask_collection(data):
        return f", and is backed by Dask. Pass its Dask array, {name}.data."
    if is_dask_collection(data):
        return (
            ", a Dask collection but not a Dask array. Convert it; for a data frame, "
            f"with {name}.to_dask_array(lengths=True)."
        )
    if hasattr(kind, "to_scipy_sparse"):
        return f", not a SciPy sparse array. Pass {name}.to_scipy_sparse()."
    return None if hasattr(kind, "__array__") else _advice_for_non_array(data, name)


def _advice_for_non_array(data: object, name: str) -> str | None:
    kind = type(data)
    if hasattr(kind, "collect"):
        return f", a query that has not run. Pass {name}.collect()."
    if hasattr(kind, "__next__"):
        return (
            ", an iterator, which can be read only once. Pass an array, or give its "
            "chunks to an estimator's partial_fit one at a time."
        )
    if isinstance(data, str | PathLike):
        return ": a string or a path, not numbers. Load the data into an array first."
    if isinstance(data, Mapping | Set):
        return ", which has no rows in order. Pass an array or a data frame."
    if isinstance(data, list | tuple) and data and sparse.issparse(data[0]):
        return f", and holds sparse arrays. Pass scipy.sparse.vstack({name})."
    if callable(data) and not hasattr(kind, "__len__"):
        return ", which can be called but has no rows. Pass an array."
    return None


def count_rows(data: Any) -> int | None:
    """Return the length of an array, frame or list, and None for anything else."""
    if isinstance(data, list | tuple | range):
        return len(data)
    shape = getattr(data, "shape", None)
    if shape is None:
        is_column = hasattr(data, "take") and hasattr(data, "__len__")  # as in Arrow
        return len(data) if is_column else None
    return shape[0] if len(shape) else None


def take_rows(data: Any, rows: Array) -> Any:
    """Return the rows at these positions, in the same kind of container."""
    if isinstance(data, list | tuple | range):
        taken = [data[row] for row in rows]
        return tuple(taken) if isinstance(data, tuple) else taken
    if sparse.issparse(data):
        return data.tocsr()[rows].asformat(data.format)
    if hasattr(data, "iloc"):
        return data.iloc[rows]
    if type(data).__module__.startswith("pyarrow"):
        return data.take(rows)
    return data[rows]
