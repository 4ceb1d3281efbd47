"""Tables as users build them, with several awkward features at once.

``draw_table(seed)`` chooses the features at random, and ``draw_table(seed, heavy=True,
far_units=False)`` fixes some of them. ``CONTAINERS[name](table.X)`` stores the result.
Every dependency among the columns is exact, so that the rank is not a matter of taste.
"""

import tempfile
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

# The chance that a table has each feature.
FEATURES = {
    "large": 0.4,  # A factor has so many levels that sparse methods pay.
    "wide": 0.15,  # There are more columns than rows.
    "nested": 0.5,  # A second factor groups the levels of the first.
    "chained": 0.25,  # Another does too, but some rows move to the next group.
    "crossed": 0.5,  # Two small factors are independent of the first.
    "offsets": 0.6,  # Some numbers are far from zero: years, heights, times or ones.
    "duplicates": 0.35,  # Some columns recur, doubled or negated.
    "heavy": 0.2,  # One row outweighs the others, as a constraint does.
    "far_units": 0.25,  # The units of the columns are up to 1e40 apart.
    "weights": 0.4,  # The rows have weights, some of them zero.
}


@dataclass
class Table:
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    features: set[str]


def draw_table(seed, n_targets=None, **fixed):
    """Return a dense table. Keywords switch the named ``FEATURES`` on or off."""
    assert fixed.keys() <= FEATURES.keys()
    rng = np.random.default_rng(seed)
    drawn = {name: rng.random() < chance for name, chance in FEATURES.items()}
    features = {name for name, present in (drawn | fixed).items() if present}
    n_levels = rng.integers(420, 520) if "large" in features else rng.integers(4, 40)
    m = n_levels + 2 if "wide" in features else n_levels * rng.integers(2, 5) + 20

    X = np.hstack(_factors(rng, m, n_levels, features) + _numbers(rng, m, features))
    if "duplicates" in features:
        copied = rng.choice(X.shape[1], rng.integers(1, min(X.shape[1], 40)))
        X = np.hstack([X, X[:, copied] * rng.choice([1, 2, -1], len(copied))])
    X = X[:, rng.permutation(X.shape[1])] if rng.random() < 0.3 else X

    shape = () if n_targets is None else (n_targets,)
    spreads = np.where(np.ptp(X, axis=0) > 0, np.ptp(X, axis=0), np.inf)
    y = (X - X[0]) / spreads @ rng.normal(0.5, 1, (X.shape[1], *shape))
    y += 3 + rng.choice([0, 1e-3, 0.3]) * rng.standard_normal(y.shape)

    weights = None
    if "weights" in features:
        weights = rng.lognormal(size=m) * (rng.random(m) > 0.05)
    if "heavy" in features:
        row, factor = rng.integers(m), 2.0 ** rng.integers(10, 28)
        if weights is None:
            X[row], y[row] = factor * X[row], factor * y[row]
        else:
            weights[row] = factor**2
    if "far_units" in features:
        X = X * _units(rng, X)
    return Table(X, y, weights, features)


def _factors(rng, m, n_levels, features):
    unit = rng.permutation(m) % n_levels
    codes = [unit]
    if "nested" in features:
        codes.append(unit // 3)
    if "chained" in features:
        codes.append(unit // 4 + (rng.random(m) < 0.2))
    if "crossed" in features:
        codes += [rng.integers(n, size=m) for n in (2, rng.integers(3, 12))]
    return [1.0 * (code[:, np.newaxis] == np.unique(code)) for code in codes]


def _numbers(rng, m, features):
    columns = list(rng.standard_normal((rng.integers(1, 4), m)))
    if "offsets" in features:
        year, height = rng.integers(2000, 2025, m), rng.normal(170, 10, m)
        time = 1.7e9 + rng.integers(10**6, size=m)
        chosen = rng.permutation([year, height, time, np.ones(m)])
        columns += list(chosen[: rng.integers(1, 5)])
    return [np.transpose(columns)]


def _units(rng, X):
    """Rounding would blur a dependency among numbers, so they get powers of two."""
    units = 10 ** (rng.choice([3, 8, 20]) * rng.uniform(-1, 1, X.shape[1]))
    is_code = np.isin(X, [0, 1]).all(axis=0)
    return np.where(is_code, units, 2 ** np.log2(units).round())


def _unsorted_csr(X):
    flipped = sparse.csr_array(X[:, ::-1])
    parts = flipped.data, X.shape[1] - 1 - flipped.indices, flipped.indptr
    return sparse.csr_array(parts, shape=X.shape)


def _coo_with_duplicates(X):
    half = sparse.coo_array(X / 2)
    places = np.tile(half.row, 2), np.tile(half.col, 2)
    return sparse.coo_array((np.tile(half.data, 2), places), shape=X.shape)


def _memory_map(X):
    with tempfile.TemporaryFile() as file:
        mapped = np.memmap(file, X.dtype, "w+", shape=X.shape, order="F")
    mapped[:] = X
    return mapped


def _dask(X):
    import dask.array as da

    return da.from_array(X, chunks=(len(X) // 3 + 1, -1))


def _polars(X):
    import polars as pl

    return pl.DataFrame(X, orient="row")


# Dask and polars are imported on use, since .ci/arm and .ci/windows run without them.
CONTAINERS = {
    "array": np.asarray,
    "csr": sparse.csr_array,
    "fortran": np.asfortranarray,
    "csc matrix": sparse.csc_matrix,
    "pandas": pd.DataFrame,
    "unsorted csr": _unsorted_csr,
    "polars": _polars,
    "coo with duplicates": _coo_with_duplicates,
    "memory map": _memory_map,
    "dask": _dask,
    "sparse dask": lambda X: _dask(X).map_blocks(sparse.csr_matrix),
}
