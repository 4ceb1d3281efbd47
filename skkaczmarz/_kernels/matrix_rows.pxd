cimport cython
from libc.stdint cimport int64_t

from .simd cimport Loops, StoredRow


# One row a of the matrix, or of the weighted matrix. In these kernels a number is
# ``n_parts`` doubles: its real part and, in a complex system, its imaginary part.
cdef struct MatrixRow:
    const double* values
    const int* columns  # NULL for a dense row
    Py_ssize_t size  # in numbers
    double squared_norm  # damp² included
    Py_ssize_t index
    StoredRow upcoming  # the row to prefetch while this one is multiplied


@cython.final
cdef class MatrixRows:
    cdef readonly Py_ssize_t n_rows, n_columns, n_unknowns, longest_row
    cdef readonly object squared_norms
    cdef bint sparse, real_x
    cdef int n_parts
    cdef const Loops* loops
    cdef const double[::1] doubles, norms
    cdef const float[::1] floats
    cdef const int[::1] columns
    cdef const int64_t[::1] starts
    cdef double scale, damp
    cdef Py_ssize_t work

    cdef MatrixRow read(self, Py_ssize_t i, double* scratch) noexcept nogil
    cdef StoredRow locate(self, Py_ssize_t i) noexcept nogil
    cdef void prefetch_position(self, Py_ssize_t i) noexcept nogil
    cdef StoredRow prefetch(self, Py_ssize_t i) noexcept nogil
    cdef void dot(self, const MatrixRow* row, const double* x, double* out) noexcept nogil
    cdef void add(self, const MatrixRow* row, const double* c, double* x) noexcept nogil
    cdef void gram_of_parts(self, const MatrixRow* row, double* out) noexcept nogil
    cdef int count_work(self, Py_ssize_t amount) except -1 nogil


cdef inline Py_ssize_t column_of(const MatrixRow* row, Py_ssize_t k) noexcept nogil:
    return k if row.columns == NULL else row.columns[k]
