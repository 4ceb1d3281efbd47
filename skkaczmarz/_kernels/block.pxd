cimport cython

from .matrix_rows cimport MatrixRow, MatrixRows


@cython.final
cdef class BlockProjection:
    cdef MatrixRows matrix
    cdef const MatrixRow* rows
    cdef Py_ssize_t size, rank, max_rank
    cdef double least_pivot
    cdef double[:, ::1] factor, triangle
    cdef double[::1] remainders, goals, changes, solution, spare_row, direction
    cdef Py_ssize_t[::1] order

    cdef int project(
        self,
        const MatrixRow* rows,
        Py_ssize_t count,
        const double* products,
        const double* residuals,
        double relaxation,
        double* x,
    ) except -1 nogil


cdef void project_onto_row(
    MatrixRows matrix,
    const MatrixRow* row,
    const double* residual,
    double relaxation,
    double* x,
) noexcept nogil
