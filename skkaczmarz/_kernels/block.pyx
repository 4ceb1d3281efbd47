"""The projection onto a block of rows U: x += U⁺ r, for the residuals r.

The Gram matrix is factorised as U Uᴴ = L Lᵀ, by Cholesky's method with pivoting, so it
is never formed and sparse rows stay sparse. With L₁ the rows of L that were pivots and
U₁ the same rows of U, the step is U₁ᴴ L₁⁻ᵀ L⁺ r.

A complex row counts as two real equations, so that L is real. Equation e is part
``e % n_parts`` of row ``e // n_parts``.
"""

cimport cython
from libc.math cimport hypot, sqrt
from libc.string cimport memcpy

import numpy as np

from .rows cimport aligned_zeros

# A row depends on the pivots if they leave this fraction of its squared norm or less:
# some hundreds of rounding errors.
cdef double DEPENDENT = 1e-13
# The Gram matrix squares the condition number, so a step loses as many digits as its
# least pivot is below 1. Under this pivot the step is refined.
cdef double REFINE_BELOW = 1e-3

cdef enum:
    # Each refinement gains at least the three digits from DEPENDENT down to rounding.
    REFINEMENTS = 3


@cython.final
cdef class BlockProjection:
    """Room for projections onto at most ``block_size`` rows of a matrix."""

    def __init__(self, MatrixRows matrix, Py_ssize_t block_size):
        size = matrix.n_parts * block_size
        self.matrix = matrix
        self.max_rank = min(size, matrix.n_parts * matrix.n_unknowns)
        self.factor = np.empty((size, self.max_rank))
        self.triangle = np.empty((self.max_rank, self.max_rank))
        self.remainders, self.goals, self.changes = np.empty((3, size))
        self.solution, self.spare_row = np.empty((2, self.max_rank))
        self.direction = aligned_zeros(matrix.n_parts * matrix.n_unknowns)
        self.order = np.empty(size, np.intp)

    cdef int project(
        self,
        const MatrixRow* rows,
        Py_ssize_t count,
        const double* products,
        const double* residuals,
        double relaxation,
        double* x,
    ) except -1 nogil:
        """Move x, given the rows' ``products`` with it. No row may be zero."""
        cdef Py_ssize_t _, e, i, n_parts = self.matrix.n_parts
        self.rows, self.size = rows, n_parts * count
        factorise(self)
        for e in range(self.size):
            self.changes[e] = relaxation * residuals[e]
            self.goals[e] = products[e] + self.changes[e]
        step(self, x)
        for _ in range(REFINEMENTS if self.least_pivot < REFINE_BELOW else 0):
            for i in range(count):
                self.matrix.dot(&rows[i], x, &self.changes[n_parts * i])
            for e in range(self.size):
                self.changes[e] = self.goals[e] - self.changes[e]
            step(self, x)
        return 0


cdef void project_onto_row(
    MatrixRows matrix,
    const MatrixRow* row,
    const double* residual,
    double relaxation,
    double* x,
) noexcept nogil:
    """Do the same for a block of one row, for which there is a formula."""
    cdef double c[2]
    cdef int part
    for part in range(matrix.n_parts):
        c[part] = residual[part] * (relaxation / row.squared_norm)
    if matrix.real_x:
        divide_by_gram(matrix, row, c)
    matrix.add(row, c, x)


cdef inline void divide_by_gram(
    MatrixRows matrix, const MatrixRow* row, double* c
) noexcept nogil:
    """Replace c by G⁺ c, for the 2×2 Gram matrix G of a row's two real equations."""
    cdef double g[3]
    cdef double determinant
    matrix.gram_of_parts(row, g)
    determinant = g[0] * g[1] - g[2] * g[2]
    if determinant > DEPENDENT:
        c[0], c[1] = (
            (g[1] * c[0] - g[2] * c[1]) / determinant,
            (g[0] * c[1] - g[2] * c[0]) / determinant,
        )
    else:  # G has rank 1 and trace 1, so it is its own pseudo-inverse
        c[0], c[1] = g[0] * c[0] + g[2] * c[1], g[2] * c[0] + g[1] * c[1]


cdef inline void add_equation(
    BlockProjection self, Py_ssize_t e, double c, double* x
) noexcept nogil:
    """Add c times the normal of an equation to x."""
    cdef double multiplier[2]
    multiplier[0] = multiplier[1] = 0
    multiplier[e % self.matrix.n_parts] = c
    self.matrix.add(&self.rows[e // self.matrix.n_parts], multiplier, x)


cdef int factorise(BlockProjection self) except -1 nogil:
    """Fill ``factor``, whose rows ``order[:rank]`` are then lower triangular."""
    cdef Py_ssize_t e, n_parts = self.matrix.n_parts
    cdef double gram[3]
    for e in range(self.size):
        if e % n_parts == 0:
            self.matrix.gram_of_parts(&self.rows[e // n_parts], gram)
        self.order[e], self.remainders[e] = e, gram[e % n_parts]
    self.rank, self.least_pivot = 0, 1
    while self.rank < min(self.size, self.max_rank) and choose_pivot(self):
        append_column(self)
        self.rank += 1
    return 0


cdef bint choose_pivot(BlockProjection self) noexcept nogil:
    """Put next in ``order`` the equation that the pivots explain least, if any."""
    cdef Py_ssize_t k, best = self.rank
    for k in range(self.rank + 1, self.size):
        if self.remainders[self.order[k]] > self.remainders[self.order[best]]:
            best = k
    self.order[self.rank], self.order[best] = self.order[best], self.order[self.rank]
    return self.remainders[self.order[self.rank]] > DEPENDENT


cdef int append_column(BlockProjection self) except -1 nogil:
    cdef Py_ssize_t k, e, rank = self.rank, pivot = self.order[rank]
    cdef int n_parts = self.matrix.n_parts
    cdef const MatrixRow* row = &self.rows[pivot // n_parts]
    cdef double entry, diagonal = sqrt(self.remainders[pivot] * row.squared_norm)
    cdef double product[2]
    self.least_pivot = self.remainders[pivot]
    self.factor[pivot, rank] = diagonal
    add_equation(self, pivot, 1, &self.direction[0])
    for k in range(rank + 1, self.size):
        e = self.order[k]
        row = &self.rows[e // n_parts]
        self.matrix.dot(row, &self.direction[0], product)
        entry = self.matrix.loops.dot(&self.factor[e, 0], &self.factor[pivot, 0], rank)
        entry = self.factor[e, rank] = (product[e % n_parts] - entry) / diagonal
        self.remainders[e] -= entry * entry / row.squared_norm
        self.matrix.count_work(row.size + rank)
    add_equation(self, pivot, -1, &self.direction[0])  # leaves exactly zero
    return 0


cdef int step(BlockProjection self, double* x) except -1 nogil:
    """Add U⁺ ``changes`` to x."""
    cdef double* y = &self.solution[0]
    cdef const double* row
    cdef Py_ssize_t k
    solve_least_squares(self)
    for k in range(self.rank - 1, -1, -1):
        row = &self.factor[self.order[k], 0]
        y[k] /= row[k]
        self.matrix.loops.axpy(y, -y[k], row, k)
        add_equation(self, self.order[k], y[k], x)
    return 0


cdef int solve_least_squares(BlockProjection self) except -1 nogil:
    """Set ``solution`` to L⁺ ``changes``."""
    cdef double* y = &self.solution[0]
    cdef const double* row
    cdef Py_ssize_t k
    for k in range(self.rank):
        y[k] = self.changes[self.order[k]]
        row = &self.factor[self.order[k], 0]
        memcpy(&self.triangle[k, 0], row, (k + 1) * sizeof(double))
    for k in range(self.rank, self.size):
        rotate_into_triangle(self, self.order[k])
        self.matrix.count_work(self.rank * self.rank)
    for k in range(self.rank):
        row = &self.triangle[k, 0]
        y[k] = (y[k] - self.matrix.loops.dot(row, y, k)) / row[k]
    return 0


cdef void rotate_into_triangle(BlockProjection self, Py_ssize_t e) noexcept nogil:
    """Eliminate a dependent equation by Givens rotations, as in updating a QR."""
    cdef double* y = &self.solution[0]
    cdef double* extra = &self.spare_row[0]
    cdef double* row
    cdef double length, c, s, change = self.changes[e]
    cdef Py_ssize_t j, k
    memcpy(extra, &self.factor[e, 0], self.rank * sizeof(double))
    for k in range(self.rank - 1, -1, -1):
        row = &self.triangle[k, 0]
        length = hypot(row[k], extra[k])
        c, s = row[k] / length, extra[k] / length
        for j in range(k + 1):
            row[j], extra[j] = c * row[j] + s * extra[j], c * extra[j] - s * row[j]
        y[k], change = c * y[k] + s * change, c * change - s * y[k]
