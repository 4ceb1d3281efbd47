"""Mansour and Yılmaz's weighted projection on dense rows.

With u the row, weighted off the support, x += (b - u·x) / ‖u‖² · u.

The loop that moves x also finds, in each tile of entries, the weakest inside the
support S and the strongest outside. A tournament over the tiles then gives the few
pairs that must change sides, so a step costs the same whatever the size of S.
"""

cimport cython
from libc.math cimport INFINITY, NAN

from .ranking cimport INSIDE, NO_COLUMN, OUTSIDE, outranks
from .rows cimport Row, Rows, aligned_zeros, read_step
from .simd cimport TILE, active_loops


@cython.final
cdef class TiledRanking:
    """A copy of a vector and its support, for steps that change every entry."""

    def __init__(
        self,
        const double[::1] x,
        const unsigned char[::1] inside,
        const unsigned char[::1] forced,
        bint by_sign,
    ):
        cdef Py_ssize_t j
        self.loops, self.mirror = active_loops(), 1 if by_sign else -1
        self.n_tiles, self.first_leaf = (x.shape[0] + TILE - 1) // TILE, 1
        while self.first_leaf < self.n_tiles:
            self.first_leaf *= 2
        cdef Py_ssize_t length = self.n_tiles * TILE
        cdef double[::1] room = aligned_zeros(3 * length + 4 * self.first_leaf)
        self.x, self.direction = room[:length], room[length : 2 * length]
        self.caps, self.nodes = room[2 * length : 3 * length], room[3 * length :]
        self.nodes[:] = -INFINITY
        self.trees[OUTSIDE] = &self.nodes[0]
        self.trees[INSIDE] = &self.nodes[2 * self.first_leaf]
        self.caps[:] = NAN
        for j in range(x.shape[0]):
            self.x[j] = x[j]
            self.size += inside[j] or forced[j]
            if not forced[j]:
                self.caps[j] = -INFINITY if inside[j] else INFINITY
        self.move(0, 0, self.n_tiles)

    cdef inline void move(
        self, double c, Py_ssize_t first, Py_ssize_t count
    ) noexcept nogil:
        """Add c times the direction to some tiles, and replay their matches."""
        cdef Py_ssize_t node, j = first * TILE
        cdef Py_ssize_t low = self.first_leaf + first, high = low + count - 1
        cdef double* outside = self.trees[OUTSIDE]
        cdef double* inside = self.trees[INSIDE]
        self.loops.axpy_extremes(
            &self.x[j], c, &self.direction[j], &self.caps[j], self.mirror,
            outside + low, inside + low, count,
        )
        while low > 1:
            low, high = low >> 1, high >> 1
            for node in range(low, high + 1):
                outside[node] = max(outside[2 * node], outside[2 * node + 1])
                inside[node] = max(inside[2 * node], inside[2 * node + 1])

    cdef inline Py_ssize_t next_to_cross(self, int side) noexcept nogil:
        """Find the last weakest entry inside, or the first strongest outside."""
        cdef const double* tree = self.trees[side]
        cdef Py_ssize_t _, j, node = 1, stride = -1 if side == INSIDE else 1
        cdef double priority = stride * tree[1], cap = stride * INFINITY
        cdef double mirrored = self.mirror * priority
        while node < self.first_leaf:
            node = 2 * node + (side == INSIDE)
            node += stride * (tree[node] != tree[1])
        if tree[1] == -INFINITY:
            return NO_COLUMN
        j = (node - self.first_leaf) * TILE + (TILE - 1) * (side == INSIDE)
        for _ in range(TILE):
            if (self.x[j] == priority or self.x[j] == mirrored) and self.caps[j] == cap:
                return j
            j += stride
        return NO_COLUMN  # x holds NaN

    cdef inline void transfer(self, Py_ssize_t column) noexcept nogil:
        self.caps[column] = -self.caps[column]
        self.move(0, column // TILE, 1)

    cdef void select(self, Py_ssize_t size) noexcept nogil:
        """Make the support the ``size`` largest entries."""
        cdef Py_ssize_t _, weakest, strongest
        cdef double greatest, least
        while self.size > size:
            weakest = self.next_to_cross(INSIDE)
            if weakest == NO_COLUMN:
                return
            self.transfer(weakest)
            self.size -= 1
        for _ in range(self.size):
            greatest, least = self.trees[OUTSIDE][1], -self.trees[INSIDE][1]
            if greatest < least:
                return
            weakest = self.next_to_cross(INSIDE)
            strongest = self.next_to_cross(OUTSIDE)
            if weakest == NO_COLUMN or strongest == NO_COLUMN:
                return
            if not outranks(greatest, <int>strongest, least, <int>weakest):
                return
            self.transfer(weakest)
            self.transfer(strongest)

    cdef inline void project(
        self, Row* row, double target, double off_weight, double relaxation
    ) noexcept nogil:
        cdef double sums[2]
        self.loops.weigh(
            row.values, &self.caps[0], off_weight, &self.x[0], &self.direction[0],
            sums, row.size,
        )
        if sums[1] > 0:
            self.move(relaxation * (target - sums[0]) / sums[1], 0, self.n_tiles)


def weighted_steps(
    Rows rows,
    const Py_ssize_t[::1] order,
    const double[::1] targets,
    const double[::1] off_weights,
    const Py_ssize_t[::1] sizes,
    double relaxation,
    double[::1] x,
    unsigned char[::1] inside,
    const unsigned char[::1] forced,
    bint by_sign,
):
    """Take one step per entry of ``order``, changing ``x`` and ``inside``.

    Step t has the right-hand side ``targets[t]``, a support of ``sizes[t]`` entries,
    which may not grow, and the weight ``off_weights[t]``, in [0, 1], elsewhere.
    ``inside`` marks the support: the forced entries and the largest others, by
    magnitude or with ``by_sign`` by value. Of equal entries the first is larger.
    """
    cdef double[::1] scratch = aligned_zeros(rows.n_columns)
    cdef TiledRanking ranking = TiledRanking(x, inside, forced, by_sign)
    cdef Py_ssize_t step, j
    cdef Row row
    with nogil:
        for step in range(order.shape[0]):
            row = read_step(rows, order, step, &scratch[0])
            ranking.select(sizes[step])
            ranking.project(&row, targets[step], off_weights[step], relaxation)
        ranking.select(ranking.size)
        for j in range(rows.n_columns):
            x[j], inside[j] = ranking.x[j], ranking.caps[j] != INFINITY
