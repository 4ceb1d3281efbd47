"""The figures of docs/classification.md.

    python benchmarks/classification.py [TABLE ...]

The tables are supports, speed, growth, ebic and prediction; the default is all of them.
Both packages get standardised columns, since abess has no penalty that ignores units.
"""

import sys
import warnings
from functools import partial
from itertools import combinations
from math import comb

import abess
import numpy as np
from problems.classification import other_tables, tuning_tables, wide_tables
from problems.recovery import standardised
from scipy.special import expit
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from timing import (
    describe_hardware,
    median_ratio,
    peak_bytes,
    print_header,
    print_row,
    time_in_turn,
    two_digits,
)

from skkaczmarz import SparseKaczmarzClassifier

Classifier = partial(SparseKaczmarzClassifier, random_state=0)
# On standardised columns, this penalty gives abess exactly our default objective.
Abess = partial(abess.LogisticRegression, alpha=[0.5])
FAMILIES = {"tuned on": tuning_tables, "others": other_tables, "wide": wide_tables}
SIZES = range(2, 9)
# A size is enumerated if its subsets times the rows are at most this many.
MAX_ENUMERATED = 10**6
# The tables for prediction are cut to this many rows, which keeps the peers quick.
MAX_PREDICTED_ROWS = 1000


def objective(X, y, columns):
    """Return the least deviance + ‖coef‖² on these columns, by Newton's method."""
    A, penalty = np.c_[X[:, columns], np.ones(len(y))], np.r_[np.ones(len(columns)), 0]

    def value(b):
        return 2 * np.logaddexp(0, (1 - 2 * y) * (A @ b)).sum() + penalty @ b**2

    b, now, last = np.zeros(len(penalty)), 2 * len(y) * np.log(2), np.inf
    while last - now > 1e-11 * now:
        p, last = expit(A @ b), now
        hessian = (A.T * (p * (1 - p))) @ A + np.diag(penalty)
        step = np.linalg.solve(hessian, (y - p) @ A - penalty * b)
        while (now := value(b + step)) > last * (1 + 1e-12):
            step /= 2
        b += step
    return now


def supports():
    print_header(
        "Supports at sizes 2 to 8: our objective over that of the other support",
        *("Tables", "Optimum of enumeration", "Fits", "Below abess", "0.1% above"),
        *("Least", "Greatest"),
    )
    for family, tables in FAMILIES.items():
        ratios, optimal = [], []
        for _, X, y in tables():
            X = standardised(X)
            loss, (m, n) = partial(objective, X, y), X.shape
            for k in (k for k in SIZES if k < n):
                ours = loss(np.flatnonzero(Classifier(k).fit(X, y).support_))
                peer = Abess(support_size=[k]).fit(X, y)
                ratios.append(ours / loss(np.flatnonzero(peer.coef_)))
                if comb(n, k) * m <= MAX_ENUMERATED:
                    least = min(map(loss, combinations(range(n), k)))
                    optimal.append(ours <= least * (1 + 1e-9))
        ratios = np.array(ratios)
        print_row(
            *(family, f"{sum(optimal)} of {len(optimal)}", len(ratios)),
            *(np.sum(ratios < 1 - 1e-9), np.sum(ratios > 1.001)),
            *(f"{ratios.min():.3f}", f"{ratios.max():.4f}"),
        )


def time_both(X, y, k):
    models = Abess(support_size=[k]), Classifier(k)
    return time_in_turn([partial(model.fit, X, y) for model in models], 1)[0]


def speed():
    print_header(
        "Speed at sizes 3 and 7, as a multiple of abess's",
        *("Tables", "Geometric mean", "Least", "Greatest"),
    )
    for family, tables in FAMILIES.items():
        ratios = [
            median_ratio(time_both(standardised(X), y, k), 0, 1)
            for _, X, y in tables()
            for k in (3, 7)
            if k < X.shape[1]
        ]
        mean = np.exp(np.mean(np.log(ratios)))
        print_row(family, *map(two_digits, (mean, min(ratios), max(ratios))))


def planted(n_rows, n_columns, seed):
    """Return Gaussian X, and a y whose first four coefficients are ±1."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, n_columns))
    return X, (rng.random(n_rows) < expit(X[:, :4] @ [1, -1, 1, -1])).astype(int)


def growth():
    print_header(
        "6 of 80 Gaussian columns", "Rows", "Seconds", "abess's", "Memory over X's"
    )
    for n_rows in 20_000, 200_000:
        X, y = planted(n_rows, 80, 0)
        theirs, ours = time_both(X, y, 6)[0]
        memory = peak_bytes(partial(Classifier(6).fit, X, y)) / X.nbytes
        print_row(f"{n_rows:,}", *map(two_digits, (ours, theirs, memory)))


def ebic():
    print_header("Exact supports in 100 problems of 600×80", "ebic", "bic")
    problems, counts = [planted(600, 80, seed) for seed in range(100)], []
    for name in "ebic", "bic":
        fits = (Classifier(name).fit(X, y) for X, y in problems)
        counts.append(
            sum(fit.support_[:4].all() and fit.support_size_ == 4 for fit in fits)
        )
    print_row(*counts)


def predictors(n_columns):
    sizes = [k for k in (0, 1, 2, 3, 5, 8, 12, 20) if k < n_columns]
    validation = {"scoring": "neg_log_loss", "cv": 3}
    # scikit-learn 1.8 replaced penalty by l1_ratios.
    default = LogisticRegressionCV().get_params().get("penalty")
    l1 = {"penalty": "l1"} if default == "l2" else {"l1_ratios": [1]}
    strengths = np.geomspace(1e-2, 10, 10)
    return {
        "ebic": Classifier("ebic"),
        "GridSearchCV": GridSearchCV(
            Classifier(), {"support_size": sizes}, **validation
        ),
        "ℓ1": LogisticRegressionCV(
            Cs=strengths, solver="liblinear", **l1, **validation
        ),
        "abess": Abess(support_size=sizes, cv=3),
    }


def held_out(X, y):
    """Return each predictor's mean log loss on three folds, and its mean columns."""
    results = []
    for train, test in StratifiedKFold(3, shuffle=True, random_state=0).split(X, y):
        Z = X[:, np.ptp(X[train], axis=0) > 0]
        Z = (Z - Z[train].mean(axis=0)) / Z[train].std(axis=0)
        for model in predictors(Z.shape[1]).values():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)
                model.fit(Z[train], y[train])
            fitted = getattr(model, "best_estimator_", model)
            p = expit(Z[test] @ fitted.coef_.ravel() + fitted.intercept_)
            results.append((log_loss(y[test], p), np.count_nonzero(fitted.coef_)))
    return np.reshape(results, (3, -1, 2)).mean(axis=0)


def prediction():
    print_header(
        "Held-out log loss (columns), as geometric (arithmetic) means",
        *("Tables", *predictors(1)),
    )
    for family, tables in FAMILIES.items():
        results = []
        for _, X, y in tables():
            rows = np.random.default_rng(0).permutation(len(y))[:MAX_PREDICTED_ROWS]
            results.append(held_out(X[rows], y[rows]))
        losses, counts = np.transpose(results)
        means = zip(
            np.exp(np.log(losses).mean(axis=1)), counts.mean(axis=1), strict=True
        )
        print_row(family, *(f"{loss:.3f} ({count:.1f})" for loss, count in means))


if __name__ == "__main__":
    TABLES = {f.__name__: f for f in (supports, speed, growth, ebic, prediction)}
    print(describe_hardware("abess"))
    for name in sys.argv[1:] or TABLES:
        TABLES[name]()
