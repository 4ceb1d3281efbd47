"""The seeded problems of the benchmark of streams."""

import numpy as np

from .recovery import gaussian_matrix

N_ROWS, N_COLUMNS, N_ACTIVE, SNR = 10_000, 1000, 20, 20
WIDE_KINDS = (
    "independent",
    "AR(1) 0.9",
    "log-normal",
    "20 tiny for 3,000 rows",
    "half empty for 500 rows",
    "ten outliers",
)


def with_noise(rng, signal):
    return signal + signal.std() / SNR**0.5 * rng.standard_normal(len(signal))


def powers_of_a_year():
    rng, year = np.random.default_rng(0), np.linspace(2015, 2025, 1000)
    y = ((year - 2020) / 3) ** 3 + 0.05 * rng.standard_normal(len(year))
    return year[:, np.newaxis] ** [1, 2, 3], y


def wide_columns(kind, rng):
    correlation = 0.9 if kind in ("AR(1) 0.9", "log-normal") else 0
    X = gaussian_matrix(N_ROWS + 2000, N_COLUMNS, correlation, rng)
    if kind == "20 tiny for 3,000 rows":
        X[:3000, :20] *= 1e-6
    elif kind == "half empty for 500 rows":
        X[:500, N_COLUMNS // 2 :] = 0
    elif kind == "ten outliers":
        X[rng.integers(N_ROWS, size=10), rng.integers(N_COLUMNS, size=10)] = 1e4
    return np.exp(X) if kind == "log-normal" else X
