"""Tabu search over subsets of variables (Glover, "Tabu search, part I", 1989).

Each move is the swap S ← S − {i} + {j} that leaves the lowest objective, even if that
is higher than before. The variables i and j then may not move again for some moves, the
tenure, so that the search leaves a local minimum and does not turn back.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

import numpy as np

cdef enum:
    # A variable that left stays out for this many moves. One that entered stays in for
    # half as many.
    TENURE = 7
    # An exact fit explains 1. A value above this shows that rounding has taken over.
    MAX_EXPLAINED = 2
    # Updating this many entries takes well under a second; then Ctrl-C is looked for.
    ENTRIES_PER_CHECK = 1 << 26


cdef inline unsigned long long scramble(unsigned long long z) noexcept nogil:
    """Return the z-th number of SplitMix64 (Steele, Lea and Flood, 2014)."""
    z = (z + 1) * 0x9E3779B97F4A7C15ULL
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef ascending(const Py_ssize_t* values, Py_ssize_t count):
    cdef list ordered = [values[k] for k in range(count)]
    ordered.sort()
    return np.array(ordered, np.intp)


cdef class TabuSearch:
    """A subset S, the moves on it, and the best subset that they have passed through.

    A subclass holds the fit on S, and weighs and makes the swaps. ``explained`` is the
    fall of the objective from S empty, and ``record`` is that of the best subset. Gains
    within ``tie`` count as equal, and then the first variable is preferred.
    """

    def __init__(self, forced, tie):
        self.forced, self.n_variables, self.tie = forced, len(forced), tie
        self.storage = np.zeros((5, self.n_variables + 1), np.intp)
        self.members, self.slots = &self.storage[0, 0], &self.storage[1, 0]
        self.locked_until, self.best_members = &self.storage[2, 0], &self.storage[3, 0]
        self.spare = &self.storage[4, 0]

    def reset(self, correlations, Py_ssize_t size):
        """Empty S, for these Aᵀb and at most ``size`` variables that are not forced."""
        self.correlations, self.size = correlations, size
        self.clear()
        self.record, self.n_best, self.n_records = -1, 0, 0

    def fit(self, members, double min_pivot):
        """Return the fit on these variables, as ``Tableau.fit_columns`` describes it."""
        raise NotImplementedError

    def subset(self):
        """Return the variables of S, in ascending order."""
        return ascending(self.members, self.n_members)

    def best(self):
        """Return the variables of the best subset, in ascending order."""
        return ascending(self.best_members, self.n_best)

    def enter(self, const Py_ssize_t[::1] variables):
        """Add the forced variables and these, in order; then bring S to its size."""
        cdef Py_ssize_t count = variables.shape[0]
        with nogil:
            self.add_all(&variables[0] if count else NULL, count)
            self.keep_if_best()

    def run(self, Py_ssize_t patience):
        """Move until ``patience`` moves in a row have found nothing better."""
        with nogil:
            self.make_moves(patience, INFINITY, 0)

    def descend(self, const Py_ssize_t[::1] variables, Py_ssize_t patience, double tol):
        """Enter these variables and run, to a subset that no swap improves.

        That means by more than the fraction ``tol`` of the objective.
        """
        cdef Py_ssize_t count = variables.shape[0]
        with nogil:
            self.add_all(&variables[0] if count else NULL, count)
            self.keep_if_best()
            self.make_moves(patience, INFINITY, 0)
            self.confirm_best(tol)

    def descend_from_random(
        self, Py_ssize_t count, Py_ssize_t patience, unsigned long long seed, double tol
    ):
        """Descend from so many random subsets, and keep the first of the best results."""
        cdef Py_ssize_t run, n_kept = 0
        cdef Py_ssize_t[::1] kept = np.empty(self.n_variables + 1, np.intp)
        cdef double margin, most = -1
        seed = scramble(seed)  # so that neighbouring seeds give unrelated subsets
        with nogil:
            for run in range(count):
                self.record, self.n_best, self.n_records = -1, 0, 0
                self.begin(self.spare, self.draw_subset(scramble(seed + run)))
                self.keep_if_best()
                margin = tol * max(1 - max(most, 0.0), 0.0) + self.tie
                self.make_moves(patience, most, margin)
                if self.record > most + margin:
                    self.confirm_best(tol)
                if self.record > most + margin:
                    most, n_kept = self.record, self.n_best
                    memcpy(&kept[0], self.best_members, n_kept * sizeof(Py_ssize_t))
            memcpy(self.best_members, &kept[0], n_kept * sizeof(Py_ssize_t))
            self.record, self.n_best = most, n_kept

    cdef void clear(self) noexcept nogil:
        """Empty S. A subclass also resets its fit."""
        cdef Py_ssize_t variable
        for variable in range(self.n_variables):
            self.slots[variable] = -1
        self.n_members, self.n_optional, self.explained = 0, 0, 0

    cdef int add(self, Py_ssize_t variable) except -1 nogil:
        """Bring the variable into S if it may enter, and tell whether it did."""
        with gil:
            raise NotImplementedError

    cdef int drop(self, Py_ssize_t variable) except -1 nogil:
        with gil:
            raise NotImplementedError

    cdef double loss(self, Py_ssize_t variable) except? -1 nogil:
        """Return what dropping a member would cost, or infinity if it must stay."""
        with gil:
            raise NotImplementedError

    cdef int prune_and_fill(self) except -1 nogil:
        """Bring S to its size by backward elimination or forward selection."""
        with gil:
            raise NotImplementedError

    cdef int swap_if_above(self, double bar) except -1 nogil:
        """Make the best swap if it gains more than ``bar``, and tell whether it did."""
        with gil:
            raise NotImplementedError

    cdef double rounding_bound(self) noexcept nogil:
        """Return how far rounding in H may have raised ``explained``."""
        return 0

    cdef int add_all(self, const Py_ssize_t* variables, Py_ssize_t count) except -1 nogil:
        """Do the work of ``enter``. Negative entries are skipped."""
        cdef Py_ssize_t k
        for k in range(self.n_variables):
            if self.forced[k]:
                self.add(k)
        for k in range(count):
            if variables[k] >= 0:
                self.add(variables[k])
        return self.prune_and_fill()

    cdef int prune(self) except -1 nogil:
        """Drop the cheapest members: the surplus, and those that gain nothing."""
        cdef Py_ssize_t slot, variable, cheapest
        cdef double loss, least
        while True:
            cheapest, least = -1, INFINITY
            for slot in range(self.n_members):
                variable = self.members[slot]
                loss = self.loss(variable)
                if loss < least + (self.tie if variable > cheapest else -self.tie):
                    cheapest, least = variable, loss
            if cheapest < 0 or (least > self.tie and self.n_optional <= self.size):
                return 0
            self.drop(cheapest)

    cdef void take_slot(self, Py_ssize_t variable) noexcept nogil:
        self.members[self.n_members], self.slots[variable] = variable, self.n_members
        self.n_members += 1
        self.n_optional += not self.forced[variable]

    cdef void free_slot(self, Py_ssize_t variable) noexcept nogil:
        """Take the variable out of S. The last member moves into its slot."""
        cdef Py_ssize_t slot = self.slots[variable]
        self.n_members -= 1
        self.n_optional -= not self.forced[variable]
        self.members[slot] = self.members[self.n_members]
        self.slots[self.members[slot]] = slot
        self.slots[variable] = -1

    cdef bint may_move(self, Py_ssize_t variable) noexcept nogil:
        return not self.forced[variable] and self.locked_until[variable] <= self.move

    cdef int count_work(self, Py_ssize_t entries) except -1 nogil:
        self.work += entries
        if self.work > ENTRIES_PER_CHECK:
            self.work = 0
            with gil:
                PyErr_CheckSignals()
        return 0

    cdef int begin(self, const Py_ssize_t* variables, Py_ssize_t count) except -1 nogil:
        self.clear()
        return self.add_all(variables, count)

    cdef Py_ssize_t draw_subset(self, unsigned long long seed) noexcept nogil:
        """Begin ``spare`` with random variables that are not forced; return how many.

        These are the first steps of the shuffle of Fisher and Yates.
        """
        cdef Py_ssize_t k, other, count = 0
        for k in range(self.n_variables):
            self.spare[count] = k
            count += not self.forced[k]
        for k in range(min(self.size, count)):
            other = k + <Py_ssize_t>(scramble(seed + k) % <size_t>(count - k))
            self.spare[k], self.spare[other] = self.spare[other], self.spare[k]
        return min(self.size, count)

    cdef bint keep_if_best(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef unsigned long long fingerprint = 0
        if not self.record + self.tie < self.explained < MAX_EXPLAINED:
            return False
        # Without this charge, a nearly singular subset would win among those that tie.
        cdef double value = self.explained - self.rounding_bound()
        if not value > self.record + self.tie:
            return False
        # Rounding can raise a subset's value at each visit, and so renew the patience
        # for ever. A subset therefore sets a record only once.
        for k in range(self.n_members):
            fingerprint += scramble(self.members[k])
        for k in range(min(self.n_records, <Py_ssize_t>N_REMEMBERED)):
            if self.remembered[k] == fingerprint:
                return False
        self.remembered[self.n_records % N_REMEMBERED] = fingerprint
        self.n_records += 1
        memcpy(self.best_members, self.members, self.n_members * sizeof(Py_ssize_t))
        self.n_best, self.record = self.n_members, value
        return True

    cdef int make_moves(
        self, Py_ssize_t patience, double known, double margin
    ) except -1 nogil:
        """Do the work of ``run``, but stop at the record of an earlier search."""
        # With few variables, long tenures would leave no move to make.
        cdef Py_ssize_t n_outside = self.n_variables - self.n_members
        cdef Py_ssize_t time_out = min(<Py_ssize_t>TENURE, n_outside // 2)
        cdef Py_ssize_t time_in = min(<Py_ssize_t>TENURE, self.size) // 2
        cdef Py_ssize_t last_move = self.move + patience
        while self.move < last_move and fabs(self.record - known) > margin:
            if not self.swap_if_above(-INFINITY):
                break
            self.move += 1
            self.locked_until[self.leaving] = self.move + time_out
            self.locked_until[self.entering] = self.move + time_in
            if self.keep_if_best():
                last_move = self.move + patience
        self.move += TENURE  # which releases all variables
        return 0

    cdef int confirm_best(self, double tol) except -1 nogil:
        """Fit the best subset afresh, and swap from fresh fits while that gains.

        Among nearly dependent columns, the rounding from many moves can misjudge both
        a subset and its swaps.
        """
        self.record, self.n_records = -1, 0
        self.begin(self.best_members, self.n_best)
        while self.keep_if_best() and self.swap_if_above(
            tol * max(1 - self.explained, 0.0) + self.tie
        ):
            memcpy(self.spare, self.members, self.n_members * sizeof(Py_ssize_t))
            self.begin(self.spare, self.n_members)
        return 0
