"""Triangular factors R whose Rᵀ R is the scatter of rows that are no longer there."""

from functools import reduce

import numpy as np

from ..._design.design import reciprocal
from ..._design.factor import append_rows
from ..._utils.typing import Array
from .state import Chunk

# Up to this many columns a stream follows the correlations of all of them. That takes
# 2 MiB, and about as long for a row as reading it from a text file.
MAX_TRACKED_COLUMNS = 512
# Columns that depend on each other in one chunk need not have done so before.
MIN_DOUBT = 1e-4


def scatter_factor(chunk: Chunk, columns: Array, factor: Array) -> Array:
    """Return the factor with the chunk's rows of [b, A[:, columns]] appended."""
    return reduce(append_rows, chunk.batches(columns), factor)


def guess_earlier_factor(chunk: Chunk, columns: Array) -> Array:
    """Return a factor for A[:, columns] in the rows of a ``fit``, which keeps none.

    Their norms are known. Their correlations are taken to be the chunk's, shrunk
    towards zero as far as it has too few rows to show them.
    """
    empty = np.zeros((chunk.n_targets + len(columns),) * 2)
    rows = scatter_factor(chunk, columns, empty)[:, chunk.n_targets :]
    own_norms = np.linalg.norm(rows, axis=0)
    rounding_bound = np.exp((1 - chunk.store.n_weighted_rows) / len(columns))
    trust = (own_norms > 0) * (1 - max(rounding_bound, MIN_DOUBT))
    correlated = rows * (np.sqrt(trust) * reciprocal(own_norms))
    factor = append_rows(np.diag(np.sqrt(1 - trust)), correlated)
    return factor * (chunk.earlier_norms * chunk.scale)[columns]
