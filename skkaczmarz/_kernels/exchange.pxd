cimport cython

from .simd cimport Loops
from .tabu cimport TabuSearch


@cython.final
cdef class Tableau(TabuSearch):
    cdef const double[:, ::1] gram
    cdef const double[::1] diagonal
    cdef double[:, ::1] rows  # by slot: T, with −H[S, S]⁻¹ in the columns of S
    cdef double[:, ::1] values  # by column: x in S, and g outside
    cdef double[::1] pivots  # by column: the diagonal of −H[S, S]⁻¹ in S, and d outside
    cdef double[::1] gains
    cdef Py_ssize_t n_targets
    cdef double min_pivot, rounding
    cdef bint positive
    cdef const Loops* loops

    cdef fit_columns(self, Py_ssize_t[::1] columns, double min_pivot, bint pivoting)
    cdef int pivot(self, Py_ssize_t p, int sign) except -1 nogil
    cdef double square(self, Py_ssize_t j, bint positive) noexcept nogil
    cdef Py_ssize_t best_addition(self) noexcept nogil
    cdef void weigh_swaps(
        self, double* gains, Py_ssize_t i, Py_ssize_t first, Py_ssize_t count
    ) noexcept nogil
