"""The weights on a row: none in RK, and in SRK less than 1 off the support of x."""

cimport cython
from libc.math cimport fabs
from libc.string cimport memcpy

import numpy as np

from .matrix_rows cimport column_of
from .ranking cimport INSIDE, OUTSIDE, Ranking
from .simd cimport Loops
from .srk_dense cimport TiledRanking


cdef class Weights:
    """All ones. The subclasses follow the largest entries of x."""

    cdef void select(self, Py_ssize_t size, double off_weight) noexcept nogil:
        """Give ``off_weight`` to all but the ``size`` largest entries."""

    cdef void apply(self, MatrixRow* row, double* scratch) noexcept nogil:
        """Replace a row by the weighted row, whose values may lie in ``scratch``."""

    cdef void update(self, const MatrixRow* changed, Py_ssize_t count) noexcept nogil:
        """Take note that x has changed in the columns of these rows."""


cdef inline double magnitude(const double* x, Py_ssize_t j, int n_parts) noexcept nogil:
    """Return |x[j]| or, if it is complex, its square, which ranks the same."""
    if n_parts == 1:
        return fabs(x[j])
    return x[2 * j] * x[2 * j] + x[2 * j + 1] * x[2 * j + 1]


@cython.final
cdef class DenseWeights(Weights):
    cdef TiledRanking ranking

    def __init__(self, magnitudes, inside, forced):
        self.ranking = TiledRanking(magnitudes, inside, forced, False)

    cdef void select(self, Py_ssize_t size, double off_weight) noexcept nogil:
        self.ranking.select(size)
        self.off_weight = off_weight

    cdef void apply(self, MatrixRow* row, double* scratch) noexcept nogil:
        cdef const Loops* loops = self.ranking.loops
        cdef const double* caps = &self.ranking.caps[0]
        cdef double sums[2]
        if self.n_parts == 1:
            loops.weigh(row.values, caps, self.off_weight, self.x, scratch, sums, row.size)
            row.squared_norm = sums[1]
        else:
            loops.complex_weigh(row.values, caps, self.off_weight, scratch, row.size)
            row.squared_norm = loops.dot(scratch, scratch, 2 * row.size)
        row.values = scratch

    cdef void update(self, const MatrixRow* changed, Py_ssize_t count) noexcept nogil:
        if self.n_parts == 1:  # the ranking takes magnitudes itself
            memcpy(&self.ranking.x[0], self.x, changed.size * sizeof(double))
        else:
            self.ranking.loops.squared_moduli(self.x, &self.ranking.x[0], changed.size)
        self.ranking.move(0, 0, self.ranking.n_tiles)


@cython.final
cdef class SparseWeights(Weights):
    cdef Ranking ranking

    def __init__(self, magnitudes, inside, forced):
        self.ranking = Ranking(magnitudes, inside, forced, False)
        self.ranking.start(NULL)

    cdef void select(self, Py_ssize_t size, double off_weight) noexcept nogil:
        self.ranking.select(size)
        self.off_weight = off_weight

    cdef void apply(self, MatrixRow* row, double* scratch) noexcept nogil:
        cdef double weights[2]
        cdef double weight, squared_norm = 0
        cdef Py_ssize_t at, k
        weights[OUTSIDE], weights[INSIDE] = self.off_weight, 1
        for k in range(row.size):
            weight = weights[self.ranking.inside[row.columns[k]]]
            for at in range(self.n_parts * k, self.n_parts * (k + 1)):
                scratch[at] = weight * row.values[at]
                squared_norm += scratch[at] * scratch[at]
        row.values, row.squared_norm = scratch, squared_norm

    cdef void update(self, const MatrixRow* changed, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef int column
        for i in range(count):
            for k in range(changed[i].size):
                column = <int>column_of(&changed[i], k)
                self.ranking.assign(column, magnitude(self.x, column, self.n_parts))


cdef Weights new_weights(MatrixRows rows, const double[::1] x, bint weighted):
    """Return weights that follow x, which the caller keeps alive."""
    cdef Py_ssize_t j, n = rows.n_columns
    cdef double[::1] magnitudes
    cdef Weights weights = Weights()
    if weighted:
        magnitudes = np.empty(n)
        for j in range(n):
            magnitudes[j] = magnitude(&x[0], j, rows.n_parts)
        kind = SparseWeights if rows.sparse else DenseWeights
        weights = kind(magnitudes, np.ones(n, np.uint8), np.zeros(n, np.uint8))
    weights.x, weights.n_parts = &x[0], rows.n_parts
    return weights
