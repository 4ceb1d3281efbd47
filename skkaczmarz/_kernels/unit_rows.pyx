"""Kaczmarz's projection onto dense float32 rows of unit norm, with b = 0."""

import numpy as np

from .simd cimport FLOAT_PADDING, Loops, active_loops

PADDING = FLOAT_PADDING

cdef enum:
    # Steps between asking for a row and using it.
    LOOKAHEAD = 2


def sum_iterates(
    const float[:, ::1] rows,
    const Py_ssize_t[::1] order,
    float relaxation,
    const float[:, ::1] drift,
    float[:, ::1] iterates,
    Py_ssize_t period,
):
    """Repeat x += drift − relaxation (a·x) a in place, for the rows a in ``order``.

    Return the sum of every ``period``-th iterate. The number of columns must be a
    multiple of ``PADDING``, with zeros as the padding, and ``period`` at least 1.
    """
    cdef const Loops* loops = active_loops()
    cdef Py_ssize_t step, k, j, n = rows.shape[1], last = order.shape[0] - 1
    cdef Py_ssize_t wait = period
    if n % FLOAT_PADDING or not n == drift.shape[1] == iterates.shape[1]:
        raise ValueError("The rows and vectors need one padded length.")
    sums = np.zeros((iterates.shape[0], n))
    cdef double[:, ::1] total = sums
    cdef const float* upcoming
    with nogil:
        for step in range(order.shape[0]):
            upcoming = &rows[order[min(step + LOOKAHEAD, last)], 0]
            for k in range(iterates.shape[0]):
                loops.project_floats(
                    &rows[order[step], 0], relaxation, &drift[k, 0], &iterates[k, 0], n,
                    upcoming,
                )
            wait -= 1
            if wait == 0:
                wait = period
                for k in range(iterates.shape[0]):
                    for j in range(n):
                        total[k, j] += iterates[k, j]
    return sums
