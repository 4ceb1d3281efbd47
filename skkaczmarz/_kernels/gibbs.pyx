"""Gibbs steps on the support of a spike-and-slab regression, by the sweep operator.

The table is [[H, c], [cᵀ, ‖b‖²]], with H = AᵀA + I / slab and c = Aᵀb, swept on the
support S (Goodnight, "A tutorial on the SWEEP operator", 1979). Its last entry is then
the objective of the regularised projection of b onto the columns S. For j in S, the
diagonal holds −H[S, S]⁻¹[j, j] and the last column holds the coefficient. For any other
j they hold the pivot, which is the squared norm of the column's part that is orthogonal
to S, and the product of that part with b.

With the coefficients and the noise integrated out, S has the log likelihood

    −½ log det(slab · H[S, S]) − ½ n_observations · log(objective).
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, exp, fabs, log

import numpy as np

from .simd cimport Loops, active_loops

cdef enum:
    # Entries of the table that may be updated between two looks for Ctrl-C.
    ENTRIES_PER_CHECK = 1 << 26


@cython.final
cdef class Chain:
    """A Markov chain on the supports within one table, which it changes in place.

    ``inside`` marks the support, and follows it. The log prior of a support is
    ``size_prior[size]`` plus the ``offsets`` of its columns, and ``size_prior`` reaches
    to one more than the number of columns. No column enters with a pivot below
    ``min_pivot``, and no objective counts as less than ``min_objective``. Both must be
    positive. The table must be symmetric, and swept on exactly the columns that have a
    1 in ``inside``, whose other entries are 0. Uniform numbers must be below 1.
    """

    cdef double[:, ::1] table
    cdef unsigned char[::1] inside
    cdef const double[::1] offsets, size_prior
    cdef double[::1] scratch
    cdef double log_slab, n_observations, min_pivot, min_objective
    cdef Py_ssize_t width, size
    cdef const Loops* loops

    def __init__(
        self,
        double[:, ::1] table,
        unsigned char[::1] inside,
        const double[::1] offsets,
        const double[::1] size_prior,
        double slab,
        double n_observations,
        double min_pivot,
        double min_objective,
    ):
        self.table, self.inside = table, inside
        self.offsets, self.size_prior = offsets, size_prior
        self.log_slab, self.n_observations = log(slab), n_observations
        self.min_pivot, self.min_objective = min_pivot, min_objective
        self.width, self.size = inside.shape[0], np.count_nonzero(inside)
        self.scratch = np.empty(self.width + 1)
        self.loops = active_loops()

    def run(self, const double[:, :, ::1] uniforms):
        """Make a scan of the columns for each (width, 4) block of uniform numbers.

        Return each column's probability given the others, and its coefficient, both as
        means over the scans.
        """
        cdef Py_ssize_t scan, j, n_scans = uniforms.shape[0], width = self.width
        cdef Py_ssize_t period = ENTRIES_PER_CHECK // ((width + 1) * (width + 1)) + 1
        sums = np.zeros((2, width))
        cdef double[:, ::1] totals = sums
        cdef const double* u
        with nogil:
            for scan in range(n_scans):
                for j in range(width):
                    u = &uniforms[scan, j, 0]
                    totals[0, j] += self.redraw(j, u[0])
                    # A scan makes about one move for each column of the support.
                    if u[1] * width < self.size:
                        self.move(self.member(<Py_ssize_t>(u[2] * self.size)), u[3])
                    if (j + 1) % period == 0:
                        with gil:
                            PyErr_CheckSignals()
                for j in range(width):
                    if self.inside[j]:
                        totals[1, j] += self.table[j, width]
        return sums / n_scans

    cdef double redraw(self, Py_ssize_t j, double uniform) noexcept nogil:
        """Draw whether column j is inside, given the rest; return the probability."""
        cdef double diagonal = self.table[j, j], last = self.table[j, self.width]
        cdef double now = self.table[self.width, self.width], odds, probability
        cdef double flipped = self.lowered(now, last * last / diagonal)
        cdef Py_ssize_t others = self.size - self.inside[j]
        if not self.inside[j] and diagonal < self.min_pivot:
            return 0
        odds = log(fabs(diagonal)) + self.n_observations * log(flipped / now)
        odds = ((odds if self.inside[j] else -odds) - self.log_slab) / 2
        odds += self.size_prior[others + 1] - self.size_prior[others] + self.offsets[j]
        probability = 1 / (1 + exp(-odds))
        if (uniform < probability) != self.inside[j]:
            self.sweep(j)
        return probability

    cdef void move(self, Py_ssize_t i, double uniform) noexcept nogil:
        """Draw the column that takes the place of column i, which may be i itself."""
        cdef Py_ssize_t j, chosen = i, width = self.width
        cdef const double* row = &self.table[i, 0]
        cdef const double* lasts = &self.table[width, 0]
        cdef double* weights = &self.scratch[0]
        cdef double now = lasts[width], inverse = -1 / row[i]
        cdef double without = now + row[width] * row[width] * inverse
        cdef double pivot, product, moved, total = 0, largest = -INFINITY
        for j in range(width):
            weights[j] = -INFINITY
            pivot = self.table[j, j] + row[j] * row[j] * inverse
            if j == i:
                weights[j] = self.offsets[j] - log(inverse) / 2
            elif not self.inside[j] and pivot >= self.min_pivot:
                product = lasts[j] + row[j] * row[width] * inverse
                moved = self.lowered(without, product * product / pivot)
                weights[j] = self.offsets[j] - (
                    log(pivot) + self.n_observations * log(moved / now)
                ) / 2
            largest = max(largest, weights[j])
        for j in range(width):
            weights[j] = exp(weights[j] - largest)
            total += weights[j]
        total *= uniform
        for j in range(width):
            total -= weights[j]
            if total < 0:
                chosen = j
                break
        if chosen != i:
            self.sweep(i)
            self.sweep(chosen)

    cdef Py_ssize_t member(self, Py_ssize_t number) noexcept nogil:
        """Return the column that has this number among those of the support."""
        cdef Py_ssize_t j = -1
        while number >= 0:
            j += 1
            number -= self.inside[j]
        return j

    cdef inline double lowered(self, double objective, double gain) noexcept nogil:
        """Return objective − gain, but no less than the rounding of that difference."""
        return max(objective - gain, 8 * DBL_EPSILON * objective, self.min_objective)

    cdef void sweep(self, Py_ssize_t j) noexcept nogil:
        """Put column j into the support, or take it out."""
        cdef Py_ssize_t i, width = self.width
        cdef double* row = &self.table[j, 0]
        cdef double pivot = row[j], factor = 1 / fabs(pivot)
        cdef double objective = self.lowered(
            self.table[width, width], row[width] * row[width] / pivot
        )
        for i in range(width + 1):
            if i != j:
                self.loops.axpy(&self.table[i, 0], -row[i] / pivot, row, width + 1)
        for i in range(width + 1):
            row[i] *= factor
            self.table[i, j] = row[i]
        row[j], self.table[width, width] = -1 / pivot, objective
        self.inside[j] = not self.inside[j]
        self.size += 1 if self.inside[j] else -1
