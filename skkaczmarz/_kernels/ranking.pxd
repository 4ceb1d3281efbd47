cimport cython

cdef enum:
    OUTSIDE = 0
    INSIDE = 1
    NO_COLUMN = -1


cdef struct Interval:
    double low
    double high


@cython.final
cdef class Ranking:
    cdef double[::1] values
    cdef const double* centre
    cdef unsigned char[::1] inside
    cdef const unsigned char[::1] forced
    cdef bint by_sign, centred
    cdef Py_ssize_t n, size, matches
    cdef double offset[2]  # the lazy centring offset of each side
    cdef double along_centre[2]  # values · centre, per side
    cdef double centre_squares[2]
    cdef int* winners[2]
    cdef Interval* intervals[2]
    cdef tuple owners

    cdef void start(self, const double* centre) except *
    cdef void assign(self, int column, double value) noexcept nogil
    cdef void subtract_centre(self, int side, double amount) noexcept nogil
    cdef void select(self, Py_ssize_t size) noexcept nogil


cdef inline double entry(Ranking ranking, int column) noexcept nogil:
    if not ranking.centred:
        return ranking.values[column]
    cdef double offset = ranking.offset[ranking.inside[column]]
    return ranking.values[column] - offset * ranking.centre[column]


cdef inline bint outranks(
    double a, int a_column, double b, int b_column
) noexcept nogil:
    """Of equal entries the first is larger."""
    return (a > b) | ((a == b) & (a_column < b_column))
