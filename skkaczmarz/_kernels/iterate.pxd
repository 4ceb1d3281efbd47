cimport cython

from .matrix_rows cimport MatrixRow, MatrixRows
from .weights cimport Weights


@cython.final
cdef class Iterate:
    cdef MatrixRows matrix
    cdef Weights weights
    cdef const double[::1] targets, lower, upper
    cdef double[::1] x, excess
    cdef bint weighted, within_bounds, clips_as_it_adds

    cdef void project(
        self, const MatrixRow* row, const double* residual, double relaxation
    ) noexcept nogil
    cdef void settle(self, const MatrixRow* changed, Py_ssize_t count) noexcept nogil
    cdef void enter_bounds(self) noexcept nogil
