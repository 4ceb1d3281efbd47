"""The indices of the highest scores, found with a heap."""

from libc.math cimport INFINITY

import numpy as np


cdef inline bint is_below(
    const double* scores, Py_ssize_t first, Py_ssize_t second
) noexcept nogil:
    """Scores that are equal in single precision tie, and then the earlier one wins."""
    cdef float a = <float>scores[first], b = <float>scores[second]
    return a < b or (a == b and first > second)


cdef void sink(
    const double* scores, Py_ssize_t* heap, Py_ssize_t size, Py_ssize_t at
) noexcept nogil:
    """Move an entry down to its place in a heap whose root has the lowest score."""
    cdef Py_ssize_t child = 2 * at + 1
    while child < size:
        child += child + 1 < size and is_below(scores, heap[child + 1], heap[child])
        if not is_below(scores, heap[child], heap[at]):
            return
        heap[at], heap[child] = heap[child], heap[at]
        at, child = child, 2 * child + 1


def top_indices(const double[::1] scores, Py_ssize_t count):
    """Return the indices of the highest scores, best first, but none of -inf or NaN.

    Scores that differ only by rounding count as equal, and then the first wins.
    """
    cdef Py_ssize_t i, j, size = 0
    cdef double least = -INFINITY
    count = max(min(count, scores.shape[0]), 0)
    indices = np.empty(count, np.intp)
    cdef Py_ssize_t[::1] heap = indices
    with nogil:
        for j in range(scores.shape[0] if count else 0):
            if not scores[j] > least:
                continue
            if size < count:
                heap[size], size = j, size + 1
                for i in reversed(range(size // 2 if size == count else 0)):
                    sink(&scores[0], &heap[0], size, i)
            elif is_below(&scores[0], heap[0], j):
                heap[0] = j
                sink(&scores[0], &heap[0], size, 0)
                least = scores[heap[0]]
        for i in reversed(range(size // 2)):
            sink(&scores[0], &heap[0], size, i)
        for i in reversed(range(1, size)):
            heap[0], heap[i] = heap[i], heap[0]
            sink(&scores[0], &heap[0], i, 0)
    return indices if size == count else indices[:size]
