"""The timed tables of the recovery benchmark: many targets, and cross-validation."""

import warnings
from functools import partial

import numpy as np
from problems.recovery import image_patches, overcomplete_cosines, synthetic
from sklearn.linear_model import orthogonal_mp_gram
from sklearn.model_selection import GridSearchCV
from timing import median_ratio, print_header, print_row, time_in_turn

from skkaczmarz import SparseKaczmarzRegressor, SparseKaczmarzRegressorCV


def our_codes(D, Y, size, **options):
    model = SparseKaczmarzRegressor(
        size, fit_intercept=False, random_state=0, **options
    )
    return model.fit(D, Y).coef_.T


def omp_codes(D, Y, size):
    with warnings.catch_warnings():  # it warns when it ends early
        warnings.simplefilter("ignore", RuntimeWarning)
        return orthogonal_mp_gram(D.T @ D, D.T @ Y, n_nonzero_coefs=size)


def coding(seeds):
    """Patches of a photograph, each on a few atoms of a dictionary."""
    columns = "Dictionary", "Patches", "k", "alpha", "Speed", "Residual norm"
    print_header("Sparse coding, over OMP", *columns, "Largest coefficient", "OMP's")
    for side, n_patches, size, alpha in [
        (8, 2000, 8, 0),
        (8, 2000, 8, 1e-3),
        (16, 500, 16, 0),
    ]:
        D, Y = overcomplete_cosines(side), image_patches(side, n_patches, seeds[0])
        calls = partial(our_codes, alpha=alpha), omp_codes
        seconds, codes = time_in_turn([partial(f, D, Y, size) for f in calls], 3)
        own, peer = (np.linalg.norm(Y - D @ code) for code in codes)
        ratios = f"{median_ratio(seconds, 1, 0):.1f}×", f"{own / peer:.3f}"
        largest = (f"{np.abs(code).max():.2g}" for code in codes)
        print_row("{}×{}".format(*D.shape), n_patches, size, alpha, *ratios, *largest)


def cv_speed(seeds):
    """Twenty sizes and five folds, on one problem for every 20 seeds."""
    columns = "CV, s", "Grid, s", "Speed-up", "CV, held-out R²", "Grid, held-out R²"
    print_header("SparseKaczmarzRegressorCV and GridSearchCV", "Problem", *columns)
    sizes = list(range(1, 21))
    for m, n, correlation in [(100, 400, 0.5), (1000, 100, 0.8)]:
        records = []
        for seed in seeds[::20]:
            rng = np.random.default_rng(seed)
            X, y, _ = synthetic(m + 2000, n, correlation, 10, "Gaussian", 10, rng)
            single = SparseKaczmarzRegressor(random_state=seed)
            models = (
                SparseKaczmarzRegressorCV(sizes, random_state=seed),
                GridSearchCV(single, {"support_size": sizes}),
            )
            calls = [partial(model.fit, X[:m], y[:m]) for model in models]
            (seconds,), _ = time_in_turn(calls, 1)
            records.append((seconds, [model.score(X[m:], y[m:]) for model in models]))
        times, scores = np.mean(records, axis=0)
        cells = *times.round(2), f"{times[1] / times[0]:.1f}×", *scores.round(3)
        print_row(f"{m}×{n}, AR(1) {correlation}", *cells)
