"""Loops over all the rows of a block. ``weights=None`` means unit weights."""

from cython cimport floating
from libc.math cimport INFINITY, fabs, isnan, sqrt
from libc.stdint cimport int64_t, uint64_t

import numpy as np

from .residuals cimport weight_of, weighted_residual
from .rows cimport (
    Row, Rows, Vector, Vectors, add_row, aligned_zeros, dense_row, read_row, stored_value
)
from .simd cimport PREFETCH_TO_L1, Pair, add_multiple

cdef enum:
    # Stored entries between asking for a column's numbers and using them.
    ENTRY_LOOKAHEAD = 32
    # The sums of a sketch that each row enters: with fewer, important rows collide.
    # ``spread4`` serves exactly this many.
    BANDS = 4
    # About the square root of the most groups of four rows that a block can have.
    GROUPS_PER_PARTIAL_SUM = 64
    # A few sums of this many columns stay in the fastest cache.
    TILE_COLUMNS = 512

N_BANDS = BANDS


cdef inline double hashed_uniform(uint64_t seed, uint64_t counter) noexcept nogil:
    """SplitMix64 (Steele, Lea and Flood): a row's draw is the same in any block."""
    cdef uint64_t z = seed + (counter + 1) * 0x9E3779B97F4A7C15ULL
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return <int64_t>((z ^ (z >> 31)) >> 11) / 9007199254740992.0


# Four dense rows, one from each quarter of the block. Memory serves four long streams
# a third faster than one.
cdef struct Group:
    const void* rows[4]
    Py_ssize_t indices[4]
    int size  # slots beyond it repeat the last row of the block


cdef inline Py_ssize_t count_groups(Rows rows) noexcept nogil:
    return (rows.n_rows + 3) // 4


cdef inline void read_group(Rows rows, Py_ssize_t number, Group* group) noexcept nogil:
    cdef int r
    group.size = 0
    for r in range(4):
        group.indices[r] = number + r * count_groups(rows)
        group.rows[r] = dense_row(rows, group.indices[r])
        group.size += group.indices[r] < rows.n_rows


def column_moments(Rows rows, const double[::1] weights, double total_weight):
    """Return the weighted means of X - shift, and the squared deviations from them.

    Also return the least and the largest size of the columns that are not zero. A size
    is shift² plus the weighted squares of X - shift. It is infinite for a column with
    NaN or infinity at any weight. Sparse rows are not shifted.
    """
    # A plain sum of many equal values rounds with a bias. That error in a mean would
    # look like a small independent column, so the sums take care to avoid it.
    cdef Py_ssize_t j, n = rows.n_columns
    cdef Py_ssize_t padded = 3 * n + (8 - 3 * n % 8)  # so that both halves are aligned
    cdef double[::1] room = aligned_zeros(4 * n if rows.sparse else 2 * padded)
    if rows.sparse:
        sparse_sums(rows, weights, &room[0])
    else:
        dense_sums(rows, weights, &room[0], &room[padded])
    # A column's sums of d, d² and |d| lie this far apart, where d is X - shift.
    cdef Py_ssize_t apart = 1 if rows.sparse else n
    cdef double size, least = INFINITY, largest = 0
    cdef const double* sums
    result = np.empty((2, n))
    cdef double[:, ::1] moments = result
    for j in range(n):
        sums = &room[4 * j if rows.sparse else j]
        moments[0, j] = sums[0] / total_weight if total_weight else 0
        moments[1, j] = max(sums[apart] - sums[0] * moments[0, j], 0)
        size = sums[apart] + rows.shift[j] * rows.shift[j]
        largest = INFINITY if isnan(size) else max(largest, size)
        if sums[2 * apart] != 0 or rows.shift[j] != 0:
            least = min(least, size)
    return result[0], result[1], least, largest


cdef void dense_sums(
    Rows rows, const double[::1] weights, double* sums, double* partial
) noexcept:
    cdef Py_ssize_t number, r, last = count_groups(rows) - 1
    cdef Group group
    cdef double factors[4]
    with nogil:
        for number in range(last + 1):
            read_group(rows, number, &group)
            for r in range(4):
                factors[r] = weight_of(weights, group.indices[r]) if r < group.size else 0
            rows.loops.moments4(
                group.rows, rows.single, rows.shift, factors, partial, rows.n_columns
            )
            if (number + 1) % GROUPS_PER_PARTIAL_SUM == 0 or number == last:
                for r in range(3 * rows.n_columns):
                    sums[r] += partial[r]
                    partial[r] = 0


cdef void sparse_sums(Rows rows, const double[::1] weights, double* sums) noexcept:
    """Give each column its three sums, and what the first has lost (Kahan, 1965)."""
    cdef Py_ssize_t i
    cdef int64_t at
    cdef double weight, value, term, total
    cdef double* column
    with nogil:
        for i in range(rows.n_rows):
            weight = weight_of(weights, i)
            for at in range(rows.starts[i], rows.starts[i + 1]):
                value = stored_value(rows, at)
                column = sums + 4 * <Py_ssize_t>rows.columns[at]
                term = weight * value + column[3]
                total = column[0] + term
                column[0], column[3] = total, term - (total - column[0])
                column[1] += weight * value * value
                column[2] += fabs(weight * value)


def standardised_targets(
    const double[:, :] y, const Py_ssize_t[:] columns, const double[:] origin,
    const double[:] offset, const double[:] scale,
):
    """Return (y[:, columns] - origin - offset) * scale, with no warning of overflow.

    A row of weight zero may hold anything.
    """
    cdef Py_ssize_t i, t
    result = np.empty((y.shape[0], columns.shape[0]))
    cdef double[:, ::1] b = result
    with nogil:
        for i in range(b.shape[0]):
            for t in range(b.shape[1]):
                b[i, t] = (y[i, columns[t]] - origin[t] - offset[t]) * scale[t]
    return result


def squared_norms(Rows rows):
    """Return the squared norm of every standardised row."""
    cdef Py_ssize_t i, number, r
    cdef Group group
    cdef double values[4]
    cdef double[::1] scratch = aligned_zeros(rows.n_columns)
    cdef double[::1] norms = np.empty(rows.n_rows)
    with nogil:
        if rows.sparse:
            for i in range(rows.n_rows):
                norms[i] = read_row(rows, i, i + 1, &scratch[0]).squared_norm
        else:
            for number in range(count_groups(rows)):
                read_group(rows, number, &group)
                rows.loops.norms4(
                    group.rows, rows.single, rows.shift, rows.scale, values,
                    rows.n_columns,
                )
                for r in range(group.size):
                    norms[group.indices[r]] = values[r]
    return np.asarray(norms)


def dense_row_products(Rows rows, const double[:, ::1] vectors):
    """Return (X - shift) v for each vector v, where X is dense. It is not scaled."""
    cdef Py_ssize_t number, k, r
    cdef Group group
    cdef double values[8]
    cdef double[:, ::1] products = np.empty((vectors.shape[0], rows.n_rows))
    with nogil:
        for number in range(count_groups(rows)):
            read_group(rows, number, &group)
            for k in range(vectors.shape[0]):
                rows.loops.dot4(
                    group.rows, rows.single, rows.shift, &vectors[k, 0], 1, values,
                    rows.n_columns,
                )
                for r in range(group.size):
                    products[k, group.indices[r]] = values[r]
    return np.asarray(products)


def combine_dense_rows(Rows rows, const double[:, ::1] factors, double[:, ::1] out):
    """Add Fᵀ (X - shift) to ``out``, where X is dense and F has a few columns.

    BLAS would first copy all of X, which takes longer than these few products.
    """
    cdef Py_ssize_t tile, first, width, number, k, r, count = factors.shape[1]
    cdef double[::1] sums = aligned_zeros(count * TILE_COLUMNS)
    cdef double values[8]
    cdef Group group
    with nogil:
        for tile in range((rows.n_columns + TILE_COLUMNS - 1) // TILE_COLUMNS):
            first = tile * TILE_COLUMNS
            width = min(rows.n_columns - first, <Py_ssize_t>TILE_COLUMNS)
            sums[:] = 0
            for number in range(count_groups(rows)):
                read_group(rows, number, &group)
                for r in range(4):
                    group.rows[r] = <const char*>group.rows[r] + first * rows.item_bytes
                for k in range(count):  # The vector loop takes two columns of F at a time.
                    for r in range(4):
                        values[k % 2 * 4 + r] = (
                            factors[group.indices[r], k] if r < group.size else 0
                        )
                    if k % 2 or k == count - 1:
                        rows.loops.axpy4(
                            group.rows, rows.single, rows.shift + first, values, k % 2 + 1,
                            &sums[(k - k % 2) * width], width,
                        )
            for k in range(count):
                rows.loops.axpy(&out[k, first], 1, &sums[k * width], width)


def row_uniforms(uint64_t seed, Py_ssize_t first_row, Py_ssize_t n_rows):
    """Return one draw from [0, 1) per row, fixed by the seed and the row's number."""
    cdef Py_ssize_t i
    cdef double[::1] draws = np.empty(n_rows)
    with nogil:
        for i in range(n_rows):
            draws[i] = hashed_uniform(seed, first_row + i)
    return np.asarray(draws)


def residual_products(
    Rows rows,
    const double[::1] weights,
    const double[:, ::1] targets,
    const double[:, ::1] vectors,
):
    """Return Aᵀ W r and rᵀ W r for each vector v, where r = b - A v, in one pass.

    A is X - shift, unscaled. Vector k has column k of ``targets`` as its b, or zero
    if there is no such column.
    """
    products = np.zeros((vectors.shape[0], rows.n_columns))
    squares = np.zeros(vectors.shape[0])
    if not rows.sparse:
        dense_products(rows, weights, targets, vectors, products, squares)
    elif rows.single:
        sparse_products[float](
            rows, <float*>rows.data, weights, targets, vectors, products, squares
        )
    else:
        sparse_products[double](
            rows, <double*>rows.data, weights, targets, vectors, products, squares
        )
    return products, squares


cdef void dense_products(
    Rows rows,
    const double[::1] weights,
    const double[:, ::1] targets,
    const double[:, ::1] vectors,
    double[:, ::1] products,
    double[::1] squares,
) noexcept:
    cdef Py_ssize_t number, r, k, pair, n = rows.n_columns
    cdef int count
    cdef Group group
    cdef double values[8]
    with nogil:
        for number in range(count_groups(rows)):
            read_group(rows, number, &group)
            for pair in range(0, vectors.shape[0], 2):
                count = min(vectors.shape[0] - pair, 2)
                rows.loops.dot4(
                    group.rows, rows.single, rows.shift, &vectors[pair, 0], count,
                    values, n,
                )
                for k in range(count):
                    for r in range(4):
                        values[4 * k + r] = weighted_residual(
                            weights, targets, group.indices[r], pair + k,
                            values[4 * k + r], &squares[pair + k],
                        ) if r < group.size else 0
                rows.loops.axpy4(
                    group.rows, rows.single, rows.shift, values, count,
                    &products[pair, 0], n,
                )


# A column's entries of two vectors and of their products, within one cache line.
cdef struct Slot:
    Pair vector, product


cdef int sparse_products(
    Rows rows,
    const floating* data,
    const double[::1] weights,
    const double[:, ::1] targets,
    const double[:, ::1] vectors,
    double[:, ::1] products,
    double[::1] squares,
) except -1:
    """Take the vectors in pairs, side by side: the second then costs almost nothing."""
    cdef Py_ssize_t i, j, k, other, n = rows.n_columns
    cdef int64_t at, start, stop, n_stored = rows.starts[rows.n_rows]
    cdef const int* columns = rows.columns
    cdef const int* upcoming
    cdef double[::1] room = aligned_zeros(4 * n)
    cdef Slot* slots = <Slot*>&room[0]
    cdef Pair offset, value, total, square
    with nogil:
        for k in range(0, vectors.shape[0], 2):
            other = min(k + 1, vectors.shape[0] - 1)
            for j in range(n):
                slots[j] = Slot(Pair(vectors[k, j], vectors[other, j]), Pair(0, 0))
            offset.first = -rows.loops.dot(rows.shift, &vectors[k, 0], n)
            offset.second = -rows.loops.dot(rows.shift, &vectors[other, 0], n)
            total = square = Pair(0, 0)
            for i in range(rows.n_rows):
                start, stop = rows.starts[i], rows.starts[i + 1]
                upcoming = columns + min(n_stored - stop, <int64_t>ENTRY_LOOKAHEAD)
                value = offset
                for at in range(start, stop):
                    PREFETCH_TO_L1(&slots[upcoming[at]])
                    add_multiple(&value, data[at], &slots[columns[at]].vector)
                value = Pair(
                    weighted_residual(weights, targets, i, k, value.first, &square.first),
                    weighted_residual(
                        weights, targets, i, other, value.second, &square.second
                    ),
                )
                add_multiple(&total, 1, &value)
                for at in range(start, stop):
                    add_multiple(&slots[columns[at]].product, data[at], &value)
            squares[k], squares[other] = square.first, square.second
            for j in range(n):
                add_multiple(&slots[j].product, -rows.shift[j], &total)
                products[k, j] = slots[j].product.first
                products[other, j] = slots[j].product.second
    return 0


def sketch(
    Rows rows,
    const double[::1] weights,
    uint64_t seed,
    Py_ssize_t first_row,
    double[:, ::1] out,
):
    """Add each weighted row to a random row in each of ``N_BANDS`` equal bands of ``out``.

    The factors have random signs, and sizes between 0.75 and 1.25: with equal sizes
    two rows could cancel exactly and hide a direction. ``out`` needs a positive multiple
    of ``N_BANDS`` rows.
    """
    cdef Vectors buckets = Vectors(rows, out)
    cdef double[::1] scratch = aligned_zeros(rows.n_columns)
    cdef Py_ssize_t i, band, index, band_size = out.shape[0] // BANDS
    cdef double draw, factor, root
    cdef double factors[BANDS]
    cdef double* sums[BANDS]
    cdef Vector* bucket
    cdef Row row
    with nogil:
        for i in range(rows.n_rows):
            if weight_of(weights, i) == 0:
                continue
            root = sqrt(weight_of(weights, i) / BANDS)
            row = read_row(rows, i, i + 1, &scratch[0])
            for band in range(BANDS):
                draw = hashed_uniform(seed, (first_row + i) * BANDS + band) * band_size
                index = min(<Py_ssize_t>draw, band_size - 1)
                factor = draw - index - 0.5
                factors[band] = root * (factor + (0.75 if factor > 0 else -0.75))
                bucket = &buckets.items[band * band_size + index]
                sums[band] = bucket.values
                if rows.sparse:
                    add_row(rows, &row, factors[band], bucket)
            if not rows.sparse:
                rows.loops.spread4(sums, factors, row.values, row.size)
        buckets.close()


def densify(Rows rows, const Py_ssize_t[::1] chosen):
    """Return the chosen standardised rows as a dense array."""
    result = np.zeros((chosen.shape[0], rows.n_columns))
    cdef Vectors out = Vectors(rows, result)
    cdef double[::1] scratch = aligned_zeros(rows.n_columns)
    cdef Py_ssize_t k, last = chosen.shape[0] - 1
    cdef Row row
    with nogil:
        for k in range(chosen.shape[0]):
            row = read_row(rows, chosen[k], chosen[min(k + 1, last)], &scratch[0])
            add_row(rows, &row, 1, &out.items[k])
        out.close()
    return result
