"""The x of one system, with what has to follow each change of it: bounds and weights."""

cimport cython

import numpy as np

from .block cimport project_onto_row
from .matrix_rows cimport column_of
from .weights cimport new_weights


@cython.final
cdef class Iterate:
    """An approximate solution of ``matrix @ x = targets``, which changes x in place.

    x and the targets are complex if the matrix is. Nothing else may change x while this
    object is in use. ``bounds`` is None or two arrays, each of one entry or of one for
    each column. ``excess`` is None or a vector of what clipping has taken off x. It is
    added back before the next clipping, as in Dykstra's algorithm. It is honoured only
    with a damped matrix. All arrays must be contiguous and of double precision.
    """

    def __init__(
        self, MatrixRows matrix, targets, x, bint weighted, bounds=None, excess=None
    ):
        self.matrix, self.excess = matrix, excess
        self.targets, self.x = targets.view(np.float64), x.view(np.float64)
        self.weighted, self.weights = weighted, new_weights(matrix, self.x, weighted)
        self.within_bounds = bounds is None
        self.lower = self.upper = None
        if bounds is not None:
            self.lower, self.upper = [
                np.ascontiguousarray(np.broadcast_to(bound, matrix.n_columns))
                for bound in bounds
            ]
            self.clips_as_it_adds = (
                matrix.sparse
                and matrix.n_parts == len(bounds[0]) == len(bounds[1]) == 1
                and matrix.n_unknowns == matrix.n_columns
            )

    cdef void project(
        self, const MatrixRow* row, const double* residual, double relaxation
    ) noexcept nogil:
        """Project x onto one row, and settle it."""
        if self.clips_as_it_adds:  # one visit to the row's scattered entries, not two
            self.matrix.loops.sparse_axpy(
                &self.x[0], residual[0] * (relaxation / row.squared_norm), row.values,
                row.columns, self.lower[0], self.upper[0], row.size,
            )
            self.weights.update(row, 1)
        else:
            project_onto_row(self.matrix, row, residual, relaxation, &self.x[0])
            self.settle(row, 1)

    cdef void settle(self, const MatrixRow* changed, Py_ssize_t count) noexcept nogil:
        """Clip x and update the weights, after x changed in these rows' columns."""
        cdef double* excess = NULL if self.excess is None else &self.excess[0]
        cdef Py_ssize_t k, stride = self.matrix.n_parts
        for k in range(0 if self.lower is None else count):
            if changed[k].columns == NULL and stride == 1 and excess == NULL:
                clip_all(&self.lower[0], &self.upper[0], &self.x[0], changed[k].size)
            else:
                clip(
                    &changed[k], &self.lower[0], &self.upper[0], &self.x[0], stride, excess
                )
        self.weights.update(changed, count)

    cdef void enter_bounds(self) noexcept nogil:
        """Clip every entry, since the start may lie outside the bounds."""
        cdef MatrixRow full
        full.columns, full.size = NULL, self.matrix.n_columns
        self.settle(&full, 1)
        self.within_bounds = True


cdef inline double between(double lower, double upper, double value) noexcept nogil:
    """Return the value clipped to the bounds. NaN stays NaN."""
    value = lower if lower > value else value
    return upper if upper < value else value


cdef inline void clip_all(
    const double* lower, const double* upper, double* x, Py_ssize_t n
) noexcept nogil:
    """Clip a real x, in a loop plain enough for the compiler to make vector code."""
    cdef Py_ssize_t j
    for j in range(n):
        x[j] = between(lower[j], upper[j], x[j])


cdef inline void clip(
    const MatrixRow* row,
    const double* lower,
    const double* upper,
    double* x,
    Py_ssize_t stride,
    double* excess,
) noexcept nogil:
    """Clip x, whose entries lie ``stride`` apart, in the columns of a row."""
    cdef Py_ssize_t j, k
    cdef double moved, clipped
    for k in range(row.size):
        j = column_of(row, k)
        moved = x[stride * j] + excess[j] if excess != NULL else x[stride * j]
        clipped = x[stride * j] = between(lower[j], upper[j], moved)
        if excess != NULL:
            excess[j] = moved - clipped
