"""Kaczmarz's projection, for several right-hand sides that share each row."""

from libc.math cimport sqrt

import numpy as np

from .rows cimport (
    Row, Rows, Vectors, add_row, add_to_entry, aligned_zeros, entry, read_step, row_dot
)


def project(
    Rows rows,
    const Py_ssize_t[::1] order,
    const double[:, ::1] targets,
    double[:, ::1] iterates,
    double relaxation=1,
    const double[:, ::1] drift=None,
    double[:, ::1] lagged=None,
    double clock=0,
    double tail_start=0,
):
    """Project each iterate onto the rows in ``order``; return Σ‖step‖² of each.

    ``targets[step, k]`` is the right-hand side for iterate k, or zero if there is no
    such column. A negative entry ``~j`` of ``order`` stands for the row that sets
    entry j to zero. A zero row is skipped.

    Steps are numbered t = clock + 1, clock + 2, …. With ``drift``, the point that is
    projected at step t is ``iterates + t * drift``. ``lagged`` receives each step
    times ``max(t - 1 - tail_start, 0)``, so that after step T the mean of the iterates
    since ``tail_start`` is ``iterates - lagged / (T - tail_start)``. Both arrays must
    have the shape of ``iterates``.
    """
    cdef Vectors x = Vectors(rows, iterates)
    cdef Vectors h = Vectors(rows, drift), late = Vectors(rows, lagged)
    cdef double[::1] scratch = aligned_zeros(rows.n_columns)
    travelled = np.zeros(x.count)
    cdef double[::1] moved = travelled
    cdef Py_ssize_t step, k, j
    cdef double c, t, lag
    cdef Row row
    with nogil:
        for step in range(order.shape[0]):
            t = clock + step + 1
            lag = t - 1 - tail_start if late.count else 0
            if order[step] < 0:
                j = ~order[step]
                for k in range(x.count):
                    c = -entry(rows, &x.items[k], j)
                    if h.count:
                        c -= t * h.items[k].values[j]
                    c *= relaxation
                    moved[k] += c * c
                    add_to_entry(rows, &x.items[k], j, c)
                    if lag > 0:
                        add_to_entry(rows, &late.items[k], j, lag * c)
                continue
            row = read_step(rows, order, step, &scratch[0])
            if row.squared_norm == 0:
                continue
            for k in range(x.count):
                c = targets[step, k] if k < targets.shape[1] else 0
                c -= row_dot(rows, &row, &x.items[k])
                if h.count:
                    c -= t * row_dot(rows, &row, &h.items[k])
                c *= relaxation / row.squared_norm
                moved[k] += c * row.squared_norm * c
                add_row(rows, &row, c, &x.items[k])
                if lag > 0:
                    add_row(rows, &row, lag * c, &late.items[k])
        x.close()
        late.close()
    return travelled


def sweep(
    Rows rows,
    const Py_ssize_t[::1] order,
    const double[::1] weights,
    const double[:, ::1] targets,
    double ridge,
    double[:, ::1] iterates,
    double[:, ::1] duals,
):
    """Project onto the rows of the consistent system A x + ridge z = b, x = Aᵀ z.

    A and b are the rows and ``targets[row, k]`` times the root of the weight, x is an
    iterate and z its row of ``duals``.
    """
    cdef Vectors x = Vectors(rows, iterates)
    cdef double[::1] scratch = aligned_zeros(rows.n_columns)
    cdef Py_ssize_t step, i, k
    cdef double root, squared_norm, residual, c
    cdef Row row
    with nogil:
        for step in range(order.shape[0]):
            i = order[step]
            root = 1 if weights is None else sqrt(weights[i])
            if root == 0:
                continue
            row = read_step(rows, order, step, &scratch[0])
            squared_norm = root * root * row.squared_norm + ridge
            if squared_norm == 0:
                continue
            for k in range(x.count):
                residual = root * (targets[i, k] - row_dot(rows, &row, &x.items[k]))
                c = (residual - ridge * duals[k, i]) / squared_norm
                duals[k, i] += c
                add_row(rows, &row, c * root, &x.items[k])
        x.close()
