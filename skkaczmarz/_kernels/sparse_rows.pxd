from libc.stdint cimport int64_t

from .simd cimport PREFETCH


cdef inline double gather(
    const double* values,
    const int* columns,
    int64_t size,
    const double* v,
    bint clip,
    int64_t to_next,
) noexcept nogil:
    """Return a row's product with v or max(v, 0), in four sums that can overlap.

    Meanwhile the next row, ``to_next`` entries on, is loaded, unless that is zero.
    """
    cdef double sums[4]
    cdef double entry
    cdef int64_t k, lane, whole = size - size % 4
    sums[0] = sums[1] = sums[2] = sums[3] = 0
    for k in range(0, whole, 4):
        if to_next:
            PREFETCH(values + to_next + k)
            PREFETCH(columns + to_next + k)
        for lane in range(4):
            entry = v[columns[k + lane]]
            sums[lane] += values[k + lane] * (max(entry, 0.0) if clip else entry)
    for k in range(whole, size):
        entry = v[columns[k]]
        sums[0] += values[k] * (max(entry, 0.0) if clip else entry)
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


cdef inline void scatter(
    const double* values, const int* columns, int64_t size, double factor, double* v
) noexcept nogil:
    """Add a multiple of a row to v. Its columns differ, so loads may precede stores."""
    cdef double sums[4]
    cdef int64_t k, lane, whole = size - size % 4
    for k in range(0, whole, 4):
        for lane in range(4):
            sums[lane] = v[columns[k + lane]] + factor * values[k + lane]
        for lane in range(4):
            v[columns[k + lane]] = sums[lane]
    for k in range(whole, size):
        v[columns[k]] += factor * values[k]
