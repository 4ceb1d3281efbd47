"""Columns entering and leaving a least-squares fit, by the sweep operator.

With the columns S in the fit, x = H[S, S]⁻¹ c[S] and T = H[S, S]⁻¹ H[S, :], dropping
column i costs x[i]² / H[S, S]⁻¹[i, i]. A column j outside has the gradient g[j] and the
pivot d[j], the squared norm of its part orthogonal to S. Adding it gains g[j]² / d[j].
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

import numpy as np

from .simd cimport Loops, active_loops
from .tabu cimport TabuSearch


cdef inline double signed_square(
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


cdef inline void raise_gains(
    const Loops* loops,
    double* gains, Py_ssize_t count, const double* row, double variance, const double* x,
    const double* pivots, const double* gradient, Py_ssize_t n_targets, bint positive,
    double min_pivot,
) noexcept nogil:
    """Raise gains[j] to the fall of the objective when j replaces one column i of S.

    ``row`` is T[i, :], and ``variance`` is H[S, S]⁻¹[i, i].
    """
    cdef double inverse = 1 / variance, mirror = -1 if positive else 1
    cdef double loss = signed_square(x, 0, x, n_targets, False) * inverse
    cdef double factor, pivot, value
    cdef Py_ssize_t j, done = 0
    if n_targets == 1:
        done = loops.raise_gains(
            gains, row, pivots, gradient, inverse, x[0], mirror, min_pivot, count
        )
    for j in range(done, count):
        factor = row[j] * inverse
        pivot = pivots[j] + factor * row[j]
        if pivot > min_pivot:
            value = signed_square(&gradient[j * n_targets], factor, x, n_targets, positive)
            gains[j] = max(gains[j], value / pivot - loss)


def best_swap_gains(
    const double[:, ::1] T,
    const double[::1] variances,
    const double[:, ::1] x,
    const unsigned char[::1] forced,
    const double[::1] pivots,
    const double[:, ::1] gradient,
    bint positive,
    double min_pivot,
):
    """Return for every column the most that it gains by replacing one of S.

    The arguments are T, the diagonal of H[S, S]⁻¹, x and the mask of the columns that
    may not leave, by member of S; then d and g, by column.
    """
    cdef double[::1] gains = np.full(T.shape[1], -INFINITY)
    cdef Py_ssize_t i
    with nogil:
        for i in range(T.shape[0]):
            if not forced[i]:
                raise_gains(
                    active_loops(), &gains[0], T.shape[1], &T[i, 0], variances[i], &x[i, 0],
                    &pivots[0], &gradient[0, 0], x.shape[1], positive, min_pivot,
                )
    return np.asarray(gains)


@cython.final
cdef class Tableau(TabuSearch):
    """The fit on a subset S of the columns of a Gram matrix H, updated as S changes.

    Only the rows S of the swept matrix are kept, at most ``capacity`` of them, so a
    pivot costs |S| rows. Columns with a pivot up to ``min_pivot`` count as dependent.
    ``gram`` may lack the last rows of H if their columns never enter, and ``rounding``
    bounds the error of its entries.
    """

    def __init__(
        self, gram, diagonal, forced, n_targets, capacity, positive, min_pivot, tie,
        rounding=0.0,
    ):
        TabuSearch.__init__(self, forced, tie)
        self.gram, self.diagonal, self.positive = gram, diagonal, positive
        self.n_targets, self.min_pivot, self.rounding = n_targets, min_pivot, rounding
        cdef double[:, ::1] room = np.empty((capacity + 2, self.n_variables))
        self.pivots, self.gains, self.rows = room[0], room[1], room[2:]
        self.values = np.empty((self.n_variables, n_targets))
        self.loops = active_loops()

    def descend_each(
        self,
        const double[:, :, :] correlations,
        Py_ssize_t size,
        const Py_ssize_t[:, ::1] starts,
        double tol,
        Py_ssize_t max_swaps,
    ):
        """For each c and its start: reset, enter, and swap while that gains enough.

        That is the fraction ``tol`` of an objective that begins at 1. Return the subsets,
        which like the starts are rows padded with −1, and what each explained before and
        after its swaps.
        """
        cdef Py_ssize_t _, run, slot, count = starts.shape[0], width = starts.shape[1]
        cdef Py_ssize_t[:, ::1] subsets = np.full((count, len(self.rows)), -1, np.intp)
        cdef double[:, ::1] explained = np.zeros((2, count))
        cdef double[:, ::1] own = np.empty((self.n_variables, self.n_targets))
        cdef double last
        self.correlations, self.size = own, size
        with nogil:
            for run in range(count):
                own[:] = correlations[run]
                self.begin(&starts[run, 0] if width else NULL, width)
                explained[0, run], last = self.explained, -INFINITY
                for _ in range(max_swaps + 1):
                    if not self.explained > last + self.tie:
                        break
                    last = explained[1, run] = self.explained
                    for slot in range(subsets.shape[1]):
                        subsets[run, slot] = (
                            self.members[slot] if slot < self.n_members else -1
                        )
                    if last < 1:
                        self.swap_if_above(tol * (1 - last) + self.tie)
        return np.asarray(subsets), np.asarray(explained)

    def fit(self, members, double min_pivot):
        """Return the fit on these columns, or None if a pivot is at most ``min_pivot``."""
        return self.fit_columns(members, min_pivot, False)

    cdef fit_columns(self, Py_ssize_t[::1] columns, double min_pivot, bint pivoting):
        """Fit afresh by Cholesky's factorisation L Lᵀ, since many pivots gather rounding.

        Return the columns used, x, its objective, ‖x‖² and the largest diagonal entry
        of H[S, S]⁻¹. ``pivoting`` reorders the columns, and leaves out dependent ones.
        """
        cdef Py_ssize_t i, j, t, rank = 0, count = columns.shape[0]
        cdef double[:, ::1] L = np.empty((count + 2, count + 1))
        cdef double* pivots = &L[count, 0]
        cdef double* spare = &L[count + 1, 0]
        cdef double value, explained = 0, square = 0, inflation = 0
        with nogil:
            for i in range(count):
                pivots[i] = self.diagonal[columns[i]]
            while rank < count:
                j = rank
                for i in range(rank + 1, count if pivoting else 0):
                    j = i if pivots[i] > pivots[j] else j
                if not pivots[j] > min_pivot:
                    break
                columns[j], columns[rank] = columns[rank], columns[j]
                pivots[j], pivots[rank] = pivots[rank], pivots[j]
                for t in range(rank if j > rank else 0):
                    L[j, t], L[rank, t] = L[rank, t], L[j, t]
                L[rank, rank] = sqrt(pivots[rank])
                for i in range(rank + 1, count):
                    value = self.gram[columns[rank], columns[i]]
                    value -= self.loops.dot(&L[i, 0], &L[rank, 0], rank)
                    L[i, rank] = value / L[rank, rank]
                    pivots[i] -= L[i, rank] * L[i, rank]
                rank += 1
                self.count_work(rank * (count - rank))
        if not rank or (rank < count and not pivoting):
            return None
        solution = np.empty((rank, self.n_targets))
        cdef double[:, ::1] x = solution
        with nogil:
            for t in range(self.n_targets):
                for i in range(rank):
                    value = self.correlations[columns[i], t]
                    spare[i] = (value - self.loops.dot(&L[i, 0], spare, i)) / L[i, i]
                    explained += spare[i] * spare[i]
                for i in reversed(range(rank)):
                    x[i, t] = value = spare[i] / L[i, i]
                    self.loops.axpy(spare, -value, &L[i, 0], i)
                    square += value * value
                self.count_work(rank * rank)
            for i in range(rank):  # Row i of L becomes that of its inverse.
                spare[i], pivots[i] = 1, 0
                for j in range(i):
                    spare[j] = 0
                    self.loops.axpy(spare, -L[i, j], &L[j, 0], j + 1)
                value = 1 / L[i, i]
                for j in range(i + 1):
                    L[i, j] = spare[j] * value
                    pivots[j] += L[i, j] * L[i, j]
                    inflation = max(inflation, pivots[j])
                self.count_work(i * i)
        # The last term covers the rounding in the difference.
        value = max(1 - explained + DBL_EPSILON * square, 0.0)
        return columns.base[:rank], solution, value, square, inflation

    cdef void clear(self) noexcept nogil:
        cdef size_t column_bytes = self.n_variables * sizeof(double)
        TabuSearch.clear(self)
        if not self.n_variables:
            return
        memcpy(&self.pivots[0], &self.diagonal[0], column_bytes)
        memcpy(&self.values[0, 0], &self.correlations[0, 0], column_bytes * self.n_targets)

    cdef double rounding_bound(self) noexcept nogil:
        cdef Py_ssize_t slot
        cdef double squares = 0
        for slot in range(self.n_members):
            squares += self.square(self.members[slot], False)
        return self.rounding * squares

    cdef int add(self, Py_ssize_t j) except -1 nogil:
        """Bring column j into S, if there is room and it is independent of S.

        Its row of the swept matrix is H[j, :] − T[:, j]ᵀ H[S, :].
        """
        cdef Py_ssize_t slot, new = self.n_members, width = self.n_variables
        if self.slots[j] >= 0 or new == self.rows.shape[0]:
            return False
        if not self.pivots[j] > self.min_pivot:
            return False
        cdef double* row = &self.rows[new, 0]
        memcpy(row, &self.gram[j, 0], width * sizeof(double))
        for slot in range(new):
            self.loops.axpy(
                row, -self.rows[slot, j], &self.gram[self.members[slot], 0], width
            )
        for slot in range(new):
            row[self.members[slot]] = self.rows[slot, j]
        self.take_slot(j)
        self.pivot(j, 1)
        return True

    cdef int drop(self, Py_ssize_t j) except -1 nogil:
        cdef Py_ssize_t slot = self.slots[j], last = self.n_members - 1
        self.pivot(j, -1)
        if slot != last:
            memcpy(
                &self.rows[slot, 0], &self.rows[last, 0], self.n_variables * sizeof(double)
            )
        self.free_slot(j)
        return 0

    cdef int pivot(self, Py_ssize_t p, int sign) except -1 nogil:
        """Sweep column p into the fit (sign 1) or out of it (−1), given its row."""
        cdef Py_ssize_t slot, j, t, width = self.n_variables, n_targets = self.n_targets
        cdef double* row = &self.rows[self.slots[p], 0]
        cdef double* pivots = &self.pivots[0]
        cdef double* values = &self.values[0, 0]
        cdef double factor, inverse = 1 / pivots[p]
        self.explained += self.square(p, False) * inverse
        for slot in range(self.n_members):
            if slot != self.slots[p]:
                factor = row[self.members[slot]] * inverse
                self.loops.axpy(&self.rows[slot, 0], -factor, row, width)
                self.rows[slot, p] = sign * factor
        for t in range(n_targets):
            factor = values[p * n_targets + t] * inverse
            if n_targets == 1:
                self.loops.axpy(values, -factor, row, width)
            for j in range(width if n_targets > 1 else 0):
                values[j * n_targets + t] -= factor * row[j]
            values[p * n_targets + t] = sign * factor
        for j in range(width):
            factor = row[j] * inverse
            pivots[j] -= factor * row[j]
            row[j] = sign * factor
        row[p] = pivots[p] = -inverse
        return self.count_work((self.n_members + n_targets) * width)

    cdef double square(self, Py_ssize_t j, bint positive) noexcept nogil:
        cdef const double* values = &self.values[j, 0]
        return signed_square(values, 0, values, self.n_targets, positive)

    cdef double loss(self, Py_ssize_t j) except? -1 nogil:
        """A column of the wrong sign has a negative loss, and leaves even if forced."""
        cdef double loss = -self.square(j, self.positive) / self.pivots[j]
        return INFINITY if self.forced[j] and loss >= 0 else loss

    cdef Py_ssize_t best_addition(self) noexcept nogil:
        cdef Py_ssize_t j, best = -1
        cdef double square, bar = 2 * self.tie
        cdef bint has_room = self.n_optional < self.size
        for j in range(self.n_variables):
            if (has_room or self.forced[j]) and self.pivots[j] > self.min_pivot:
                square = self.square(j, self.positive)
                if square > bar * self.pivots[j] and self.slots[j] < 0:
                    best, bar = j, square / self.pivots[j] + self.tie
        return best

    cdef int prune_and_fill(self) except -1 nogil:
        cdef Py_ssize_t attempt, j
        self.prune()
        for attempt in range(self.n_variables):  # with signs to keep, filling could cycle
            j = self.best_addition()
            if j < 0:
                break
            self.add(j)
            self.prune()
        return 0

    cdef void weigh_swaps(
        self, double* gains, Py_ssize_t i, Py_ssize_t first, Py_ssize_t count
    ) noexcept nogil:
        """Raise the gains of some consecutive columns to those of replacing column i."""
        if self.may_move(i):
            raise_gains(
                self.loops, gains, count, &self.rows[self.slots[i], first], -self.pivots[i],
                &self.values[i, 0], &self.pivots[first], &self.values[first, 0],
                self.n_targets, self.positive, self.min_pivot,
            )

    cdef int swap_if_above(self, double bar) except -1 nogil:
        cdef Py_ssize_t slot, j, leaving = -1, entering = -1
        cdef double gain, most = -INFINITY
        for j in range(self.n_variables):
            self.gains[j] = -INFINITY
        for slot in range(self.n_members):
            self.weigh_swaps(&self.gains[0], self.members[slot], 0, self.n_variables)
        for j in range(self.n_variables):
            gain = self.gains[j]
            if gain > bar and self.slots[j] < 0 and self.may_move(j):
                entering, bar = j, gain + self.tie
        if entering < 0:
            return False
        for slot in range(self.n_members):
            j, gain = self.members[slot], -INFINITY
            self.weigh_swaps(&gain, j, entering, 1)
            if gain > most + (-self.tie if j > leaving else self.tie):
                leaving, most = j, gain
        if leaving < 0:
            return False
        self.leaving, self.entering = leaving, entering
        self.drop(leaving)
        self.add(entering)
        self.prune_and_fill()
        return True
