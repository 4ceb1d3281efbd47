"""The Gram matrix of sparse rows, and solves with a sparse triangle."""

from libc.stdint cimport int64_t

import numpy as np

from .simd cimport PREFETCH

cdef enum:
    # Entries between asking for a column and reading it: about one memory latency.
    LOOKAHEAD = 12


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

    S is given by rows and, with ascending indices, by columns. Returns the number of
    rows that are done, which is less than all if the next might not fit.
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
    cdef int64_t at
    cdef double total, other, along = 0
    with nogil:
        for step in range(order.shape[0]):
            i = order[step]
            if transposed:
                u[i] = total = (left[i] + p[i] * along) * inverse_diagonal[i]
                for at in range(starts[i], starts[i + 1]):
                    left[indices[at]] -= values[at] * total
            else:
                # Two sums overlap, where one would wait for each addition.
                total, other, at = right[i], 0, starts[i]
                while at + 1 < starts[i + 1]:
                    total -= values[at] * u[indices[at]]
                    other -= values[at + 1] * u[indices[at + 1]]
                    at += 2
                if at < starts[i + 1]:
                    total -= values[at] * u[indices[at]]
                u[i] = (total + other + p[i] * along) * inverse_diagonal[i]
            along += p[i] * u[i]
    return np.asarray(u)
