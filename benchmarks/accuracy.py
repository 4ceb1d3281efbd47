"""Errors of default least-squares fits on the real data sets, the worst of some seeds.

SKKACZMARZ_DATA=<folder> python benchmarks/accuracy.py
"""

import numpy as np
from problems.recovery import data_folder, load
from scipy import sparse
from timing import print_header, print_row

from skkaczmarz import KaczmarzRegressor

SEEDS = range(3)
ALPHAS = (1e-6, 1.0, 1e6)
# Singular values below this fraction of the largest are rounding.
RANK_CUTOFF = 1e-13


def fits(X, y, **parameters):
    return [KaczmarzRegressor(random_state=s, **parameters).fit(X, y) for s in SEEDS]


def relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def compare_with_svd(name, X, y):
    A = X.astype(np.float64).toarray() if sparse.issparse(X) else X
    A, b = A - A.mean(axis=0), y - y.mean()
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    kept = s > RANK_CUTOFF * s[0]

    def exact(alpha):
        return (b @ U[:, kept] * s[kept] / (s[kept] ** 2 + alpha)) @ Vt[kept]

    def coef_error(models):
        return max(relative_error(m.coef_, exact(m.alpha)) for m in models)

    models = fits(X, y)
    ridges = [KaczmarzRegressor(alpha=a, random_state=0).fit(X, y) for a in ALPHAS]
    fit_error = max(np.linalg.norm(A @ (m.coef_ - exact(0))) for m in models)
    errors = fit_error / np.linalg.norm(b), coef_error(models), coef_error(ridges)
    shape, rounds = "{:,} × {:,}".format(*X.shape), max(m.n_iter_ for m in models)
    print_row(name, shape, rounds, *(f"{error:.0e}" for error in errors))


def count_certified_digits(data):
    fit_intercept = bool(data["fit_intercept"])
    size = len(data["coef_certified"]) + fit_intercept
    certified = np.append(data["coef_certified"], data["intercept_certified"])[:size]
    models = fits(data["X"], data["y"], fit_intercept=fit_intercept, tol=1e-15)
    found = np.array([np.append(m.coef_, m.intercept_)[:size] for m in models])
    return -np.log10(max(np.abs(found / certified - 1).max(), 1e-15))


def main():
    paths = sorted(data_folder().glob("*.npz"))
    digits = {}
    columns = "Data", "Shape", "Rounds", "Fitted values", "Coefficients", "With `alpha`"
    print_header("Errors against the SVD", *columns)
    for path in paths:
        data, name = np.load(path), path.stem.partition("_")[2]
        if "coef_certified" in data:
            digits[name] = f"{count_certified_digits(data):.1f}"
        elif "y" in data:
            compare_with_svd(name, *load(path.stem))
    print_header("Certified digits with tol=1e-15", *digits)
    print_row(*digits.values())


if __name__ == "__main__":
    main()
