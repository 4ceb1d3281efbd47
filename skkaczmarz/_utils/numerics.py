"""Constants and small formulas of floating-point arithmetic that all layers share."""

import numpy as np

from .typing import Array

EPS = float(np.finfo(np.float64).eps)
# An estimate of rounding error gives its typical size. The error itself is expected to
# stay below this multiple of the estimate.
ROUNDING_MARGIN = 4
# Dense arrays are processed in chunks of about this many entries, which stay in cache.
ENTRIES_PER_CHUNK = 2**16


def reciprocal(values: Array) -> Array:
    """Return 1 / values, and zero for zero."""
    return 1 / np.where(values, values, np.inf)
