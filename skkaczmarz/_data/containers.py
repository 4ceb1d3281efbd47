"""What kind of container the user passed, told without importing its library."""

import sys

from scipy import sparse


def is_dask_collection(data: object) -> bool:
    """Tell without importing Dask: whoever made a collection has imported it."""
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(data)


def is_dask_array(data: object) -> bool:
    return isinstance(data, getattr(sys.modules.get("dask.array"), "Array", ()))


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
        raise TypeError(f"{name} is a {kind.__name__} from {library}{advice}")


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
        return f" that is backed by Dask. Pass its Dask array, {name}.data."
    if is_dask_collection(data):
        return (
            ", a Dask collection but not a Dask array. Convert it; for a data frame, "
            f"with {name}.to_dask_array(lengths=True)."
        )
    if hasattr(kind, "to_scipy_sparse"):
        return f", not a SciPy sparse array. Pass {name}.to_scipy_sparse()."
    if hasattr(kind, "collect") and not hasattr(kind, "__array__"):
        return f", a query that has not run. Pass {name}.collect()."
    if hasattr(kind, "__next__") and not hasattr(kind, "__array__"):
        return (
            ", an iterator, which can be read only once. Pass an array, or give its "
            "chunks to an estimator's partial_fit one at a time."
        )
    return None
