"""Groups of columns entering and leaving a least-squares fit whole.

The fit is a ``Tableau`` on a basis B of the columns of the groups in S, since groups
are often dependent: within themselves, as a full one-hot code is beside an intercept,
or on each other, as a category is on its subcategories. With T = H[B, B]⁻¹ H[B, :] and
the gradient g, a group J outside has the Schur complement

    D = H[J, J] − H[J, B] T[:, J]

and adding it gains g[J]ᵀ D⁺ g[J]. A group that leaves releases some directions of the
fit's span. If V holds every column's coordinates along them, and u the target's, the
objective rises by ‖u‖², D becomes D + V[:, J]ᵀ V[:, J], and g becomes g + Vᵀu.
"""

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

import numpy as np

from .exchange cimport Tableau
from .tabu cimport TabuSearch


cdef inline void add_multiple(
    double* y, double factor, const double* x, Py_ssize_t count
) noexcept nogil:
    """Most groups are too narrow to pay for a call of the vector loops."""
    cdef Py_ssize_t k
    for k in range(count):
        y[k] += factor * x[k]


cdef inline double eliminate(
    double* system, Py_ssize_t width, Py_ssize_t n_targets, double min_pivot,
    Py_ssize_t* rank,
) noexcept nogil:
    """Return gᵀ D⁺ g and set the rank of D, by Gaussian elimination.

    ``system`` holds the upper triangle of [D, g].
    """
    cdef Py_ssize_t a, b, stride = width + n_targets
    cdef double inverse, gain = 0
    cdef double* row
    rank[0] = 0
    for a in range(width):
        row = system + a * stride
        if row[a] > min_pivot:
            rank[0] += 1
            inverse = 1 / row[a]
            for b in range(width, stride):
                gain += row[b] * row[b] * inverse
            for b in range(a + 1, width):
                add_multiple(system + b * stride + b, -row[b] * inverse, row + b, stride - b)
    return gain


cdef inline double gain_of_system(
    double* system, const double* source, const double* v, const double* u,
    Py_ssize_t n_released, Py_ssize_t length, Py_ssize_t width, Py_ssize_t n_targets,
    double min_pivot, Py_ssize_t* rank,
) noexcept nogil:
    """Add [VᵀV, Vᵀu] to a copy of [D, g], and return its gain.

    The rows of V and u lie ``length`` numbers apart.
    """
    cdef Py_ssize_t a, b, k, stride = width + n_targets
    for a in range(width):
        for b in range(a, stride):
            system[a * stride + b] = source[a * stride + b]
    for k in range(n_released):
        for a in range(width):
            add_multiple(system + a * stride + a, v[a], v + a, width - a)
            add_multiple(system + a * stride + width, v[a], u, n_targets)
        v, u = v + length, u + length
    return eliminate(system, width, n_targets, min_pivot, rank)


@cython.final
cdef class GroupTableau(TabuSearch):
    """The fit on a subset S of groups, updated as S changes.

    Group j has the columns from ``bounds[j]`` up to ``bounds[j + 1]`` of ``columns``, a
    tableau in which nothing is forced. The group's own square block of H begins at
    ``blocks[block_starts[j]]``.
    """

    cdef Tableau columns
    cdef const Py_ssize_t[::1] bounds, block_starts
    cdef const double[::1] blocks
    cdef double[:, ::1] released  # the rows [V, u]
    cdef double[::1] systems, scratch, factors, gains  # ``systems`` has [D, g] for each group
    cdef Py_ssize_t[::1] system_starts, candidates, partners, basis, ranks
    cdef Py_ssize_t n_released, n_targets

    def __init__(self, Tableau columns, bounds, blocks, block_starts, forced):
        TabuSearch.__init__(self, forced, columns.tie)
        self.columns, self.n_targets = columns, columns.n_targets
        self.bounds, self.blocks, self.block_starts = bounds, blocks, block_starts
        widths = np.diff(bounds)
        entries = widths * (widths + self.n_targets)
        ends = entries.cumsum()
        self.system_starts, self.systems = ends - entries, np.empty(ends[len(ends) - 1])
        self.scratch = np.empty(entries.max())
        self.basis = np.empty(widths.max(), np.intp)
        height = min(widths.max(), len(columns.rows)) + 1  # the last row is scratch
        self.released = np.empty((height, columns.n_variables + self.n_targets))
        self.gains, self.factors = np.empty(self.n_variables), np.empty(len(columns.rows) + 1)
        self.candidates, self.partners, self.ranks = np.zeros((3, self.n_variables), np.intp)

    def reset(self, correlations, Py_ssize_t size):
        self.columns.reset(correlations, 0)
        TabuSearch.reset(self, correlations, size)

    def weigh(self, Py_ssize_t count):
        """Make S the first ``count`` groups, and return what each other one can gain.

        That is the gain of its addition if there is room, and of its best swap if not.
        Only the first groups need their rows of H. The second array returned has the
        number of independent columns that each addition brings.
        """
        cdef Py_ssize_t group
        with nogil:
            self.clear()
            for group in range(count):
                self.add(group)
            if self.n_optional < self.size:
                self.weigh_additions()
            else:
                self.weigh_swaps()
        return np.array(self.gains), np.array(self.ranks)

    def fit(self, const Py_ssize_t[::1] members, double min_pivot):
        """Return the fit on a basis of the columns of these groups, or None if empty."""
        cdef Py_ssize_t k, j
        columns = [
            j
            for k in range(members.shape[0])
            for j in range(self.bounds[members[k]], self.bounds[members[k] + 1])
        ]
        min_pivot = max(min_pivot, self.columns.min_pivot)
        return self.columns.fit_columns(np.array(columns, np.intp), min_pivot, True)

    cdef void clear(self) noexcept nogil:
        TabuSearch.clear(self)
        self.columns.clear()

    cdef int swap_if_above(self, double bar) except -1 nogil:
        self.weigh_swaps()
        cdef Py_ssize_t entering = self.best_gain_above(bar)
        if entering < 0:
            return False
        self.leaving, self.entering = self.partners[entering], entering
        self.drop(self.leaving)
        self.add(entering)
        self.prune_and_fill()
        return True

    cdef double rounding_bound(self) noexcept nogil:
        return self.columns.rounding_bound()

    cdef int add(self, Py_ssize_t group) except -1 nogil:
        if self.slots[group] >= 0:
            return False
        self.take_slot(group)
        self.extend_basis(group)
        return True

    cdef int extend_basis(self, Py_ssize_t group) except -1 nogil:
        """Add the group's independent columns, the largest pivot first for accuracy."""
        cdef Py_ssize_t j, best
        while True:
            best = self.bounds[group]
            for j in range(best + 1, self.bounds[group + 1]):
                if self.columns.pivots[j] > self.columns.pivots[best]:
                    best = j
            if not self.columns.add(best):
                self.explained = self.columns.explained
                return 0

    cdef int drop(self, Py_ssize_t group) except -1 nogil:
        cdef Py_ssize_t j, slot
        for j in range(self.bounds[group], self.bounds[group + 1]):
            if self.columns.slots[j] >= 0:
                self.columns.drop(j)
        self.free_slot(group)
        self.explained = self.columns.explained
        for slot in range(self.n_members):  # they may have depended on this group
            self.extend_basis(self.members[slot])
        return 0

    cdef int prune_and_fill(self) except -1 nogil:
        cdef Py_ssize_t _, group
        self.prune()
        for _ in range(self.n_variables):  # rounding could make the filling cycle
            if self.n_optional >= self.size:
                break
            self.weigh_additions()
            group = self.best_gain_above(2 * self.tie)
            if group < 0:
                break
            self.add(group)
            if self.n_optional == self.size:
                self.prune()
        return self.prune() if self.n_optional < self.size else 0

    cdef double loss(self, Py_ssize_t group) except? -1 nogil:
        return INFINITY if self.forced[group] else self.release(group)

    cdef Py_ssize_t best_gain_above(self, double bar) noexcept nogil:
        cdef Py_ssize_t group, best = -1
        for group in range(self.n_variables):
            if self.gains[group] > bar:
                best, bar = group, self.gains[group] + self.tie
        return best

    cdef int weigh_additions(self) except -1 nogil:
        cdef Py_ssize_t group
        self.n_released = 0
        for group in range(self.n_variables):
            self.gains[group] = -INFINITY
            if self.slots[group] < 0:
                self.form_system(group)
                self.gains[group] = self.gain_after_release(group)
        return 0

    cdef int weigh_swaps(self) except -1 nogil:
        """Find each outside group's best gain, and the partner that leaves for it."""
        cdef Py_ssize_t slot, k, group, leaving, count = 0
        cdef double loss, gain
        for group in range(self.n_variables):
            self.gains[group] = -INFINITY
            if self.slots[group] < 0 and self.may_move(group):
                self.form_system(group)
                self.candidates[count], count = group, count + 1
        for slot in range(self.n_members):
            leaving = self.members[slot]
            if not self.may_move(leaving):
                continue
            loss = self.release(leaving)
            for k in range(count):
                group = self.candidates[k]
                gain = self.gain_after_release(group) - loss
                if gain > self.gains[group] + self.tie:
                    self.gains[group], self.partners[group] = gain, leaving
        return 0

    cdef int form_system(self, Py_ssize_t group) except -1 nogil:
        """Write the upper triangle of [D, g] for a group outside S."""
        cdef Py_ssize_t a, b, slot, first = self.bounds[group]
        cdef Py_ssize_t width = self.bounds[group + 1] - first, n = self.columns.n_variables
        cdef Py_ssize_t count = self.columns.n_members
        cdef const double* block = &self.blocks[self.block_starts[group]]
        cdef double* row = &self.systems[self.system_starts[group]]
        cdef const double* T = &self.columns.rows[0, first] if count else NULL
        cdef double* factors = &self.factors[0]
        cdef double total
        for a in range(width):
            row[a] = self.columns.pivots[first + a]
            for b in range(self.n_targets):
                row[width + b] = self.columns.values[first + a, b]
            for slot in range(count if a + 1 < width else 0):
                factors[slot] = self.columns.gram[self.columns.members[slot], first + a]
            for b in range(a + 1, width):
                total = block[a * width + b]
                for slot in range(count):
                    total -= factors[slot] * T[slot * n + b]
                row[b] = total
            row += width + self.n_targets
        return self.count_work(width * width * count) if width > 1 else 0

    cdef double gain_after_release(self, Py_ssize_t group) except? -1 nogil:
        """Return what the group gains by entering once the released directions left."""
        cdef Py_ssize_t first = self.bounds[group], width = self.bounds[group + 1] - first
        cdef Py_ssize_t count = self.n_released, length = self.released.shape[1]
        cdef Py_ssize_t* rank = &self.ranks[group]
        cdef const double* source = &self.systems[self.system_starts[group]]
        cdef const double* v = &self.released[0, first]
        cdef const double* u = &self.released[0, self.columns.n_variables]
        cdef double least = self.columns.min_pivot
        cdef double small[20]
        # With a constant width, the compiler keeps the system in registers.
        if self.n_targets == 1 and width == 1:
            return gain_of_system(small, source, v, u, count, length, 1, 1, least, rank)
        if self.n_targets == 1 and width == 2:
            return gain_of_system(small, source, v, u, count, length, 2, 1, least, rank)
        if self.n_targets == 1 and width == 3:
            return gain_of_system(small, source, v, u, count, length, 3, 1, least, rank)
        if self.n_targets == 1 and width == 4:
            return gain_of_system(small, source, v, u, count, length, 4, 1, least, rank)
        self.count_work(width * (width + self.n_targets) * (width + count))
        return gain_of_system(
            &self.scratch[0], source, v, u, count, length, width, self.n_targets, least, rank
        )

    cdef double release(self, Py_ssize_t group) except? -1 nogil:
        """Fill ``released`` for a group of S, and return the loss ‖u‖² if it left.

        This sweeps the group's columns out of a copy of their own rows of the tableau.
        """
        cdef Py_ssize_t a, b, j, count = 0, n = self.columns.n_variables
        cdef Py_ssize_t length = n + self.n_targets
        cdef double factor, loss = 0
        cdef double* row
        for j in range(self.bounds[group], self.bounds[group + 1]):
            if self.columns.slots[j] >= 0:
                row, self.basis[count] = &self.released[count, 0], j
                memcpy(row, &self.columns.rows[self.columns.slots[j], 0], n * sizeof(double))
                memcpy(row + n, &self.columns.values[j, 0], self.n_targets * sizeof(double))
                count += 1
        for a in range(count):
            row, j = &self.released[a, 0], self.basis[a]
            # The entry is minus a variance, unless rounding has taken over.
            factor = 1 / sqrt(-row[j]) if row[j] < 0 else 0
            for b in range(length):
                row[b] *= factor
            for b in range(a + 1, count):
                self.columns.loops.axpy(
                    &self.released[b, 0], self.released[b, j] * factor, row, length
                )
        self.n_released = count
        self.keep_what_others_span(group)
        for a in range(count):
            for j in range(n, length):
                loss += self.released[a, j] * self.released[a, j]
        self.count_work(count * count * length)
        return loss

    cdef void keep_what_others_span(self, Py_ssize_t group) noexcept nogil:
        """Project out the released directions that the other groups of S also have.

        Those show in their columns that were left out of the basis as dependent.
        """
        cdef Py_ssize_t slot, other, j
        for slot in range(self.n_members):
            other = self.members[slot]
            if other != group:
                for j in range(self.bounds[other], self.bounds[other + 1]):
                    if self.columns.slots[j] < 0:
                        self.project_out(j)

    cdef void project_out(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t a, length = self.released.shape[1]
        cdef double* along = &self.released[self.released.shape[0] - 1, 0]
        cdef double square = 0
        for a in range(self.n_released):
            square += self.released[a, j] * self.released[a, j]
        if not square > self.columns.min_pivot:
            return
        for a in range(length):
            along[a] = 0
        for a in range(self.n_released):
            add_multiple(along, self.released[a, j] / square, &self.released[a, 0], length)
        for a in range(self.n_released):
            add_multiple(&self.released[a, 0], -self.released[a, j], along, length)
