cimport cython

from .rows cimport Row
from .simd cimport Loops


@cython.final
cdef class TiledRanking:
    cdef const Loops* loops
    # In whole tiles. A cap is +inf outside the support, -inf inside and NaN if forced,
    # which lets the vector loops tell the sides apart by min and max.
    cdef double[::1] x, direction, caps
    cdef double[::1] nodes
    cdef double* trees[2]  # per side: node i is the greater of nodes 2i and 2i + 1
    cdef Py_ssize_t n_tiles, first_leaf, size
    cdef double mirror  # the priority of an entry v is max(v, mirror * v)

    cdef inline void move(
        self, double c, Py_ssize_t first, Py_ssize_t count
    ) noexcept nogil
    cdef inline Py_ssize_t next_to_cross(self, int side) noexcept nogil
    cdef inline void transfer(self, Py_ssize_t column) noexcept nogil
    cdef void select(self, Py_ssize_t size) noexcept nogil
    cdef inline void project(
        self, Row* row, double target, double off_weight, double relaxation
    ) noexcept nogil
