"""The seeded problems of the recovery benchmark, and the real data sets."""

import os
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy import signal, sparse
from sklearn import datasets
from sklearn.feature_extraction.image import extract_patches_2d

WIDE_SETS = ("riboflavin", "eyedata", "gasoline", "wheat", "leukemia", "colon")
MAX_EXHAUSTIVE_COLUMNS = 20


def data_folder():
    if "SKKACZMARZ_DATA" not in os.environ:
        raise SystemExit("This table needs SKKACZMARZ_DATA, the folder of real data.")
    return Path(os.environ["SKKACZMARZ_DATA"])


def load(name):
    """Return X, as stored, and y, which is None if the set has none."""
    with np.load(data_folder() / f"{name}.npz") as file:
        y = file.get("y")
        if "X" in file:
            return file["X"], y
        arrays = file["data"], file["indices"], file["indptr"]
        return sparse.csr_array(arrays, shape=tuple(file["shape"])), y


def regression_sets(min_columns):
    """Yield the name, X and y of each real set that has a target."""
    for file in sorted(data_folder().glob("*.npz")):
        if file.name.startswith(("hb_", "nist_", "tall_", "text_", "wide_")):
            X, y = load(file.stem)
            if y is not None and X.shape[1] >= min_columns:
                yield file.stem, X, y


def standardised(X):
    """Return dense columns of mean 0 and variance 1, without the constant ones."""
    X = X.toarray() if sparse.issparse(X) else X
    X = X[:, np.ptp(X, axis=0) > 0]
    X = X - X.mean(axis=0)
    X /= X.std(axis=0)
    return np.ascontiguousarray(X)


def gaussian_matrix(n_rows, n_columns, correlation, rng):
    """Return standard normal columns with an AR(1) correlation."""
    innovations = rng.standard_normal((n_rows, n_columns))
    innovations[:, 1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], innovations, axis=1)


def plant(X, magnitudes, snr, rng):
    """Return y and its coefficients, which have random places and signs."""
    coef = np.zeros(X.shape[1])
    places = rng.choice(len(coef), len(magnitudes), replace=False)
    coef[places] = magnitudes * rng.choice([-1, 1], len(places))
    y = X @ coef
    return y + y.std() / np.sqrt(snr) * rng.standard_normal(len(y)), coef


def synthetic(m, n, correlation, size, kind, snr, rng):
    """Return X, y and its coefficients, whose ``kind`` is "Gaussian" or "±1"."""
    X = gaussian_matrix(m, n, correlation, rng)
    magnitudes = rng.standard_normal(size) if kind == "Gaussian" else np.ones(size)
    return X, *plant(X, magnitudes, snr, rng)


def planted(X, size, snr, rng):
    """Return X, and a y and its coefficients of ±1 on that many columns."""
    return X, *plant(X, np.ones(size), snr, rng)


def power_law(decay, snr, rng):
    """Return X, y and coefficients whose sorted magnitudes decay by that power."""
    X = gaussian_matrix(100, 400, 0, rng)
    return X, *plant(X, np.arange(1.0, 401) ** -decay, snr, rng)


def thin_columns(entries, rng):
    """Return a wide CSR X with that many entries a column, and y from ten columns."""
    X = sparse.random_array((300, 100_000), density=entries / 300, rng=rng).tocsr()
    return X, plant(X, rng.standard_normal(10), 100, rng)[0]


def is_recovered(found, coef):
    return np.linalg.norm(found - coef) <= 1e-4 * np.linalg.norm(coef)


def overcomplete_cosines(side):
    """Return four times as many unit cosine atoms as a square patch has pixels."""
    waves = np.cos(np.pi * np.outer(np.arange(side), np.arange(2 * side)) / (2 * side))
    waves[:, 1:] -= waves[:, 1:].mean(axis=0)
    waves /= np.linalg.norm(waves, axis=0)
    return np.kron(waves, waves)


def image_patches(side, count, seed):
    """Return centred patches of scikit-learn's photograph of China, as columns."""
    grey = datasets.load_sample_image("china.jpg").mean(axis=2) / 255
    patches = extract_patches_2d(
        grey, (side, side), max_patches=count, random_state=seed
    )
    Y = patches.reshape(count, -1).T
    return Y - Y.mean(axis=0)


def small_tables(rng):
    """Yield named real tables; of a wider one, some columns drawn at random."""
    yield "diabetes", *datasets.load_diabetes(return_X_y=True, scaled=False)
    for name in ("wine", "breast_cancer"):
        table = getattr(datasets, f"load_{name}")().data
        yield name, _some_columns(table[:, 1:], rng), table[:, 0]
    names = ["california", "abalone", "wine_white", "diamonds", "ames", "tecator"]
    wide = [f"wide_{name}" for name in ("eyedata", "gasoline")]
    for name in [*(f"tall_{name}" for name in names), *wide, "nist_longley"]:
        X, y = load(name)
        yield name.partition("_")[2], _some_columns(X, rng), y


def _some_columns(X, rng):
    return X[:, np.sort(rng.permutation(X.shape[1])[:MAX_EXHAUSTIVE_COLUMNS])]


def exhaustive_optima(X, y, sizes):
    """Yield the least residual sum of squares of any subset of each size."""
    factor = np.linalg.qr(np.column_stack([standardised(X), y - y.mean()]), mode="r")
    n, least = factor.shape[1] - 1, np.inf
    for size in sizes:
        subsets = [(*subset, n) for subset in combinations(range(n), min(size, n))]
        triangles = np.linalg.qr(factor[:, subsets].transpose(1, 0, 2), mode="r")
        pivots = np.abs(np.diagonal(triangles, axis1=1, axis2=2))
        independent = pivots[:, :-1].min(axis=1) > 1e-9 * np.sqrt(len(X))
        least = pivots[independent, -1].min(initial=least)
        yield least**2
