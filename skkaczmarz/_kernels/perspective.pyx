"""A bound that knows how few columns are left to take, for an H with a ridge λ.

Let C be the candidates' Schur complement, less λ on its diagonal, and g their products
with the targets. For any x and τ, and s = g − C x, no r candidates bring the objective
below

    objective − xᵀ C x − r λ τ² − Σ max(‖s[j]‖² / λ − λ τ², 0),

and a candidate with a negative term raises that by as much when it is taken. This is the
dual of the perspective relaxation (Pilanci, Wainwright and El Ghaoui, 2015). Coordinate
descent on x, and a τ at which about r candidates are in use, only make it tighter.
"""

cimport cython
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy

import numpy as np

from .simd cimport active_loops

cdef enum:
    # Sweeps of coordinate descent, from zero.
    COLD_SWEEPS = 200
    # The same from the x of an earlier node.
    WARM_SWEEPS = 20

# Descent ends when a sweep closes less than this part of the gap to the threshold.
cdef double MIN_PROGRESS = 0.005
# A node's subtree takes about this many times the work of ordering its candidates.
cdef double SUBTREE_ORDERINGS = 3
# Where the bound does not pay, it may still take this part of the work of ordering.
cdef double TRIAL_SHARE = 0.1


@cython.final
cdef class PerspectiveBound:
    """One thread's bound. ``ridge`` must not exceed the least eigenvalue of H."""

    def __init__(self, ridge, n_columns, n_targets):
        self.ridge, self.loops = ridge, active_loops()
        self.coef = np.zeros((n_columns, n_targets))
        self.slack = np.empty((n_targets, n_columns))
        self.levels, self.squares = np.zeros(n_columns + 2), np.empty(n_columns)
        self.slots, self.debts = np.empty(n_columns, np.intp), np.zeros(n_columns + 1)

    cdef Py_ssize_t screen(
        self, Factor* node, const int* candidates, Py_ssize_t n_left, double threshold,
        long long max_work, int* kept,
    ) noexcept nogil:
        """List the candidates that may help to pass the threshold, and count them.

        They are the node's open columns. The spare rows of its factor serve as scratch.
        At a depth where the bound has cost more than it has saved, it is seldom tried.
        """
        cdef Py_ssize_t j, n_kept = 0, count = node.n_open
        cdef double ordering = count * (STEP_WORK + count * (GATHER_WORK + count / 6.0))
        cdef double bound, charge, share
        self.node, self.candidates, self.n_rows, self.work = node, candidates, 0, 0
        if self.debts[n_left] > 0 or node.objective <= 0:
            self.debts[n_left] -= TRIAL_SHARE * ordering
            memcpy(kept, candidates, count * sizeof(int))
            return count
        bound = self.descend(n_left, threshold, max_work)
        charge = self.ridge * self.levels[n_left] * self.levels[n_left]
        for j in range(count):
            if not bound + max(charge - self.squares[j] / self.ridge, 0) >= threshold:
                kept[n_kept] = candidates[j]
                n_kept += 1
        share = <double> n_kept / count
        self.debts[n_left] += self.work - SUBTREE_ORDERINGS * ordering * (1 - share**3)
        return n_kept

    cdef double descend(
        self, Py_ssize_t n_left, double threshold, long long max_work
    ) noexcept nogil:
        """Return the bound after some sweeps, and store its τ in ``levels``."""
        cdef Factor* node = self.node
        cdef Py_ssize_t j, t, sweep, count = node.n_open
        cdef double before, bound, used = n_left, level = self.levels[n_left + 1]
        cdef Py_ssize_t n_sweeps = WARM_SWEEPS if level else COLD_SWEEPS
        level = level if level else sqrt(node.objective) / n_left
        for t in range(node.n_targets):
            for j in range(count):
                self.slack[t, j] = node.products[t * node.stride + j]
        for j in range(count):
            self.slots[j] = -1
            for t in range(node.n_targets):
                self.move(j, t, self.coef[self.candidates[j], t])
        bound = self.bound(level, n_left)
        for sweep in range(n_sweeps):
            if bound >= threshold or self.work > max_work:
                break
            level *= 1 + 0.5 * (used - n_left) / (used + n_left)
            used = self.sweep(level)
            before, bound = bound, self.bound(level, n_left)
            if fabs(bound - before) < MIN_PROGRESS * (threshold - bound):
                break
        self.levels[n_left] = level
        return bound

    cdef inline void move(
        self, Py_ssize_t place, Py_ssize_t target, double step
    ) noexcept nogil:
        """Update s for a step in one entry of x. Rows of C are formed on demand."""
        cdef Factor* node = self.node
        cdef double* row
        if not step:
            return
        if self.slots[place] < 0:
            self.slots[place] = node.n_rows + self.n_rows
            self.n_rows += 1
            row = node.rows + self.slots[place] * node.stride
            self.loops.reduced_row(node, place, row, node.n_open)
            row[place] = node.pivots[place] - self.ridge
            self.work += node.n_open * (GATHER_WORK + node.n_rows)
        row = node.rows + self.slots[place] * node.stride
        self.loops.axpy(&self.slack[target, 0], -step, row, node.n_open)
        self.work += STEP_WORK + node.n_open

    cdef double sweep(self, double level) noexcept nogil:
        """Minimise over each x[j] in turn, and return how many candidates are in use."""
        cdef Py_ssize_t j, t, n_targets = self.node.n_targets
        cdef double norm, pull, shrunk, pivot, step, used = 0, least = self.ridge * level
        cdef double* x
        for j in range(self.node.n_open):
            if self.slots[j] < 0 and self.squares[j] <= least * least:
                continue
            x, pivot, norm = &self.coef[self.candidates[j], 0], self.node.pivots[j], 0
            for t in range(n_targets):
                pull = self.slack[t, j] + (pivot - self.ridge) * x[t]
                norm += pull * pull
            shrunk = 0  # x[j] becomes this multiple of the pull
            if norm > least * least:
                norm = sqrt(norm)
                if norm >= pivot * level:
                    shrunk, used = 1 / pivot, used + 1
                else:
                    shrunk = (norm - least) / (norm * (pivot - self.ridge))
                    used += shrunk * norm / level
            for t in range(n_targets):
                step = shrunk * (self.slack[t, j] + (pivot - self.ridge) * x[t]) - x[t]
                x[t] += step
                self.move(j, t, step)
        return used

    cdef double bound(self, double level, Py_ssize_t n_left) noexcept nogil:
        cdef Factor* node = self.node
        cdef Py_ssize_t j, t, count = node.n_open
        cdef double excess = 0, curvature = 0, least = self.ridge * level
        cdef double* squares = &self.squares[0]
        cdef const double* slack
        for t in range(node.n_targets):
            slack = &self.slack[t, 0]
            for j in range(count):
                squares[j] = slack[j] * slack[j] + (squares[j] if t else 0)
                if self.slots[j] >= 0:
                    curvature += self.coef[self.candidates[j], t] * (
                        node.products[t * node.stride + j] - slack[j]
                    )
        for j in range(count):
            excess += max(squares[j] - least * least, 0)
        self.work += 4 * GATHER_WORK * count * node.n_targets
        return node.objective - curvature - (n_left * least * least + excess) / self.ridge
