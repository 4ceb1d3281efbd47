"""Single-row steps on a group of real systems that share their matrix and their rows.

Every array has one column for each of ``GROUP_SIZE`` systems. A row of the matrix is
then read once for all of them, and each of its entries meets one vector of x. Threads
may work on different groups at once. Callers keep each call short, for Ctrl-C.
"""

from libc.math cimport fabs, sqrt

import numpy as np

from .matrix_rows cimport MatrixRow, MatrixRows
from .outliers cimport part_of_step
from .rows cimport aligned_zeros
from .simd cimport PREFETCH, SLICES, SliceBox

GROUP_SIZE = SLICES


def take_steps(
    MatrixRows matrix,
    const Py_ssize_t[::1] order,
    const double[:, ::1] targets,
    double[:, ::1] x,
    double relaxation,
    const double[:, ::1] lower,
    const double[:, ::1] upper,
    double[:, ::1] excess,
    const double[::1] max_distances,
    bint shortens,
):
    """Project x, in place, onto each row in ``order``, and clip it in that row's columns.

    A bound has one row, or one for each column of the matrix. ``excess`` and
    ``shortens`` are as in ``Iterate`` and ``RowAction``. The matrix must be real, no
    lower bound above its upper one, and ``order`` without negative entries.
    """
    cdef double[::1] scratch = aligned_zeros(matrix.longest_row + 1)
    cdef const int[::1] every_column = _columns_of_dense_rows(matrix)
    cdef SliceBox box = SliceBox(
        &lower[0, 0],
        &upper[0, 0],
        SLICES if lower.shape[0] > 1 else 0,
        SLICES if upper.shape[0] > 1 else 0,
        NULL,
    )
    cdef Py_ssize_t s, step, last = order.shape[0] - 1
    cdef double c[SLICES]
    cdef double residual, norm
    cdef MatrixRow row
    if excess is not None:
        box.excess = &excess[0, 0]
    with nogil:
        for step in range(last + 1):
            row = matrix.read(order[step], &scratch[0])
            row.upcoming = matrix.prefetch(order[min(step + 1, last)])
            matrix.prefetch_position(order[min(step + 2, last)])
            PREFETCH(&targets[order[min(step + 1, last)], 0])
            if row.squared_norm == 0:
                continue
            multiply_row(matrix, &row, &every_column[0], &x[0, 0], c)
            norm = sqrt(row.squared_norm)
            for s in range(SLICES):
                residual = targets[row.index, s] - c[s]
                residual *= part_of_step(fabs(residual) / norm, max_distances[s], shortens)
                c[s] = residual * (relaxation / row.squared_norm)
            matrix.loops.slices_axpy(&x[0, 0], c, row.values, row.columns, &box, row.size)
            for s in range(SLICES if matrix.damp else 0):
                x[matrix.n_columns + row.index, s] += matrix.damp * c[s]


def multiply(
    MatrixRows matrix, const double[:, ::1] x, Py_ssize_t first, double[:, ::1] out
):
    """Fill ``out`` with the products of x and the rows from ``first`` on."""
    cdef double[::1] scratch = aligned_zeros(matrix.longest_row + 1)
    cdef const int[::1] every_column = _columns_of_dense_rows(matrix)
    cdef Py_ssize_t i, last = first + out.shape[0] - 1
    cdef MatrixRow row
    with nogil:
        for i in range(first, last + 1):
            row = matrix.read(i, &scratch[0])
            row.upcoming = matrix.locate(min(i + 1, last))
            multiply_row(matrix, &row, &every_column[0], &x[0, 0], &out[i - first, 0])


cdef _columns_of_dense_rows(MatrixRows matrix):
    return np.arange(1 if matrix.sparse else matrix.n_columns, dtype=np.intc)


cdef inline void multiply_row(
    MatrixRows matrix,
    MatrixRow* row,
    const int* every_column,
    const double* x,
    double* out,
) noexcept nogil:
    """Write a·x for each system to ``out``. A dense row is given its list of columns."""
    cdef Py_ssize_t s
    if not matrix.sparse:
        row.columns = row.upcoming.columns = every_column
    matrix.loops.slices_dot(row.values, row.columns, x, out, row.size, &row.upcoming)
    for s in range(SLICES if matrix.damp else 0):
        out[s] += matrix.damp * x[SLICES * (matrix.n_columns + row.index) + s]
