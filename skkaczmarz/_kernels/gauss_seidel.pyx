"""One Gauss–Seidel sweep on normal equations: a projection onto each row of M."""

from libc.stdint cimport int64_t

import numpy as np

from .simd cimport PREFETCH, Loops, active_loops
from .sparse_rows cimport gather, scatter

cdef enum:
    # Steps between asking for a row and using it: short rows wait on memory.
    LOOKAHEAD = 8


def sweep(
    const int64_t[::1] starts,
    const int[::1] columns,
    const double[::1] values,
    const double[:, ::1] terms,
    const double[::1] right,
    const Py_ssize_t[::1] order,
    double[::1] u,
    double[::1] v,
    double offset,
    double along,
    bint bound_u,
    bint clip_v,
):
    """Solve equation i of M v + penalty u = right for uᵢ, for each i in ``order``.

    v = Mᵀu − c follows u. M is S − p qᵀ, where S is the CSR matrix given and q is a
    unit vector. Row i of ``terms`` is pᵢ, sᵢ·q, penaltyᵢ and 1 / (‖mᵢ‖² + penaltyᵢ).
    ``bound_u`` keeps u ≥ 0. ``clip_v``, for p = 0, puts max(v, 0) in the equations.

    The multiple ``offset`` of q is still to be subtracted from v, so that a step
    touches only a row's entries, and ``along`` is q·v after that. Returns the sum of
    the steps' squared lengths, and the new values of these two.
    """
    cdef Py_ssize_t step, i, upcoming, last = order.shape[0] - 1
    cdef int64_t start, size, to_next
    cdef double fitted, change, squares = 0
    cdef const double* row
    cdef const int* where
    cdef const double* entries = &values[0] if values.shape[0] else NULL
    cdef const int* indices = &columns[0] if columns.shape[0] else NULL
    with nogil:
        for step in range(last + 1):
            PREFETCH(&starts[order[min(step + 2 * LOOKAHEAD, last)]])
            upcoming = order[min(step + LOOKAHEAD, last)]
            PREFETCH(entries + starts[upcoming])
            PREFETCH(indices + starts[upcoming])
            PREFETCH(&terms[upcoming, 0])
            PREFETCH(&right[upcoming])
            PREFETCH(&u[upcoming])

            i = order[step]
            start, size = starts[i], starts[i + 1] - starts[i]
            row, where = entries + start, indices + start
            to_next = starts[order[min(step + 1, last)]] - start
            if clip_v:
                fitted = gather(row, where, size, &v[0], True, to_next)
            else:
                fitted = gather(row, where, size, &v[0], False, to_next)
                fitted -= offset * terms[i, 1] + along * terms[i, 0]
            change = (right[i] - terms[i, 2] * u[i] - fitted) * terms[i, 3]
            if bound_u:
                change = max(change, -u[i])
            if change == 0:
                continue
            u[i] += change
            offset += change * terms[i, 0]
            along += change * (terms[i, 1] - terms[i, 0])
            squares += change * change / terms[i, 3]
            scatter(row, where, size, change, &v[0])
    return squares, offset, along


def dense_sweep(
    const double[:, ::1] gram, const double[:, ::1] right, const Py_ssize_t[::1] order
):
    """Sweep from u = 0 on G u = right, for each row of ``right``; return u and G u.

    G is symmetric. If it is M Mᵀ, these are the steps of ``sweep`` without v. No index
    may recur in ``order``, or have a zero on the diagonal.
    """
    cdef const Loops* loops = active_loops()
    cdef Py_ssize_t step, i, k, n = gram.shape[0]
    result = np.zeros((2, right.shape[0], n))
    cdef double[:, :, ::1] both = result
    with nogil:
        for step in range(order.shape[0]):
            i = order[step]
            for k in range(right.shape[0]):
                both[0, k, i] = (right[k, i] - both[1, k, i]) / gram[i, i]
                loops.axpy(&both[1, k, 0], both[0, k, i], &gram[i, 0], n)
    return result
