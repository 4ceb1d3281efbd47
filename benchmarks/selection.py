"""Choosing variables in pipelines: groups, criteria, penalties, and speed beside abess.

    python benchmarks/selection.py [TABLE ...]

prints Markdown tables.
"""

import argparse
from functools import partial

import abess
import numpy as np
from problems.recovery import gaussian_matrix
from problems.selection import (
    MAX_VARIABLES,
    MIXED_TABLES,
    SMALL_TABLES,
    GroupFits,
    cell_lines,
    encode,
    load_frame,
    load_table,
)
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from timing import (
    describe_hardware,
    median_ratio,
    print_header,
    print_row,
    time_in_turn,
    two_digits,
)

from skkaczmarz import SparseKaczmarzRegressor, SparseKaczmarzRegressorCV

# Residual sums of squares within this factor count as equal.
SAME = 1 + 1e-8


def our_groups(frame, y, size, seed):
    X, labels = encode(frame)
    model = SparseKaczmarzRegressor(size, feature_groups=labels, random_state=seed)
    return model.fit(X, y).selected_groups_


def encode_for_abess(frame):
    """Return groups of adjacent, independent columns, their names and numbers."""
    X, labels = encode(frame, full=False)
    varies = np.ptp(X, axis=0) > 0
    X, labels = StandardScaler().fit_transform(X[:, varies]), labels[varies]
    return X, labels, np.append(0, (labels[1:] != labels[:-1]).cumsum())


def abess_groups(frame, y, size, seed):
    X, labels, numbers = encode_for_abess(frame)
    model = abess.LinearRegression(support_size=[size], group=numbers)
    return np.unique(labels[model.fit(X, y).coef_ != 0])


def groups():
    """Sizes 1 to 5 among at most 20 random variables, and 1 to 10 among all."""
    optimal = "Ours optimal of 5", "abess optimal of 5"
    ratios = "RSS over abess's, worst", "RSS over abess's, best"
    print_header("Groups", "Table", "Variables", "Columns", *optimal, *ratios)
    for seed, table in enumerate(MIXED_TABLES):
        frame, y = load_frame(*table)
        some = np.random.default_rng(seed).permutation(frame.columns)[:MAX_VARIABLES]

        def squares(frame, sizes, y=y, seed=seed):
            X, labels = encode(frame)
            fits, methods = GroupFits(X, y, labels), (our_groups, abess_groups)
            found = [
                [fits.squares(f(frame, y, k, seed)) for k in sizes] for f in methods
            ]
            return fits, np.array(found)

        fits, found = squares(frame[some], range(1, 6))
        hits = np.sum(found <= [SAME * fits.least(k) for k in range(1, 6)], axis=1)
        ratio = np.divide(*squares(frame, range(1, 11))[1])
        shape = frame.shape[1], encode(frame)[0].shape[1]
        print_row(table[1], *shape, *hits, f"{ratio.max():.3f}", f"{ratio.min():.3f}")


def criteria():
    """Twenty problems of 150×400 with coefficients of ±1 and noise of deviation 0.7."""
    print_header("Exact supports by EBIC", "True columns", "Exact of 20")
    for size in 6, 0:
        n_exact = 0
        for seed in range(20):
            rng = np.random.default_rng(seed)
            X, coef = gaussian_matrix(150, 400, 0, rng), np.zeros(400)
            coef[rng.choice(400, size, replace=False)] = rng.choice([-1, 1], size)
            y = X @ coef + 0.7 * rng.standard_normal(150)
            model = SparseKaczmarzRegressor("ebic", random_state=seed).fit(X, y)
            n_exact += np.array_equal(model.support_, coef != 0)
        print_row(size, n_exact)


def penalties():
    """R² of the pooled predictions of five outer folds, as a mean of two shuffles."""
    print_header("Held-out R²", "Table", "Shape", "Sizes alone", "With alphas")
    rows = []
    for table in SMALL_TABLES:
        X, y = load_table(*table)
        scores = np.zeros((2, 2))
        for seed in range(2):
            order = np.random.default_rng(seed).permutation(len(y))
            alphas = 0.8 * len(y) * np.array([0, 0.03, 0.3, 1])
            for column, tried in enumerate([None, alphas]):
                model = SparseKaczmarzRegressorCV(alphas=tried, random_state=seed)
                pipeline = make_pipeline(StandardScaler(), model)
                predicted = cross_val_predict(pipeline, X[order], y[order], cv=KFold())
                scores[seed, column] = r2_score(y[order], predicted)
        rows.append(scores.mean(axis=0))
        print_row(table[1], "{}×{:,}".format(*X.shape), *(f"{s:.2f}" for s in rows[-1]))
    print_row("Mean", "", *(f"{s:.3f}" for s in np.mean(rows, axis=0)))


def speed():
    """Sizes 1 to 8 and five folds."""
    sizes = list(range(1, 9))
    ours = SparseKaczmarzRegressor(random_state=0)
    jobs = {
        "One fit at size 5": (
            SparseKaczmarzRegressor(5, random_state=0),
            abess.LinearRegression(support_size=[5]),
        ),
        "`GridSearchCV` around each": (
            GridSearchCV(ours, {"support_size": sizes}),
            GridSearchCV(
                abess.LinearRegression(), {"support_size": np.c_[sizes].tolist()}
            ),
        ),
        "Each one's own cross-validation": (
            SparseKaczmarzRegressorCV(sizes, random_state=0),
            abess.LinearRegression(support_size=sizes, cv=5),
        ),
    }
    print_header("Speed", "Table", "Job", "Our time, ms", "abess's time over ours")
    for X, y in load_table("ISLR", "Hitters", "Salary"), cell_lines():
        for name, models in jobs.items():
            seconds, _ = time_in_turn([partial(m.fit, X, y) for m in models], 5)
            own, ratio = 1e3 * np.median(seconds[:, 0]), median_ratio(seconds, 1, 0)
            print_row("{}×{:,}".format(*X.shape), name, two_digits(own), f"{ratio:.2f}")


def group_speed():
    """Sizes 1 to 8 and five folds, on the loans as abess needs them encoded."""
    frame, y = load_frame(*MIXED_TABLES[0])
    (X, _, numbers), sizes = encode_for_abess(frame), list(range(1, 9))
    models = (
        SparseKaczmarzRegressorCV(sizes, feature_groups=numbers, random_state=0),
        abess.LinearRegression(support_size=sizes, cv=5, group=numbers),
    )
    seconds, _ = time_in_turn([partial(model.fit, X, y) for model in models], 5)
    print_header("Speed with groups", "Shape", "Our time, ms", "abess's time over ours")
    own, ratio = 1e3 * np.median(seconds[:, 0]), median_ratio(seconds, 1, 0)
    print_row("{:,}×{}".format(*X.shape), two_digits(own), f"{ratio:.2f}")


TABLES = {
    table.__name__: table for table in (groups, criteria, penalties, speed, group_speed)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}")
    names = parser.parse_args().tables or TABLES
    if unknown := set(names) - set(TABLES):
        parser.error(f"no table is named {' or '.join(sorted(unknown))}")
    print(describe_hardware("abess"))
    for name in names:
        TABLES[name]()


if __name__ == "__main__":
    main()
