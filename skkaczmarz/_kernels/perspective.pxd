from .simd cimport Factor, Loops

cdef enum:
    # Work is counted in multiplications of the vector loops. Reading an entry from a
    # scattered place takes as long as this many.
    GATHER_WORK = 8
    # The same for a step that waits for a root or a division, or ends a short loop.
    STEP_WORK = 200


cdef class PerspectiveBound:
    cdef readonly double ridge
    cdef long long work
    cdef const Loops* loops
    cdef Factor* node
    cdef const int* candidates
    cdef Py_ssize_t n_rows
    cdef double[:, ::1] coef  # x, by variable and target, as the last node left it
    cdef double[:, ::1] slack  # s, by target and place
    cdef double[::1] levels  # τ, for each number of variables left to take
    cdef double[::1] debts  # likewise, by how much the bound's work exceeds its savings
    cdef double[::1] squares  # ‖s[j]‖², by place
    cdef Py_ssize_t[::1] slots  # where each place's row of C is kept, or −1

    cdef Py_ssize_t screen(
        self, Factor* node, const int* candidates, Py_ssize_t n_left, double threshold,
        long long max_work, int* kept,
    ) noexcept nogil
    cdef double descend(
        self, Py_ssize_t n_left, double threshold, long long max_work
    ) noexcept nogil
    cdef void move(self, Py_ssize_t place, Py_ssize_t target, double step) noexcept nogil
    cdef double sweep(self, double level) noexcept nogil
    cdef double bound(self, double level, Py_ssize_t n_left) noexcept nogil
