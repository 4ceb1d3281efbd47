"""The best supports that a branch and bound has met, which its threads share."""

cimport cython
from cpython.pythread cimport (
    WAIT_LOCK,
    PyThread_acquire_lock,
    PyThread_allocate_lock,
    PyThread_free_lock,
    PyThread_release_lock,
)
from libc.math cimport INFINITY
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy


@cython.final
cdef class Leaders:
    """Supports in the order of their values: objectives with ``jitter`` on H's diagonal.

    Beyond ``n_best`` there is room for those within ``window``, which may be ties.
    """

    def __cinit__(self, size, n_best, capacity, threshold, window, jitter):
        self.size, self.n_best, self.capacity = size, n_best, capacity
        self.threshold, self.window, self.jitter = threshold, window, jitter
        self.values = <double*> calloc(capacity, (2 + size) * sizeof(double))
        self.lock = PyThread_allocate_lock()
        if self.values == NULL or self.lock == NULL:
            raise MemoryError
        self.objectives = self.values + self.capacity
        self.supports = <int*> (self.objectives + self.capacity)

    def __dealloc__(self):
        free(self.values)
        if self.lock != NULL:
            PyThread_free_lock(self.lock)

    def entries(self):
        """List the objective and the support of each that is, or may tie with, a best."""
        cdef Py_ssize_t i, j, size = self.size
        with nogil:
            PyThread_acquire_lock(self.lock, WAIT_LOCK)
        try:
            highest = self.values[max(min(self.n_best, self.count) - 1, 0)] + self.window
            return [
                (self.objectives[i], [self.supports[i * size + j] for j in range(size)])
                for i in range(self.count)
                if self.values[i] <= highest
            ]
        finally:
            PyThread_release_lock(self.lock)

    cdef void offer(self, const int* support, double value, double excess) noexcept nogil:
        """Take in a support whose value the jitter has raised by ``excess``.

        A large excess is not well known, so no more than the window is taken off.
        """
        cdef Py_ssize_t i, size = self.size, n_bytes = self.size * sizeof(int)
        cdef double last, worst = -INFINITY
        PyThread_acquire_lock(self.lock, WAIT_LOCK)
        if value < self.threshold:
            self.count = min(self.count + 1, self.capacity)
            i = self.count - 1
            while i and self.values[i - 1] > value:
                self.values[i] = self.values[i - 1]
                self.objectives[i] = self.objectives[i - 1]
                memcpy(self.supports + i * size, self.supports + (i - 1) * size, n_bytes)
                i -= 1
            memcpy(self.supports + i * size, support, n_bytes)
            self.values[i], self.objectives[i] = value, value - min(excess, self.window)
            if self.count >= self.n_best:
                last = self.values[self.n_best - 1]
                self.threshold = min(self.threshold, last + self.window)
            if self.count == self.capacity:
                # Ties can be countless, so from now on only a real gain is of interest.
                for i in range(self.count):
                    worst = max(worst, self.objectives[i])
                self.threshold = min(self.threshold, worst - self.jitter)
        PyThread_release_lock(self.lock)
