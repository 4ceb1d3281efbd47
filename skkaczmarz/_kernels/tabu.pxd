cdef enum:
    # How many of a run's best subsets are remembered, to tell a new one from a revisit.
    N_REMEMBERED = 32


cdef class TabuSearch:
    cdef const double[:, ::1] correlations
    cdef const unsigned char[::1] forced  # by variable
    cdef Py_ssize_t* members  # the variable in each slot of S
    cdef Py_ssize_t* slots  # the slot of each variable, or −1
    cdef Py_ssize_t* locked_until  # the first move that may involve each variable
    cdef Py_ssize_t* best_members
    cdef Py_ssize_t* spare  # a list of variables for a start
    cdef Py_ssize_t[:, ::1] storage
    cdef Py_ssize_t n_variables, n_members, n_optional, n_best, size, work
    cdef readonly Py_ssize_t move  # counts the moves of all runs
    cdef Py_ssize_t leaving, entering
    cdef readonly double explained, record
    cdef double tie
    cdef unsigned long long remembered[N_REMEMBERED]
    cdef Py_ssize_t n_records

    # A subclass provides these.
    cdef void clear(self) noexcept nogil
    cdef int add(self, Py_ssize_t variable) except -1 nogil
    cdef int drop(self, Py_ssize_t variable) except -1 nogil
    cdef double loss(self, Py_ssize_t variable) except? -1 nogil
    cdef int prune_and_fill(self) except -1 nogil
    cdef int swap_if_above(self, double bar) except -1 nogil
    cdef double rounding_bound(self) noexcept nogil

    cdef int add_all(self, const Py_ssize_t* variables, Py_ssize_t count) except -1 nogil
    cdef int prune(self) except -1 nogil
    cdef void take_slot(self, Py_ssize_t variable) noexcept nogil
    cdef void free_slot(self, Py_ssize_t variable) noexcept nogil
    cdef bint may_move(self, Py_ssize_t variable) noexcept nogil
    cdef int count_work(self, Py_ssize_t entries) except -1 nogil
    cdef int begin(self, const Py_ssize_t* variables, Py_ssize_t count) except -1 nogil
    cdef Py_ssize_t draw_subset(self, unsigned long long seed) noexcept nogil
    cdef bint keep_if_best(self) noexcept nogil
    cdef int make_moves(
        self, Py_ssize_t patience, double known, double margin
    ) except -1 nogil
    cdef int confirm_best(self, double tol) except -1 nogil
