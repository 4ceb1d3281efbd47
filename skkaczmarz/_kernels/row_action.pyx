"""Kaczmarz steps with any option: choose rows, weight them, project, and clip.

Rows are chosen here. ``weights`` weights them, ``block`` projects onto several at once,
and ``matrix_rows`` hides whether they are real or complex, dense or sparse.
"""

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport INFINITY, fabs, hypot, sqrt

import numpy as np

from .block cimport BlockProjection
from .matrix_rows cimport MatrixRow, MatrixRows, column_of
from .rows cimport aligned_zeros
from .weights cimport Weights, new_weights

cdef enum:
    NO_ROW = -1


@cython.final
cdef class RowAction:
    """Steps towards ``matrix @ x = targets`` that change x in place.

    x and the targets are complex if the matrix is. Only this object may change x while
    it lives. ``bounds`` is None or two vectors, between which a real x is kept from the
    first step on.
    """

    cdef MatrixRows matrix
    cdef Weights weights
    cdef BlockProjection projection
    cdef const double[::1] targets, lower, upper
    cdef double[::1] x
    cdef double relaxation, max_distance
    cdef bint weighted, within_bounds
    cdef Py_ssize_t block_size, stride
    # The rows chosen for the next projection.
    cdef MatrixRow* rows
    cdef Py_ssize_t count
    cdef Py_ssize_t[::1] indices
    cdef unsigned char[::1] chosen
    cdef double[::1] scratch, row_targets, residuals

    def __cinit__(
        self,
        MatrixRows matrix,
        targets,
        x,
        bint weighted,
        Py_ssize_t block_size,
        double relaxation,
        bounds,
    ):
        self.matrix, self.block_size, self.relaxation = matrix, block_size, relaxation
        self.targets, self.x = targets.view(np.float64), x.view(np.float64)
        self.lower, self.upper = bounds or (None, None)
        self.within_bounds = bounds is None
        self.weighted, self.weights = weighted, new_weights(matrix, self.x, weighted)
        self.projection = BlockProjection(matrix, block_size) if block_size > 1 else None
        self.indices = np.empty(block_size, np.intp)
        self.chosen = np.zeros(matrix.n_rows, np.uint8)
        self.row_targets, self.residuals = np.empty((2, matrix.n_parts * block_size))
        self.stride = matrix.n_parts * max(matrix.longest_row, 1)
        self.scratch = aligned_zeros(block_size * self.stride)
        self.rows = <MatrixRow*>PyMem_Malloc(block_size * sizeof(MatrixRow))
        if self.rows == NULL:
            raise MemoryError

    def __dealloc__(self):
        PyMem_Free(self.rows)

    def take_steps(
        self,
        const Py_ssize_t[:, :] candidates,
        const double[::1] off_weights,
        const Py_ssize_t[::1] sizes,
        double max_distance,
    ):
        """Take one step for each row of ``candidates``, ``block_size`` at a time.

        A step takes the farthest of its candidates, short of those whose unweighted
        distance is above ``max_distance``. With weights, a block has the support size
        and the weight off the support of its first step. The sizes may not grow.
        """
        cdef Py_ssize_t step, first = 0, n_steps = candidates.shape[0]
        self.max_distance = max_distance
        with nogil:
            while first < n_steps:
                if self.weighted:
                    self.weights.select(sizes[first], off_weights[first])
                for step in range(first, min(first + self.block_size, n_steps)):
                    self.matrix.prefetch(candidates[min(step + 1, n_steps - 1), 0])
                    self.choose(candidates, step)
                if self.count:
                    self.project()
                if not self.within_bounds:
                    self.clip_every_entry()
                first += self.block_size

    cdef int choose(
        self, const Py_ssize_t[:, :] candidates, Py_ssize_t step
    ) except -1 nogil:
        """Add the best of a step's candidates to the block, if any is usable."""
        cdef Py_ssize_t k, i, best = NO_ROW, loaded = NO_ROW, n = candidates.shape[1]
        cdef double distance, farthest = -1
        for k in range(n):
            i = candidates[step, k]
            if n > 1 and self.chosen[i]:  # x stands still, so it would win again
                continue
            if k + 1 < n:
                self.matrix.prefetch(candidates[step, k + 1])
            distance, loaded = self.load(i), i
            if distance > farthest:
                best, farthest = i, distance
            self.matrix.count_work(self.rows[self.count].size)
        if best != NO_ROW:
            if best != loaded:
                self.load(best)
            self.indices[self.count], self.chosen[best] = best, True
            self.count += 1
        return 0

    cdef double load(self, Py_ssize_t i) noexcept nogil:
        """Make row i, weighted, the block's next; return its distance, or -1 to skip."""
        cdef double* scratch = &self.scratch[self.count * self.stride]
        cdef MatrixRow* row = &self.rows[self.count]
        cdef double distance = 0
        row[0] = self.matrix.read(i, scratch)
        if self.max_distance < INFINITY or not self.weighted:
            distance = self.measure(i)
        if distance > self.max_distance:
            return -1
        if self.weighted:
            self.weights.apply(row, scratch)
            distance = self.measure(i)
        return distance if row.squared_norm > 0 else -1

    cdef inline double measure(self, Py_ssize_t i) noexcept nogil:
        """Note the residual of the block's next row, and return its distance from x."""
        cdef Py_ssize_t part, n_parts = self.matrix.n_parts
        cdef const MatrixRow* row = &self.rows[self.count]
        cdef double* target = &self.row_targets[n_parts * self.count]
        cdef double* r = &self.residuals[n_parts * self.count]
        self.matrix.dot(row, &self.x[0], r)
        for part in range(n_parts):
            target[part] = self.targets[n_parts * i + part]
            r[part] = target[part] - r[part]
        return (fabs(r[0]) if n_parts == 1 else hypot(r[0], r[1])) / sqrt(row.squared_norm)

    cdef int project(self) except -1 nogil:
        """Project x onto the chosen rows, clip it, and begin a new block."""
        cdef Py_ssize_t k
        cdef double c[2]
        if self.count == 1:
            for k in range(self.matrix.n_parts):
                c[k] = self.residuals[k] * (self.relaxation / self.rows.squared_norm)
            self.matrix.add(self.rows, c, &self.x[0])
        else:
            self.projection.project(
                self.rows, self.count, &self.row_targets[0], &self.residuals[0],
                self.relaxation, &self.x[0],
            )
        for k in range(self.count):
            self.chosen[self.indices[k]] = False
            if self.lower is not None:
                clip(&self.rows[k], &self.lower[0], &self.upper[0], &self.x[0])
        self.weights.update(self.rows, self.count)
        self.count = 0
        return 0

    cdef void clip_every_entry(self) noexcept nogil:
        cdef MatrixRow full = MatrixRow(NULL, NULL, self.matrix.n_columns, 0)
        clip(&full, &self.lower[0], &self.upper[0], &self.x[0])
        self.weights.update(&full, 1)
        self.within_bounds = True


cdef inline void clip(
    const MatrixRow* row, const double* lower, const double* upper, double* x
) noexcept nogil:
    """Clip x in the columns of a row, the only ones that its step has changed."""
    cdef Py_ssize_t j, k
    cdef double value
    for k in range(row.size):
        j = column_of(row, k)
        value = lower[j] if lower[j] > x[j] else x[j]
        x[j] = upper[j] if upper[j] < value else value
