"""The largest entries of a vector that changes a few entries at a time.

Each side of the support has a tournament tree, won by the entry that would change sides
first. Node i plays the winners of nodes 2i and 2i + 1, and node n + j is column j.

Adding a centred sparse row moves every entry. That part of the move is applied lazily,
as one centring offset for each side: x = values - offset[side] * centre. Each node
knows the interval of offsets over which the results below it stand, and is replayed
only when the offset leaves it: a kinetic tournament (Basch, Guibas and Hershberger,
"Data structures for mobile data", 1997).
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs

import numpy as np


cdef inline int winner(Ranking self, int side, Py_ssize_t node) noexcept nogil:
    if node < self.n:
        return self.winners[side][node]
    node -= self.n
    cdef bint plays = (self.inside[node] == side) & (self.forced[node] == 0)
    return <int>node if plays else NO_COLUMN


cdef inline bint stronger(Ranking self, int a, int b) noexcept nogil:
    if self.by_sign:
        return outranks(entry(self, a), a, entry(self, b), b)
    return outranks(fabs(entry(self, a)), a, fabs(entry(self, b)), b)


cdef inline void intersect(Interval* span, const Interval* other) noexcept nogil:
    span.low, span.high = max(span.low, other.low), min(span.high, other.high)


cdef inline void stop_at(Interval* span, double offset, double distance) noexcept nogil:
    """End the interval at ``offset + distance``, where two entries change order.

    Entries that move in parallel give an infinite or NaN distance, which ends nothing.
    """
    cdef double behind = copysign(INFINITY, -distance)  # spares a random branch
    span.high = min(span.high, offset + max(distance, behind))
    span.low = max(span.low, offset + min(distance, behind))
    if distance == 0:
        span.low = span.high = offset


cdef inline void play(Ranking self, int side, Py_ssize_t node) noexcept nogil:
    cdef int a = winner(self, side, 2 * node), b = winner(self, side, 2 * node + 1)
    cdef bint contested = a != NO_COLUMN and b != NO_COLUMN
    cdef Interval span = Interval(-INFINITY, INFINITY)
    cdef double u, v, offset = self.offset[side]
    cdef Py_ssize_t child
    self.matches += 1
    if contested:
        self.winners[side][node] = b + (a - b) * (stronger(self, a, b) != side)
    else:
        self.winners[side][node] = max(a, b)
    if not self.centred:
        return
    if contested:
        u, v = entry(self, a), entry(self, b)
        stop_at(&span, offset, (u - v) / (self.centre[a] - self.centre[b]))
        if not self.by_sign:
            stop_at(&span, offset, (u + v) / (self.centre[a] + self.centre[b]))
    for child in range(2 * node, min(2 * node + 2, self.n)):
        intersect(&span, &self.intervals[side][child])
    self.intervals[side][node] = span


cdef void replay_column(Ranking self, int side, int column) noexcept nogil:
    """Replay a column's matches, up to the first that it neither won nor wins."""
    cdef Py_ssize_t node = (self.n + column) >> 1
    cdef int before
    cdef Interval* span
    cdef Interval* above
    while node:
        before = self.winners[side][node]
        play(self, side, node)
        if before == self.winners[side][node] != column:
            break
        node >>= 1
    while self.centred and node > 1:
        span, above = &self.intervals[side][node], &self.intervals[side][node >> 1]
        if span.low <= above.low and above.high <= span.high:
            break
        intersect(above, span)
        node >>= 1


cdef void replay_expired(Ranking self, int side, Py_ssize_t node) noexcept nogil:
    if node >= self.n:
        return
    cdef Interval* span = &self.intervals[side][node]
    if self.offset[side] < span.low or self.offset[side] > span.high:
        replay_expired(self, side, 2 * node)
        replay_expired(self, side, 2 * node + 1)
        play(self, side, node)


cdef inline void update_sums(Ranking self, int column, int sign) noexcept nogil:
    """Add a column to the sums of its side or, with a sign of -1, take it out."""
    cdef int side = self.inside[column]
    self.size += sign * side
    if self.centred:
        self.along_centre[side] += sign * self.centre[column] * self.values[column]
        self.centre_squares[side] += sign * self.centre[column] * self.centre[column]


cdef void transfer(Ranking self, int column) noexcept nogil:
    """Move a column to the other side, keeping the value of its entry."""
    cdef int side = 1 - self.inside[column]
    update_sums(self, column, -1)
    if self.centred:
        self.values[column] = (
            entry(self, column) + self.offset[side] * self.centre[column]
        )
    self.inside[column] = side
    update_sums(self, column, 1)
    replay_column(self, OUTSIDE, column)
    replay_column(self, INSIDE, column)


@cython.final
cdef class Ranking:
    """A vector and its support, kept in the caller's ``values`` and ``inside``.

    Forced entries never leave the support. Call ``start`` before use.
    """

    def __init__(self, values, inside, forced, by_sign):
        self.values, self.inside, self.forced = values, inside, forced
        self.by_sign, self.n = by_sign, self.values.shape[0]

    cdef void start(self, const double* centre) except *:
        """Play all the matches. ``centre`` may be NULL."""
        cdef Py_ssize_t node
        cdef int column, side
        self.centre, self.centred = centre, centre != NULL
        cdef int[:, ::1] winners = np.empty((2, self.n), np.intc)
        cdef double[:, ::1] ends = np.empty((2, 2 * self.n if self.centred else 1))
        self.owners = winners, ends
        for side in range(2):
            self.winners[side] = &winners[side, 0]
            self.intervals[side] = <Interval*>&ends[side, 0]
        with nogil:
            for column in range(<int>self.n):
                self.inside[column] = (
                    self.inside[column] != 0 or self.forced[column] != 0
                )
                update_sums(self, column, 1)
            for node in range(self.n - 1, 0, -1):
                play(self, OUTSIDE, node)
                play(self, INSIDE, node)

    cdef void assign(self, int column, double value) noexcept nogil:
        """Set one of the ``values``."""
        cdef int side = self.inside[column]
        if self.centred:
            self.along_centre[side] += (
                (value - self.values[column]) * self.centre[column]
            )
        self.values[column] = value
        replay_column(self, side, column)

    cdef void subtract_centre(self, int side, double amount) noexcept nogil:
        """Subtract ``amount * centre`` from all the entries of one side."""
        if self.centred:
            self.offset[side] += amount
            replay_expired(self, side, 1)

    cdef void select(self, Py_ssize_t size) noexcept nogil:
        """Make the support the ``size`` largest entries.

        A transfer rounds its entry, which could break a tie. So no entry is moved
        back, and shrinking comes last.
        """
        cdef int weakest, strongest, admitted = NO_COLUMN, evicted = NO_COLUMN
        cdef Py_ssize_t _
        for _ in range(self.size):
            weakest, strongest = winner(self, INSIDE, 1), winner(self, OUTSIDE, 1)
            if weakest in (NO_COLUMN, admitted) or strongest in (NO_COLUMN, evicted):
                break
            if not stronger(self, strongest, weakest):
                break
            transfer(self, weakest)
            transfer(self, strongest)
            admitted, evicted = strongest, weakest
        while self.size > size and winner(self, INSIDE, 1) != NO_COLUMN:
            transfer(self, winner(self, INSIDE, 1))
