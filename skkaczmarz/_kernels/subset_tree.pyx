"""Branch and bound for the best subsets of a Gram matrix.

A node has some chosen variables, and must take r more of its candidates. It orders them
by a pivoted Cholesky factorisation that takes the least useful first, which gives the
objective of each leading part of that order. Child j takes candidate j and r − 1 of
those before it, so the objective of the first j + 1 bounds that child and all lower
ones (after Furnival and Wilson, Technometrics 16, 1974).

H is never inverted, and each node factorises it anew, so errors do not pile up. A node
is thus no more than its two lists of variables, and any thread can take it up.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from .leaders cimport Leaders
from .perspective cimport GATHER_WORK, STEP_WORK, PerspectiveBound
from .simd cimport DOUBLE_PADDING, Factor, Loops, active_loops

cdef enum:
    # The work of testing one pair.
    PAIR_WORK = 4
    # Ctrl-C is looked for after this much work, which is some milliseconds.
    WORK_BETWEEN_SIGNALS = 1 << 27
    # A node orders or screens no further after this much work, so that it soon ends.
    MAX_NODE_WORK = 1 << 30
    # Taking a node up again repeats its own work, so a call does this many times that.
    MIN_NODES_PER_CALL = 8
    # With this many candidates, ordering them costs more than a greedy first support.
    MANY_CANDIDATES = 128


cdef inline Py_ssize_t padded(Py_ssize_t count) noexcept nogil:
    return (count // DOUBLE_PADDING + 1) * DOUBLE_PADDING


@cython.final
cdef class Table:
    """H, its correlations and its variables, which all searches share.

    Variable j has the columns from ``bounds[j]`` up to ``bounds[j + 1]``. The lists
    ``live`` and ``distinct`` hold those that are neither forced nor constant, and the
    second lacks each that repeats an earlier or a forced column to within ``rounding``.
    """

    cdef const double[:, ::1] H, correlations
    cdef const Py_ssize_t[::1] bounds
    cdef readonly list forced, live, distinct

    def __init__(self, H, correlations, bounds, list forced, double rounding):
        cdef Py_ssize_t j, variable
        cdef unsigned char[::1] is_kept = bytearray(len(H))
        self.H, self.correlations, self.bounds = H, correlations, bounds
        self.forced, self.live, self.distinct = forced, [], []
        for variable in forced:
            is_kept[self.bounds[variable]] = True
        for variable in range(self.bounds.shape[0] - 1):
            j = self.bounds[variable]
            if is_kept[j] or self.is_constant(variable):
                continue
            self.live.append(variable)
            if self.bounds[variable + 1] > j + 1:
                self.distinct.append(variable)
            elif not self.repeats(j, &is_kept[0], rounding):
                self.distinct.append(variable)
                is_kept[j] = True

    cdef bint is_constant(self, Py_ssize_t variable) noexcept:
        cdef Py_ssize_t j
        for j in range(self.bounds[variable], self.bounds[variable + 1]):
            if self.H[j, j] > 0:
                return False
        return True

    cdef bint repeats(
        self, Py_ssize_t j, const unsigned char* is_kept, double rounding
    ) noexcept:
        """Tell whether a kept column has the products of column j, or their opposites."""
        cdef Py_ssize_t i, l
        cdef double sign, error
        cdef const double[:, ::1] c = self.correlations
        for i in range(self.H.shape[0]):
            if fabs(self.H[j, i]) < self.H[j, j] - rounding or not is_kept[i]:
                continue
            sign, error = 1 if self.H[j, i] > 0 else -1, 0
            for l in range(self.H.shape[0]):
                error = max(error, fabs(self.H[j, l] - sign * self.H[i, l]))
            for l in range(self.correlations.shape[1]):
                error = max(error, fabs(c[j, l] - sign * c[i, l]))
            if error <= rounding:
                return True
        return False


@cython.final
cdef class TreeSearch:
    """One thread's search for the ``leaders``, on H with their jitter on its diagonal.

    A pivot that is not positive raises FloatingPointError.
    """

    cdef const double[:, ::1] H, correlations
    cdef const Py_ssize_t[::1] bounds
    cdef Leaders leaders
    cdef const Loops* loops
    cdef PerspectiveBound perspective
    cdef double jitter
    cdef bint has_groups
    cdef bint has_descended
    cdef Py_ssize_t size, n_variables, n_targets
    cdef readonly long long work
    cdef long long work_limit, max_work, next_signal
    cdef list unexplored
    # The factors of a node, of a child that the node finishes itself, and of a support.
    cdef Factor node, child, leaf
    cdef int* chosen  # the variable taken at each depth
    cdef int* support  # the same in ascending order
    cdef int* orders  # for each depth, a node's candidates
    cdef double* floors  # for each depth, the bound on each child
    cdef int* owners  # the candidate in each place of the node's factor
    cdef int* firsts  # for each child, the first candidate that can be its highest
    cdef double* gains
    cdef double* counts
    cdef double* totals
    cdef double* block
    cdef char* memory
    cdef size_t n_bytes

    def __cinit__(self, Table table, Leaders leaders):
        self.H, self.correlations, self.bounds = table.H, table.correlations, table.bounds
        self.leaders, self.jitter, self.loops = leaders, leaders.jitter, active_loops()
        self.size, self.n_targets = leaders.size, self.correlations.shape[1]
        self.n_variables = self.bounds.shape[0] - 1
        self.has_groups = self.n_variables < self.H.shape[0]
        self.lay_out()
        self.memory = <char*> calloc(self.n_bytes + 64, 1)
        if self.memory == NULL:
            raise MemoryError
        self.lay_out()

    def __dealloc__(self):
        free(self.memory)

    cdef void* take(self, size_t n_numbers) noexcept:
        """Return the next part of the memory, which begins a cache line."""
        cdef size_t start = (<size_t> self.memory + 63) // 64 * 64 + self.n_bytes
        self.n_bytes += padded(n_numbers) * sizeof(double)
        return <void*> start

    cdef void lay_out_factor(self, Factor* factor, size_t width, size_t height) noexcept:
        factor.gram, factor.gram_stride = &self.H[0, 0], self.H.shape[0]
        factor.stride, factor.n_targets = padded(width), self.n_targets
        factor.columns = <int*> self.take(factor.stride)
        factor.pivots = <double*> self.take(factor.stride)
        factor.products = <double*> self.take(factor.stride * self.n_targets)
        factor.rows = <double*> self.take(factor.stride * height)

    cdef void lay_out(self) noexcept:
        cdef Py_ssize_t j, most_columns, widest = 1
        cdef Py_ssize_t n = self.H.shape[0], n_variables = self.n_variables
        for j in range(n_variables):
            widest = max(widest, self.bounds[j + 1] - self.bounds[j])
        self.n_bytes = 0
        self.chosen = <int*> self.take(self.size)
        self.support = <int*> self.take(self.size)
        self.owners, self.firsts = <int*> self.take(n), <int*> self.take(n)
        self.gains, self.counts = <double*> self.take(n), <double*> self.take(n)
        self.totals = <double*> self.take(n)
        self.block = <double*> self.take(widest * (widest + self.n_targets))
        self.orders = <int*> self.take((self.size + 1) * n_variables)
        self.floors = <double*> self.take((self.size + 1) * n_variables)
        most_columns = min(self.size * widest, n)
        self.lay_out_factor(&self.leaf, most_columns, most_columns)
        self.lay_out_factor(&self.child, n, widest)
        self.lay_out_factor(&self.node, n, n)
        self.child.columns = NULL

    def explore(
        self, list chosen, list candidates, double work, double max_work, double ridge
    ):
        """Search below a node for about this much work, and list the nodes that are left.

        A large node takes more, but stops when ``self.work`` reaches ``max_work``.
        ``ridge`` is at most the least eigenvalue of H, or 0 for no perspective bound.
        Groups must have none.
        """
        cdef Py_ssize_t j, depth = len(chosen), count = len(candidates)
        cdef int* given = self.orders + self.size * self.n_variables
        for j in range(depth):
            self.chosen[j] = chosen[j]
        for j in range(count):
            given[j] = candidates[j]
        if ridge > (0 if self.perspective is None else self.perspective.ridge):
            self.perspective = PerspectiveBound(ridge, self.n_variables, self.n_targets)
        self.unexplored, self.max_work = [], <long long> min(max_work, 2.0**62)
        with nogil:
            self.visit(depth, given, count, <long long> work)
        return self.unexplored[::-1]

    def objective(self, list support):
        """Return the objective of a support of the full size."""
        self.factorise_list(support)
        return self.leaf.objective - min(self.overstatement(), self.leaders.window)

    def lower_threshold(self, list variables):
        """Look only for supports that are about as good as these variables, or better.

        The first of them that differ make up the support.
        """
        self.factorise_list(list(dict.fromkeys(variables))[: self.size])
        # In the tree's order its value rounds otherwise, but by less than this excess.
        highest = self.leaf.objective + self.overstatement() + 2 * self.leaders.window
        self.leaders.threshold = min(self.leaders.threshold, highest)

    cdef factorise_list(self, list support):
        for j, variable in enumerate(support):
            self.chosen[j] = variable
        self.factorise_support()

    cdef inline int count_work(self, long long work) except -1 nogil:
        self.work += work
        if self.work > self.next_signal + WORK_BETWEEN_SIGNALS:
            self.next_signal = self.work
            with gil:
                PyErr_CheckSignals()
        return 0

    cdef inline long long allowance(self) noexcept nogil:
        return min(self.max_work - self.work, MAX_NODE_WORK)

    cdef inline Py_ssize_t width(self, Py_ssize_t variable) noexcept nogil:
        return self.bounds[variable + 1] - self.bounds[variable]

    cdef inline int eliminate(self, Factor* factor) except -1 nogil:
        if not self.loops.eliminate_last(factor):
            raise FloatingPointError("A pivot is not positive.")
        return self.count_work(
            STEP_WORK + factor.n_open * (GATHER_WORK + factor.n_rows + factor.n_targets)
        )

    cdef int load(
        self, Factor* factor, const int* chosen, Py_ssize_t n_chosen,
        const int* candidates, Py_ssize_t count,
    ) except -1 nogil:
        """Put the candidates' columns in the first places, and eliminate the chosen."""
        cdef Py_ssize_t j, t, column, variable, n = 0, n_open = 0
        for j in range(count + n_chosen):
            variable = candidates[j] if j < count else chosen[j - count]
            for column in range(self.bounds[variable], self.bounds[variable + 1]):
                factor.columns[n] = column
                factor.pivots[n] = self.H[column, column] + self.jitter
                n += 1
            if j < count:
                n_open = n
        factor.stride, factor.n_open, factor.n_rows, factor.objective = padded(n), n, 0, 1
        for t in range(self.n_targets):
            for j in range(n):
                column = factor.columns[j]
                factor.products[t * factor.stride + j] = self.correlations[column, t]
        self.work += 2 * GATHER_WORK * n * (1 + self.n_targets)
        while factor.n_open > n_open:
            self.eliminate(factor)
        return 0

    cdef int visit(
        self, Py_ssize_t depth, const int* candidates, Py_ssize_t count, long long work
    ) except -1 nogil:
        """Search the supports that add candidates to the first ``depth`` chosen."""
        cdef Py_ssize_t j, first, n_left = self.size - depth, end = 0
        cdef long long limit, work_before = self.work
        cdef int* order = self.orders + depth * self.n_variables
        cdef double* floors = self.floors + depth * self.n_variables
        cdef bint finishes_children = n_left == 2 or (n_left == 3 and not self.has_groups)
        if n_left == 0 or n_left == count:
            memcpy(self.chosen + depth, candidates, n_left * sizeof(int))
            return self.offer()
        self.load(&self.node, self.chosen, depth, candidates, count)
        if n_left == 1:
            self.has_descended = True
            return self.take_one(&self.node, candidates, 0, count)
        # A greedy descent gives a first threshold. It also leaves nodes that each lack a
        # strong variable, which the perspective bound can often prune without ordering.
        if count >= MANY_CANDIDATES and (
            self.leaders.threshold > 1
            or (self.perspective is not None and not self.has_descended)
        ):
            return self.take_greedily(depth, candidates, count, work)
        self.has_descended = True
        if self.perspective is not None:
            j = count
            count = self.perspective.screen(
                &self.node, candidates, n_left, self.leaders.threshold, self.allowance(),
                order,
            )
            self.count_work(self.perspective.work)
            if count < n_left:
                return 0
            if count < j:
                candidates = order
                self.load(&self.node, self.chosen, depth, candidates, count)
        # Ordering for the last two need cost no more than trying all pairs would.
        limit = self.allowance()
        if n_left == 2:
            limit = min(limit, STEP_WORK // 4 * self.node.n_open * self.node.n_open)
        self.order_candidates(candidates, count, finishes_children, limit, order, floors)
        if finishes_children and floors[count - 1] < self.leaders.threshold:
            self.load(&self.node, self.chosen, depth, order, count)
            first = count
            for j in range(count):
                if floors[j] < self.leaders.threshold:
                    first = min(first, self.firsts[j])
            self.form_complement(first)
            end = self.node.n_open
        if work >= 0:
            limit = min(MIN_NODES_PER_CALL * (self.work - work_before), MAX_NODE_WORK)
            self.work_limit = min(self.work + max(work, limit), self.max_work)
        for j in range(count - 1, n_left - 2, -1):
            if floors[j] >= self.leaders.threshold:
                break
            if self.work > self.work_limit:
                with gil:
                    self.leave_unexplored(depth, order, j + 1)
                break
            self.chosen[depth] = order[j]
            if finishes_children:
                self.finish_child(order, j, end, n_left - 1)
                end -= self.width(order[j])
            else:
                self.visit(depth + 1, order, j, -1)
        return 0

    cdef int take_greedily(
        self, Py_ssize_t depth, const int* candidates, Py_ssize_t count, long long work
    ) except -1 nogil:
        """Visit the child with the most useful candidate, and leave the others."""
        cdef Py_ssize_t j, best = 0, place = 0
        cdef double gain, most = -INFINITY
        cdef int* rest = self.orders + depth * self.n_variables
        for j in range(count):
            gain = self.gain(&self.node, place, self.width(candidates[j]))
            if gain > most:
                best, most = j, gain
            place += self.width(candidates[j])
        memcpy(rest, candidates, count * sizeof(int))
        self.chosen[depth], rest[best] = candidates[best], candidates[count - 1]
        self.visit(depth + 1, rest, count - 1, work)
        with gil:
            self.leave_unexplored(depth, rest, count - 1)
        return 0

    cdef leave_unexplored(
        self, Py_ssize_t depth, const int* candidates, Py_ssize_t count
    ):
        chosen = [self.chosen[j] for j in range(depth)]
        self.unexplored.append((chosen, [candidates[j] for j in range(count)]))

    cdef int order_candidates(
        self, const int* candidates, Py_ssize_t count, bint stops_early,
        long long max_work, int* order, double* floors,
    ) except -1 nogil:
        """Order the candidates, and set floors[j] to the objective of the first j + 1.

        Any order gives true bounds. So a group's use is judged roughly, and the rest may
        stay in any order once no further child can be pruned.
        """
        cdef Factor* node = &self.node
        cdef Py_ssize_t i = 0, j, place = 0, variable
        cdef long long limit = self.work + max_work
        cdef double threshold = self.leaders.threshold
        for j in range(count):
            for _ in range(self.width(candidates[j])):
                self.owners[place], self.counts[place] = candidates[j], 0
                place += 1
        while i < count:
            place = self.loops.least_gain(node, threshold, self.gains, self.counts)
            self.work += STEP_WORK + GATHER_WORK * (node.n_open + node.n_rows)
            if self.has_groups:
                place = self.least_group()
            variable = order[i] = self.owners[place]
            self.firsts[i] = self.first_useful(place)
            for j in range(self.width(variable)):
                if j:
                    place = 0
                    while self.owners[place] != variable:
                        place += 1
                self.move_to_end(place)
                self.eliminate(node)
            floors[i] = node.objective
            i += 1
            if (stops_early and node.objective < threshold) or self.work > limit:
                break
        for place in range(node.n_open):
            variable = self.owners[place]
            if node.columns[place] == self.bounds[variable]:
                order[i], floors[i] = variable, -INFINITY
                self.firsts[i] = self.first_useful(place)
                i += 1
        return 0

    cdef inline int first_useful(self, Py_ssize_t place) noexcept nogil:
        """Count the leading candidates that fall short even together with this one."""
        return 0 if self.has_groups else max(<int> self.counts[place] - 1, 0)

    cdef Py_ssize_t least_group(self) noexcept nogil:
        """Return a place of the group whose columns' gains have the least sum."""
        cdef Py_ssize_t place, least = 0, n = self.node.n_open
        for place in range(n):
            self.totals[self.owners[place]] = 0
        for place in range(n):
            self.totals[self.owners[place]] += self.gains[place]
        for place in range(n):
            if self.totals[self.owners[place]] < self.totals[self.owners[least]]:
                least = place
        self.work += 4 * GATHER_WORK * n
        return least

    cdef inline void move_to_end(self, Py_ssize_t place) noexcept nogil:
        cdef Factor* node = &self.node
        cdef Py_ssize_t t, last = node.n_open - 1
        cdef double* row
        node.columns[place], node.columns[last] = node.columns[last], node.columns[place]
        node.pivots[place], node.pivots[last] = node.pivots[last], node.pivots[place]
        self.owners[place], self.counts[place] = self.owners[last], self.counts[last]
        for t in range(node.n_targets):
            row = node.products + t * node.stride
            row[place], row[last] = row[last], row[place]
        for t in range(node.n_rows):
            row = node.rows + t * node.stride
            row[place], row[last] = row[last], row[place]

    cdef int form_complement(self, Py_ssize_t first) except -1 nogil:
        """Give the children the Schur complement's lower triangle, from a row on."""
        cdef Factor* node = &self.node
        cdef double* complement = node.rows + node.n_rows * node.stride
        cdef Py_ssize_t place, n = node.n_open
        for place in range(first, n):
            self.loops.reduced_row(node, place, complement + place * node.stride, place)
        self.child.gram = complement
        self.child.gram_stride = self.child.stride = node.stride
        return self.count_work(
            (n - first) * (STEP_WORK + (n + first) * (GATHER_WORK + node.n_rows)) // 2
        )

    cdef int finish_child(
        self, const int* order, Py_ssize_t j, Py_ssize_t end, Py_ssize_t n_left
    ) except -1 nogil:
        """Try to add one or two candidates to candidate j, which ends at ``end``."""
        cdef Factor* child = &self.child
        cdef Py_ssize_t t
        memcpy(child.pivots, self.node.pivots, end * sizeof(double))
        for t in range(self.n_targets):
            memcpy(
                child.products + t * child.stride, self.node.products + t * child.stride,
                end * sizeof(double),
            )
        child.n_open, child.n_rows, child.objective = end, 0, self.node.objective
        for t in range(self.width(order[j])):
            self.eliminate(child)
        if n_left == 1:
            return self.take_one(child, order, self.firsts[j], j)
        return self.take_two(order, max(self.firsts[j], 1))

    cdef int take_one(
        self, const Factor* factor, const int* candidates, Py_ssize_t first,
        Py_ssize_t count,
    ) except -1 nogil:
        """Offer each support that one candidate completes, if it may be good enough.

        ``first`` is 0 if there are groups.
        """
        cdef Py_ssize_t j, width, place = first
        cdef double objective
        for j in range(first, count):
            width = self.width(candidates[j])
            objective = factor.objective - self.gain(factor, place, width)
            if not objective >= self.leaders.threshold:
                self.chosen[self.size - 1] = candidates[j]
                self.offer()
            place += width
        return 0

    cdef double gain(
        self, const Factor* factor, Py_ssize_t start, Py_ssize_t width
    ) noexcept nogil:
        """Return what these places take off the objective; infinity if a pivot fails."""
        cdef Py_ssize_t a, b, t, stride = width + self.n_targets
        cdef double multiple, gain = 0
        cdef double* row
        cdef const double* source
        # Row a of the block holds its products with the targets, then its lower triangle.
        for a in range(width):
            row = self.block + a * stride
            for t in range(self.n_targets):
                row[t] = factor.products[t * factor.stride + start + a]
            row += self.n_targets
            row[a] = factor.pivots[start + a]
            if not a:
                continue
            if factor.columns == NULL:
                source = factor.gram + (start + a) * factor.gram_stride + start
            else:
                source = &self.H[factor.columns[start + a], factor.columns[start]]
            memcpy(row, source, a * sizeof(double))
            for t in range(factor.n_rows):
                source = factor.rows + t * factor.stride + start
                for b in range(a):
                    row[b] -= source[a] * source[b]
        for a in range(width - 1, -1, -1):
            source = self.block + a * stride
            if not source[self.n_targets + a] > 0:
                return INFINITY
            multiple = 1 / source[self.n_targets + a]
            for t in range(self.n_targets):
                gain += source[t] * source[t] * multiple
            for b in range(a):
                row = self.block + b * stride
                for t in range(self.n_targets + b + 1):
                    row[t] -= multiple * source[self.n_targets + b] * source[t]
        self.work += width * STEP_WORK // 2
        self.work += GATHER_WORK * width * width * (stride // 3 + factor.n_rows)
        return gain

    cdef int take_two(self, const int* candidates, Py_ssize_t first) except -1 nogil:
        """Offer each support that two of the child's columns complete, likewise."""
        cdef Factor* child = &self.child
        cdef Py_ssize_t i = first, l, t, n = child.n_open
        cdef double ratio, x, pivot, product, squares, room
        while True:
            i = self.loops.next_pair(child, self.leaders.threshold, i, self.block)
            if i >= n:
                break
            self.chosen[self.size - 2] = candidates[i]
            for l in range(i):
                x = child.gram[i * child.gram_stride + l] - child.rows[i] * child.rows[l]
                ratio, squares = x / child.pivots[i], 0
                pivot = child.pivots[l] - ratio * x
                room = child.objective - self.leaders.threshold
                for t in range(self.n_targets):
                    product = child.products[t * child.stride + i]
                    room -= product * product / child.pivots[i]
                    product = child.products[t * child.stride + l] - ratio * product
                    squares += product * product
                if not (child.pivots[i] > 0 and pivot > 0 and squares < room * pivot):
                    self.chosen[self.size - 1] = candidates[l]
                    self.offer()
            self.work += i * STEP_WORK // 4
            i += 1
        return self.count_work(
            (n - first) * (STEP_WORK + PAIR_WORK * (n + first) * self.n_targets) // 2
        )

    cdef int offer(self) except -1 nogil:
        self.factorise_support()
        if self.leaf.objective < self.leaders.threshold:
            self.leaders.offer(self.support, self.leaf.objective, self.overstatement())
        return 0

    cdef int factorise_support(self) except -1 nogil:
        """Factorise the chosen in ascending order, so that any route rounds alike."""
        cdef Py_ssize_t i, j
        for i in range(self.size):
            j = i
            while j and self.support[j - 1] > self.chosen[i]:
                self.support[j] = self.support[j - 1]
                j -= 1
            self.support[j] = self.chosen[i]
        return self.load(&self.leaf, self.support, self.size, NULL, 0)

    cdef double overstatement(self) noexcept nogil:
        """Return jitter·‖x‖² for the factorised support."""
        cdef Factor* leaf = &self.leaf
        cdef Py_ssize_t j, t, n = leaf.n_rows
        cdef double root, known, squares = 0
        cdef double* x
        for t in range(self.n_targets):
            x = leaf.products + t * leaf.stride
            for j in range(n):
                root = sqrt(leaf.pivots[j])
                known = self.loops.dot(leaf.rows + (n - 1 - j) * leaf.stride, x, j)
                x[j] = (x[j] / root - known) / root
                squares += x[j] * x[j]
        return self.jitter * squares
