"""Limits on what a declared shape may make a fit allocate."""

import numpy as np

# A fit returns dense coefficients: 256 MiB for each target at this width.
MAX_COLUMNS = 2**25
# Over all targets and support sizes: 4 GiB of float64.
MAX_COEFFICIENTS = 2**29


def check_sparse_width(n_columns: int, name: str) -> None:
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"{name} has {n_columns} columns, above the limit of {MAX_COLUMNS}: the "
            "coefficients are dense. Drop the empty columns or hash to fewer features."
        )


def check_coefficient_count(n_columns: int, n_targets: int, n_sizes: int = 1) -> None:
    """Refuse, before any work, coefficients above the limit or a cap on memory."""
    count = int(n_columns) * int(n_targets) * int(n_sizes)
    if count > MAX_COEFFICIENTS:
        limit = f"the limit of {MAX_COEFFICIENTS}"
    elif count > MAX_COLUMNS and not _can_allocate(count):
        limit = "the limit of what this process may allocate"
    else:
        return
    sizes = f" and {n_sizes} support sizes" if n_sizes > 1 else ""
    raise ValueError(
        f"{n_columns} columns for {n_targets} target(s){sizes} make {count} dense "
        f"coefficients, above {limit}. Fit fewer at a time, or use fewer columns."
    )


def _can_allocate(count: int) -> bool:
    try:
        np.empty(count)  # takes no time, as no page is touched
    except MemoryError:
        return False
    return True
