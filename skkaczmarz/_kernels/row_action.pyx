"""Kaczmarz steps with any option: choose rows, weight them, project, and clip.

Rows are chosen here. ``weights`` weights them, ``block`` projects onto them, ``iterate``
clips x, and ``matrix_rows`` hides whether they are real or complex, dense or sparse.
"""

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport INFINITY, fabs, hypot, sqrt

import numpy as np

from .block cimport BlockProjection
from .iterate cimport Iterate
from .matrix_rows cimport MatrixRow, MatrixRows
from .outliers cimport part_of_step
from .rows cimport aligned_zeros
from .simd cimport PREFETCH, StoredRow

cdef enum:
    NO_ROW = -1
    # Ranks among a step's candidates. Every other row is ranked by its distance.
    UNUSABLE = -2
    SHORTENED = -1


@cython.final
cdef class RowAction:
    """Steps on the rows of a matrix, for any ``Iterate`` of that matrix.

    If the quantile rule ``shortens`` the steps of far rows, it does not skip them.
    """

    cdef MatrixRows matrix
    cdef BlockProjection projection
    cdef Iterate iterate
    cdef double relaxation, max_distance
    cdef bint shortens
    cdef Py_ssize_t block_size, stride
    cdef StoredRow upcoming
    # The rows chosen for the next projection.
    cdef MatrixRow* rows
    cdef Py_ssize_t count
    cdef unsigned char[::1] chosen
    cdef double[::1] scratch, products, residuals

    def __cinit__(
        self,
        MatrixRows matrix,
        Py_ssize_t block_size,
        double relaxation,
        bint shortens=False,
    ):
        self.matrix, self.block_size = matrix, block_size
        self.relaxation, self.shortens = relaxation, shortens
        self.projection = BlockProjection(matrix, block_size) if block_size > 1 else None
        self.chosen = np.zeros(matrix.n_rows, np.uint8)
        self.products, self.residuals = np.empty((2, matrix.n_parts * block_size))
        self.stride = matrix.n_parts * max(matrix.longest_row, 1)
        self.scratch = aligned_zeros(block_size * self.stride)
        self.rows = <MatrixRow*>PyMem_Malloc(block_size * sizeof(MatrixRow))
        if self.rows == NULL:
            raise MemoryError

    def __dealloc__(self):
        PyMem_Free(self.rows)

    def take_steps(
        self,
        Iterate iterate,
        const Py_ssize_t[:, :] candidates,
        const double[::1] off_weights,
        const Py_ssize_t[::1] sizes,
        double max_distance,
    ):
        """Take one step for each row of ``candidates``, ``block_size`` at a time.

        A step takes the farthest of its candidates, short of those whose unweighted
        distance is above ``max_distance``. With weights, a block has the support size
        and the weight off the support of its first step. The sizes may not grow.
        Candidates must be rows of the matrix that ``iterate`` was made for.
        """
        cdef Py_ssize_t step, first = 0, n_steps = candidates.shape[0]
        self.iterate, self.max_distance = iterate, max_distance
        with nogil:
            while first < n_steps:
                if iterate.weighted:
                    iterate.weights.select(sizes[first], off_weights[first])
                for step in range(first, min(first + self.block_size, n_steps)):
                    self.choose(candidates, step)
                if self.count:
                    self.project()
                if not iterate.within_bounds:
                    iterate.enter_bounds()
                first += self.block_size

    cdef int choose(
        self, const Py_ssize_t[:, :] candidates, Py_ssize_t step
    ) except -1 nogil:
        """Add the best of a step's candidates to the block, if any is usable."""
        cdef Py_ssize_t k, i, best = NO_ROW, loaded = NO_ROW, n = candidates.shape[1]
        cdef Py_ssize_t last = candidates.shape[0] - 1
        cdef double rank, highest = UNUSABLE
        self.matrix.prefetch_position(candidates[min(step + 2, last), 0])
        for k in range(n):
            i = candidates[step, k]
            # x does not move within a block, so a chosen row would only win again.
            if n > 1 and self.chosen[i]:
                continue
            self.prefetch(
                candidates[step, k + 1] if k + 1 < n else candidates[min(step + 1, last), 0]
            )
            rank, loaded = self.load(i), i
            if rank > highest:
                best, highest = i, rank
            self.matrix.count_work(self.rows[self.count].size)
        if best != NO_ROW:
            if best != loaded:
                self.load(best)
            self.chosen[best] = True
            self.count += 1
        return 0

    cdef inline void prefetch(self, Py_ssize_t i) noexcept nogil:
        """Start to load all that a step on row i reads."""
        self.upcoming = self.matrix.prefetch(i)
        PREFETCH(&self.iterate.targets[self.matrix.n_parts * i])
        PREFETCH(&self.chosen[i])

    cdef double load(self, Py_ssize_t i) noexcept nogil:
        """Make row i, weighted, the block's next, and return its rank as a candidate."""
        cdef double* scratch = &self.scratch[self.count * self.stride]
        cdef MatrixRow* row = &self.rows[self.count]
        cdef double distance = 0, fraction
        cdef Py_ssize_t part, n_parts = self.matrix.n_parts
        cdef bint is_outlier
        row[0] = self.matrix.read(i, scratch)
        row.upcoming = self.upcoming
        if self.max_distance < INFINITY or not self.iterate.weighted:
            distance = self.measure(i)
        is_outlier = distance > self.max_distance
        if is_outlier and not self.shortens:
            return UNUSABLE
        if self.iterate.weighted:
            self.iterate.weights.apply(row, scratch)
            distance = self.measure(i)
        if not row.squared_norm > 0:
            return UNUSABLE
        if not is_outlier:
            return distance
        fraction = part_of_step(distance, self.max_distance, True)
        for part in range(n_parts):
            self.residuals[n_parts * self.count + part] *= fraction
        return SHORTENED

    cdef inline double measure(self, Py_ssize_t i) noexcept nogil:
        """Note the residual of the block's next row, and return its distance from x."""
        cdef Py_ssize_t part, n_parts = self.matrix.n_parts
        cdef const MatrixRow* row = &self.rows[self.count]
        cdef double* product = &self.products[n_parts * self.count]
        cdef double* r = &self.residuals[n_parts * self.count]
        self.matrix.dot(row, &self.iterate.x[0], product)
        for part in range(n_parts):
            r[part] = self.iterate.targets[n_parts * i + part] - product[part]
        return (fabs(r[0]) if n_parts == 1 else hypot(r[0], r[1])) / sqrt(row.squared_norm)

    cdef int project(self) except -1 nogil:
        """Project x onto the chosen rows, and begin a new block."""
        cdef Py_ssize_t k
        if self.count == 1:
            self.iterate.project(self.rows, &self.residuals[0], self.relaxation)
        else:
            self.projection.project(
                self.rows, self.count, &self.products[0], &self.residuals[0],
                self.relaxation, &self.iterate.x[0],
            )
            self.iterate.settle(self.rows, self.count)
        for k in range(self.count):
            self.chosen[self.rows[k].index] = False
        self.count = 0
        return 0
