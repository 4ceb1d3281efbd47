"""Columns entering and leaving a least-squares fit, by the sweep operator.

With the columns S in the fit, x = H[S, S]⁻¹ c[S] and T = H[S, S]⁻¹ H[S, :], dropping
column i costs x[i]² / H[S, S]⁻¹[i, i]. A column j outside has the gradient g[j] and a
part independent of S of squared norm d[j], and adding it gains g[j]² / d[j].
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY

import numpy as np

from .simd cimport Loops, active_loops

cdef enum:
    # Entries updated between looks for Ctrl-C.
    ENTRIES_PER_CHECK = 1 << 26
    # Swaps for which a column that left stays out, so that a walk does not turn back.
    TENURE = 7

# A Gram matrix cannot tell a column with less of an independent part from a copy.
cdef double LEAST_PIVOT = 1e-11
# Changes this small in an objective that starts at 1 are rounding.
cdef double TIE = 1e-14
# An exact fit explains 1, give or take rounding. Far above that, rounding has taken over.
cdef double MAX_EXPLAINED = 2

# Python cannot see C variables, nor share their names.
MIN_PIVOT, NEGLIGIBLE = LEAST_PIVOT, TIE


cdef inline double strength(
    const double* base, double factor, const double* change, Py_ssize_t size,
    bint positive,
) noexcept nogil:
    """Return ‖base + factor·change‖², or minus that if ``positive`` forbids all of it."""
    cdef double value, allowed = 0, forbidden = 0
    cdef Py_ssize_t t
    for t in range(size):
        value = base[t] + factor * change[t]
        if positive and value < 0:
            forbidden += value * value
        else:
            allowed += value * value
    return allowed if allowed > 0 else -forbidden


cdef inline double swap_gain(
    double link, double inverse, const double* x, double loss, double independent,
    const double* gradient, Py_ssize_t n_targets, bint positive,
) noexcept nogil:
    """Return the fall of the objective when j replaces i; ``link`` is T[i, j]."""
    cdef double factor = link * inverse
    independent += factor * link
    if independent <= LEAST_PIVOT:
        return -INFINITY
    return strength(gradient, factor, x, n_targets, positive) / independent - loss


def best_swap_gains(
    const double[:, ::1] links,
    const double[::1] variances,
    const double[:, ::1] x,
    const unsigned char[::1] forced,
    const double[::1] independent,
    const double[:, ::1] gradient,
    bint positive,
):
    """Return for every column the most that it gains by replacing one of S.

    The arguments are T, the diagonal of H[S, S]⁻¹, x and the mask of the columns that
    may not leave, by member of S; then d and g, by column.
    """
    cdef double[::1] gains = np.full(links.shape[1], -INFINITY)
    cdef Py_ssize_t i, j, n_targets = x.shape[1]
    cdef double inverse, loss
    with nogil:
        for i in range(links.shape[0]):
            if forced[i]:
                continue
            inverse = 1 / variances[i]
            loss = strength(&x[i, 0], 0, &x[i, 0], n_targets, False) * inverse
            for j in range(links.shape[1]):
                gains[j] = max(gains[j], swap_gain(
                    links[i, j], inverse, &x[i, 0], loss, independent[j],
                    &gradient[j, 0], n_targets, positive,
                ))
    return np.asarray(gains)


@cython.final
cdef class Tableau:
    """A fit on some of a few columns, and the best subset that it has passed through.

    ``table`` is [H, c] and is overwritten. A subset holds any of the ``forced`` columns
    and at most ``size`` others. Of equal choices the first is taken.
    """

    cdef double[:, ::1] table
    cdef const unsigned char[::1] forced
    cdef unsigned char[::1] inside, best
    cdef double[::1] independent
    cdef Py_ssize_t[::1] frozen_until, entrants
    cdef Py_ssize_t width, n_targets, size, n_free, entries
    cdef bint positive
    cdef double explained, best_explained
    cdef const Loops* loops

    def __init__(self, table, forced, size, positive):
        self.table, self.forced, self.size, self.positive = table, forced, size, positive
        self.width, self.n_targets = len(table), table.shape[1] - len(table)
        self.inside, self.best = np.zeros((2, self.width), np.uint8)
        self.frozen_until, self.entrants = np.zeros((2, self.width), np.intp)
        self.independent = np.empty(self.width)
        self.best_explained = -INFINITY
        self.loops = active_loops()

    def best_subset(self):
        """Return the mask of the best subset so far."""
        return np.array(self.best, bool)

    def enter(self, const Py_ssize_t[::1] places):
        """Add these columns in order, but for dependent ones; then prune to size."""
        cdef Py_ssize_t k, j
        with nogil:
            for k in range(places.shape[0]):
                j = places[k]
                if not self.inside[j] and self.table[j, j] > LEAST_PIVOT:
                    self.pivot(j)
            self.settle()

    def walk(self, Py_ssize_t patience):
        """Take the best swap, uphill too, until ``patience`` in a row set no record."""
        cdef Py_ssize_t step = 0, last_record = 0
        with nogil:
            self.frozen_until[:] = 0
            while step - last_record < patience and self.swap(step):
                step += 1
                if self.settle():
                    last_record = step

    cdef int pivot(self, Py_ssize_t p) except -1 nogil:
        """Move column p into the fit, or out of it."""
        cdef Py_ssize_t i, length = self.table.shape[1]
        cdef double* row = &self.table[p, 0]
        cdef double inverse = 1 / row[p], sign = -1 if self.inside[p] else 1, factor
        self.explained += self.worth(p, False) * sign
        for i in range(self.width):
            if i != p:
                factor = row[i] * inverse
                self.loops.axpy(&self.table[i, 0], -factor, row, length)
                self.table[i, p] = sign * factor
        for i in range(length):
            row[i] *= sign * inverse
        row[p] = -inverse
        self.inside[p] = not self.inside[p]
        if not self.forced[p]:
            self.n_free += <Py_ssize_t>sign
        self.entries += self.width * length
        if self.entries > ENTRIES_PER_CHECK:
            self.entries = 0
            with gil:
                PyErr_CheckSignals()
        return 0

    cdef inline double worth(self, Py_ssize_t j, bint positive) noexcept nogil:
        """Return what column j gains by entering, or costs by leaving."""
        cdef const double* values = &self.table[j, self.width]
        cdef double pivot = -self.table[j, j] if self.inside[j] else self.table[j, j]
        return strength(values, 0, values, self.n_targets, positive) / pivot

    cdef int prune(self) except -1 nogil:
        """Drop the cheapest columns: the surplus, the useless, those of wrong sign."""
        cdef Py_ssize_t i, weakest
        cdef double loss, least
        while True:
            weakest, least = -1, INFINITY
            for i in range(self.width - 1, -1, -1):
                if self.inside[i]:
                    loss = self.worth(i, self.positive)
                    if loss < least - TIE and (loss < 0 or not self.forced[i]):
                        weakest, least = i, loss
            if weakest < 0 or (least > TIE and self.n_free <= self.size):
                return 0
            self.pivot(weakest)

    cdef Py_ssize_t best_addition(self) noexcept nogil:
        cdef Py_ssize_t j, strongest = -1
        cdef double gain, most = TIE
        for j in range(self.width):
            if self.may_enter(j) and self.table[j, j] > LEAST_PIVOT:
                gain = self.worth(j, self.positive)
                if gain > most + TIE:
                    strongest, most = j, gain
        return strongest

    cdef inline bint may_enter(self, Py_ssize_t j) noexcept nogil:
        return not self.inside[j] and (self.forced[j] or self.n_free < self.size)

    cdef int settle(self) except -1 nogil:
        """Prune, fill any free places, and tell whether that sets a record."""
        cdef Py_ssize_t attempt, j
        self.prune()
        for attempt in range(self.width):  # with signs to keep, filling could cycle
            j = self.best_addition()
            if j < 0:
                break
            self.pivot(j)
            self.prune()
        if not self.best_explained + TIE < self.explained < MAX_EXPLAINED:
            return False
        self.best_explained = self.explained
        self.best[:] = self.inside
        return True

    cdef int swap(self, Py_ssize_t step) except -1 nogil:
        """Make the best swap that undoes no recent one; tell whether there was any."""
        cdef Py_ssize_t i, j, k, n_entrants = 0, leaver = -1, entrant = -1
        cdef double gain, inverse, loss, most = -INFINITY
        for j in range(self.width):
            if not (self.inside[j] or self.forced[j]) and self.frozen_until[j] <= step:
                self.entrants[n_entrants] = j
                self.independent[n_entrants] = self.table[j, j]
                n_entrants += 1
        for i in range(self.width - 1, -1, -1):
            if not self.inside[i] or self.forced[i] or self.frozen_until[i] > step:
                continue
            inverse, loss = -1 / self.table[i, i], self.worth(i, False)
            for k in range(n_entrants):
                j = self.entrants[k]
                gain = swap_gain(
                    self.table[i, j], inverse, &self.table[i, self.width], loss,
                    self.independent[k], &self.table[j, self.width], self.n_targets,
                    self.positive,
                )
                if gain > most + TIE:
                    leaver, entrant, most = i, j, gain
        if leaver < 0:
            return False
        self.pivot(leaver)
        self.pivot(entrant)
        self.frozen_until[leaver] = step + 1 + min(<Py_ssize_t>TENURE, n_entrants // 2)
        self.frozen_until[entrant] = step + 1 + min(<Py_ssize_t>TENURE, self.size) // 2
        return True
