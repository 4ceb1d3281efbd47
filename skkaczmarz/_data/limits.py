"""Limits on what a declared shape may make a fit allocate."""

import numpy as np

# A fit returns dense coefficients: 256 MiB for each target at this width.
MAX_COLUMNS = 2**25
# Over all targets and support sizes: 4 GiB of float64.
MAX_COEFFICIENTS = 2**29
# A stream's square factor takes 2 GiB at this order.
MAX_FACTOR_ORDER = 2**14
# A call of partial_fit holds about this many arrays of the factor's size at once.
FACTOR_COPIES = 8
# Up to this many numbers, allocation is not worth a test.
FEW_NUMBERS = 2**25


def check_sparse_width(n_columns: int, name: str) -> None:
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"{name} has {n_columns} columns, above the limit of {MAX_COLUMNS}: the "
            "coefficients are dense. Drop the empty columns or hash to fewer features."
        )


def check_coefficient_count(n_columns: int, n_targets: int, n_sizes: int = 1) -> None:
    """Refuse, before any work, coefficients above the limit or a cap on memory."""
    count = int(n_columns) * int(n_targets) * int(n_sizes)
    # Each model also has its intercepts and, on a path, its size and its position.
    needed = count + int(n_sizes) * (int(n_targets) + 2)
    limit = _broken_limit(count, MAX_COEFFICIENTS, needed)
    if limit is None:
        return
    sizes = f" and {n_sizes} support sizes" if n_sizes > 1 else ""
    raise ValueError(
        f"{n_columns} columns for {n_targets} target(s){sizes} make {count} dense "
        f"coefficients, above {limit}. Fit fewer at a time, or use fewer columns."
    )


def check_factor_size(n_columns: int, n_targets: int = 0) -> None:
    """Refuse a stream's triangular factor of so many columns of X and of y."""
    order = int(n_columns) + int(n_targets)
    limit = _broken_limit(order, MAX_FACTOR_ORDER, FACTOR_COPIES * order**2)
    if limit is not None:
        raise ValueError(
            f"partial_fit would keep a square factor of {order} columns, above "
            f"{limit}. It grows with support_size and with the number of targets. "
            "Lower those, or use fit, which reads memory maps and Dask arrays."
        )


def _broken_limit(size: int, largest: int, n_numbers: int) -> str | None:
    """Name the limit that the size, or the numbers that it takes, would break."""
    if size > largest:
        return f"the limit of {largest}"
    if not can_allocate(n_numbers):
        return "the limit of what this process may allocate"
    return None


def can_allocate(count: int) -> bool:
    """Tell whether this process may take so many more float64 numbers."""
    try:
        if count > FEW_NUMBERS:
            np.empty(count)  # takes no time, as no page is touched
    except MemoryError:
        return False
    return True
