"""The seeded problem of the benchmark of large data."""

import numpy as np

N_ACTIVE, SNR = 20, 20


def write_problem(folder, n_chunks, chunk_rows, n_columns):
    """Save Gaussian X and a noisy y that depends on ``N_ACTIVE`` of its columns."""
    rng = np.random.default_rng(0)
    coef = np.zeros(n_columns)
    coef[rng.choice(n_columns, N_ACTIVE, replace=False)] = rng.uniform(1, 2, N_ACTIVE)
    shape = (n_chunks * chunk_rows, n_columns)
    X = np.lib.format.open_memmap(folder / "X.npy", "w+", np.float64, shape)
    for chunk in np.split(X, n_chunks):
        rng.standard_normal(out=chunk)
    noise = rng.normal(scale=np.linalg.norm(coef) / SNR**0.5, size=len(X))
    np.save(folder / "y.npy", X @ coef + noise)
    X.flush()
