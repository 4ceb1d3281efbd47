"""Systems for the row-action benchmarks. Each function returns A, b and x."""

import numpy as np
from scipy import sparse


def _with_solution(A, rng, transform=np.asarray):
    x = np.zeros(A.shape[1])
    x[rng.choice(len(x), 20, replace=False)] = transform(rng.standard_normal(20))
    return A, A @ x, x


def gaussian_system(n_rows=1000, n_columns=200, seed=0):
    rng = np.random.default_rng(seed)
    return _with_solution(rng.standard_normal((n_rows, n_columns)), rng)


def coherent():
    """Entries between 0.8 and 1, so that the rows are nearly parallel."""
    rng = np.random.default_rng(0)
    return _with_solution(rng.uniform(0.8, 1, (1000, 200)), rng)


def non_negative():
    """Too few rows to fix x, unless it is known to be sparse or non-negative."""
    rng = np.random.default_rng(0)
    return _with_solution(rng.standard_normal((140, 200)), rng, abs)


def corrupted():
    """A seventh of b is off by 50."""
    A, b, x = gaussian_system(2000, 100)
    b[::7] += 50
    return A, b, x


def short_rows(n_rows, n_columns):
    """A CSR matrix with 20 entries a row, and a dense solution."""
    rng = np.random.default_rng(0)
    columns = rng.integers(n_columns, size=20 * n_rows)
    parts = rng.standard_normal(len(columns)), columns, 20 * np.arange(n_rows + 1)
    A, x = sparse.csr_array(parts, (n_rows, n_columns)), rng.standard_normal(n_columns)
    A.sum_duplicates()
    return A, A @ x, x
