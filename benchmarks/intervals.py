"""The coverage, width, power and time of coefficient_table, beside an ordinary refit.

    python benchmarks/intervals.py [--scale FACTOR] [TABLE ...]

prints Markdown tables. X is real and y is simulated, so that the true coefficients are
known. The factor multiplies the numbers of simulations, which take ten minutes at 1.
"""

import argparse
import warnings
from functools import cache, partial
from itertools import cycle, islice, product

import numpy as np
import pandas as pd
from problems.recovery import load, standardised
from problems.selection import load_frame, load_table
from scipy import stats
from timing import (
    describe_hardware,
    median_ratio,
    print_header,
    print_row,
    time_in_turn,
    two_digits,
)

from skkaczmarz import (
    SparseKaczmarzRegressor,
    SparseKaczmarzRegressorCV,
    coefficient_table,
    groups_by_variable,
)

HITTERS = ("ISLR", "Hitters", "Salary")
NARROW = [HITTERS, ("MASS", "UScrime", "y"), ("datasets", "mtcars", "mpg")]
WIDE = ["wide_eyedata", "wide_gasoline"]
GROUPED = [("MASS", "Cars93", "Horsepower"), ("MASS", "birthwt", "bwt")]
EFFECTS = ("none", "three", "many weak")
NOISES = ("Gaussian", "heavy-tailed", "unequal")
# The three effects, as the t statistics that they would have among orthogonal columns.
STRENGTHS = np.array([4.0, 6.0, 8.0])
# The squares of the many weak effects add up to about this, in the same units.
WEAK_SQUARES = 60

Fixed, CV = SparseKaczmarzRegressor, SparseKaczmarzRegressorCV
# Each row has its designs, its model, and its number of simulations.
ROWS = {
    "Narrow, size 3": (NARROW, Fixed(3), 324),
    'Narrow, `"bic"`': (NARROW, Fixed("bic"), 216),
    'Narrow, `"aic"`': (NARROW, Fixed("aic"), 54),
    'Narrow, `"aicc"`': (NARROW, Fixed("aicc"), 54),
    "Narrow, cross-validated": (NARROW, CV(), 54),
    'Narrow, `"one_se"`': (NARROW, CV(range(7), selection="one_se"), 81),
    "Wide, size 3": (WIDE, Fixed(3), 72),
    'Wide, `"ebic"`': (WIDE, Fixed("ebic"), 36),
    "Wide, cross-validated": (WIDE, CV(range(4), cv=3), 36),
    "Precision weights": (NARROW, Fixed(3), 162),
    "Survey weights": (NARROW, Fixed(3), 162),
    "Two forced columns": (
        NARROW,
        Fixed(4, always_include=[0, 1], solver="exact"),
        162,
    ),
    "No intercept": (NARROW, Fixed(3, fit_intercept=False), 162),
    "Groups": (GROUPED, Fixed(3), 108),
}


@cache
def design(source):
    """Return standardised columns, and their variables if they are to be grouped."""
    if source in WIDE:
        return standardised(load(source)[0]), None
    if source in NARROW:
        return standardised(load_table(*source)[0]), None
    frame, _ = load_frame(*source)
    few = frame.columns[frame.nunique() <= 6]
    codes = pd.get_dummies(frame.astype(dict.fromkeys(few, str)), dtype=float)
    return codes.to_numpy(), np.array([*map(groups_by_variable(frame), codes)])


def draw_mean(X, effects, rng):
    n_rows, n_columns = X.shape
    coef = np.zeros(n_columns)
    if effects == "three":
        coef[rng.choice(n_columns, 3, False)] = rng.choice([-1, 1], 3) * STRENGTHS
    elif effects == "many weak":
        coef = rng.normal(0, (WEAK_SQUARES / n_columns) ** 0.5, n_columns)
    return standardised(X) @ coef / n_rows**0.5


def draw_noise(X, kind, rng):
    """Return noise of mean variance 1. Unequal noise grows with one of the columns."""
    if kind == "heavy-tailed":
        return rng.standard_t(3, len(X)) / 3**0.5
    sizes = np.ones(len(X))
    if kind == "unequal":
        sizes = 0.3 + np.abs(rng.choice(standardised(X), axis=1))
    return rng.standard_normal(len(X)) * sizes / np.sqrt(np.mean(sizes**2))


def weighted(values, weights, centre):
    values = values - centre * np.average(values, axis=0, weights=weights)
    return (values.T * np.sqrt(weights)).T


def simulate(name, source, effects, noise, rng):
    """Return a row for each chosen column, with both intervals and the true value."""
    (X, labels), model = design(source), ROWS[name][1]
    mean, errors = draw_mean(X, effects, rng), draw_noise(X, noise, rng)
    weights = np.ones(len(X))
    if name.endswith("weights"):
        weights = rng.lognormal(0, 0.8, len(X))
        errors /= np.sqrt(weights) if name.startswith("Precision") else 1
    y = mean + errors
    model.set_params(feature_groups=labels, random_state=0).fit(X, y, weights)
    table = pd.DataFrame(coefficient_table(model, X, y, sample_weight=weights))
    if table.empty:
        return table
    A, b, noiseless = (
        weighted(values, weights, model.fit_intercept)
        for values in (X[:, model.support_], y, mean)
    )
    inverse, rank = np.linalg.pinv(A, 1e-10), np.linalg.matrix_rank(A, 1e-8)
    df = len(X) - rank - model.fit_intercept
    deviation = np.linalg.norm(b - A @ table.coef) / df**0.5
    half_width = stats.t.isf(0.025, df) * deviation * np.linalg.norm(inverse, axis=1)
    truth = inverse @ noiseless
    table["covers"] = (table.lower <= truth) & (truth <= table.upper)
    table["refit_covers"] = np.abs(table.coef - truth) <= half_width
    table["width"] = (table.upper - table.lower) / (2 * half_width)
    table["significant"] = table.p_value < 0.05
    table["refit_significant"] = np.abs(table.coef) > half_width
    if labels is not None:
        table["refit_group_p_value"] = [
            f_test(A, b, (table.group != group).to_numpy(), rank, df)
            for group in table.group
        ]
    return table.assign(row=name, effects=effects, noise=noise)


def f_test(A, b, others, rank, df):
    """Return the ordinary p-value of what the columns add to the masked ``others``."""
    full, rest = (
        np.sum((b - part @ np.linalg.lstsq(part, b, 1e-10)[0]) ** 2)
        for part in (A, A[:, others])
    )
    added = rank - np.linalg.matrix_rank(A[:, others], 1e-8)
    return stats.f.sf((rest - full) / added / (full / df), added, df)


def percent(rows, column):
    """Return a share and its standard error, with each simulation as one cluster."""
    share = rows[column].mean()
    excess = (rows[column] - share).groupby(rows.simulation).sum()
    return f"{100 * share:.0f} ± {100 * np.linalg.norm(excess) / len(rows):.1f}"


def print_summary(name, rows):
    real = rows[rows.effects == "three"]
    power = f"{real.significant.mean():.0%} ({real.refit_significant.mean():.0%})"
    print_row(
        *(name, f"{len(rows):,}", percent(rows, "covers")),
        *(percent(rows, "refit_covers"), f"{rows.width.median():.1f}"),
        power if len(real) else "",
    )


def coverage(scale):
    print_header(
        "Coverage of 95% intervals",
        *("Case", "Intervals", "Cover, %", "Refit's cover, %", "Width", "Power"),
    )
    found = []
    for seed, (name, (sources, _, count)) in enumerate(ROWS.items()):
        rng = np.random.default_rng(seed)
        cases = islice(cycle(product(sources, EFFECTS, NOISES)), round(scale * count))
        tables = (simulate(name, *case, rng) for case in cases)
        found.append(
            pd.concat(
                table.assign(simulation=f"{name} {number}")
                for number, table in enumerate(tables)
                if len(table)
            )
        )
        print_summary(name, found[-1])
    rows = pd.concat(found, ignore_index=True)
    for column in "effects", "noise":
        for value, part in rows.groupby(column, sort=False):
            print_summary(f"{column.capitalize()}: {value}", part)
    print_summary("All", rows)
    print_false_alarms(rows[rows.effects == "none"], found[-1])


def print_false_alarms(idle, grouped):
    print_header("Significant at 5%", "Case", "Tests", "Ours, %", "Refit's, %")
    for name, rows in idle.groupby("row", sort=False):
        shares = percent(rows, "significant"), percent(rows, "refit_significant")
        print_row(f"No effects: {name}", len(rows), *shares)
    groups = grouped.drop_duplicates(["simulation", "group"]).reset_index()
    groups["ours"] = groups.group_p_value < 0.05
    groups["refit"] = groups.refit_group_p_value < 0.05
    for effects, rows in groups.groupby("effects", sort=False):
        shares = percent(rows, "ours"), percent(rows, "refit")
        print_row(f"Whole groups, effects: {effects}", len(rows), *shares)


def speed(scale):
    print_header("Time of a table", "X", "Size", "Chosen", "Seconds", "In fits")
    cases = [(load_table(*HITTERS), size) for size in (4, "bic", None)]
    for (X, y), size in [*cases, (load("wide_eyedata"), 3)]:
        model = Fixed(size, random_state=0) if size else CV(random_state=0)
        calls = [partial(model.fit, X, y), partial(coefficient_table, model, X, y)]
        seconds, _ = time_in_turn(calls, max(round(3 * scale), 1))
        print_row(
            *("{}×{}".format(*X.shape), size or "cross-validated", model.support_size_),
            two_digits(np.median(seconds[:, 1])),
            two_digits(median_ratio(seconds, 1, 0)),
        )


TABLES = {table.__name__: table for table in (coverage, speed)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--scale", type=float, default=1.0)
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"no table is named {' or '.join(sorted(unknown))}")
    print(describe_hardware())
    warnings.filterwarnings("ignore", "support_size=")  # The criteria meet pure noise.
    for name in arguments.tables or TABLES:
        TABLES[name](arguments.scale)


if __name__ == "__main__":
    main()
