from libc.stdint cimport int64_t

from .simd cimport PREFETCH, Loops

cdef enum:
    # Steps between asking for a sparse row and using it: about one memory latency.
    LOOKAHEAD = 4
    CACHE_LINE = 64
    # Bytes of a row to ask for; the processor's own prefetcher follows on from there.
    PREFETCH_BYTES = 256


# One standardised row. A sparse one is its stored values minus ``Rows.centre``.
cdef struct Row:
    const double* values
    const int* columns
    Py_ssize_t size
    double squared_norm
    double along_centre  # values · centre


# The vector ``values - centring_offset * Rows.centre``. With the centring put off in
# this way, adding a centred sparse row touches only the row's stored entries.
cdef struct Vector:
    double* values
    double centring_offset
    double along_centre  # values · centre


cdef class Rows:
    cdef readonly Py_ssize_t n_rows, n_columns
    cdef readonly bint sparse
    cdef const Loops* loops
    cdef const char* data
    cdef const int* columns
    cdef const int64_t* starts
    cdef const double* shift
    cdef const double* scale
    cdef const double* centre  # shift * scale, for sparse rows
    cdef double centre_squared_norm
    cdef bint single, verbatim
    cdef Py_ssize_t item_bytes
    cdef list owners

    cdef const void* hold(self, array, dtype) except? NULL


cdef inline const void* dense_row(Rows rows, Py_ssize_t i) noexcept nogil:
    """Return the address of row i, or of the last row if i is beyond it."""
    return rows.data + min(i, rows.n_rows - 1) * rows.n_columns * rows.item_bytes


cdef inline double stored_value(Rows rows, int64_t at) noexcept nogil:
    if rows.single:
        return (<const float*>rows.data)[at]
    return (<const double*>rows.data)[at]


cdef inline Row read_row(
    Rows rows, Py_ssize_t i, Py_ssize_t upcoming, double* scratch
) noexcept nogil:
    """Standardise row i, in ``scratch`` if need be, while row ``upcoming`` loads."""
    cdef Row row
    cdef Py_ssize_t k
    cdef double value, squares = 0, along = 0
    row.values = scratch
    row.along_centre = 0
    if not rows.sparse:
        row.columns = NULL
        row.size = rows.n_columns
        if rows.verbatim:
            row.values = <const double*>dense_row(rows, i)
            prefetch_span(dense_row(rows, upcoming), PREFETCH_BYTES)
            row.squared_norm = rows.loops.dot(row.values, row.values, row.size)
        else:
            row.squared_norm = rows.loops.standardise(
                dense_row(rows, i), rows.single, rows.shift, rows.scale, scratch,
                row.size, dense_row(rows, upcoming),
            )
        return row
    row.columns = rows.columns + rows.starts[i]
    row.size = rows.starts[i + 1] - rows.starts[i]
    for k in range(row.size):
        value = stored_value(rows, rows.starts[i] + k) * rows.scale[row.columns[k]]
        scratch[k] = value
        squares += value * value
        along += value * rows.centre[row.columns[k]]
    row.along_centre = along
    row.squared_norm = above_rounding(
        squares - 2 * along + rows.centre_squared_norm, rows.centre_squared_norm
    )
    return row


cdef inline double above_rounding(double difference, double term) noexcept nogil:
    """Zero a squared norm that is only what rounding left of cancelling terms."""
    cdef double rounding = 1e-13 * term  # a few hundred ulps, for a long row's sum
    return difference if difference > rounding else 0


cdef inline void prefetch_span(const void* start, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t line
    size = min(size, <Py_ssize_t>PREFETCH_BYTES)
    for line in range(size // CACHE_LINE + 1):
        PREFETCH(<const char*>start + line * CACHE_LINE)
    PREFETCH(<const char*>start + size)  # a span that starts within a line has one more


cdef inline Py_ssize_t peek(const Py_ssize_t[::1] order, Py_ssize_t step) noexcept nogil:
    return max(order[min(step, order.shape[0] - 1)], 0)


cdef inline Row read_step(
    Rows rows, const Py_ssize_t[::1] order, Py_ssize_t step, double* scratch
) noexcept nogil:
    """Read row ``order[step]`` and start loading the rows of the next steps."""
    cdef Py_ssize_t i, size
    if rows.sparse:
        PREFETCH(rows.starts + peek(order, step + 2 * LOOKAHEAD))
        i = peek(order, step + LOOKAHEAD)
        size = rows.starts[i + 1] - rows.starts[i]
        prefetch_span(rows.columns + rows.starts[i], size * sizeof(int))
        prefetch_span(
            rows.data + rows.starts[i] * rows.item_bytes, size * rows.item_bytes
        )
    return read_row(rows, order[step], peek(order, step + 1), scratch)


cdef inline Vector open_vector(Rows rows, const double* values) noexcept nogil:
    cdef Vector vector = Vector(<double*>values, 0, 0)
    if rows.centre_squared_norm:
        vector.along_centre = rows.loops.dot(values, rows.centre, rows.n_columns)
    return vector


cdef inline void close_vector(Rows rows, Vector* vector) noexcept nogil:
    """Apply the centring offset, so that ``values`` is the vector itself."""
    if rows.centre_squared_norm:
        rows.loops.axpy(
            vector.values, -vector.centring_offset, rows.centre, rows.n_columns
        )


cdef inline double row_dot(Rows rows, Row* row, Vector* vector) noexcept nogil:
    cdef Py_ssize_t k
    cdef double total = 0
    if not rows.sparse:
        return rows.loops.dot(row.values, vector.values, row.size)
    for k in range(row.size):
        total += row.values[k] * vector.values[row.columns[k]]
    return (
        total
        - vector.along_centre
        - vector.centring_offset * (row.along_centre - rows.centre_squared_norm)
    )


cdef inline void add_row(Rows rows, Row* row, double c, Vector* vector) noexcept nogil:
    cdef Py_ssize_t k
    if not rows.sparse:
        rows.loops.axpy(vector.values, c, row.values, row.size)
        return
    for k in range(row.size):
        vector.values[row.columns[k]] += c * row.values[k]
    vector.centring_offset += c
    vector.along_centre += c * row.along_centre


cdef inline double entry(Rows rows, Vector* vector, Py_ssize_t j) noexcept nogil:
    if rows.sparse:
        return vector.values[j] - vector.centring_offset * rows.centre[j]
    return vector.values[j]


cdef inline void add_to_entry(
    Rows rows, Vector* vector, Py_ssize_t j, double c
) noexcept nogil:
    vector.values[j] += c
    if rows.sparse:
        vector.along_centre += c * rows.centre[j]


cdef class Vectors:
    cdef Vector* items
    cdef Py_ssize_t count
    cdef Rows rows
    cdef const double[:, ::1] array

    cdef void close(self) noexcept nogil


cdef double[::1] aligned_zeros(Py_ssize_t size)
