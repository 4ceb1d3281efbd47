"""Products of sparse rows, with a vector or each other, and solves with a triangle."""

from libc.stdint cimport int64_t

import numpy as np

from .simd cimport PREFETCH
from .sparse_rows cimport gather, scatter

cdef enum:
    # Entries between asking for a column and reading it: about one memory latency.
    LOOKAHEAD = 12


def multiply(
    const int64_t[::1] starts,
    const int[::1] indices,
    const double[::1] values,
    const double[::1] given,
    double[::1] out,
    bint transposed,
):
    """Add S times the given vector to ``out``, or Sᵀ times it, for a CSR matrix S.

    On long rows this is twice as fast as SciPy, whose additions wait for each other.
    """
    cdef Py_ssize_t i
    cdef int64_t first, size
    with nogil:
        for i in range(starts.shape[0] - 1):
            first, size = starts[i], starts[i + 1] - starts[i]
            if size and transposed:
                scatter(&values[first], &indices[first], size, given[i], &out[0])
            elif size:
                out[i] += gather(&values[first], &indices[first], size, &given[0], False, 0)


def lower_gram(
    const int64_t[::1] row_starts,
    const int[::1] row_indices,
    const double[::1] row_values,
    const int64_t[::1] column_starts,
    const int[::1] column_indices,
    const double[::1] column_values,
    Py_ssize_t first,
    int64_t[::1] starts,
    int[::1] indices,
    double[::1] values,
):
    """Write the part of S Sᵀ below its diagonal as CSR, from row ``first`` on.

    S is given by rows and by columns, with the same stored entries, zeros included. The
    indices of each column must ascend. ``starts`` must be filled in up to ``first``.
    Returns the number of rows that are done, less than all if the next might not fit.
    """
    cdef Py_ssize_t n = row_starts.shape[0] - 1, i = first
    cdef int64_t at, other, size = starts[first], last = row_starts[n] - 1
    cdef int64_t[::1] places = np.full(n, -1, np.int64)
    cdef int64_t begin, place
    cdef double value
    cdef int j
    with nogil:
        while i < n and size + i <= values.shape[0]:
            begin = size
            for at in range(row_starts[i], row_starts[i + 1]):
                PREFETCH(&column_starts[row_indices[min(at + 2 * LOOKAHEAD, last)]])
                other = column_starts[row_indices[min(at + LOOKAHEAD, last)]]
                PREFETCH(&column_indices[other])
                PREFETCH(&column_values[other])
                # Row i itself is in this column, and so ends the loop.
                other, value = column_starts[row_indices[at]], row_values[at]
                j = column_indices[other]
                while j < i:
                    place = places[j]
                    if place < begin:
                        places[j] = place = size
                        indices[size], values[size] = j, 0
                        size += 1
                    values[place] += value * column_values[other]
                    other += 1
                    j = column_indices[other]
            i += 1
            starts[i] = size
    return i


def substitute(
    const int64_t[::1] starts,
    const int[::1] indices,
    const double[::1] values,
    const double[::1] p,
    const double[::1] inverse_diagonal,
    const double[::1] right,
    const Py_ssize_t[:] order,
    bint transposed,
):
    """Solve (D + T − the same triangle of p pᵀ) u = right, for the unknowns in order.

    T is the strict triangle given as CSR, or its transpose. ``order`` must ascend for a
    lower triangle and descend for an upper one. The other unknowns are zero.
    """
    cdef double[::1] u = np.zeros(right.shape[0])
    cdef double[::1] left = np.array(right) if transposed else None
    cdef Py_ssize_t step, i
    cdef int64_t first, end
    cdef double total, share, along = 0
    cdef const double* entries = &values[0] if values.shape[0] else NULL
    cdef const int* columns = &indices[0] if indices.shape[0] else NULL
    with nogil:
        for step in range(order.shape[0]):
            i = order[step]
            first, end = starts[i], starts[i + 1]
            if transposed:
                total = left[i]
            else:
                total = right[i] - gather(
                    entries + first, columns + first, end - first, &u[0], False, 0
                )
            # Written so, each step waits for only one operation of the step before it.
            total, share = total * inverse_diagonal[i], p[i] * inverse_diagonal[i]
            u[i] = total + share * along
            along = (1 + p[i] * share) * along + p[i] * total
            if transposed:
                scatter(entries + first, columns + first, end - first, -u[i], &left[0])
    return np.asarray(u)
