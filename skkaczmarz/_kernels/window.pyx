"""Modified Gram–Schmidt under H, on directions d that come with their images H d."""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt

from .simd cimport Loops, active_loops

# A direction that keeps less of its curvature than this, once the earlier ones are
# taken out of it, is mostly rounding.
cdef double MIN_NEW_CURVATURE = 1e-10


def extend(
    double[:, :, :, :] window,
    Py_ssize_t n_added,
    double[:, :, ::1] directions,
    double[:, :, ::1] images,
    const double[:, :] curvatures=None,
):
    """Make directions orthonormal in place, one by one, and add them to the window.

    ``directions`` and ``images`` have the shape (n_groups, n_directions, n). The window
    holds two such arrays, whose last axis is contiguous, and direction number k goes to
    place k modulo their length. A direction that depends on those in the window becomes
    zero. ``curvatures`` holds dᵀH d from before any direction was taken out of d, if
    the caller has done that. H must be scaled to a norm near 1 or more, since a
    curvature under eps ‖d‖² counts as rounding.
    """
    cdef const Loops* loops = active_loops()
    cdef Py_ssize_t group, new, k, j, n = directions.shape[2], size = window.shape[2]
    cdef double* d
    cdef double* Hd
    cdef double overlap, floor, curvature, factor
    with nogil:
        for group in range(directions.shape[0]):
            for new in range(directions.shape[1]):
                d, Hd = &directions[group, new, 0], &images[group, new, 0]
                floor = loops.dot(d, Hd, n) if curvatures is None else curvatures[group, new]
                for k in range(min(n_added + new, size)):
                    overlap = loops.dot(d, &window[1, group, k, 0], n)
                    loops.axpy(d, -overlap, &window[0, group, k, 0], n)
                    loops.axpy(Hd, -overlap, &window[1, group, k, 0], n)
                floor = max(MIN_NEW_CURVATURE * fabs(floor), DBL_EPSILON * loops.dot(d, d, n))
                curvature = loops.dot(d, Hd, n)
                factor = 1 / sqrt(curvature) if curvature > floor else 0
                k = (n_added + new) % size
                for j in range(n):
                    window[0, group, k, j] = d[j] = factor * d[j]
                    window[1, group, k, j] = Hd[j] = factor * Hd[j]
