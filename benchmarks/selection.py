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
    NARROW_TABLES,
    SMALL_TABLES,
    GroupFits,
    cell_lines,
    encode,
    load_frame,
    load_table,
)
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import shuffle
from timing import (
    describe_hardware,
    median_ratio,
    print_header,
    print_row,
    time_in_turn,
    two_digits,
)

from skkaczmarz import (
    KaczmarzRegressor,
    SparseKaczmarzRegressor,
    SparseKaczmarzRegressorCV,
)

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


def list_jobs(groups=None):
    """Return our estimator and abess's for each job: sizes 1 to 8, and five folds."""
    sizes, own = list(range(1, 9)), {"feature_groups": groups, "random_state": 0}
    peer = partial(abess.LinearRegression, group=groups)
    return {
        "One fit at size 5": (
            SparseKaczmarzRegressor(5, **own),
            peer(support_size=[5]),
        ),
        "`GridSearchCV` around each": (
            GridSearchCV(SparseKaczmarzRegressor(**own), {"support_size": sizes}),
            GridSearchCV(peer(), {"support_size": np.c_[sizes].tolist()}),
        ),
        "Each one's own cross-validation": (
            SparseKaczmarzRegressorCV(sizes, **own),
            peer(support_size=sizes, cv=5),
        ),
    }


def time_job(models, X, y):
    """Return our milliseconds, and the peer's time over ours."""
    seconds, _ = time_in_turn([partial(model.fit, X, y) for model in models], 3)
    return 1e3 * np.median(seconds[:, 0]), median_ratio(seconds, 1, 0)


def speed():
    """The median and the range over narrow tables. The last peer is scikit-learn's."""
    jobs = list_jobs() | {"Least squares": (KaczmarzRegressor(), LinearRegression())}
    # In the order of some tables, a fold has a constant column, which abess refuses.
    tables = [shuffle(*load_table(*table), random_state=0) for table in NARROW_TABLES]
    title = "The peer's time over ours on narrow tables"
    print_header(title, "Job", "Our time, ms", "Median", "Least", "Most")
    for name, models in jobs.items():
        own, ratios = np.transpose([time_job(models, X, y) for X, y in tables])
        figures = (f"{f(ratios):.2f}" for f in (np.median, np.min, np.max))
        print_row(name, two_digits(np.median(own)), *figures)


def other_speed():
    """Genes alone and in groups of three, and loans encoded as abess needs them."""
    genes, expression = cell_lines()
    frame, rates = load_frame(*MIXED_TABLES[0])
    loans, _, numbers = encode_for_abess(frame)
    title = "abess's time over ours on wider tables"
    print_header(title, "Shape", "Variables", "Job", "Our time, ms", "Ratio")
    for X, y, groups in [
        (*load_table("modeldata", "chem_proc_yield", "yield"), None),
        (genes, expression, None),
        (genes, expression, np.arange(genes.shape[1]) // 3),
        (loans, rates, numbers),
    ]:
        count = X.shape[1] if groups is None else groups[-1] + 1
        for name, models in list(list_jobs(groups).items())[::2]:
            own, ratio = time_job(models, X, y)
            shape = "{:,}×{:,}".format(*X.shape)
            print_row(shape, f"{count:,}", name, two_digits(own), f"{ratio:.2f}")


TABLES = {
    table.__name__: table for table in (groups, criteria, penalties, speed, other_speed)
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
