"""The shortest t with offsets + normals · t ≥ 0 (Goldfarb and Idnani, 1983).

A step projects t onto the most violated constraint, within those that are active. One
whose multiplier falls to zero on the way is released. The active normals are held in an
orthonormal basis, since their Gram matrix would lose those that are nearly parallel.
"""

from libc.math cimport INFINITY, hypot, sqrt
from libc.string cimport memcpy, memmove

import numpy as np

from .simd cimport Loops, active_loops

# A unit normal whose part outside the basis has a smaller square lies in its span.
cdef double MIN_SQUARES = 1e-28


cdef class LeastDistance:
    """Constraints with unit normals, of which the active ones equal L · basis.

    A normal may be zero if its offset is not negative. Threads cannot share an instance.
    """

    cdef const Loops* loops
    cdef const double[:, ::1] normals
    cdef double[:, ::1] basis, L
    cdef double[::1] multipliers, combination
    cdef Py_ssize_t[::1] active
    cdef Py_ssize_t size, width

    def __init__(self, normals):
        self.loops, self.normals, self.width = active_loops(), normals, normals.shape[1]
        # Each array has a spare place, for the constraint that is being added.
        room = self.width + 1
        self.basis, self.L = np.empty((room, self.width)), np.empty((room, room))
        self.multipliers, self.combination = np.empty(room), np.empty(room)
        self.active = np.empty(room, np.intp)

    def solve(self, const double[::1] offsets, double noise, Py_ssize_t max_steps):
        """Return t and the active constraints. Violations below ``noise`` are ignored.

        If the steps run out, or the constraints contradict each other, t violates some.
        """
        cdef double[::1] t = np.zeros(self.width)
        cdef Py_ssize_t j, worst, _
        cdef double value, least
        self.size = 0
        with nogil:
            for _ in range(max_steps):
                worst, least = -1, -noise
                for j in range(offsets.shape[0]):
                    value = self.loops.dot(&self.normals[j, 0], &t[0], self.width)
                    if offsets[j] + value < least:
                        worst, least = j, offsets[j] + value
                if worst < 0 or not self.satisfy(worst, -least, &t[0]):
                    break
        return np.asarray(t), np.array(self.active[: self.size])

    cdef bint satisfy(self, Py_ssize_t new, double violation, double* t) noexcept nogil:
        """Move t onto a constraint and make it active; tell whether that can be done."""
        cdef Py_ssize_t i, released
        cdef double squares, length, multiplier = 0
        while True:
            squares = self.split(new)
            length, released = violation / squares if squares else INFINITY, -1
            for i in range(self.size):
                if self.combination[i] > 0:
                    if length * self.combination[i] > self.multipliers[i]:
                        length, released = self.multipliers[i] / self.combination[i], i
            if length == INFINITY:
                return False
            self.loops.axpy(&self.multipliers[0], -length, &self.combination[0], self.size)
            multiplier += length
            if squares:
                self.loops.axpy(t, length, &self.basis[self.size, 0], self.width)
                violation -= length * squares
            if released < 0:
                break
            self.release(released)
        self.L[self.size, self.size] = sqrt(squares)
        for i in range(self.width):
            self.basis[self.size, i] /= sqrt(squares)
        self.active[self.size], self.multipliers[self.size] = new, multiplier
        self.size += 1
        return True

    cdef double split(self, Py_ssize_t new) noexcept nogil:
        """Write a normal as a combination of the active ones, plus a part outside them.

        That part goes to the spare row of the basis. Returns its squared norm.
        """
        cdef Py_ssize_t i, _
        cdef double overlap, squares
        cdef double* outside = &self.basis[self.size, 0]
        cdef double* row = &self.L[self.size, 0]
        memcpy(outside, &self.normals[new, 0], self.width * sizeof(double))
        for i in range(self.size):
            row[i] = 0
        for _ in range(2):
            for i in range(self.size):
                overlap = self.loops.dot(outside, &self.basis[i, 0], self.width)
                self.loops.axpy(outside, -overlap, &self.basis[i, 0], self.width)
                row[i] += overlap
            squares = self.loops.dot(outside, outside, self.width)
            if squares > 0.25:  # Little has cancelled, so a second pass is needless.
                break
        memcpy(&self.combination[0], row, self.size * sizeof(double))
        for i in range(self.size - 1, -1, -1):
            self.combination[i] /= self.L[i, i]
            self.loops.axpy(&self.combination[0], -self.combination[i], &self.L[i, 0], i)
        return squares if squares > MIN_SQUARES and self.size < self.width else 0

    cdef void release(self, Py_ssize_t position) noexcept nogil:
        """Delete a row of L, and restore the triangle by Givens rotations."""
        cdef Py_ssize_t i, k
        cdef double radius, cosine, sine
        self.size -= 1
        for i in range(position, self.size):
            self.active[i] = self.active[i + 1]
            self.multipliers[i] = self.multipliers[i + 1]
            memmove(&self.L[i, 0], &self.L[i + 1, 0], (i + 2) * sizeof(double))
        for i in range(position, self.size):
            radius = hypot(self.L[i, i], self.L[i, i + 1])
            cosine, sine = self.L[i, i] / radius, self.L[i, i + 1] / radius
            for k in range(i, self.size):
                rotate(&self.L[k, i], &self.L[k, i + 1], cosine, sine)
            for k in range(self.width):
                rotate(&self.basis[i, k], &self.basis[i + 1, k], cosine, sine)


cdef inline void rotate(double* a, double* b, double cosine, double sine) noexcept nogil:
    a[0], b[0] = cosine * a[0] + sine * b[0], cosine * b[0] - sine * a[0]
