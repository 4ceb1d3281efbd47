from cpython.pythread cimport PyThread_type_lock


cdef class Leaders:
    cdef readonly double threshold  # only a value below this is of interest
    cdef double window, jitter
    cdef Py_ssize_t size, n_best, capacity, count
    cdef double* values
    cdef double* objectives  # the values less what the jitter adds
    cdef int* supports
    cdef PyThread_type_lock lock

    cdef void offer(self, const int* support, double value, double excess) noexcept nogil
