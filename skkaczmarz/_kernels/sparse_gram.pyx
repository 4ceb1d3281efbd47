"""The Gram matrix of sparse rows, and solves with a sparse triangle."""

from libc.stdint cimport int64_t

import numpy as np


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
    cdef int64_t at, other, size = starts[first]
    cdef int64_t[::1] places = np.full(n, -1, np.int64)
    cdef int j
    with nogil:
        while i < n and size + i <= values.shape[0]:
            for at in range(row_starts[i], row_starts[i + 1]):
                # Row i itself is in this column, and so ends the loop.
                other = column_starts[row_indices[at]]
                while column_indices[other] < i:
                    j = column_indices[other]
                    if places[j] < starts[i]:
                        places[j], indices[size], values[size] = size, j, 0
                        size += 1
                    values[places[j]] += row_values[at] * column_values[other]
                    other += 1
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
    cdef double total, along = 0
    with nogil:
        for step in range(order.shape[0]):
            i = order[step]
            if transposed:
                u[i] = total = (left[i] + p[i] * along) * inverse_diagonal[i]
                for at in range(starts[i], starts[i + 1]):
                    left[indices[at]] -= values[at] * total
            else:
                total = right[i]
                for at in range(starts[i], starts[i + 1]):
                    total -= values[at] * u[indices[at]]
                u[i] = (total + p[i] * along) * inverse_diagonal[i]
            along += p[i] * u[i]
    return np.asarray(u)
