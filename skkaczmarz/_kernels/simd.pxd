cdef extern from "simd.h" nogil:
    enum: TILE, FLOAT_PADDING, DOUBLE_PADDING, SLICES
    void PREFETCH(const void*)
    void PREFETCH_TO_L1(const void*)

    ctypedef struct StoredRow:
        const char* values
        const int* columns
        Py_ssize_t value_bytes

    ctypedef struct SliceBox:
        const double* lower
        const double* upper
        Py_ssize_t lower_step
        Py_ssize_t upper_step
        double* excess

    ctypedef struct Pair:
        double first
        double second

    void add_multiple(Pair*, double, const Pair*)

    ctypedef struct Factor:
        const double* gram
        Py_ssize_t gram_stride
        int* columns
        double* rows
        Py_ssize_t stride, n_rows, n_open, n_targets
        double* pivots
        double* products
        double objective

    ctypedef struct Loops:
        double (*dot)(const double*, const double*, Py_ssize_t) noexcept nogil
        void (*axpy)(double*, double, const double*, Py_ssize_t) noexcept nogil
        void (*spread4)(
            double**, const double*, const double*, Py_ssize_t
        ) noexcept nogil
        void (*weigh)(
            const double*, const double*, double, const double*, double*, double*,
            Py_ssize_t,
        ) noexcept nogil
        void (*axpy_extremes)(
            double*, double, const double*, const double*, double, double*, double*,
            Py_ssize_t,
        ) noexcept nogil
        double (*standardise)(
            const void*, int, const double*, const double*, double*, Py_ssize_t,
            const void*,
        ) noexcept nogil
        void (*moments4)(
            const void**, int, const double*, const double*, double*, Py_ssize_t
        ) noexcept nogil
        void (*norms4)(
            const void**, int, const double*, const double*, double*, Py_ssize_t
        ) noexcept nogil
        void (*dot4)(
            const void**, int, const double*, const double*, int, double*, Py_ssize_t
        ) noexcept nogil
        void (*axpy4)(
            const void**, int, const double*, const double*, int, double*, Py_ssize_t
        ) noexcept nogil
        void (*multiply4)(
            const double*, Py_ssize_t, Py_ssize_t, const double*, double*, Py_ssize_t,
            Py_ssize_t,
        ) noexcept nogil
        void (*project_floats)(
            const float*, float, const float*, float*, Py_ssize_t, const float*
        ) noexcept nogil
        int lanes
        void (*complex_dot)(
            const double*, const double*, double*, Py_ssize_t
        ) noexcept nogil
        void (*complex_axpy)(
            double*, const double*, const double*, Py_ssize_t
        ) noexcept nogil
        void (*complex_weigh)(
            const double*, const double*, double, double*, Py_ssize_t
        ) noexcept nogil
        void (*squared_moduli)(const double*, double*, Py_ssize_t) noexcept nogil
        void (*real_part_axpy)(
            double*, const double*, const double*, Py_ssize_t
        ) noexcept nogil
        void (*scale_floats)(const float*, double, double*, Py_ssize_t) noexcept nogil
        double (*sparse_dot)(
            const double*, const int*, const double*, Py_ssize_t, const StoredRow*
        ) noexcept nogil
        void (*sparse_axpy)(
            double*, double, const double*, const int*, double, double, Py_ssize_t
        ) noexcept nogil
        void (*slices_dot)(
            const double*, const int*, const double*, double*, Py_ssize_t,
            const StoredRow*,
        ) noexcept nogil
        void (*slices_axpy)(
            double*, const double*, const double*, const int*, const SliceBox*,
            Py_ssize_t,
        ) noexcept nogil
        void (*reduced_row)(
            const Factor*, Py_ssize_t, double*, Py_ssize_t
        ) noexcept nogil
        int (*eliminate_last)(Factor*) noexcept nogil
        Py_ssize_t (*least_gain)(const Factor*, double, double*, double*) noexcept nogil
        Py_ssize_t (*next_pair)(const Factor*, double, Py_ssize_t, double*) noexcept nogil
        Py_ssize_t (*raise_gains)(
            double*, const double*, const double*, const double*, double, double, double,
            double, Py_ssize_t,
        ) noexcept nogil


cdef const Loops* active_loops() noexcept nogil
