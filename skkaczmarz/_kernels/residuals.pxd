# What the passes over X share. ``weights=None`` means unit weights.

cdef inline double weight_of(const double[::1] weights, Py_ssize_t i) noexcept nogil:
    return 1 if weights is None else weights[i]


cdef inline double weighted_residual(
    const double[::1] weights,
    const double[:, ::1] targets,
    Py_ssize_t i,
    Py_ssize_t k,
    double fitted,
    double* squares,
) noexcept nogil:
    cdef double weight = weight_of(weights, i)
    cdef double residual = (targets[i, k] if k < targets.shape[1] else 0) - fitted
    if weight == 0:  # the residual of a deleted row may have overflowed
        return 0
    squares[0] += weight * residual * residual
    return weight * residual
