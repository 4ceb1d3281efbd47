"""Constants and small formulas of floating-point arithmetic that all layers share."""

import numpy as np

from .typing import Array

EPS = float(np.finfo(np.float64).eps)
# An estimate of rounding error gives its typical size. The error itself is expected to
# stay below this multiple of the estimate.
ROUNDING_MARGIN = 4
# A value below this multiple of its estimated rounding error counts as zero.
ONLY_ROUNDING = 16
# A pivot of a Gram matrix with a unit diagonal is a column's squared distance from the
# span of those before it. Above this, a solve with the matrix keeps five or six digits.
MIN_PIVOT = 1e-10

# A chunk of an array with this many entries (512 KiB) stays in cache.
ENTRIES_PER_CHUNK = 2**16
# Temporary arrays are made in batches of this many entries (2 MiB). That is enough for
# matrix products to run at full speed, and for Python's overhead to vanish.
ENTRIES_PER_BATCH = 2**18
# An array of up to this many entries (32 MiB) may be formed, to save time, however
# small the data is.
MAX_SCRATCH_ENTRIES = 2**22
# No working array may have more entries than this (1 GiB).
MAX_ARRAY_ENTRIES = 2**27
# A kernel call reads about this many entries, so Ctrl-C waits well under a second.
ENTRIES_PER_CALL = 2**25


def reciprocal(values: Array) -> Array:
    """Return 1 / values, and zero for zero."""
    return 1 / np.where(values, values, np.inf)


def spans(length: int, size: int) -> list[slice]:
    """Split ``range(length)`` into slices of ``size`` items, or of at least one."""
    size = max(size, 1)
    return [slice(at, min(at + size, length)) for at in range(0, length, size)]
