from .matrix_rows cimport MatrixRow, MatrixRows


cdef class Weights:
    cdef int n_parts
    cdef const double* x
    cdef double off_weight

    cdef void select(self, Py_ssize_t size, double off_weight) noexcept nogil
    cdef void apply(self, MatrixRow* row, double* scratch) noexcept nogil
    cdef void update(self, const MatrixRow* changed, Py_ssize_t count) noexcept nogil


cdef Weights new_weights(MatrixRows rows, const double[::1] x, bint weighted)
