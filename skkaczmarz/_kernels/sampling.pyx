"""Draws from a discrete distribution in constant expected time."""

cimport cython
from libc.math cimport INFINITY

import numpy as np

cdef double BELOW_ONE = np.nextafter(1, 0)


cdef class Sampler:
    """Index i with probability proportional to ``weights[i]``.

    Inverts the distribution function with the guide table of Chen and Asau (1974).
    It costs what an alias table does, and a change of the weights by rounding leaves
    the draws as they are. No weight may be negative; only their sum is checked.
    """

    cdef const double[::1] cumulative
    cdef Py_ssize_t[::1] guide

    def __init__(self, weights):
        cdef double[::1] cumulative = np.array(weights, np.float64)
        cdef Py_ssize_t cell, i = 0, size = cumulative.shape[0]
        cdef double total = 0
        for cell in range(size):
            total += cumulative[cell]
            cumulative[cell] = total
        if not 0 < total < INFINITY:
            raise ValueError("The weights need a positive, finite sum.")
        self.cumulative, self.guide = cumulative, np.empty(size + 1, np.intp)
        with nogil:
            for cell in range(size):
                cumulative[cell] /= total
            for cell in range(size + 1):
                while i < size - 1 and self.cumulative[i] * size < cell:
                    i += 1
                self.guide[cell] = i

    def draw(self, Py_ssize_t count, rng):
        """Return ``count`` independent indices."""
        cdef const double[::1] uniforms = rng.random(count)
        drawn = np.empty(count, np.intp)
        cdef Py_ssize_t[::1] out = drawn
        cdef Py_ssize_t k
        with nogil:
            for k in range(count):
                out[k] = self.locate(uniforms[k])
        return drawn

    def deal(self, Py_ssize_t count, rng):
        """Return one index from each of ``count`` equal strata of weight, shuffled.

        This is stratified sampling: each is distributed as a draw is, but together they
        are nearer the weights.
        """
        cdef const double[:, ::1] uniforms = rng.random((count, 2))
        dealt = np.zeros(count, np.intp)
        cdef Py_ssize_t[::1] out = dealt
        cdef Py_ssize_t k, slot
        with nogil:
            for k in range(count):
                slot = <Py_ssize_t>(uniforms[k, 0] * (k + 1))
                out[k] = out[slot]
                out[slot] = self.locate(min((k + uniforms[k, 1]) / count, BELOW_ONE))
        return dealt

    @cython.final
    cdef inline Py_ssize_t locate(self, double uniform) noexcept nogil:
        cdef Py_ssize_t i = self.guide[<Py_ssize_t>(uniform * self.cumulative.shape[0])]
        while self.cumulative[i] <= uniform:
            i += 1
        return i
