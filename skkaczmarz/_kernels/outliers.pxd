cdef inline double part_of_step(
    double distance, double max_distance, bint shortens
) noexcept nogil:
    """Return the fraction of its step that a row takes under the quantile rule.

    A row beyond ``max_distance`` takes none or, if the rule ``shortens`` such steps,
    as much as leaves the step that long.
    """
    if not distance > max_distance:
        return 1
    return max_distance / distance if shortens else 0
