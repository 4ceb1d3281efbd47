"""Dense and CSR rows behind one interface, centred and scaled as they are read."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.mem cimport PyMem_Free, PyMem_Malloc

import numpy as np

from .simd cimport active_loops


cdef class Rows:
    """The rows of ``(X - shift) * scale``, without a copy of X.

    X is a C-ordered array or a valid CSR matrix without duplicates, of float32 or
    float64; anything else is copied. Sparse rows are centred implicitly, which loses
    digits unless each shift is at most a few times the spread of its column.
    """

    def __init__(self, X, shift=None, scale=None):
        self.n_rows, self.n_columns = X.shape
        self.sparse = not isinstance(X, np.ndarray)
        self.single = X.dtype == np.float32
        self.item_bytes = 4 if self.single else 8
        self.verbatim = shift is None and scale is None and not self.single
        self.loops = active_loops()
        self.owners = []
        shift = np.zeros(self.n_columns) if shift is None else shift
        if scale is None:
            scale = np.empty(self.n_columns)
            scale.fill(1)  # This takes a third of the time of np.ones.
        if not len(shift) == len(scale) == self.n_columns:
            raise ValueError("shift and scale need one entry per column.")
        self.shift = <const double*>self.hold(shift, np.float64)
        self.scale = <const double*>self.hold(scale, np.float64)
        self.data = <const char*>self.hold(
            X.data if self.sparse else X, np.float32 if self.single else np.float64
        )
        if self.sparse:
            self.columns = <const int*>self.hold(X.indices, np.intc)
            self.starts = <const int64_t*>self.hold(X.indptr, np.int64)
            self.centre = <const double*>self.hold(shift * scale, np.float64)
            self.centre_squared_norm = self.loops.dot(
                self.centre, self.centre, self.n_columns
            )

    cdef const void* hold(self, array, dtype) except? NULL:
        """Keep an array alive as long as these rows and return its address."""
        cdef Py_buffer view
        array = np.ascontiguousarray(array, dtype)
        if not array.flags.aligned:
            array = array.copy()
        self.owners.append(array)
        PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
        PyBuffer_Release(&view)
        return view.buf


cdef class Vectors:
    """The rows of a 2-D array (none for ``None``), opened as ``Vector`` structs."""

    def __cinit__(self, Rows rows, const double[:, ::1] array):
        cdef Py_ssize_t k
        if array is None:
            return
        if array.shape[1] != rows.n_columns:
            raise ValueError("Vectors need one entry per column.")
        self.rows, self.array, self.count = rows, array, array.shape[0]
        self.items = <Vector*>PyMem_Malloc(self.count * sizeof(Vector))
        if self.items == NULL:
            raise MemoryError
        for k in range(self.count):
            self.items[k] = open_vector(rows, &array[k, 0])

    def __dealloc__(self):
        PyMem_Free(self.items)

    cdef void close(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.count):
            close_vector(self.rows, &self.items[k])


cdef double[::1] aligned_zeros(Py_ssize_t size):
    """Start on a cache line: a vector store that straddles two costs double."""
    cdef double[::1] padded = np.zeros(size + CACHE_LINE // 8)
    cdef Py_ssize_t skip = (-<size_t>&padded[0] % CACHE_LINE) // 8
    return padded[skip : skip + size]
