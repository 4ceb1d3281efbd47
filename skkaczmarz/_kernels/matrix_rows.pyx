"""The rows of a matrix, real or complex, dense or sparse.

A projection needs two things of a row: the product a·x, and x += c · conj(a). The
kernels that call these need not know how the rows are stored.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals

import numpy as np

from .rows cimport aligned_zeros, prefetch_span
from .simd cimport Pair, active_loops, add_multiple

cdef enum:
    # Multiplications between two looks for Ctrl-C: some hundredths of a second.
    WORK_PER_SIGNAL_CHECK = 1 << 24


@cython.final
cdef class MatrixRows:
    """The rows of ``scale * A``, without a copy of A, and their ``squared_norms``.

    A is an array or a valid CSR matrix without duplicates, in single or double
    precision, real or complex. One thread may use an instance at a time.
    """

    def __init__(self, A, double scale=1):
        self.n_rows, self.n_columns = A.shape
        self.sparse = not isinstance(A, np.ndarray)
        self.loops, self.scale = active_loops(), scale
        data = np.require(A.data if self.sparse else A, requirements="CAE").ravel()
        self.n_parts = 2 if data.dtype.kind == "c" else 1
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
                self.count_work(row.size)

    def products(self, x):
        """Return the product of every row with x, which is complex if the rows are."""
        cdef double[::1] scratch = aligned_zeros(self.n_parts * self.longest_row + 1)
        cdef const double[::1] parts = x.view(np.float64)
        products = np.empty(self.n_rows, x.dtype)
        cdef double[::1] out = products.view(np.float64)
        cdef Py_ssize_t i
        cdef MatrixRow row
        with nogil:
            for i in range(self.n_rows):
                row = self.read(i, &scratch[0])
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
        cdef int64_t start = self.starts[i], first = self.n_parts * start
        cdef Py_ssize_t k
        cdef double scale = self.scale
        cdef MatrixRow row
        row.size = self.starts[i + 1] - start
        row.columns = &self.columns[0] + start if self.sparse else NULL
        row.values, row.squared_norm = scratch, self.norms[i]
        if self.doubles is None:
            for k in range(self.n_parts * row.size):
                scratch[k] = scale * self.floats[first + k]
        elif scale != 1:
            for k in range(self.n_parts * row.size):
                scratch[k] = scale * self.doubles[first + k]
        else:
            row.values = &self.doubles[0] + first
        return row

    cdef void prefetch(self, Py_ssize_t i) noexcept nogil:
        cdef int64_t start = self.starts[i], size = self.starts[i + 1] - start
        if self.sparse:
            prefetch_span(&self.columns[0] + start, size * sizeof(int))
        start, size = self.n_parts * start, self.n_parts * size
        if self.doubles is None:
            prefetch_span(&self.floats[0] + start, size * sizeof(float))
        else:
            prefetch_span(&self.doubles[0] + start, size * sizeof(double))

    cdef void dot(self, const MatrixRow* row, const double* x, double* out) noexcept nogil:
        """Write a·x, without a conjugate, to ``out``."""
        if self.sparse and self.n_parts == 2:
            sparse_complex_dot(row, <const Pair*>x, out)
        elif self.sparse:
            out[0] = sparse_dot(row, x)
        elif self.n_parts == 2:
            self.loops.complex_dot(row.values, x, out, row.size)
        else:
            out[0] = self.loops.dot(row.values, x, row.size)

    cdef void add(self, const MatrixRow* row, const double* c, double* x) noexcept nogil:
        """Add c · conj(a) to x."""
        if self.sparse and self.n_parts == 2:
            sparse_complex_add(row, c[0], c[1], <Pair*>x)
        elif self.sparse:
            sparse_add(row, c[0], x)
        elif self.n_parts == 2:
            self.loops.complex_axpy(x, c, row.values, row.size)
        else:
            self.loops.axpy(x, c[0], row.values, row.size)

    cdef int count_work(self, Py_ssize_t amount) except -1 nogil:
        """Raise a pending KeyboardInterrupt, each time that enough work is done."""
        self.work += amount + 1
        if self.work > WORK_PER_SIGNAL_CHECK:
            self.work = 0
            with gil:
                PyErr_CheckSignals()
        return 0


cdef inline double sparse_dot(const MatrixRow* row, const double* x) noexcept nogil:
    cdef double even = 0, odd = 0  # two sums need not wait for each other
    cdef Py_ssize_t k
    for k in range(0, row.size - 1, 2):
        even += row.values[k] * x[row.columns[k]]
        odd += row.values[k + 1] * x[row.columns[k + 1]]
    if row.size % 2:
        even += row.values[row.size - 1] * x[row.columns[row.size - 1]]
    return even + odd


cdef inline void sparse_add(const MatrixRow* row, double c, double* x) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(row.size):
        x[row.columns[k]] += c * row.values[k]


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
