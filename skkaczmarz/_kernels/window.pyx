"""Modified Gram–Schmidt under H, on directions d that come with their images H d."""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt

from .simd cimport Loops, active_loops

# A direction that keeps less of its curvature than this, once the earlier ones are
# taken out of it, is mostly rounding.
cdef double MIN_NEW_CURVATURE = 1e-10


def orthonormalise(
    double[:, :, ::1] directions, double[:, :, ::1] images, const double[:, :] curvatures
):
    """Make each group of directions orthonormal in place; a dependent one becomes zero.

    The first two arrays have the shape (n_groups, n_directions, n) and share no memory.
    ``curvatures`` holds dᵀH d from before any direction was taken out of d.
    """
    cdef const Loops* loops = active_loops()
    cdef Py_ssize_t group, new, k, j, n = directions.shape[2]
    cdef double* d
    cdef double* Hd
    cdef double overlap, floor, curvature, factor
    with nogil:
        for group in range(directions.shape[0]):
            for new in range(directions.shape[1]):
                d, Hd = &directions[group, new, 0], &images[group, new, 0]
                floor = MIN_NEW_CURVATURE * fabs(curvatures[group, new])
                for k in range(new):
                    overlap = loops.dot(d, &images[group, k, 0], n)
                    loops.axpy(d, -overlap, &directions[group, k, 0], n)
                    loops.axpy(Hd, -overlap, &images[group, k, 0], n)
                floor = max(floor, DBL_EPSILON * loops.dot(d, d, n))
                curvature = loops.dot(d, Hd, n)
                factor = 1 / sqrt(curvature) if curvature > floor else 0
                for j in range(n):
                    d[j] *= factor
                    Hd[j] *= factor
