"""Mansour and Yılmaz's weighted projection on sparse rows, centred or not.

With u the row minus the centre, weighted off the support, x += (b - u·x) / ‖u‖² · u.
A step touches only the row's stored entries, since ``ranking`` applies the centre lazily.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs

from .ranking cimport INSIDE, OUTSIDE, Ranking, entry
from .rows cimport Row, Rows, above_rounding, aligned_zeros, read_step

cdef enum:
    # A rare centred step replays a whole tournament, so callers cannot bound the time
    # by the number of steps. This many matches take about a tenth of a second.
    MATCHES_PER_SIGNAL_CHECK = 1 << 23


cdef inline void project(
    Ranking x, Row* row, double target, double off_weight, double relaxation
) noexcept nogil:
    cdef double weights[2]
    cdef double value, weight, centre, centre_norm = 0, squared_norm = 0, c = target
    cdef Py_ssize_t k
    cdef int column, side
    weights[OUTSIDE], weights[INSIDE] = off_weight, 1
    for side in range(2):
        weight = weights[side]
        centre_norm += weight * weight * x.centre_squares[side]
        c += weight * (x.along_centre[side] - x.offset[side] * x.centre_squares[side])
    for k in range(row.size):
        column, value = row.columns[k], row.values[k]
        weight = weights[x.inside[column]]
        centre = x.centre[column] if x.centred else 0
        c -= weight * value * entry(x, column)
        squared_norm += weight * weight * value * (value - 2 * centre)
    squared_norm = above_rounding(squared_norm + centre_norm, fabs(centre_norm))
    if squared_norm == 0:
        return
    c *= relaxation / squared_norm
    for side in range(2):
        x.subtract_centre(side, c * weights[side])
    for k in range(row.size):
        column = row.columns[k]
        value = c * weights[x.inside[column]] * row.values[k]
        x.assign(column, x.values[column] + value)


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
    """Do for sparse rows what ``srk_dense.weighted_steps`` does for dense ones."""
    cdef double[::1] scratch = aligned_zeros(rows.n_columns)
    cdef Ranking ranking = Ranking(x, inside, forced, by_sign)
    cdef Py_ssize_t step
    cdef int column
    cdef Row row
    ranking.start(rows.centre if rows.centre_squared_norm else NULL)
    with nogil:
        for step in range(order.shape[0]):
            ranking.select(sizes[step])
            row = read_step(rows, order, step, &scratch[0])
            if row.squared_norm > 0:
                project(ranking, &row, targets[step], off_weights[step], relaxation)
            if ranking.matches > MATCHES_PER_SIGNAL_CHECK:
                ranking.matches = 0
                with gil:
                    PyErr_CheckSignals()
        ranking.select(ranking.size)
        for column in range(<int>rows.n_columns):
            x[column] = entry(ranking, column)
