"""Measure one pass of ``partial_fit``.

    SKKACZMARZ_DATA=folder python benchmarks/streaming.py [--seeds N] [section ...]

Prints the Markdown tables of docs/streaming.md. The sections are tables, wide, ridge,
support and cost. Only the first needs the folder of real data sets, and only the last
measures time.
"""

import argparse
from functools import partial

import numpy as np
from problems.recovery import gaussian_matrix, load, plant
from problems.streams import (
    N_ACTIVE,
    N_COLUMNS,
    N_ROWS,
    SNR,
    WIDE_KINDS,
    powers_of_a_year,
    wide_columns,
    with_noise,
)
from sklearn.base import clone
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.metrics import r2_score
from sklearn.preprocessing import StandardScaler
from timing import (
    describe_hardware,
    median_ratio,
    print_header,
    print_row,
    time_in_turn,
)

from skkaczmarz import KaczmarzRegressor, SparseKaczmarzRegressor

CHUNK_ROWS = 500
TABLES = ("california", "diamonds", "wine_white", "abalone", "ames", "tecator")
# Each step size is tried in three ways: decaying, which is the default, constant, and
# constant with averaged iterates.
SGD_SETTINGS = [
    {"eta0": step, **schedule}
    for step in np.geomspace(1e-5, 1, 11)
    for schedule in (
        {},
        {"learning_rate": "constant"},
        {"learning_rate": "constant", "average": True},
    )
]


def chunks(*arrays):
    for start in range(0, len(arrays[0]), CHUNK_ROWS):
        yield [array[start : start + CHUNK_ROWS] for array in arrays]


def stream(model, X, y):
    for chunk in chunks(X, y):
        model.partial_fit(*chunk)
    return model


def stream_sgd(models, X, y):
    """Feed each model centred, scaled chunks; return the scalers of X and y."""
    of_x, of_y = StandardScaler(), StandardScaler()
    for rows, targets in chunks(X, y[:, np.newaxis]):
        rows = of_x.partial_fit(rows).transform(rows)
        targets = of_y.partial_fit(targets).transform(targets).ravel()
        for model in models:
            model.partial_fit(rows, targets)
    return of_x, of_y


def stream_scores(seed, X, y, X_test, y_test):
    """Return our R², and the best of all SGD_SETTINGS, chosen in hindsight."""
    models = [SGDRegressor(penalty=None, random_state=seed, **s) for s in SGD_SETTINGS]
    of_x, of_y = stream_sgd(models, X, y)
    scaled = of_x.transform(X_test), of_y.transform(y_test[:, np.newaxis])
    ours = stream(KaczmarzRegressor(random_state=seed), X, y).score(X_test, y_test)
    return ours, max(model.score(*scaled) for model in models)


def least_squares_score(X, y, X_test, y_test):
    scaler = StandardScaler().fit(X)
    coef = np.linalg.lstsq(scaler.transform(X), y - y.mean(), rcond=1e-12)[0]
    return r2_score(y_test, scaler.transform(X_test) @ coef + y.mean())


def report_tables(_):
    print_header(
        "R² lost against least squares, on shuffled rows and on rows sorted by y",
        *("Table", "Shape", "Ours", "Tuned SGD", "Ours, sorted", "Tuned SGD, sorted"),
    )
    tables = {name: load(f"tall_{name}") for name in TABLES}
    for name, (X, y) in {**tables, "t, t², t³ of years": powers_of_a_year()}.items():
        orders = np.random.default_rng(0).permutation(len(y)), np.argsort(y)
        scores = [stream_scores(0, X[order], y[order], X, y) for order in orders]
        losses = np.abs(least_squares_score(X, y, X, y) - np.ravel(scores))
        print_row(name, f"{len(X):,} × {X.shape[1]}", *(f"{v:.1g}" for v in losses))


def report_wide(n_seeds):
    n_seeds = max(n_seeds // 10, 1)
    print_header(
        f"Held-out R², {N_ROWS:,} × {N_COLUMNS:,}, mean of {n_seeds} problems",
        *("Columns", "Least squares", "Ours", "Tuned SGD"),
        *("Ours, sorted", "Tuned SGD, sorted"),
    )
    for kind in WIDE_KINDS:
        scores = [score_wide(seed, kind) for seed in range(n_seeds)]
        print_row(kind, *(f"{score:.2f}" for score in np.mean(scores, axis=0)))


def score_wide(seed, kind):
    rng = np.random.default_rng(seed)
    X = wide_columns(kind, rng)
    signal = X @ rng.standard_normal(N_COLUMNS)
    y = signal + signal[N_ROWS:].std() / SNR**0.5 * rng.standard_normal(len(X))
    X, y, test = X[:N_ROWS], y[:N_ROWS], (X[N_ROWS:], y[N_ROWS:])
    order = np.argsort(y)
    return [
        least_squares_score(X, y, *test),
        *stream_scores(seed, X, y, *test),
        *stream_scores(seed, X[order], y[order], *test),
    ]


def report_ridge(_):
    print_header(
        f"Length of the coefficients along Ridge's, {N_ROWS:,} × {N_COLUMNS:,}",
        *("alpha", "Ours / Ridge"),
    )
    rng = np.random.default_rng(0)
    X = rng.standard_normal((N_ROWS, N_COLUMNS))
    y = with_noise(rng, X @ rng.standard_normal(N_COLUMNS))
    for alpha in (1e3, 1e4, 1e5):
        exact = Ridge(alpha).fit(X, y).coef_
        ours = stream(KaczmarzRegressor(alpha=alpha, random_state=0), X, y).coef_
        print_row(f"{alpha:,.0f}", f"{ours @ exact / (exact @ exact):.2f}")


def report_support(n_seeds):
    print_header(
        f"Of {n_seeds} problems, those with exactly the {N_ACTIVE} true features",
        *("Coefficients", "Correlation", "1,000 rows", "2,000 rows", "10,000 rows"),
        "`fit`, one start",
    )
    sizes = {
        "±1": lambda rng: np.ones(N_ACTIVE),
        "Gaussian": lambda rng: np.abs(rng.standard_normal(N_ACTIVE)),
    }
    cases = [*((label, 0) for label in sizes), ("±1", 0.9)]
    for label, correlation in cases:
        found = [
            find_support(seed, sizes[label], correlation) for seed in range(n_seeds)
        ]
        print_row(label, correlation, *np.sum(found, axis=0))


def find_support(seed, draw_sizes, correlation):
    rng = np.random.default_rng(seed)
    X = gaussian_matrix(N_ROWS, N_COLUMNS, correlation, rng)
    y, coef = plant(X, draw_sizes(rng), SNR, rng)
    model = SparseKaczmarzRegressor(N_ACTIVE, random_state=seed)
    supports = [
        stream(model, X[start:stop], y[start:stop]).support_
        for start, stop in [(0, 1000), (1000, 2000), (2000, N_ROWS)]
    ]
    supports.append(clone(model).set_params(n_init=1).fit(X, y).support_)
    return [np.array_equal(support, coef != 0) for support in supports]


def report_cost(_):
    print(f"\n{describe_hardware()}")
    print_header(
        f"Time of a pass over {N_ROWS:,} rows", "Columns", "Ours / one scaled SGD"
    )
    rng = np.random.default_rng(0)
    for n_columns, repeated in [(10, 0), (100, 0), (512, 0), (512, 1), (N_COLUMNS, 0)]:
        X = rng.standard_normal((N_ROWS, n_columns))
        X[:, :repeated] = X[:, [-1]]
        y = with_noise(rng, X.sum(axis=1))
        seconds, _ = time_in_turn(
            [partial(one, X, y) for one in (our_pass, sgd_pass)], 3
        )
        label = f"{n_columns:,}" + ", one repeated" * repeated
        print_row(label, f"{median_ratio(seconds, 0, 1):.2g}")


def our_pass(X, y):
    stream(KaczmarzRegressor(random_state=0), X, y)


def sgd_pass(X, y):
    stream_sgd([SGDRegressor(random_state=0)], X, y)


SECTIONS = {
    "tables": report_tables,
    "wide": report_wide,
    "ridge": report_ridge,
    "support": report_support,
    "cost": report_cost,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", default=list(SECTIONS))
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    if not set(arguments.sections) <= set(SECTIONS):
        parser.error(f"the sections are {', '.join(SECTIONS)}")
    for section in arguments.sections:
        SECTIONS[section](arguments.seeds)


if __name__ == "__main__":
    main()
