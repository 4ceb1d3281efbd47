"""Symmetric Gaussian elimination on a sparse matrix: first its order, then its values."""

from libc.math cimport fabs
from libc.stdint cimport int64_t

import numpy as np

cdef enum:
    NONE = -1


cdef class MinimumDegree:
    """Eliminates, each time, an unknown that is coupled to the fewest others.

    An eliminated unknown stands for the set that it has coupled, which is its column of
    the factor and takes in the sets that it was in (George and Liu, 1989). Unknowns
    wait in one list for each lower bound on their degree. The true degree is found only
    when an unknown comes first, so one with very many neighbours costs little.
    """

    cdef const int64_t[::1] starts
    cdef int[::1] neighbours, n_neighbours, pattern
    cdef int[::1] position, absorbed_by, bound, heads, following, previous
    cdef int64_t[::1] column_starts, seen
    cdef int64_t visit
    cdef Py_ssize_t n
    cdef int least
    cdef readonly Py_ssize_t n_eliminated
    # The entries read so far, and the multiplications that the columns so far will cost.
    cdef readonly double work

    def __init__(self, starts, neighbours):
        """Take a CSR pattern that is exactly symmetric, and has no diagonal."""
        self.n = n = len(starts) - 1
        self.starts, self.neighbours = starts, np.array(neighbours, np.intc)
        self.n_neighbours = np.diff(starts).astype(np.intc)
        self.position, self.absorbed_by, self.heads = np.full((3, n), NONE, np.intc)
        self.bound, self.following, self.previous = np.empty((3, n), np.intc)
        self.column_starts, self.seen = np.zeros((2, n + 1), np.int64)
        self.pattern = np.empty(0, np.intc)
        cdef int i
        for i in range(self.n - 1, -1, -1):
            self.enqueue(i, self.n_neighbours[i])

    @property
    def least_entries(self):
        """A lower bound on the entries of the factor. At the end it is their number."""
        waiting = self.n - self.n_eliminated
        return self.column_starts[self.n_eliminated] + waiting * self.least // 2

    def result(self):
        """Return the place of each unknown in the order, and the columns of the factor.

        These are given as pointers and as the places of their entries, in no order. All
        unknowns must have been eliminated.
        """
        position, starts = np.asarray(self.position), np.asarray(self.column_starts)
        return position, starts, position[np.asarray(self.pattern)[: starts[self.n]]]

    def advance(self, Py_ssize_t n_entries, double max_work):
        """Go on until the factor is complete, or has about so many more entries.

        It stops sooner if ``work`` passes ``max_work``.
        """
        cdef int64_t size = self.column_starts[self.n_eliminated]
        cdef int64_t last = size + n_entries
        cdef int i, degree
        pattern = np.empty(last + self.n, np.intc)
        pattern[:size] = self.pattern[:size]
        self.pattern = pattern
        with nogil:
            while self.n_eliminated < self.n and size <= last and self.work <= max_work:
                while self.heads[self.least] == NONE:
                    self.least += 1
                i = self.heads[self.least]
                self.dequeue(i)
                degree = self.reach(i, &self.pattern[size])
                if degree > self.least:
                    self.enqueue(i, degree)
                else:
                    self.eliminate(i, &self.pattern[size], degree)
                    size += degree

    cdef int reach(self, int i, int* found) noexcept nogil:
        """List the unknowns that i is coupled to, and return their number."""
        cdef int64_t at, first = self.starts[i], kept = first, k
        cdef int j, size = 0
        self.visit += 1
        self.seen[i] = self.visit
        for at in range(first, first + self.n_neighbours[i]):
            j = self.representative(self.neighbours[at])
            if self.seen[j] == self.visit:
                continue
            self.seen[j], self.neighbours[kept] = self.visit, j
            kept += 1
            if self.position[j] == NONE:
                found[size] = j
                size += 1
                continue
            j = self.position[j]
            self.work += self.column_starts[j + 1] - self.column_starts[j]
            for k in range(self.column_starts[j], self.column_starts[j + 1]):
                if self.seen[self.pattern[k]] != self.visit:
                    self.seen[self.pattern[k]], found[size] = self.visit, self.pattern[k]
                    size += 1
        self.work += self.n_neighbours[i]
        self.n_neighbours[i] = kept - first
        return size

    cdef int representative(self, int i) noexcept nogil:
        """Return i or, if its set has been taken in, the unknown that now holds it."""
        cdef int root = i, above
        while self.absorbed_by[root] != NONE:
            root = self.absorbed_by[root]
        while i != root:
            above, self.absorbed_by[i] = self.absorbed_by[i], root
            i = above
        return root

    cdef void eliminate(self, int i, const int* coupled, int degree) noexcept nogil:
        cdef int64_t at
        cdef int k, j
        for at in range(self.starts[i], self.starts[i] + self.n_neighbours[i]):
            if self.position[self.neighbours[at]] != NONE:
                self.absorbed_by[self.neighbours[at]] = i
        for k in range(degree):
            j = coupled[k]
            self.dequeue(j)
            self.enqueue(j, max(self.bound[j], degree) - 1)
        self.position[i] = k = self.n_eliminated
        self.column_starts[k + 1] = self.column_starts[k] + degree
        self.n_eliminated += 1
        self.work += 0.5 * degree * degree

    cdef void enqueue(self, int i, int bound) noexcept nogil:
        self.bound[i], self.least = bound, min(self.least, bound)
        self.previous[i], self.following[i] = NONE, self.heads[bound]
        if self.heads[bound] != NONE:
            self.previous[self.heads[bound]] = i
        self.heads[bound] = i

    cdef void dequeue(self, int i) noexcept nogil:
        if self.previous[i] == NONE:
            self.heads[self.bound[i]] = self.following[i]
        else:
            self.following[self.previous[i]] = self.following[i]
        if self.following[i] != NONE:
            self.previous[self.following[i]] = self.previous[i]


def factorise(
    const int64_t[::1] starts,
    const int[::1] indices,
    const double[::1] values,
    const double[::1] diagonal,
    const int[::1] position,
    const int64_t[::1] row_starts,
    const int[::1] row_pattern,
    const int64_t[::1] column_starts,
    double min_pivot,
):
    """Return the columns of L, as indices and values, and D, where H = L D Lᵀ.

    H is a symmetric CSR matrix plus a diagonal, with unknown i moved to position[i]. L
    has a unit diagonal, and the ascending ``row_pattern`` below it. A pivot that
    rounding has left below ``min_pivot`` of its diagonal entry is replaced by that, or
    by its modulus if that is more. The diagonal must be positive, and ``position`` and
    the pattern must be those that ``MinimumDegree`` found for this matrix.
    """
    cdef Py_ssize_t n = diagonal.shape[0], k, j
    cdef int[::1] order = np.empty(n, np.intc), rows = np.empty_like(row_pattern)
    cdef double[::1] entries = np.empty(rows.shape[0]), pivots = np.empty(n)
    cdef double[::1] row = np.zeros(n)
    cdef int64_t[::1] ends = np.array(column_starts)
    cdef int64_t at, above
    cdef double value, pivot
    with nogil:
        for k in range(n):
            order[position[k]] = k
        # Row k of L D comes from a triangular solve with the rows above it.
        for k in range(n):
            for at in range(starts[order[k]], starts[order[k] + 1]):
                if position[indices[at]] < k:
                    row[position[indices[at]]] = values[at]
            pivot = diagonal[order[k]]
            for at in range(row_starts[k], row_starts[k + 1]):
                j = row_pattern[at]
                value, row[j] = row[j], 0
                for above in range(column_starts[j], ends[j]):
                    row[rows[above]] -= entries[above] * value
                rows[ends[j]], entries[ends[j]] = k, value / pivots[j]
                pivot -= entries[ends[j]] * value
                ends[j] += 1
            pivots[k] = max(fabs(pivot), min_pivot * diagonal[order[k]])
    return np.asarray(rows), np.asarray(entries), np.asarray(pivots)
