"""A pass over a block for many vectors, as products of matrices.

The vectors lie side by side, one to a SIMD lane. BLAS is no faster at these shapes, and
its threads would compete with those of the pass.
"""

from libc.stdint cimport int64_t

import numpy as np

from .residuals cimport weighted_residual
from .rows cimport Rows, aligned_zeros, dense_row, stored_value

cdef enum:
    # Dense rows that are centred and multiplied together, while they are in cache.
    PANEL_ROWS = 32


def residual_products(
    Rows rows,
    const double[::1] weights,
    const double[:, ::1] targets,
    const double[:, ::1] vectors,
):
    """Return what ``passes.residual_products`` does."""
    cdef Py_ssize_t count = vectors.shape[0], n = rows.n_columns
    shape = round_up(n, 4), round_up(count, rows.loops.lanes)
    columns, products = aligned_matrix(shape), aligned_matrix(shape)
    columns[:n, :count] = np.asarray(vectors).T
    squares = np.zeros(count)
    if rows.sparse:
        sparse_products(rows, weights, targets, columns, products, squares)
    else:
        dense_products(rows, weights, targets, columns, products, squares)
    return products[:n, :count].T, squares


cdef inline Py_ssize_t round_up(Py_ssize_t size, Py_ssize_t unit) noexcept:
    return (size + unit - 1) // unit * unit


cdef aligned_matrix(tuple shape):
    return np.asarray(aligned_zeros(shape[0] * shape[1])).reshape(shape)


cdef int dense_products(
    Rows rows,
    const double[::1] weights,
    const double[:, ::1] targets,
    const double[:, ::1] columns,
    double[:, ::1] products,
    double[::1] squares,
) except -1:
    cdef Py_ssize_t n = columns.shape[0], width = columns.shape[1]
    cdef double[:, ::1] panel = aligned_matrix((PANEL_ROWS, n))
    cdef double[:, ::1] values = aligned_matrix((PANEL_ROWS, width))
    cdef const double[::1] ones = np.ones(n)
    cdef Py_ssize_t number, first, height, r, k, j
    with nogil:
        for number in range((rows.n_rows + PANEL_ROWS - 1) // PANEL_ROWS):
            first = number * PANEL_ROWS
            height = min(rows.n_rows - first, <Py_ssize_t>PANEL_ROWS)
            for r in range(height):
                rows.loops.standardise(
                    dense_row(rows, first + r), rows.single, rows.shift, &ones[0],
                    &panel[r, 0], rows.n_columns, dense_row(rows, first + r + 2),
                )
            values[:, :] = 0
            for r in range(0, height, 4):
                rows.loops.multiply4(
                    &panel[r, 0], n, 1, &columns[0, 0], &values[r, 0], n, width
                )
            for r in range(height):
                for k in range(squares.shape[0]):
                    values[r, k] = weighted_residual(
                        weights, targets, first + r, k, values[r, k], &squares[k]
                    )
            for j in range(0, n, 4):
                rows.loops.multiply4(
                    &panel[0, j], 1, n, &values[0, 0], &products[j, 0], height, width
                )
    return 0


cdef int sparse_products(
    Rows rows,
    const double[::1] weights,
    const double[:, ::1] targets,
    const double[:, ::1] columns,
    double[:, ::1] products,
    double[::1] squares,
) except -1:
    cdef Py_ssize_t i, j, k, width = columns.shape[1]
    cdef int64_t at
    cdef double[:, ::1] room = aligned_matrix((3, width))
    cdef double* offset = &room[0, 0]
    cdef double* values = &room[1, 0]
    cdef double* total = &room[2, 0]
    with nogil:
        for j in range(rows.n_columns):
            rows.loops.axpy(offset, -rows.shift[j], &columns[j, 0], width)
        for i in range(rows.n_rows):
            for k in range(width):
                values[k] = offset[k]
            for at in range(rows.starts[i], rows.starts[i + 1]):
                j = rows.columns[at]
                rows.loops.axpy(values, stored_value(rows, at), &columns[j, 0], width)
            for k in range(squares.shape[0]):
                values[k] = weighted_residual(
                    weights, targets, i, k, values[k], &squares[k]
                )
                total[k] += values[k]
            for at in range(rows.starts[i], rows.starts[i + 1]):
                j = rows.columns[at]
                rows.loops.axpy(&products[j, 0], stored_value(rows, at), values, width)
        for j in range(rows.n_columns):
            rows.loops.axpy(&products[j, 0], -rows.shift[j], total, width)
    return 0
