"""Type aliases shared by all layers."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A NumPy array or a SciPy sparse array, for which SciPy ships no annotations.
Matrix: TypeAlias = Any
# A dask.array.Array. Dask is optional, so it cannot be imported here.
DaskArray: TypeAlias = Any
