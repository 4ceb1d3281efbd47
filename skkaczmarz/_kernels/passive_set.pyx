"""Lawson and Hanson's exchanges on a Gram matrix H, for one target after another."""

from libc.math cimport hypot, sqrt
from libc.string cimport memmove

import numpy as np

from .simd cimport Loops, active_loops

# What became of a target: no minimiser was reached; one was, but there may be others;
# or the only one was.
cdef enum Minimiser:
    NO_MINIMISER, SOME_MINIMISER, ONLY_MINIMISER

UNFINISHED, TIED, UNIQUE = NO_MINIMISER, SOME_MINIMISER, ONLY_MINIMISER


cdef class PassiveSet:
    """The columns that are free of their bound, with L Lᵀ = H on them.

    A column whose part outside their span has a squared norm under ``min_pivot`` is
    not admitted. H must be symmetric with a unit diagonal, since that limit is absolute.
    An instance holds the factor, so threads cannot share it.
    """

    cdef const Loops* loops
    cdef const double[:, ::1] H
    cdef double[:, ::1] L
    cdef double[::1] step
    cdef Py_ssize_t[::1] columns
    cdef unsigned char[::1] refused
    cdef Py_ssize_t size
    cdef double min_pivot
    cdef readonly Py_ssize_t n_steps  # the columns of all block projections so far

    def __init__(self, H, min_pivot):
        self.loops, self.H, self.min_pivot = active_loops(), H, min_pivot
        self.L, self.step = np.empty(H.shape), np.empty(len(H))
        self.columns = np.empty(len(H), np.intp)
        self.refused = np.empty(len(H), np.uint8)

    def minimise(
        self,
        double[:, ::1] x,
        double[:, ::1] gradients,
        const double[::1] noise,
        double tie_margin,
        Py_ssize_t max_exchanges,
    ):
        """Improve each row of x ≥ 0 and its downhill gradient, in place.

        A column enters if its gradient is above the target's ``noise``. Returns each
        target's outcome. A minimiser is unique if its columns, with those whose
        gradient is above ``-tie_margin``, are independent.
        """
        cdef unsigned char[::1] outcomes = np.empty(x.shape[0], np.uint8)
        cdef Py_ssize_t k, j
        cdef Minimiser outcome
        with nogil:
            for k in range(x.shape[0]):
                outcome = NO_MINIMISER
                if self.exchange(&x[k, 0], &gradients[k, 0], noise[k], max_exchanges):
                    outcome = ONLY_MINIMISER
                    for j in range(x.shape[1]):
                        if x[k, j] == 0 and gradients[k, j] > -tie_margin:
                            if not self.append(j):
                                outcome = SOME_MINIMISER
                                break
                outcomes[k] = outcome
        return np.asarray(outcomes)

    cdef bint exchange(
        self, double* x, double* gradient, double noise, Py_ssize_t max_exchanges
    ) noexcept nogil:
        """Tell whether a point was reached that no admissible column improves."""
        cdef Py_ssize_t j, entering, _, n = self.H.shape[0]
        cdef double steepest
        self.size = 0
        for j in range(n):
            if x[j] > 0 and not self.append(j):  # It depends on others of the start.
                self.loops.axpy(gradient, x[j], &self.H[j, 0], n)
                x[j] = 0
        for _ in range(max_exchanges):
            if not self.project(x, gradient):
                continue
            self.refused[:] = False
            while True:
                entering, steepest = -1, noise
                for j in range(n):
                    if gradient[j] > steepest and x[j] == 0 and not self.refused[j]:
                        entering, steepest = j, gradient[j]
                if entering < 0:
                    return True
                if self.append(entering):
                    break
                self.refused[entering] = True
        return False

    cdef bint project(self, double* x, double* gradient) noexcept nogil:
        """Project the residual off the columns; tell if no bound cut that short."""
        cdef Py_ssize_t i, j, blocking = -1
        cdef double length = 1
        cdef double* step = &self.step[0]
        for i in range(self.size):
            step[i] = gradient[self.columns[i]]
        self.substitute(step)
        for i in range(self.size - 1, -1, -1):
            step[i] /= self.L[i, i]
            self.loops.axpy(step, -step[i], &self.L[i, 0], i)
        for i in range(self.size):
            if x[self.columns[i]] + length * step[i] < 0:
                blocking, length = i, -x[self.columns[i]] / step[i]
        self.n_steps += self.size
        for i in range(self.size - 1, -1, -1):
            j = self.columns[i]
            x[j] += length * step[i]
            self.loops.axpy(gradient, -length * step[i], &self.H[j, 0], self.H.shape[0])
            if i == blocking or (x[j] <= 0 and step[i] <= 0):
                x[j] = 0
                self.remove(i)
        return blocking < 0

    cdef void substitute(self, double* values) noexcept nogil:
        """Multiply by L⁻¹, in place."""
        cdef Py_ssize_t i
        for i in range(self.size):
            values[i] -= self.loops.dot(&self.L[i, 0], values, i)
            values[i] /= self.L[i, i]

    cdef bint append(self, Py_ssize_t column) noexcept nogil:
        if self.size == self.H.shape[0]:
            return False
        cdef Py_ssize_t i
        cdef double* row = &self.L[self.size, 0]
        for i in range(self.size):
            row[i] = self.H[column, self.columns[i]]
        self.substitute(row)
        cdef double pivot = self.H[column, column] - self.loops.dot(row, row, self.size)
        if not pivot > self.min_pivot:
            return False
        row[self.size], self.columns[self.size] = sqrt(pivot), column
        self.size += 1
        return True

    cdef void remove(self, Py_ssize_t position) noexcept nogil:
        """Delete a row of L, and restore the triangle by Givens rotations."""
        cdef Py_ssize_t i, below
        cdef double radius, cosine, sine, left, right
        self.size -= 1
        for i in range(position, self.size):
            self.columns[i] = self.columns[i + 1]
            memmove(&self.L[i, 0], &self.L[i + 1, 0], (i + 2) * sizeof(double))
        for i in range(position, self.size):
            radius = hypot(self.L[i, i], self.L[i, i + 1])
            cosine, sine = self.L[i, i] / radius, self.L[i, i + 1] / radius
            for below in range(i, self.size):
                left, right = self.L[below, i], self.L[below, i + 1]
                self.L[below, i] = cosine * left + sine * right
                self.L[below, i + 1] = cosine * right - sine * left
