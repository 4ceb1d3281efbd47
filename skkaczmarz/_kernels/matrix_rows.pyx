"""The rows of a matrix, real or complex, dense or sparse.

A projection needs two things of a row: the product a·x, and x += c · conj(a). The
kernels that call these need not know how the rows are stored.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY

import numpy as np

from .rows cimport aligned_zeros, prefetch_span
from .simd cimport PREFETCH, Pair, StoredRow, active_loops, add_multiple

cdef enum:
    # Multiplications between two looks for Ctrl-C: some hundredths of a second.
    WORK_PER_SIGNAL_CHECK = 1 << 24
    # A pass prefetches the row this far ahead of the one that it multiplies.
    PASS_LOOKAHEAD_ROWS = 2


@cython.final
cdef class MatrixRows:
    """The rows of ``scale * [A, damp * I]``, and their ``squared_norms``.

    A is an array or a valid CSR matrix without duplicates, in single or double
    precision, real or complex. It is not copied. A vector x has ``n_unknowns`` entries:
    one for each column of A and then, only if ``damp`` is not 0, one for each row.

    With ``real_x``, a complex row is two real equations. x is still stored as complex
    numbers, whose imaginary parts stay 0 in the columns of A.

    Threads may share an instance, as long as only one calls ``count_work``.
    """

    def __init__(self, A, double scale=1, double damp=0, bint real_x=False):
        self.n_rows, self.n_columns = A.shape
        self.sparse = not isinstance(A, np.ndarray)
        self.loops, self.scale, self.damp = active_loops(), scale, scale * damp
        self.n_unknowns = self.n_columns + (self.n_rows if damp else 0)
        data = np.require(A.data if self.sparse else A, requirements="CAE").ravel()
        self.n_parts = 2 if data.dtype.kind == "c" else 1
        self.real_x = real_x and self.n_parts == 2
        parts = data.view(data.real.dtype) if data.size else np.zeros(1)
        self.floats = parts if parts.dtype == np.float32 else None
        self.doubles = None if parts.dtype == np.float32 else parts
        if self.sparse:
            self.columns = np.require(A.indices if data.size else [0], np.intc, "CA")
            self.starts = np.require(A.indptr, np.int64, "CA")
        else:
            self.starts = np.arange(self.n_rows + 1, dtype=np.int64) * self.n_columns
        self.longest_row = np.diff(self.starts).max()
        self.squared_norms = np.zeros(self.n_rows)
        self.norms = self.squared_norms
        self._fill_squared_norms(self.squared_norms)

    def _fill_squared_norms(self, double[::1] out):
        cdef double[::1] scratch = aligned_zeros(self.n_parts * self.longest_row + 1)
        cdef Py_ssize_t i
        cdef MatrixRow row
        with nogil:
            for i in range(self.n_rows):
                row = self.read(i, &scratch[0])
                out[i] = self.loops.dot(row.values, row.values, self.n_parts * row.size)
                out[i] += self.damp * self.damp
                self.count_work(row.size)

    def products(self, x, Py_ssize_t n_rows):
        """Return the products of the first rows with x, which is complex if they are."""
        cdef double[::1] scratch = aligned_zeros(self.n_parts * self.longest_row + 1)
        cdef const double[::1] parts = x.view(np.float64)
        products = np.empty(n_rows, x.dtype)
        cdef double[::1] out = products.view(np.float64)
        cdef Py_ssize_t i
        cdef MatrixRow row
        with nogil:
            for i in range(n_rows):
                row = self.read(i, &scratch[0])
                row.upcoming = self.locate(min(i + PASS_LOOKAHEAD_ROWS, n_rows - 1))
                self.dot(&row, &parts[0], &out[self.n_parts * i])
                self.count_work(row.size)
        return products

    def count_nonzero(self, const Py_ssize_t[::1] rows):
        """Return for each column how many of these rows are not zero in it."""
        cdef double[::1] scratch = aligned_zeros(self.n_parts * self.longest_row + 1)
        counts = np.zeros(self.n_columns, np.intp)
        cdef Py_ssize_t[::1] out = counts
        cdef Py_ssize_t i, k
        cdef const double* parts
        cdef MatrixRow row
        with nogil:
            for i in range(rows.shape[0]):
                row = self.read(rows[i], &scratch[0])
                for k in range(row.size):
                    parts = row.values + self.n_parts * k
                    out[column_of(&row, k)] += parts[0] != 0 or parts[self.n_parts - 1] != 0
                self.count_work(row.size)
        return counts

    cdef MatrixRow read(self, Py_ssize_t i, double* scratch) noexcept nogil:
        """Return row i in place, or in ``scratch`` if it has to be converted."""
        cdef StoredRow stored = self.locate(i)
        cdef const double* doubles = <const double*>stored.values
        cdef Py_ssize_t k, size = self.starts[i + 1] - self.starts[i]
        cdef const double* values = scratch
        cdef double scale = self.scale
        if self.doubles is None:
            self.loops.scale_floats(
                <const float*>stored.values, scale, scratch, self.n_parts * size
            )
        elif scale != 1:
            for k in range(self.n_parts * size):
                scratch[k] = scale * doubles[k]
        else:
            values = doubles
        return MatrixRow(values, stored.columns, size, self.norms[i], i, stored)

    cdef StoredRow locate(self, Py_ssize_t i) noexcept nogil:
        cdef StoredRow row
        if self.doubles is None:
            row.values = <const char*>&self.floats[0]
            row.value_bytes = self.n_parts * sizeof(float)
        else:
            row.values = <const char*>&self.doubles[0]
            row.value_bytes = self.n_parts * sizeof(double)
        row.values += self.starts[i] * row.value_bytes
        row.columns = &self.columns[0] + self.starts[i] if self.sparse else NULL
        return row

    cdef void prefetch_position(self, Py_ssize_t i) noexcept nogil:
        """Start to load where row i lies, which ``prefetch`` has to wait for."""
        PREFETCH(&self.starts[i])
        PREFETCH(&self.starts[i + 1])

    cdef StoredRow prefetch(self, Py_ssize_t i) noexcept nogil:
        """Start to load the beginning of row i, and return where the row lies."""
        cdef StoredRow row = self.locate(i)
        cdef Py_ssize_t size = self.starts[i + 1] - self.starts[i]
        PREFETCH(&self.norms[i])
        if self.sparse:
            prefetch_span(row.columns, size * sizeof(int))
        prefetch_span(row.values, size * row.value_bytes)
        return row

    cdef void dot(self, const MatrixRow* row, const double* x, double* out) noexcept nogil:
        """Write a·x, without a conjugate, to ``out``."""
        cdef int part
        if self.sparse and self.n_parts == 2:
            sparse_complex_dot(row, <const Pair*>x, out)
        elif self.sparse:
            out[0] = self.loops.sparse_dot(
                row.values, row.columns, x, row.size, &row.upcoming
            )
        elif self.n_parts == 2:
            self.loops.complex_dot(row.values, x, out, row.size)
        else:
            out[0] = self.loops.dot(row.values, x, row.size)
        for part in range(self.n_parts if self.damp else 0):
            out[part] += self.damp * x[self.n_parts * (self.n_columns + row.index) + part]

    cdef void add(self, const MatrixRow* row, const double* c, double* x) noexcept nogil:
        """Add c · conj(a) to x or, with ``real_x``, the real part of that."""
        cdef int part
        if self.real_x and self.sparse:
            sparse_real_part_add(row, c[0], c[1], <Pair*>x)
        elif self.real_x:
            self.loops.real_part_axpy(x, c, row.values, row.size)
        elif self.sparse and self.n_parts == 2:
            sparse_complex_add(row, c[0], c[1], <Pair*>x)
        elif self.sparse:
            self.loops.sparse_axpy(
                x, c[0], row.values, row.columns, -INFINITY, INFINITY, row.size
            )
        elif self.n_parts == 2:
            self.loops.complex_axpy(x, c, row.values, row.size)
        else:
            self.loops.axpy(x, c[0], row.values, row.size)
        for part in range(self.n_parts if self.damp else 0):
            x[self.n_parts * (self.n_columns + row.index) + part] += self.damp * c[part]

    cdef void gram_of_parts(self, const MatrixRow* row, double* out) noexcept nogil:
        """Write the Gram matrix of the two real equations that a complex row stands for.

        Its entries are written in the order (0, 0), (1, 1), (0, 1), each divided by the
        row's squared norm. For a complex x the equations are orthogonal. For a real x
        they are Re a and Im a, and a·a = ‖Re a‖² − ‖Im a‖² + 2i Re a·Im a.
        """
        cdef double square[2]
        cdef double mean = (row.squared_norm + self.damp * self.damp) / 2
        out[0], out[1], out[2] = 1, 1, 0
        if self.real_x:
            self.loops.complex_dot(row.values, row.values, square, row.size)
            out[0] = (mean + square[0] / 2) / row.squared_norm
            out[1] = (mean - square[0] / 2) / row.squared_norm
            out[2] = square[1] / 2 / row.squared_norm

    cdef int count_work(self, Py_ssize_t amount) except -1 nogil:
        """Raise a pending KeyboardInterrupt, each time that enough work is done."""
        self.work += amount + 1
        if self.work > WORK_PER_SIGNAL_CHECK:
            self.work = 0
            with gil:
                PyErr_CheckSignals()
        return 0


cdef inline void sparse_complex_dot(
    const MatrixRow* row, const Pair* x, double* out
) noexcept nogil:
    cdef Pair by_real = Pair(0, 0), by_imaginary = Pair(0, 0)
    cdef Py_ssize_t k
    for k in range(row.size):
        add_multiple(&by_real, row.values[2 * k], &x[row.columns[k]])
        add_multiple(&by_imaginary, row.values[2 * k + 1], &x[row.columns[k]])
    out[0] = by_real.first - by_imaginary.second
    out[1] = by_real.second + by_imaginary.first


cdef inline void sparse_complex_add(
    const MatrixRow* row, double real, double imaginary, Pair* x
) noexcept nogil:
    cdef Pair c = Pair(real, imaginary), minus_i_c = Pair(imaginary, -real)
    cdef Py_ssize_t k
    for k in range(row.size):
        add_multiple(&x[row.columns[k]], row.values[2 * k], &c)
        add_multiple(&x[row.columns[k]], row.values[2 * k + 1], &minus_i_c)


cdef inline void sparse_real_part_add(
    const MatrixRow* row, double real, double imaginary, Pair* x
) noexcept nogil:
    cdef const Pair* values = <const Pair*>row.values
    cdef Py_ssize_t k
    for k in range(row.size):
        x[row.columns[k]].first += real * values[k].first + imaginary * values[k].second
